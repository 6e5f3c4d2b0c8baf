"""Evidence, counted in independent units: a cluster is one unit, and a heavy row outweighs many."""

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask, sum_by
from dropel_tasks.data.rows import Rows

_NORMAL_UNITS = 200  # from here on, Student's t is the normal distribution for our purposes


@dataclass(frozen=True)
class Units:
    """Which unit each of some rows belongs to."""

    codes: Ints | None = None  # from 0; None if every row is a unit of its own

    @staticmethod
    def of(rows: Rows) -> "Units":
        if np.array_equal(rows.unit.astype(np.int64), rows.index):
            return Units()
        distinct, codes = np.unique(rows.unit, return_inverse=True)
        return Units(codes if len(distinct) < len(rows) else None)

    def take(self, which: Ints | Mask | slice) -> "Units":
        return self if self.codes is None else Units(self.codes[which])

    def totals(self, values: Floats) -> Floats:
        """From (rows, ...) to (units, ...). Units with no rows may appear, as zeros."""
        return values if self.codes is None else sum_by(self.codes, values)

    def effective(self, weight: Floats) -> float:
        """Kish's effective number of units, (Σ W)² / Σ W², with W a unit's total weight."""
        return kish(self.totals(weight))

    def design_effect(self, residuals: Floats, weight: Floats) -> float:
        """How many times noisier a weighted sum of residuals (rows, J) is than a plain one."""
        scores = residuals * (weight / weight.mean())[:, None]
        plain = float((scores * residuals).sum())
        noisier = max(float((self.totals(scores) ** 2).sum()), float((scores**2).sum()))
        return noisier / plain if plain > 0 else 1.0

    def design_effects(self, terms: Floats, residuals: Floats, weight: Floats) -> Floats:
        """The same for the slope of each of the terms (rows, K).

        Clusters add little noise to a term that varies within them.
        """
        from scipy.sparse import csr_array

        unclustered = Units().design_effect(residuals, weight)
        if self.codes is None:
            return np.full(terms.shape[1], unclustered)
        scores, places = residuals * weight[:, None], (self.codes, np.arange(len(weight)))
        by_units = sum(((csr_array((one, places)) @ terms) ** 2).sum(axis=0) for one in scores.T)
        by_rows = (scores**2).sum(axis=1) @ terms**2
        return unclustered * np.maximum(by_units / (by_rows + 1e-300), 1.0)

    def sample(self, most: int) -> Ints:
        """The rows of some whole units, about `most` of them."""
        assert self.codes is not None
        return np.flatnonzero(self.codes % -(-len(self.codes) // most) == 0)

    def z_score(self, gains: Floats, weight: Floats) -> float:
        """The weighted mean gain in standard errors, on the normal scale however few the units."""
        count, mean = self.effective(weight), float(np.average(gains, weights=weight))
        error = float(np.linalg.norm(self.totals(weight * (gains - mean))) / weight.sum())
        if count < 2 or not error > 0:
            return 0.0
        t = mean / error * (1 - 1 / count) ** 0.5
        if count >= _NORMAL_UNITS:
            return t
        # Wallace's (1959) approximation to the normal deviate of Student's t.
        return float(np.sign(t) * np.sqrt((count - 1.5) * np.log1p(t * t / (count - 1))))


def kish(weights: Floats) -> float:
    """As many equal weights as would give a mean of the same variance: (Σ w)² / Σ w²."""
    scaled = weights / (weights.max(initial=0.0) or 1.0)
    return float(scaled.sum() ** 2 / (scaled @ scaled or 1.0))


def quantile(values: Floats, shares: float | Floats, weight: Floats) -> Floats:
    """Rounding in the weights does not move it where a share falls just between two values."""
    return np.asarray(np.quantile(values, shares - 1e-9, weights=weight, method="inverted_cdf"))


def cluster_codes(rows: Rows) -> Ints:
    """Each row's unit, numbered from 0 with no gaps."""
    return np.unique(rows.unit, return_inverse=True)[1]


def merge_copies(rows: Rows) -> Rows:
    """Rows of one cluster that agree in all that a model sees become one, with their weight."""
    codes = Units.of(rows).codes
    if codes is None or (rows.offers is not None and not rows.offers.is_shared):
        return rows
    key = codes.astype(np.uint64)
    given = [] if rows.propensity is None else [rows.propensity]
    given += [] if rows.available is None else [*np.packbits(rows.available, axis=1).T]
    for column in (rows.action, rows.reward, *given, *rows.features.T):
        key = (key ^ (key >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        key += np.ascontiguousarray(column, dtype=float).view(np.uint64)
    _, first, copy = np.unique(key, return_index=True, return_inverse=True)
    if len(first) == len(rows):
        return rows
    order = np.argsort(first)
    return replace(rows.take(first[order]), weight=sum_by(copy, rows.row_weight)[order])
