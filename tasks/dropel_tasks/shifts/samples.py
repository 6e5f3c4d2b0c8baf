"""A bounded sample of every environment, from which any two sides are drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.hashing import uniform
from dropel_tasks.logs.rows import Rows
from dropel_tasks.logs.shard import ContextShard, Shard
from dropel_tasks.shifts.grouping import Grouping

_MOST_CELLS = 40_000_000
_GROUP = "group"


@dataclass(frozen=True)
class Sampling:
    """Each side of a comparison has about `most` rows at most, every one equally likely."""

    seed: int
    counts: Ints  # by group
    rates: Floats
    most: float

    @staticmethod
    def plan(counts: Sequence[int], measured: Sequence[int], width: int, seed: int) -> Sampling:
        """The groups that are not `measured` share one allowance."""
        sizes, own = np.array(counts), np.isin(np.arange(len(counts)), measured)
        most = min(50 * max(sizes.sum(), 1e6) ** 0.5, _MOST_CELLS / (width + 6) / (own.sum() + 1))
        rates = most / np.maximum(np.where(own, sizes, sizes[~own].sum()), most)
        return Sampling(seed, sizes, rates, most)

    def luck(self, index: Ints) -> Floats:
        return uniform(index, self.seed, "shift sample")

    def side(self, sample: Rows, groups: Sequence[int]) -> Rows:
        chosen = list(groups)
        rate = min(self.most / self.counts[chosen].sum(), self.rates[chosen].min())
        return sample.take(
            np.isin(sample.arrays[_GROUP], chosen) & (self.luck(sample.index) < rate)
        )


def draw_groups(
    shard: Shard, grouping: Grouping | None, sampling: Sampling, features: Sequence[int]
) -> Rows:
    """With no grouping, the whole log is group 0."""
    rows = shard.read()
    group = np.zeros(len(rows), int) if grouping is None else grouping.of(rows)
    kept = (group >= 0) & (sampling.luck(rows.index) < sampling.rates[group]) & (rows.mass > 0)
    slim = Rows(
        rows.index, rows.unit, rows.features[:, list(features)], rows.action, rows.reward,
        weight=rows.mass, arrays={_GROUP: group},
    )  # fmt: skip
    return slim.take(kept)


def draw_target(shard: ContextShard, sampling: Sampling) -> Rows:
    """Group 1: contexts with no action or reward, numbered on from the log's last row."""
    contexts = shard.read()
    index, ones = contexts.index + sampling.counts[0], np.ones(len(contexts), int)
    rows = Rows(
        index, index.astype(np.uint64), contexts.features, 0 * ones, 0.0 * ones,
        weight=1.0 * ones, arrays={_GROUP: ones},
    )  # fmt: skip
    return rows.take(sampling.luck(index) < sampling.rates[1])
