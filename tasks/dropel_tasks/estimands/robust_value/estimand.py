"""The worst-case value of policies: Algorithm 1 of Kallus, Mao, Wang and Zhou (2022), LDR²OPE.

The value is V = max over the dual point θ of a function of E g(R; θ) under the policy π. For KL,
θ = α, g = exp(-R/α) and V = max -α log E g - αδ. Read from the top:

1. `needs`: outside each fold, fit the propensity e, a pilot estimate of θ, and regressions
   f(s, a) = E[g(R; θ) | s, a] at that one θ (lines 3 to 8 of the algorithm).
2. `score`: on the fold's own rows, sum the doubly robust score for E g (line 9),
   Γ = Σₐ π(a|S) f(S, a) + w (g(R) - f(S, A)), with w = π(A|S) / e(A|S).
3. `solve`: maximise over θ (lines 9 and 10), in `solution.py`.

The other estimators differ in f alone: `cdr` and `dm` model every g at once, and `snips` and `ips`
have none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.grid import Position, RewardGrid, locate
from dropel_tasks.data.schema import Schema
from dropel_tasks.data.split import Split
from dropel_tasks.errors import InputError
from dropel_tasks.estimands.batch import Batch
from dropel_tasks.estimands.estimand import Estimand, Needs
from dropel_tasks.estimands.robust_value import diagnostics
from dropel_tasks.estimands.robust_value.bias import Bias, remaining_bias, unseen_bias
from dropel_tasks.estimands.robust_value.disagreement import Disagreement, DisagreementSums
from dropel_tasks.estimands.robust_value.distributions import Weighted
from dropel_tasks.estimands.robust_value.policy_value import PolicyValue
from dropel_tasks.estimands.robust_value.residuals import Partitions, ResidualSums, make_partitions
from dropel_tasks.estimands.robust_value.shrinkage import ladder_sums, shrunk
from dropel_tasks.estimands.robust_value.sums import FoldSums, PolicySums, ScoredFold, ValueSums
from dropel_tasks.hashing import uniform
from dropel_tasks.models.corrections import Correction, Corrections
from dropel_tasks.models.initial import Anchor, initial_anchors
from dropel_tasks.models.localized import fit_localized
from dropel_tasks.models.nuisance import ByFold, Fitted, Given, Nuisance
from dropel_tasks.models.outcome import OutcomeModel
from dropel_tasks.models.propensity import Propensity
from dropel_tasks.models.standard import Standard
from dropel_tasks.models.weights import Propensities, at_logged, propensities
from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.sets import Divergence

Anchors = list[list[Anchor]]  # by policy and radius

_SCARCE = 0.02  # of an even share of the actions: below it, a propensity shows a lack of overlap
_RARER_THAN_USUAL = 2.0
_POLICY_ROWS = 30_000  # enough to tell what a policy does in each cell of the residual check


@dataclass(frozen=True)
class Values:
    policies: dict[str, PolicyValue]
    pairs: dict[tuple[str, str], Disagreement]
    losses: list[diagnostics.Loss]


@dataclass(frozen=True)
class ValueModels(Fitted):
    propensity: Propensity | None = None  # None if the log records it
    outcome: OutcomeModel | None = None  # this and the rest are None with no correction
    regressions: Corrections | None = None  # f
    partitions: Partitions | None = None  # of the contexts, for the check of the residuals


@dataclass(frozen=True)
class ValueSummary(Fitted):
    """What the driver needs of one fold's models."""

    functions: tuple[list[Floats], Ints] | None = None  # as from `Corrections.without_models`
    partitions: Partitions | None = None
    unseen_bias: float | None = None


@dataclass(frozen=True)
class _Weighed:
    """One policy on one batch. The arrays include the sampling weights."""

    sums: PolicySums
    chosen: Floats | None  # π (rows, actions); None for the logging policy, which needs no model
    weight: Floats  # w (rows,)
    ratio: Floats  # π / e (rows,), which alone has no sampling weights


@dataclass(frozen=True)
class RobustValue(Estimand[ValueModels, ValueSums, Values]):
    policies: Mapping[str, TargetPolicy]
    radii: Sequence[float]  # ascending from 0
    ball: Divergence
    estimator: str
    schema: Schema
    grid: RewardGrid
    clip: float
    seed: int
    self_normalize: bool = True
    is_textbook: bool = False  # whether the user gave predictions of the mean
    pairs: Sequence[tuple[str, str]] = ()  # to be compared: a policy and its baseline
    anchors: tuple[Anchors, ...] | None = None  # by fold, in place of the pilot estimates
    tunes_weights: bool = False  # whether to find how far each policy's weights should be shrunk
    scales: Mapping[str, float] = field(default_factory=dict)  # λ by policy, to shrink weights by

    @property
    def is_weighted(self) -> bool:
        return not all(policy.is_logged for policy in self.policies.values())

    @property
    def is_corrected(self) -> bool:
        return self.is_weighted and self.estimator in ("ldr", "cdr", "dm")

    def needs(self, standard: Standard) -> Needs:
        propensity = standard.propensity if self.is_weighted else None
        if not self.is_corrected:
            return Needs(ValueModels.of(propensity=propensity), ValueSummary.of())
        policies, outcome = list(self.policies.values()), standard.outcome
        if self.estimator == "ldr":
            question = (self.grid, policies, self.ball, self.radii, self.clip)
            pilot = Nuisance(
                "initial estimate", initial_anchors, (Given.FOLD, Given.PROBE, *question)
            )
            anchors = pilot if self.anchors is None else ByFold(self.anchors)
            given = (self.grid, outcome, anchors, self.ball)
            regressions = Nuisance.trained("localized", fit_localized, *given)
        else:
            shape = (len(policies), len(self.radii))
            regressions = Nuisance("continuum", Corrections.shared, (standard.continuum, *shape))
        partitions = unseen = None
        # Logged propensities leave no bias for a check of the residuals to find.
        # It also takes every action to be on offer in every row.
        is_open = self.schema.encoding.names and not self.schema.has_availability
        if propensity is not None and self.estimator != "dm" and is_open:
            kinds = (self.schema.encoding.categorical, len(self.schema.actions))
            partitions = Nuisance("sample", make_partitions, (Given.PROBE, *kinds))
            unseen = Nuisance("score", unseen_bias, (standard.structure,))
        functions = Nuisance("score", Corrections.without_models, (regressions,))
        models = ValueModels.of(
            propensity=propensity, outcome=outcome, regressions=regressions, partitions=partitions
        )
        summary = ValueSummary.of(functions=functions, partitions=partitions, unseen_bias=unseen)
        return Needs(models, summary)

    def empty(self, split: Split, models: Sequence[ValueModels]) -> ValueSums:
        folds = [
            FoldSums.empty(
                len(split.members(fold)),
                self.grid,
                len(self.schema.actions),
                self._used(own.regressions),
                own.regressions.widths if own.regressions else [],
            )
            for fold, own in enumerate(models)
        ]
        partitions, residuals = models[0].partitions, None
        if partitions is not None and partitions.parts:
            residuals = ResidualSums.empty(partitions, len(self.policies))
        return ValueSums(folds, {pair: DisagreementSums() for pair in self.pairs}, residuals)

    def width(self, models: ValueModels) -> int:
        return max([len(self.policies), *(models.regressions.widths if models.regressions else [])])

    def score(self, batch: Batch, totals: ValueSums, models: ValueModels) -> None:
        outcome, regressions = models.outcome, models.regressions
        rows, sums, propensity = batch.rows, totals.folds[batch.fold], None
        fine = locate(self.grid.knots, rows.reward)
        sums.note(batch, fine)
        if self.is_weighted:
            propensity = propensities(rows, models.propensity, batch.clip, self._scarce(batch))
            sums.propensity_loss -= float(rows.row_weight @ np.log(propensity.logged))
        coarse = self.grid.to_coarse(fine, rows.reward)
        weighed = [
            _weigh(batch, policy, own, propensity, fine, coarse, self.scales.get(name))
            for (name, policy), own in zip(self.policies.items(), sums.policies, strict=True)
        ]
        named = dict(zip(self.policies, weighed, strict=True))
        for pair, apart in totals.pairs.items():
            apart.note([named[name].weight for name in pair], [named[name].chosen for name in pair])
        if outcome is None or regressions is None or propensity is None:
            return
        mean = outcome.mean.predict(rows, _needed(batch, weighed))  # (rows, actions)
        own = at_logged(mean, rows)
        expected = outcome.standard_means(own, rows.action, self.grid)
        error = self.grid.standardize(rows.reward) - expected
        sums.mean_loss += float(rows.row_weight @ error**2)
        for policy in weighed if self.tunes_weights else ():
            policy.sums.ladder += ladder_sums(policy.ratio, rows.row_weight * error)
        for key, model in enumerate(regressions.models):
            if users := [policy for policy in weighed if key in policy.sums.corrections]:
                sums.correction_losses[key] += _correct(batch, users, key, model, mean, fine)
        if totals.residuals is not None and models.partitions is not None:
            residual = outcome.baseline.scale.of(rows.reward) - own
            for policy in weighed:
                if policy.chosen is not None:
                    scores = np.einsum("ia,ia->i", policy.chosen, mean) + policy.weight * residual
                    policy.sums.location[batch.span] += batch.total(scores)
            drawn = uniform(rows.index, self.seed, "check") < _POLICY_ROWS / self.schema.rows
            chosen = [policy.chosen for policy in weighed]
            totals.residuals.note(
                models.partitions, rows, propensity.logged, residual, np.flatnonzero(drawn), chosen
            )

    def solve(self, sums: ValueSums, split: Split, summaries: Sequence[ValueSummary]) -> Values:
        if not any(fold.group_weights.any() for fold in sums.folds):
            raise InputError("No row with a positive weight is left to score. Use a larger log.")
        partitions = summaries[0].partitions
        unseen = [summary.unseen_bias or 0.0 for summary in summaries]
        none: tuple[list[Floats], Ints] = ([], np.zeros(0, int))
        folds = [
            ScoredFold(split.members(k), own, *(summaries[k].functions or none))
            for k, own in enumerate(sums.folds)
        ]
        normalized = self.estimator == "snips" or (self.estimator != "ips" and self.self_normalize)
        normalized = normalized and not self.scales  # which would undo the shrinking
        design, values = (split.groups, split.repeats, split.clustered, normalized), {}
        for at, (name, policy) in enumerate(self.policies.items()):
            weighted, bias = Weighted(folds, at, self.grid, *design), Bias()
            overlap = diagnostics.overlap(weighted, self.schema)
            if sums.residuals and partitions and overlap.is_supported and not policy.is_logged:
                bias = remaining_bias(weighted, sums.residuals, partitions, unseen)
            values[name] = PolicyValue(
                self.estimator,
                self.ball,
                self.radii,
                weighted,
                overlap,
                bias,
                is_logged=policy.is_logged,
                is_textbook=self.is_textbook,
                is_shrunk=bool(self.scales),
            )
        pairs = {}
        for pair, apart in sums.pairs.items():
            both = [values[name] for name in pair]
            if all(value.overlap.is_supported for value in both):
                copies = split.repeats * max(value.weighted.clustering for value in both)
                pairs[pair] = Disagreement.of(apart, both[0].weighted.total, copies)
        losses = []
        if self.is_weighted and not self.schema.has_propensity:
            losses.append(diagnostics.propensity_loss(folds))
        if self.is_corrected:
            name = "localized regressions" if self.estimator == "ldr" else "continuum"
            losses += diagnostics.reward_losses(folds, self.grid, name)
        return Values(values, pairs, losses)

    def _scarce(self, batch: Batch) -> Floats:
        """(actions,): the propensities below which a context lacks overlap.

        An action that is as rare everywhere, as in a holdout of 1%, lacks none.
        """
        scarce = np.full(batch.actions, _SCARCE / batch.actions)
        if not self.schema.is_long:
            shares = np.array(self.schema.action_counts) / self.schema.rows
            scarce = np.where(shares > 0, np.minimum(scarce, shares / _RARER_THAN_USUAL), scarce)
        return np.maximum(scarce, batch.clip / 2)

    def _used(self, regressions: Corrections | None) -> list[list[int]]:
        """For each policy, the corrections that any of its radii takes."""
        return [
            []
            if policy.is_logged or regressions is None
            else np.unique(regressions.chosen[at]).tolist()
            for at, policy in enumerate(self.policies.values())
        ]


def _weigh(
    batch: Batch, policy: TargetPolicy, sums: PolicySums, propensity: Propensities | None,
    fine: Position, coarse: Position, scale: float | None,
) -> _Weighed:  # fmt: skip
    """Sums w by reward, which gives Σ w g(R) for every g."""
    rows, chosen = batch.rows, None
    ratio: Floats = np.ones(len(rows))
    if propensity is not None and not policy.is_logged:
        choice = policy.choose(rows)
        ratio = at_logged(choice.probabilities, rows) / propensity.logged
        ratio = ratio if scale is None else shrunk(ratio, scale)
        chosen = np.ascontiguousarray(choice.probabilities)
        if rows.weight is not None:
            chosen = chosen * rows.weight[:, None]
        sums.outside.update(choice.outside)
        if not rows.has_slots:
            sums.action_masses = sums.action_masses + rows.row_weight @ choice.probabilities
        sums.clipped += int(np.count_nonzero(ratio[propensity.clipped]))
        sums.least_propensity = propensity.logged[ratio > 0].min(initial=sums.least_propensity)
        sums.scarce += float(chosen.ravel()[propensity.scarce].sum())
    weight, knots = ratio * rows.row_weight, len(sums.masses)
    sums.matched += int(np.count_nonzero(weight))
    sums.squared_ratios += float(ratio @ ratio)
    sums.note_weights(ratio)
    sums.masses += fine.spread(weight, knots)[0]
    sums.squares += fine.spread(weight**2, knots)[0]
    by_group = sums.splines[batch.span]
    by_group += coarse.spread(weight, by_group.shape[1], batch.member, len(by_group))
    return _Weighed(sums, chosen, weight, ratio)


def _correct(
    batch: Batch, users: list[_Weighed], key: int, model: Correction, mean: Floats, fine: Position
) -> float:
    """Sums Σₐ π f and w (g - f) by group, for J functions g. Returns the squared error of f."""
    fitted = model.predict(batch.rows, mean, _needed(batch, users))  # f (rows, actions, J)
    missed = fine.read(model.functions) - at_logged(fitted, batch.rows)  # g - f (rows, J)
    directs = batch.totals([policy.chosen for policy in users if policy.chosen is not None], fitted)
    residuals = batch.totals([policy.weight for policy in users], missed)
    for policy, direct, residual in zip(users, directs, residuals, strict=True):
        policy.sums.corrections[key].direct[batch.span] += direct
        policy.sums.corrections[key].residual[batch.span] += residual
    return float(np.einsum("i,ij,ij", batch.rows.row_weight, missed, missed))


def _needed(batch: Batch, weighed: list[_Weighed]) -> Mask:
    """(rows, actions): the logged action, and any that one of these policies may take."""
    needed = batch.rows.action[:, None] == np.arange(batch.actions)
    for policy in weighed:
        if policy.chosen is not None and not needed.all():
            needed |= policy.chosen > 0
    return needed
