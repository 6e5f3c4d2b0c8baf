"""Weighted averages over similar training rows, without ever forming the weights."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from dropel_tasks.arrays import Floats, Ints, evenly, incidence
from dropel_tasks.data.rows import Rows
from dropel_tasks.design import Design
from dropel_tasks.models import tuned
from dropel_tasks.models.sample import Fold
from dropel_tasks.models.terms import fit_design
from dropel_tasks.models.trees import Trees, grow_forest, with_action, with_action_kinds


class LocalWeights(Protocol):
    """Holds J values for each training row."""

    def average(self, features: Floats, action: Ints, mean: Floats) -> Floats:
        """(queries, J): the values, averaged with each query's weights."""

    def mapped(self, matrix: Floats) -> Self:
        """The same weights over `values @ matrix`."""


@dataclass(frozen=True)
class ForestWeights:
    """A row's weight is its share of the query's leaf, averaged over the trees."""

    forests: list[Trees]
    actions: int
    first_leaf: Ints  # of each tree, among all leaves
    leaf_means: Floats

    @staticmethod
    def fit(
        rows: Rows, mean: Floats, values: Floats, targets: Floats, fold: Fold
    ) -> "ForestWeights | None":
        """The trees split on `targets` (rows, T), in equal numbers."""
        inputs = with_action(rows.features, rows.action, fold.actions, mean)
        kinds = with_action_kinds(fold.categorical, fold.actions)
        grown = [
            grow_forest(inputs, kinds, target, tuned.FOREST_TREES, fold.seed(f"forest/{t}"))
            for t, target in enumerate(targets.T)
        ]
        forests = [forest for forest in grown if forest is not None]
        if not forests:
            return None
        leaves = np.hstack([forest.leaves(inputs) for forest in forests])
        sizes = leaves.max(axis=0) + 1
        first = np.cumsum(sizes) - sizes
        members = incidence(leaves + first, int(sizes.sum())).T
        totals = members @ (values * rows.row_weight[:, None])
        means = totals / (members @ rows.row_weight)[:, None]
        return ForestWeights(forests, fold.actions, first, means)

    def leaves(self, features: Floats, action: Ints, mean: Floats) -> Ints:
        """(queries, trees)"""
        inputs = with_action(features, action, self.actions, mean)
        return np.hstack([forest.leaves(inputs) for forest in self.forests]) + self.first_leaf

    def average(self, features: Floats, action: Ints, mean: Floats) -> Floats:
        leaves = self.leaves(features, action, mean)
        return incidence(leaves, len(self.leaf_means)) @ self.leaf_means / leaves.shape[1]

    def mapped(self, matrix: Floats) -> Self:
        return replace(self, leaf_means=self.leaf_means @ matrix)


@dataclass(frozen=True)
class NeighbourWeights:
    """Equal weights, times any sampling weights, on the nearest rows with the same action."""

    design: Design
    points: Floats
    action: Ints
    row_weight: Floats
    values: Floats

    @staticmethod
    def fit(
        rows: Rows, mean: Floats, values: Floats, targets: Floats, fold: Fold
    ) -> "NeighbourWeights":
        design = fit_design(rows.features, fold.categorical, targets).plain()
        some = evenly(len(rows), tuned.NEIGHBOUR_ROWS)
        points = _points(design, rows.features[some], mean[some])
        return NeighbourWeights(
            design, points, rows.action[some], rows.row_weight[some], values[some]
        )

    def average(self, features: Floats, action: Ints, mean: Floats) -> Floats:
        from scipy.spatial import KDTree

        queries = _points(self.design, features, mean)
        out = np.zeros((len(queries), self.values.shape[1]))
        for taken in np.intersect1d(action, self.action):
            known, asked = np.flatnonzero(self.action == taken), action == taken
            count = min(len(known), max(20, round(len(known) ** 0.5)))
            near = KDTree(self.points[known]).query(queries[asked], count)[1].reshape(-1, count)
            chosen = incidence(known[near], len(self.row_weight))
            totals = chosen @ (self.values * self.row_weight[:, None])
            out[asked] = totals / (chosen @ self.row_weight)[:, None]
        return out

    def mapped(self, matrix: Floats) -> Self:
        return replace(self, values=self.values @ matrix)


def _points(design: Design, features: Floats, mean: Floats) -> Floats:
    return np.column_stack([design.matrix(features)[:, 1 : 1 + tuned.NEIGHBOUR_TERMS], mean])
