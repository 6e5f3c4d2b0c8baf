"""Both models' residuals on all scored rows, summed over cells of the contexts.

A doubly robust estimate's bias is E[Σₐ π (e/ê - 1)(μ - μ̂)]. In a cell where both factors are
about constant, the sums give each of them, and so that cell's part of the bias.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dropel_tasks.arrays import Floats, Ints, evenly, incidence, sum_by
from dropel_tasks.data.rows import Rows
from dropel_tasks.estimands.estimand import Sums
from dropel_tasks.models.rules import Rule
from dropel_tasks.models.search import ACTION_SETS

_QUANTILES = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)  # finer in the tails, where corners are
_MOST_FEATURES = 64
_MOST_PAIRED = 10
_MOST_LEVELS = 1024
_PAIRED_LEVELS = 8
_RANKING_ROWS = 20_000


@dataclass(frozen=True)
class Partitions:
    """Ways to cut the contexts into cells: by one feature, or by a pair."""

    features: tuple[int, ...]
    edges: list[Floats | None]  # of each feature's bins; None for text, whose levels are its bins
    sizes: tuple[int, ...]  # of bins, of which the last is for a missing value
    parts: list[tuple[int, ...]]  # one or two places in `features`
    sets: int  # of actions

    @property
    def starts(self) -> Ints:
        """Where each partition's cells start among all cells, and where the last ends."""
        return np.cumsum([0] + [int(np.prod(self._shape(part))) for part in self.parts])

    def cells(self, features: Floats) -> list[Ints]:
        """Each row's cell, for each partition."""
        bins = []
        for feature, edges, size in zip(self.features, self.edges, self.sizes, strict=True):
            column = np.ascontiguousarray(features[:, feature])
            place = np.fmin(column, size - 1).astype(np.intp) if edges is None else 0
            for edge in () if edges is None else edges:
                place = place + (column > edge)
            bins.append(np.where(np.isnan(column), size - 1, place))
        cells = []
        for part in self.parts:
            if len(part) == 1:
                cells.append(bins[part[0]])
            else:
                high, wide = self._shape(part)
                first, second = (bins[at] for at in part)
                cells.append(np.minimum(first, high - 1) * wide + np.minimum(second, wide - 1))
        return cells

    def rule(self, cell: int) -> Rule:
        """The numeric cuts that lead from the middle of each feature out to a cell."""
        number = int(np.searchsorted(self.starts, cell, side="right")) - 1
        part, conditions = self.parts[number], []
        places = np.unravel_index(cell - self.starts[number], self._shape(part))
        for at, place in zip(part, map(int, places), strict=True):
            edges = self.edges[at]
            if edges is not None and place <= len(edges):
                above = 2 * place > len(edges)
                conditions.append((self.features[at], float(edges[place - above]), above))
        return Rule(tuple(conditions))

    def _shape(self, part: tuple[int, ...]) -> list[int]:
        most = _MOST_LEVELS + 1 if len(part) == 1 else _PAIRED_LEVELS + 1
        return [min(self.sizes[at], most) for at in part]


def make_partitions(probe: Rows, categorical: tuple[bool, ...], actions: int) -> Partitions:
    """Among many features, pairs are made of those on which action and reward depend most."""
    rows = probe.evenly(_RANKING_ROWS)
    sets, edges, sizes = min(actions, ACTION_SETS), [], []
    for column, is_text in zip(probe.features.T, categorical, strict=True):
        seen = column[~np.isnan(column)]
        seen = seen if len(seen) else np.zeros(1)
        some = seen[evenly(len(seen), _RANKING_ROWS)]
        cuts = None if is_text else np.unique(np.quantile(some, _QUANTILES, method="lower"))
        edges.append(cuts)
        sizes.append(min(int(seen.max()) + 1, _MOST_LEVELS) + 1 if cuts is None else len(cuts) + 2)
    every = tuple(range(len(edges)))
    singles = Partitions(every, edges, tuple(sizes), [(at,) for at in every], sets)
    ranks = np.searchsorted(np.sort(rows.reward), rows.reward)
    targets = np.column_stack([np.eye(sets)[rows.action % sets], ranks])
    targets = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-12)
    strengths = []
    for cells in singles.cells(rows.features):
        counts = np.bincount(cells)
        explained = sum_by(cells, targets) ** 2 / np.maximum(counts, 1)[:, None]
        strengths.append(np.sum(explained) - np.count_nonzero(counts) * (sets + 1))
    kept = np.argsort(-np.array(strengths, np.float32), kind="stable")[:_MOST_FEATURES].tolist()
    parts: list[tuple[int, ...]] = [(at,) for at in range(len(kept))]
    parts += combinations(range(min(len(kept), _MOST_PAIRED)), 2)
    chosen = [edges[at] for at in kept], tuple(sizes[at] for at in kept)
    return Partitions(tuple(kept), *chosen, parts, sets)


@dataclass
class ResidualSums(Sums):
    """With m a row's sampling weight, w = m/ê, and r the residual of the reward's location."""

    cells: Floats  # (5, cells, sets): of m, w, wr, w² and (wr)², by the logged action
    shares: Floats  # (policies, cells, sets): of m π, over a sample of the rows

    @staticmethod
    def empty(partitions: Partitions, policies: int) -> "ResidualSums":
        shape = (int(partitions.starts[-1]), partitions.sets)
        return ResidualSums(np.zeros((5, *shape)), np.zeros((policies, *shape)))

    def note(
        self,
        partitions: Partitions,
        rows: Rows,
        propensity: Floats,
        residual: Floats,
        sampled: Ints,
        chosen: list[Floats | None],
    ) -> None:
        """`chosen` holds each policy's m π, (rows, actions), of which the `sampled` rows count."""
        sets, starts, weight = partitions.sets, partitions.starts, rows.row_weight / propensity
        terms = np.column_stack(
            [rows.row_weight, weight, weight * residual, weight**2, (weight * residual) ** 2]
        )
        cells = np.column_stack(partitions.cells(rows.features)) + starts[:-1]

        places = cells * sets + (rows.action % sets)[:, None]
        self.cells += (terms.T @ incidence(places, starts[-1] * sets)).reshape(self.cells.shape)
        for policy, shares in enumerate(chosen):
            if shares is not None:
                by_set = shares[sampled] @ np.eye(sets)[np.arange(shares.shape[1]) % sets]
                self.shares[policy] += incidence(cells[sampled], starts[-1]).T @ by_set
