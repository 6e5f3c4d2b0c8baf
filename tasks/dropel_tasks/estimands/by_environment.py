"""Doubly robust sums for each environment, from models that were fitted on all of them.

A policy's value in environment k is mean(Σₐ π μ̂) + Σ w (R - μ̂) / Σ w over k's rows. The weights
w = π/e are normalised within k, since the pooled μ̂ leaves k's own level in every residual.
Where e is estimated, k may also have favoured some actions, so `Coverage` first finds the factors
that give each action, in each environment, the weight that the policy puts on it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask, sum_by
from dropel_tasks.data.grid import RewardGrid, locate
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.shard import Shard
from dropel_tasks.data.split import Split
from dropel_tasks.estimands.batch import Batch
from dropel_tasks.estimands.estimand import Estimand, Needs, Sums
from dropel_tasks.hashing import uniform
from dropel_tasks.models.nuisance import Fitted
from dropel_tasks.models.outcome import OutcomeModel
from dropel_tasks.models.propensity import Propensity
from dropel_tasks.models.standard import Standard
from dropel_tasks.models.weights import at_logged, propensities
from dropel_tasks.policies.targets import TargetPolicy

MOST_ENVIRONMENTS = 30_000  # as groups of a `Split`, they must fit 16 bits
_CELLS = 2**20  # that the sums by environment and bucket aim for
_LEAST_BUCKETS, _MOST_BUCKETS = 8, 256
_CHANCE_ROWS = 6  # an action that was due so often is absent by chance once in 400 times
_MOST_UNSEEN = 0.1  # of a policy's decisions in one environment
_UNIT_BITS = np.uint64(48)

Place = Callable[[Rows], Ints]  # each row's environment
Pair = tuple[int, int | None]  # the places of a policy, and of its baseline if any


@dataclass
class CoverageSums(Sums):
    totals: Floats  # (policies, 3, environments * actions): of m π, of m w, and of rows with w > 0


@dataclass(frozen=True)
class Covered:
    factors: Floats  # (policies, environments, actions)
    is_supported: Mask  # (policies, environments)


@dataclass(frozen=True)
class Coverage(Estimand[Propensity | None, CoverageSums, Covered]):
    """How each environment's log covers each policy's actions."""

    policies: Sequence[TargetPolicy]
    place: Place
    environments: int
    actions: int

    def needs(self, standard: Standard) -> Needs:
        return Needs(standard.propensity)

    def empty(self, split: Split, models: Sequence[Propensity | None]) -> CoverageSums:
        return CoverageSums(np.zeros((len(self.policies), 3, self.environments * self.actions)))

    def score(self, batch: Batch, sums: CoverageSums, propensity: Propensity | None) -> None:
        rows, place = batch.rows, self.place(batch.rows)
        weight, cell = rows.row_weight, place * self.actions + rows.action
        choices = _choices(batch, self.policies, propensity)
        for (wanted, got, matched), (chosen, ratio) in zip(sums.totals, choices, strict=True):
            if chosen is not None:
                _add(wanted.reshape(self.environments, -1), place, weight[:, None] * chosen)
                np.add.at(got, cell, weight * ratio)
                np.add.at(matched, cell, (weight * ratio > 0).astype(float))

    def solve(self, sums: CoverageSums, split: Split, summaries: Sequence[None]) -> Covered:
        shape = (len(self.policies), 3, self.environments, self.actions)
        wanted, got, matched = sums.totals.reshape(shape).swapaxes(0, 1)
        rate = quotient(matched.sum(axis=1), wanted.sum(axis=1)) / split.repeats
        is_withheld = (got == 0) & (wanted * rate[:, None] > _CHANCE_ROWS)
        unseen = quotient((wanted * is_withheld).sum(axis=2), wanted.sum(axis=2))
        return Covered(quotient(wanted, got), unseen <= _MOST_UNSEEN)


@dataclass
class EnvironmentSums(Sums):
    """With m a row's sampling weight, and rewards standardised.

    An environment's rows, or clusters, are hashed into a few buckets, and its variance comes from
    the spread between them. The more environments there are, the fewer buckets each has.
    """

    weights: Floats  # (environments, buckets): of m
    scores: Floats  # (policies, environments, buckets, 3): of m Σₐ π μ̂, m w and m w (R - μ̂)
    squares: Floats  # (policies, environments): of (m w)²
    gaps: Floats  # (pairs, environments, 2): of m |w - w₀|, and of its square
    masses: Floats  # (policies, slots, knots): of m w, by the reward


@dataclass(frozen=True)
class MeanModels(Fitted):
    propensity: Propensity | None = None
    outcome: OutcomeModel | None = None


@dataclass(frozen=True)
class ByEnvironment(Estimand[MeanModels, EnvironmentSums, EnvironmentSums]):
    policies: Sequence[TargetPolicy]
    pairs: Sequence[Pair]
    place: Place
    environments: int
    grid: RewardGrid
    has_models: bool
    factors: Floats | None = None  # as in `Covered`
    slots: Ints | None = None  # by environment: those with the same slot share their masses
    by_rows: bool = False  # whether to ignore the clusters

    @property
    def buckets(self) -> int:
        room = _CELLS // (self.environments * (1 + 3 * len(self.policies)))
        return min(max(room, _LEAST_BUCKETS), _MOST_BUCKETS)

    def needs(self, standard: Standard) -> Needs:
        if all(policy.is_logged for policy in self.policies):
            return Needs(MeanModels.of())
        outcome = standard.outcome if self.has_models else None
        return Needs(MeanModels.of(propensity=standard.propensity, outcome=outcome))

    def width(self, models: MeanModels) -> int:
        return len(self.policies)

    def empty(self, split: Split, models: Sequence[MeanModels]) -> EnvironmentSums:
        policies, size = len(self.policies), self.environments
        slots = 0 if self.slots is None else int(self.slots.max()) + 1
        return EnvironmentSums(
            np.zeros((size, self.buckets)),
            np.zeros((policies, size, self.buckets, 3)),
            np.zeros((policies, size)),
            np.zeros((len(self.pairs), size, 2)),
            np.zeros((policies, slots, len(self.grid.knots))),
        )

    def score(self, batch: Batch, sums: EnvironmentSums, models: MeanModels) -> None:
        outcome, rows, place = models.outcome, batch.rows, self.place(batch.rows)
        draw = uniform(rows.index if self.by_rows else rows.unit, 0, "bucket")
        bucket = place * self.buckets + (draw * self.buckets).astype(np.int64)
        weight, reward = rows.row_weight, self.grid.standardize(rows.reward)
        choices, mean = list(_choices(batch, self.policies, models.propensity)), None
        if outcome is not None:
            actions = np.arange(batch.actions)
            taken = [chosen > 0 for chosen, _ in choices if chosen is not None]
            needed = np.any([rows.action[:, None] == actions, *taken], axis=0)
            mean = outcome.standard_means(outcome.mean.predict(rows, needed), actions, self.grid)
        np.add.at(sums.weights.reshape(-1), bucket, weight)
        weights, position = [], locate(self.grid.knots, rows.reward)
        for at, (chosen, ratio) in enumerate(choices):
            fitted, residual, own = np.zeros(len(rows)), reward, weight * ratio
            if chosen is not None and mean is not None:
                fitted, residual = (chosen * mean).sum(axis=1), reward - at_logged(mean, rows)
            if chosen is not None and self.factors is not None:
                own = own * self.factors[at, place, rows.action]
            terms = np.column_stack([weight * fitted, own, own * residual])
            _add(sums.scores[at].reshape(-1, 3), bucket, terms)
            np.add.at(sums.squares[at], place, own**2)
            if self.slots is not None:
                slots, knots = sums.masses[at].shape
                sums.masses[at] += position.spread(own, knots, self.slots[place], slots)
            weights.append(own)
        for totals, (policy, baseline) in zip(sums.gaps, self.pairs, strict=True):
            gap = np.abs(weights[policy] - (0.0 if baseline is None else weights[baseline]))
            _add(totals, place, np.column_stack([gap, gap**2]))

    def solve(
        self, sums: EnvironmentSums, split: Split, summaries: Sequence[None]
    ) -> EnvironmentSums:
        """Each repeat met every row, which raised the sums alike, but not their squares."""
        gaps = sums.gaps * [1, split.repeats]
        return replace(sums, squares=sums.squares * split.repeats, gaps=gaps)


@dataclass(frozen=True)
class MarkedShard:
    """Its rows carry their environment in their unit's top bits, where every sample keeps it."""

    shard: Shard
    place: Place

    @property
    def name(self) -> str:
        return self.shard.name

    @property
    def is_usual(self) -> bool:
        return self.shard.is_usual

    def read(self) -> Rows:
        rows = self.shard.read()
        place = self.place(rows)
        low = rows.unit & ((np.uint64(1) << _UNIT_BITS) - np.uint64(1))
        return replace(rows, unit=(place.astype(np.uint64) << _UNIT_BITS) | low).take(place >= 0)


class EnvironmentSplit(Split):
    """Each environment of the marked shards is a group, and so meets models that never saw it."""

    def group(self, rows: Rows) -> Ints:
        return (rows.unit >> _UNIT_BITS).astype(np.int64)


def quotient(above: Floats, below: Floats) -> Floats:
    """0 where there is nothing to divide by."""
    return above / np.where(below > 0, below, np.inf)


def _choices(
    batch: Batch, policies: Sequence[TargetPolicy], propensity: Propensity | None
) -> Iterator[tuple[Floats | None, Floats]]:
    """π (rows, actions), which the logging policy does without, and w (rows,)."""
    rows, logged = batch.rows, None
    for policy in policies:
        if policy.is_logged:
            yield None, np.ones(len(rows))
            continue
        if logged is None:
            logged = propensities(rows, propensity, batch.clip).logged
        chosen = policy.choose(rows).probabilities
        yield chosen, at_logged(chosen, rows) / logged


def _add(totals: Floats, place: Ints, terms: Floats) -> None:
    """Adds terms (rows, J) to totals (places, J), in a time that depends on the rows alone."""
    present, codes = np.unique(place, return_inverse=True)
    totals[present] += sum_by(codes, terms)
