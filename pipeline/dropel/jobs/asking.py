"""From a job's settings to its fits, and to the inquiry that it makes of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dropel.backends import Backend
from dropel.inference.crossfit import CrossFit
from dropel.inference.questions import Inquiry
from dropel.inputs import ContextTable, Log
from dropel.settings.estimation import EstimationSettings
from dropel.settings.evaluate import EvaluateSettings
from dropel.settings.unused import is_given
from dropel_tasks.data.rows import Selector
from dropel_tasks.data.split import Split
from dropel_tasks.errors import InputError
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


def inquiry_of(
    settings: EvaluateSettings,
    policies: Mapping[str, TargetPolicy],
    radii: Sequence[float],
    target: ContextTable | None,
) -> Inquiry:
    return Inquiry(
        policies,
        sorted({float(radius) + 0.0 for radius in radii}),
        settings.ball,
        settings.estimator,
        settings.confidence,
        settings.seed,
        baseline=settings.baseline,
        shift=settings.shift,
        reward_radius=settings.reward_delta or 0.0,
        odds=settings.confounding,
        target_rows=None if target is None else target.rows,
        has_shifted_gains=settings.has_shifted_gains,
        segments=list(dict.fromkeys(settings.segments or ())),
        categorical=settings.categorical or (),
        simultaneous=settings.simultaneous,
        self_normalize=settings.self_normalize,
        has_own_predictions=bool(settings.per_action),
        localizations=settings.localizations,
    )
