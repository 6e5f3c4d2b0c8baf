"""From a job's settings to its fits, and to the robust values of its policies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from dropel.backends import Backend
from dropel.inference.crossfit import CrossFit
from dropel.inference.refinement import refined_values, with_shrunk_weights
from dropel.inference.value_notices import Fitting, of_values
from dropel.inputs import Log
from dropel.jobs.values.entries import Entries
from dropel.schema.evaluation import Diagnostics, ModelLoss, PolicyOverlap
from dropel.settings.estimation import EstimationSettings
from dropel.settings.unused import is_given
from dropel_tasks.data.rows import Selector
from dropel_tasks.data.schema import Schema
from dropel_tasks.data.split import Split
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.estimands.robust_value.estimand import RobustValue, Values
from dropel_tasks.estimands.robust_value.gaps import Gap, find_gaps
from dropel_tasks.estimands.robust_value.policy_value import PolicyValue, ShrunkValue
from dropel_tasks.estimands.robust_value.shrinkage import MANY_ACTIONS
from dropel_tasks.models import tuned
from dropel_tasks.models.standard import Choices
from dropel_tasks.models.user_models import UserModel, UserPredictions
from dropel_tasks.policies.targets import TargetPolicy


def fit_folds(
    log: Log,
    settings: EstimationSettings,
    backend: Backend,
    among: Selector | None = None,
    share: float = 1.0,
    name: str = "",
) -> CrossFit:
    """Fits on the rows `among`, which are about `share` of the log. `name` marks their tasks."""
    schema = log.schema
    if schema.has_propensity and settings.propensity_model is not None:
        raise InputError(
            "The log has propensities, so propensity_model would go unused. Leave out one of them."
        )
    propensity, outcome = (
        UserModel.of(setting, settings.template(setting), schema)
        for setting in ("propensity_model", "outcome_model")
    )
    choices = Choices(propensity, outcome, settings.continuum, settings.clip)
    if settings.per_action:
        choices = replace(choices, outcome=UserPredictions(-1.0 if schema.is_cost else 1.0))
    folds = settings.folds
    if not is_given(settings, "folds"):
        folds = tuned.folds(schema.rows, len(schema.encoding.names), schema.has_cluster)
    split = Split.for_log(schema.rows, schema.has_cluster, settings.seed, folds, settings.repeats)
    return CrossFit(log.shards, schema, split, choices, backend, among, share, name)


@dataclass(frozen=True)
class Estimation:
    values: Values
    radii: list[float]  # to report
    schema: Schema
    fitting: Fitting
    localizations: int
    folds: int
    gaps: dict[str, Gap]

    @property
    def supported(self) -> dict[str, PolicyValue]:
        """The policies that the log can answer for."""
        return {name: one for name, one in self.values.policies.items() if one.overlap.is_supported}

    def entries(self, confidence: float, simultaneous: bool = False, seed: int = 0) -> Entries:
        given = (self.values.policies, self.values.pairs, self.radii, self.schema.is_cost)
        return Entries(*given, confidence, simultaneous, seed)

    def notices(self) -> list[Notice]:
        return list(of_values(self.values, self.radii, self.schema, self.fitting, self.gaps))

    def diagnostics(self) -> Diagnostics:
        return Diagnostics(
            policies=[
                _overlap(name, one, self.schema.is_cost)
                for name, one in self.values.policies.items()
            ],
            models=[ModelLoss(**vars(loss)) for loss in self.values.losses],
            action_counts=self.schema.counts,
            clip=self.fitting.clip,
            localizations=self.localizations,
            folds=self.folds,
            fitted_further=self.fitting.defaults.leads is not None,
        )


def estimate_policies(
    fits: CrossFit,
    settings: EstimationSettings,
    policies: Mapping[str, TargetPolicy],
    radii: Sequence[float],
    scored: Selector | None = None,
    estimator: str | None = None,
    name: str = "",
    also: Sequence[float] = (),
    pairs: Sequence[tuple[str, str]] = (),
) -> Estimation:
    """Estimates on the rows `scored`. The radii `also`, and 0, are fitted but not reported.

    `pairs` names each policy and baseline that will be compared.
    """
    radii = sorted({float(radius) + 0.0 for radius in radii})
    question = (sorted({0.0, *radii, *also}), settings.ball, estimator or settings.estimator)
    estimand = RobustValue(
        policies, *question, fits.schema, fits.grid, fits.clip, settings.seed,
        settings.self_normalize, bool(settings.per_action), pairs,
    )  # fmt: skip
    shrinks = getattr(settings, "shrink_weights", None)  # None in a job without the option
    if shrinks is not None and estimand.estimator in ("ldr", "cdr"):
        is_many = len(fits.schema.actions) >= MANY_ACTIONS
        estimand = replace(estimand, tunes_weights=shrinks or is_many)
    asked, schema = {key: one for key, one in policies.items() if not one.is_logged}, fits.schema
    pending = None
    if asked and estimand.is_weighted:
        given = (fits.probe, fits.split, fits.clip, schema.encoding, len(schema.actions), asked)
        pending = fits.submit(
            "score: gaps", find_gaps, *given, fits.fitted(fits.standard.propensity)
        )
    values, times = refined_values(fits, estimand, radii, settings.localizations, scored, name)
    values = with_shrunk_weights(fits, estimand, values) if shrinks else values
    fitting = Fitting(fits.standard.wanted, fits.clip, fits.steady_clip)
    gaps = {} if pending is None else fits.backend.get(pending)
    return Estimation(values, radii, schema, fitting, times, fits.split.folds, gaps)


def _overlap(name: str, policy: PolicyValue, is_cost: bool) -> PolicyOverlap:
    found = policy.overlap
    overlap = PolicyOverlap(
        policy=name,
        matched_rows=found.matched,
        effective_sample_size=found.effective,
        largest_weight=found.largest[0] if found.largest else 0.0,
        largest_weights=[*found.largest],
        mean_weight=found.mean_weight,
        clipped_rows=found.clipped,
        scarce_share=found.scarce,
        unlogged_actions={**found.unlogged},
        bias_allowance=policy.bias.size,
    )
    if isinstance(policy, ShrunkValue):
        overlap.shrinkage = policy.shrinkage.scale
        overlap.shrinkage_pull = (-1 if is_cost else 1) * policy.at(0.0).pull
    return overlap
