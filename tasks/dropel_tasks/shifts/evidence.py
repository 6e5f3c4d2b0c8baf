"""How much evidence some rows hold, given their weights and their clusters."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units

LEAST_CLUSTERS = 12  # a variance between fewer is too unsteady to use


class Count(NamedTuple):
    rows: int
    weight: float  # the sum of their weights
    norm: float  # the root of the sum of their squared weights

    @staticmethod
    def pooled(counts: Iterable[Count]) -> Count:
        rows, weights, norms = zip(Count(0, 0.0, 0.0), *counts, strict=True)
        return Count(sum(rows), math.fsum(weights), math.hypot(*norms))

    @property
    def effective(self) -> float:
        """Kish's effective sample size, (Σw)² / Σw². Clusters can only lower it."""
        return (self.weight / self.norm) ** 2 if self.norm else 0.0


def count_by(codes: Ints, weight: Floats, size: int) -> list[Count]:
    scale = float(weight.max()) or 1.0
    rows, totals, squares = (
        np.bincount(codes, (weight / scale) ** power, size) for power in range(3)
    )
    columns = rows.astype(int), scale * totals, scale * np.sqrt(squares)
    return [*map(Count, *(part.tolist() for part in columns))]


def effective_size(rows: Rows) -> float:
    """How many independent, equal rows would show every column's centre and spread as precisely.

    For one mean that is the variance over the mean's cluster-robust variance. It is the number of
    rows where a cluster's rows are unrelated, and the number of clusters where they are alike.
    """
    units = Units.of(rows)
    clusters = units.effective(rows.row_weight)
    if round(clusters) < LEAST_CLUSTERS or units.codes is None:
        return clusters
    share, sizes = rows.row_weight / rows.row_weight.sum(), []
    for column in (*rows.features.T, rows.reward):
        # Ranks are unmoved by outliers and units, and make the missing values one more level.
        codes = np.unique(column, return_inverse=True)[1]
        masses = np.bincount(codes, share)
        ranks = np.cumsum(masses) - masses / 2 - 0.5
        for values in (ranks, ranks**2)[: len(masses) - 1]:
            centred = (values - masses @ values)[codes]
            totals = units.totals(share * centred)
            sizes.append(float(share @ centred**2 / max(totals @ totals, 1e-30)))
    return max(clusters, min(sizes, default=0.0))


def shortfall(rows: int, effective: float, least: int) -> str:
    """What some rows lack for a shift to be measured, or nothing."""
    if round(effective) >= least:
        return ""
    if rows < least:
        return f"fewer than {least:,} rows"
    if round(effective) < LEAST_CLUSTERS:
        return f"weights or clusters worth fewer than {LEAST_CLUSTERS} independent rows"
    return f"weights or clusters worth fewer than {least:,} independent rows (--min-rows)"
