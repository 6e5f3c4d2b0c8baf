"""The three parts of a log that is not cross-fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask, sum_by
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.shard import Shard
from dropel_tasks.hashing import uniform

SHARES = {"train": 0.6, "choose": 0.2, "report": 0.2}
# Each row, or whole cluster, is hashed to a bucket. Sums by bucket describe any split.
BUCKETS = 20_000
ENDS = (round(SHARES["train"] * BUCKETS), round((1 - SHARES["report"]) * BUCKETS))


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


def count_buckets(shard: Shard, seed: int, actions: int) -> BucketCounts:
    rows = shard.read()
    bucket, row_weight = _bucket(rows, seed), rows.row_weight
    counts, masses = sum_by(bucket, row_weight > 0, BUCKETS), sum_by(bucket, row_weight, BUCKETS)
    return BucketCounts(counts, masses, sum_by(rows.action, row_weight, actions)[:actions])


def _bucket(rows: Rows, seed: int) -> Ints:
    return (uniform(rows.unit, seed, "part") * BUCKETS).astype(np.int64)
