"""A bounded sample of every environment, from which any two sides are drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.shard import Shard
from dropel_tasks.data.units import kish, merge_copies
from dropel_tasks.hashing import uniform
from dropel_tasks.shifts.evidence import Count, effective_size
from dropel_tasks.shifts.grouping import Grouping
from dropel_tasks.shifts.target import TargetShard

_MOST_CELLS = 40_000_000
_GROUP = "group"
_PURPOSE = "shift sample"


@dataclass(frozen=True)
class Side:
    """The sample of some groups."""

    rows: Rows
    size: float  # the sample's effective size
    count: int  # of the groups' rows, sampled or not
    effective: float  # the effective size of all those


@dataclass(frozen=True)
class Sampling:
    """Each side of a comparison has about `most` rows at most, drawn in proportion to weight."""

    seed: int
    counts: Floats  # (groups, 3): each one's `Count`
    thresholds: Floats  # by group: the weight from which a row is sure to be drawn
    most: float

    @staticmethod
    def plan(counts: Sequence[Count], measured: Sequence[int], width: int, seed: int) -> Sampling:
        """The groups that are not `measured` share one allowance."""
        table, own = np.array(counts), np.isin(np.arange(len(counts)), measured)
        total = table[:, 0].sum()
        most = min(50 * max(total, 1e6) ** 0.5, _MOST_CELLS / (width + 6) / (own.sum() + 1))
        rows, weight, _ = np.where(own[:, None], table, table[~own].sum(axis=0)).T
        return Sampling(seed, table, np.where(rows > most, weight / most, 0.0), most)

    def side(self, sample: Rows, groups: Sequence[int]) -> Side:
        chosen = list(groups)
        counts = self.counts[chosen]
        whole = Count(int(counts[:, 0].sum()), counts[:, 1].sum(), np.hypot.reduce(counts[:, 2]))
        threshold = max(
            whole.weight / self.most * (whole.rows > self.most),
            self.thresholds[chosen].max(initial=0),
        )
        rows = sample.take(np.isin(sample.arrays[_GROUP], chosen))
        rows = rows.take(is_drawn(rows, threshold, self.seed, _PURPOSE))
        if not len(rows):
            return Side(rows, 0.0, whole.rows, 0.0)
        rows = reweighted(rows, threshold)
        merged = merge_copies(rows)
        size = effective_size(merged)
        # What clusters add to the variance of a mean is the same in the sample as in the whole.
        added = max(1 / size - 1 / kish(rows.row_weight), 0.0)
        return Side(merged, size, whole.rows, 1 / (1 / whole.effective + added))


def is_drawn(rows: Rows, threshold: float | Floats, seed: int, purpose: str) -> Mask:
    """Each row with the chance weight / threshold, at most 1."""
    return uniform(rows.index, seed, purpose) * threshold < rows.row_weight


def reweighted(drawn: Rows, threshold: float | Floats) -> Rows:
    """Each weight over its row's chance of being drawn."""
    return replace(drawn, weight=np.maximum(drawn.row_weight, threshold))


def draw_groups(
    shard: Shard | TargetShard, grouping: Grouping | int, sampling: Sampling,
    features: Sequence[int],
) -> Rows:  # fmt: skip
    """A number in place of a grouping is the group of every row, whose outcomes are left out."""
    rows = shard.read()
    if isinstance(grouping, Grouping):
        group, action, reward = grouping.of(rows), rows.action, rows.reward
        if rows.has_slots:
            action = 0 * action  # a long log's slots are no actions
    else:
        group, action, reward = np.full(len(rows), grouping), 0 * rows.action, np.zeros(len(rows))
    kept = (group >= 0) & is_drawn(rows, sampling.thresholds[group], sampling.seed, _PURPOSE)
    slim = Rows(
        rows.index, rows.unit, rows.features[:, list(features)], action, reward,
        weight=rows.row_weight, arrays={_GROUP: group},
    )  # fmt: skip
    return slim.take(kept)


def effective_sizes(sample: Rows, sampling: Sampling, groups: Sequence[int]) -> list[float]:
    order: Ints = np.argsort(sample.arrays[_GROUP], kind="stable")
    ends = np.searchsorted(sample.arrays[_GROUP][order], np.add.outer(groups, [0, 1]))
    return [
        sampling.side(sample.take(order[start:stop]), [group]).effective
        for group, (start, stop) in zip(groups, ends, strict=True)
    ]
