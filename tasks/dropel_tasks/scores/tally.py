"""Scoring one shard: each row meets the models of its own fold, and only sums come back."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.hashing import uniform
from dropel_tasks.logs.rows import Rows, Selector
from dropel_tasks.logs.shard import Shard
from dropel_tasks.nuisances.corrections import Corrections
from dropel_tasks.nuisances.outcome import OutcomeModel
from dropel_tasks.nuisances.propensity import Propensity
from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.scores.block import Block
from dropel_tasks.scores.grid import RewardGrid
from dropel_tasks.scores.residuals import Partitions, ResidualSums
from dropel_tasks.scores.split import Split
from dropel_tasks.scores.sums import CorrectionSums, FoldSums, PolicySums
from dropel_tasks.scores.weights import Propensities, at_logged, propensities

_CELLS_AT_ONCE = 1_500_000
_MOST_ROWS_AT_ONCE = 16_384


@dataclass(frozen=True)
class Scoring:
    split: Split
    actions: int
    policies: Sequence[TargetPolicy]
    clip: float
    scarce: float  # an estimated propensity below this counts as a lack of overlap
    scored: Selector | None = None
    sampled: float = 1.0  # the share of the rows on which the check measures the policies


def tally_shard(
    shard: Shard,
    scoring: Scoring,
    grid: RewardGrid,
    partitions: Partitions | None,
    propensity_models: Sequence[Propensity | None],
    outcomes: Sequence[OutcomeModel | None],
    corrections: Sequence[Corrections],
) -> list[FoldSums]:
    rows = shard.read()
    if scoring.scored is not None:
        rows = rows.take(scoring.scored(rows))
    group = scoring.split.group(rows)
    order = np.argsort(group.astype(np.int16), kind="stable")
    group, tallies = group[order], []
    checks = None
    if partitions is not None and partitions.parts:
        checks = partitions, ResidualSums.empty(partitions, len(scoring.policies))
    for fold, models in enumerate(zip(propensity_models, outcomes, corrections, strict=True)):
        inside = scoring.split.holds(fold)
        tally = _FoldTally(scoring, grid, int(inside.sum()), checks, *models)
        mine = inside[group]
        fold_rows, member = rows.take(order[mine]), (np.cumsum(inside) - 1)[group[mine]]
        for start in range(0, len(member), tally.rows_at_once):
            block = slice(start, start + tally.rows_at_once)
            tally.add(fold_rows.take(block), member[block])
        tallies.append(tally.sums)
    tallies[0].residuals = checks[1] if checks else None  # of all the folds
    return tallies


def add_tallies(tallies: Iterable[list[FoldSums]]) -> list[FoldSums]:
    """Adds shards' sums in the order given."""
    shards = iter(tallies)
    totals = deepcopy(next(shards))
    for tally in shards:
        for total, sums in zip(totals, tally, strict=True):
            total.add(sums)
    return totals


class _FoldTally:
    def __init__(
        self,
        scoring: Scoring,
        grid: RewardGrid,
        groups: int,
        checks: tuple[Partitions, ResidualSums] | None,
        propensity: Propensity | None,
        outcome: OutcomeModel | None,
        corrections: Corrections,
    ) -> None:
        self.scoring, self.grid, self.checks = scoring, grid, checks
        self.propensity, self.outcome, self.models = propensity, outcome, corrections.models
        widths = [model.functions.shape[1] for model in self.models]
        widest = max([len(scoring.policies), *widths])
        self.rows_at_once = min(_CELLS_AT_ONCE // (scoring.actions * widest), _MOST_ROWS_AT_ONCE)
        self.rows_at_once = max(self.rows_at_once, 256)
        knots, policies = len(grid.knots), []
        for policy, chosen in zip(scoring.policies, corrections.chosen, strict=True):
            used = [] if policy.is_logged else np.unique(chosen[chosen >= 0]).tolist()
            sums = {key: CorrectionSums(*np.zeros((2, groups, widths[key]))) for key in used}
            hats = np.zeros((groups, len(grid.coarse)))
            policies.append(
                PolicySums(np.zeros(knots), np.zeros(knots), hats, sums, np.zeros(groups))
            )
        self.sums = FoldSums(
            np.zeros(groups),
            np.zeros(knots),
            np.zeros(scoring.actions),
            policies,
            np.zeros(len(widths)),
        )

    def add(self, rows: Rows, member: Ints) -> None:
        block, sums, mass = Block(rows, member, self.grid), self.sums, rows.mass
        sums.rows += len(rows)
        sums.squared_mass += float(mass @ mass)
        sums.mass[block.span] += np.bincount(block.member, mass)
        sums.masses += block.fine.spread(mass, len(sums.masses))[0]
        sums.action_masses += np.bincount(rows.action, mass, self.scoring.actions)
        found = None
        if not all(policy.is_logged for policy in self.scoring.policies):
            found = propensities(rows, self.propensity, self.scoring.clip, self.scoring.scarce)
            sums.propensity_loss -= float(mass @ np.log(found.logged))
        weighed = [
            self._weigh(block, policy, totals, found)
            for policy, totals in zip(self.scoring.policies, sums.policies, strict=True)
        ]
        if self.outcome is None or found is None:
            return
        residual = self._correct(block, weighed, self.outcome)
        if self.checks is not None:
            partitions, totals = self.checks
            drawn = uniform(rows.index, self.scoring.split.seed, "check") < self.scoring.sampled
            chosen = [one.chosen for one in weighed]
            totals.note(partitions, rows, found.logged, residual, np.flatnonzero(drawn), chosen)

    def _weigh(
        self, block: Block, policy: TargetPolicy, sums: PolicySums, found: Propensities | None
    ) -> "_Weighed":
        rows, chosen, ratio = block.rows, None, np.ones(len(block.rows))
        if found is not None and not policy.is_logged:
            choice = policy.choose(rows)
            ratio = at_logged(choice.probabilities, rows) / found.logged
            chosen = np.ascontiguousarray(choice.probabilities)
            if rows.weight is not None:
                chosen = chosen * rows.weight[:, None]
            sums.note_outside(choice.outside)
            sums.action_masses = sums.action_masses + rows.mass @ choice.probabilities
            sums.clipped += int(np.count_nonzero(ratio[found.clipped]))
            sums.least_propensity = found.logged[ratio > 0].min(initial=sums.least_propensity)
            sums.scarce += float(chosen.ravel()[found.scarce].sum())
        weight, knots = ratio * rows.mass, len(sums.masses)
        sums.matched += int(np.count_nonzero(weight))
        sums.squared_ratios += float(ratio @ ratio)
        sums.note_weights(ratio)
        sums.masses += block.fine.spread(weight, knots)[0]
        sums.squares += block.fine.spread(weight**2, knots)[0]
        by_group = sums.hats[block.span]
        by_group += block.coarse.spread(weight, by_group.shape[1], block.member, len(by_group))
        return _Weighed(sums, chosen, weight)

    def _correct(self, block: Block, weighed: list["_Weighed"], outcome: OutcomeModel) -> Floats:
        """Returns the residuals of the reward's location."""
        rows = block.rows
        logged = rows.action[:, None] == np.arange(self.scoring.actions)
        mean = outcome.mean.predict(rows, _needed(logged, weighed))
        own = at_logged(mean, rows)
        error = self.grid.standardize(rows.reward) - outcome.standard_means(
            own, rows.action, self.grid
        )
        self.sums.mean_loss += float(rows.mass @ error**2)
        left = outcome.baseline.scale.of(rows.reward) - own
        for one in weighed if self.checks else ():
            if one.chosen is not None:
                scores = np.einsum("ia,ia->i", one.chosen, mean) + one.weight * left
                one.sums.location[block.span] += np.bincount(block.member, scores)
        for key, model in enumerate(self.models):
            users = [one for one in weighed if key in one.sums.corrections]
            if not users:
                continue
            fitted = model.predict(rows, mean, _needed(logged, users))
            missed = block.fine.read(model.functions) - at_logged(fitted, rows)
            self.sums.correction_losses[key] += np.einsum("i,ij,ij", rows.mass, missed, missed)
            directs = block.totals([one.chosen for one in users if one.chosen is not None], fitted)
            residuals = block.totals([one.weight for one in users], missed)
            for one, direct, residual in zip(users, directs, residuals, strict=True):
                one.sums.corrections[key].direct[block.span] += direct
                one.sums.corrections[key].residual[block.span] += residual
        return left


@dataclass(frozen=True)
class _Weighed:
    sums: PolicySums
    chosen: Floats | None  # (rows, actions): the policy's probabilities times the sampling weight
    weight: Floats


def _needed(logged: Floats, weighed: list[_Weighed]) -> Floats:
    needed = logged.copy()
    for one in weighed:
        if one.chosen is not None and not needed.all():
            needed |= one.chosen > 0
    return needed
