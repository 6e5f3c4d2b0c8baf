"""Groups and folds.

Every row belongs to one group, and every group to one fold of each repeat. Shards return sums
by group, and variances come from the spread between groups. That one device covers clusters,
paired differences and repeated cross-fitting, in memory that doesn't grow with the log.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.rows import Rows
from dropel_tasks.hashing import uniform

# A standard error from G random groups is off by about 1/sqrt(2G): 0.8% and 1.6% here.
_GROUPS = 8192
_GROUPS_IN_LARGE_LOG = 2048
_LARGE_LOG = 2**17


@dataclass(frozen=True)
class Split:
    """Fold `repeat * folds + k` is the k-th fold of that repeat."""

    seed: int
    folds: int
    repeats: int
    groups: int
    row_is_group: bool
    clustered: bool = False

    @staticmethod
    def for_log(rows: int, clustered: bool, seed: int, folds: int, repeats: int) -> "Split":
        if rows <= _GROUPS and not clustered:
            return Split(seed, min(folds, rows), repeats, rows, row_is_group=True)
        groups = _GROUPS if rows <= _LARGE_LOG else _GROUPS_IN_LARGE_LOG
        return Split(seed, folds, repeats, groups, False, clustered)

    def __len__(self) -> int:
        return self.folds * self.repeats

    def group(self, rows: Rows) -> Ints:
        if self.row_is_group:
            return rows.index
        return (uniform(rows.unit, self.seed, "group") * self.groups).astype(np.int64)

    def members(self, fold: int) -> Ints:
        """The groups of a fold, ascending."""
        return np.flatnonzero(self.holds(fold))

    def by_group(self, parts: Sequence[Floats]) -> Floats:
        """Adds up one array (members, ...) for each fold. With repeats, a group is in several."""
        out = np.zeros((self.groups, *parts[0].shape[1:]))
        for fold, part in enumerate(parts):
            out[self.members(fold)] += part
        return out

    def inside(self, fold: int, rows: Rows) -> Mask:
        """The rows that the fold holds."""
        return self.holds(fold)[self.group(rows)]

    def by_fold(self, rows: Rows) -> Iterator[tuple[int, Ints]]:
        """Each fold of the first repeat that holds some of the rows, and their positions."""
        group = self.group(rows)
        for fold in range(self.folds):
            if len(positions := np.flatnonzero(self.holds(fold)[group])):
                yield fold, positions

    def holds(self, fold: int) -> Mask:
        """For each group, whether it is in the fold."""
        repeat, k = divmod(fold, self.folds)
        return _deal(self.groups, self.seed, repeat) % self.folds == k


@lru_cache(maxsize=32)
def _deal(groups: int, seed: int, repeat: int) -> Ints:
    return np.argsort(uniform(np.arange(groups), seed, f"fold/{repeat}"), kind="stable")
