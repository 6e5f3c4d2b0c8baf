"""The three parts of a log, and the bounded sample of it that policies are trained on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.grid import locate
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.shard import Shard
from dropel_tasks.design import blocks
from dropel_tasks.hashing import uniform
from dropel_tasks.training.action_scores import FoldModels, action_scores
from dropel_tasks.training.inputs import MOST_LEVELS

SHARES = {"train": 0.6, "choose": 0.2, "report": 0.2}
# Each row, or whole cluster, is hashed to a bucket. Sums by bucket describe any split.
BUCKETS = 20_000
ENDS = (round(SHARES["train"] * BUCKETS), round((1 - SHARES["report"]) * BUCKETS))

_WHOLE_UP_TO = 60_000
_MOST_CELLS = 60_000_000
_CELLS_AT_ONCE = 4_000_000
_MOST_KNOTS, _FEWEST_KNOTS = 32, 12


@dataclass(frozen=True)
class Part:
    """Selects the rows of one of `SHARES`: those of a range of buckets. A cluster stays whole."""

    name: str
    seed: int
    ends: tuple[int, int] = ENDS  # the first buckets of the second and third parts

    @property
    def buckets(self) -> slice:
        at = list(SHARES).index(self.name)
        return slice(*(0, *self.ends, BUCKETS)[at : at + 2])

    def __call__(self, rows: Rows) -> Mask:
        bucket = _bucket(rows, self.seed)
        return (self.buckets.start <= bucket) & (bucket < self.buckets.stop)


@dataclass(frozen=True)
class BucketCounts:
    rows: Floats  # (BUCKETS,), less those that weigh nothing
    row_weight: Floats  # (BUCKETS,)
    actions: Floats  # (actions,): the weight of each

    def __add__(self, other: BucketCounts) -> BucketCounts:
        return BucketCounts(
            self.rows + other.rows, self.row_weight + other.row_weight, self.actions + other.actions
        )


@dataclass(frozen=True)
class Sample:
    """Rows with the policy's own features, and what the other folds' models say of them."""

    rows: Rows
    propensity: Floats  # (rows,): of the logged action, π₀
    modelled: Floats  # (rows, actions, knots), float32: the reward's distribution, f(r | x, a)
    knots: Floats  # ascending rewards

    def take(self, which: Mask) -> Sample:
        return Sample(
            self.rows.take(which), self.propensity[which], self.modelled[which], self.knots
        )


@dataclass(frozen=True)
class Sampling:
    seed: int
    among: Part | None
    rows: float  # about how many the sample is drawn from
    columns: Ints  # of the policy's features, among the log's
    levels: tuple[int, ...]  # of each of those; 0 for a number

    def size(self, actions: int, knots: int) -> tuple[float, int]:
        """The share of rows to take and the knots to keep, so that rows × actions × knots fits.

        Knots are dropped before rows: a coarser grid loses less than a smaller sample.
        """
        wanted = min(self.rows, (self.rows * _WHOLE_UP_TO) ** 0.5)
        inputs = sum(3 + min(levels, MOST_LEVELS) for levels in self.levels)
        affordable = int(_MOST_CELLS / wanted - inputs) // actions
        knots = min(knots, _MOST_KNOTS, max(affordable, _FEWEST_KNOTS))
        # The learners hold a few more matrices of (rows, actions).
        return min(wanted, _MOST_CELLS / (actions * (knots + 6) + inputs)) / self.rows, knots


def count_buckets(shard: Shard, seed: int, actions: int) -> BucketCounts:
    rows = shard.read()
    bucket, row_weight = _bucket(rows, seed), rows.row_weight
    counts, masses = (np.bincount(bucket, one, BUCKETS) for one in (row_weight > 0, row_weight))
    return BucketCounts(counts, masses, np.bincount(rows.action, row_weight, actions))


def _bucket(rows: Rows, seed: int) -> Ints:
    return (uniform(rows.unit, seed, "part") * BUCKETS).astype(np.int64)


def sample_shard(shard: Shard, sampling: Sampling, models: FoldModels) -> Sample:
    coarse = models.grid.coarse
    rate, count = sampling.size(models.actions, len(coarse))
    knots = coarse[np.linspace(0, len(coarse) - 1, count).round().astype(int)]
    interpolation = locate(knots, coarse).read(np.eye(count))

    rows = shard.read()
    taken = (uniform(rows.index, sampling.seed, "learning") < rate) & (rows.row_weight > 0)
    rows = rows.take(taken if sampling.among is None else taken & sampling.among(rows))
    propensity = np.empty(len(rows))
    modelled = np.empty((len(rows), models.actions, count), np.float32)
    for block in blocks(len(rows), max(_CELLS_AT_ONCE // (models.actions * count), 1)):
        scores = action_scores(rows.take(block), models, interpolation)
        propensity[block], modelled[block] = scores.propensity, scores.fitted
    features = rows.features[:, sampling.columns]
    rows = replace(rows, features=features, arrays={}, table=None, frame=None)
    return Sample(rows, propensity, modelled, knots)


def gather_sample(parts: Sequence[Sample]) -> Sample:
    return Sample(
        Rows.concat([part.rows for part in parts]),
        np.concatenate([part.propensity for part in parts]),
        np.concatenate([part.modelled for part in parts]),
        parts[0].knots,
    )
