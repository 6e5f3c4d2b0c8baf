"""How much rows count for, once their weights and clusters are allowed for."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask, sum_by
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import cluster_codes, kish

_TINY = 1e-200


@dataclass(frozen=True)
class Evidence:
    """Counts effective units: as many independent rows of equal weight as would tell as much."""

    row_weight: Floats  # (rows,), of mean 1
    cluster: Ints  # (rows,), from 0
    # (rows,): the design effect of each row's cluster, which multiplies its part of a variance
    design_effect: Floats

    @staticmethod
    def of_rows(count: int) -> "Evidence":
        return Evidence(np.ones(count), np.arange(count), np.ones(count))

    @staticmethod
    def of(rows: Rows, scores: Floats) -> "Evidence":
        """`scores` is (rows, actions). A cluster's design effect is (Σr)² / Σr² of their residuals.

        That is k for k copies of a row, and about 1 on average if rows have little in common.
        """
        row_weight, ones = rows.row_weight / rows.row_weight.mean(), np.ones(len(rows))
        cluster = cluster_codes(rows)
        if cluster.max() + 1 == len(rows):
            return Evidence(row_weight, cluster, ones)
        masses, squares = sum_by(cluster, row_weight), sum_by(cluster, row_weight**2)
        residuals = (scores - row_weight @ scores / len(rows)) * row_weight[:, None]
        between = sum(sum_by(cluster, column) ** 2 for column in residuals.T)
        # Taking out the mean costs one cluster's worth of the variance.
        left = 1 - 1 / kish(masses)
        within = left * sum_by(cluster, np.sum(residuals**2, axis=1))
        most = masses**2 / np.maximum(squares, _TINY)  # if a cluster's rows were all alike
        effect = np.minimum(np.divide(between, within, out=most.copy(), where=within > 0), most)
        return Evidence(
            row_weight, cluster, effect[cluster] if squares @ effect > squares.sum() else ones
        )

    def units(self, among: Mask | slice = slice(None)) -> float:
        """The effective units among some rows, which are never fewer than their clusters give."""
        row_weight = self.row_weight[among]
        by_rows = row_weight.sum() ** 2 / max(row_weight**2 @ self.design_effect[among], _TINY)
        by_clusters = kish(sum_by(self.cluster[among], row_weight))
        return max(min(float(by_rows), kish(row_weight)), by_clusters)

    @property
    def shares(self) -> Floats:
        """(rows,): each row's part of the units, for counts that must add up.

        However heavy a cluster is, it gets no more than the units that it holds by itself.
        """
        variances = sum_by(self.cluster, self.row_weight**2 * self.design_effect)
        own = sum_by(self.cluster, self.row_weight) / np.maximum(variances, _TINY)
        return self.row_weight * np.minimum(own[self.cluster], self.units() / len(self.row_weight))


def commonest(codes: Floats, row_weight: Floats, most: int) -> Floats:
    """The codes with the most weight, from the top."""
    distinct, places = np.unique(codes, return_inverse=True)
    return distinct[np.argsort(-sum_by(places, row_weight), kind="stable")[:most]]
