"""From sums by environment to each one's estimate, with a variance that small ones can bear."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.estimands.by_environment import EnvironmentSums, Pair, quotient
from dropel_tasks.estimands.robust_value.distributions import kurtosis

# The prior's degrees of freedom: true variances are taken to differ by about a third.
_PRIOR_FREEDOM = 20.0


@dataclass(frozen=True)
class Observed:
    """One value or gain in each environment, in rewards. Arrays are (environments,)."""

    values: Floats
    errors: Floats  # standard errors
    weights: Floats  # each one's total sampling weight; 0 where it cannot say
    units: Floats  # the effective rows or clusters behind each

    @property
    def known(self) -> Ints:
        return np.flatnonzero(self.weights)

    def mean(self, among: Ints | slice = slice(None)) -> tuple[float, float]:
        """Over these environments' rows, and its standard error."""
        shares = self.weights[among] / self.weights[among].sum()
        return float(shares @ self.values[among]), float(
            np.hypot.reduce(shares * self.errors[among])
        )


def observe(
    sums: EnvironmentSums, pair: Pair, gaps: Floats, grid: RewardGrid, is_supported: Mask,
    clustered: bool, given_contexts: bool = False,
) -> Observed:  # fmt: skip
    """`given_contexts` leaves out the noise of which contexts each environment happened to see."""
    total, buckets = sums.weights.sum(axis=1), sums.weights.shape[1]
    values, influence = np.zeros(len(total)), np.zeros(sums.weights.shape)
    by_rows, by_units, most = np.zeros((3, len(total)))  # each is like 1 / n
    is_known = total > 0
    for sign, policy in ((1, pair[0]), (-1, pair[1])):
        if policy is None:
            continue
        fitted, weight, residual = np.moveaxis(sums.scores[policy], 2, 0)
        modelled, contexts, _ = _ratio(fitted, sums.weights)
        correction, rewards, concentration = _ratio(residual, weight)
        values += sign * (modelled + correction)
        influence += sign * (rewards if given_contexts else rewards + contexts)
        rows = quotient(sums.squares[policy], weight.sum(axis=1) ** 2)
        # Two clusters share a bucket with chance 1 / buckets, as in `kish_units`.
        units = np.maximum((concentration - 1 / buckets) / (1 - 1 / buckets), rows)
        by_rows, by_units = by_rows + rows, by_units + (units if clustered else rows)
        most = np.maximum(most, concentration)
        is_known &= is_supported[policy] & (weight.sum(axis=1) > 0)
    freedom = np.where(is_known, np.maximum(quotient(np.ones(len(most)), most) - 1, 0.0), 0.0)
    own = (influence**2).sum(axis=1)
    usual = _usual_variances(own, freedom, np.column_stack([by_rows, by_units][: 1 + clustered]))
    # A variance from n rows of kurtosis κ is worth 2n / (κ - 1) degrees of freedom: with rare
    # events, few. It then also follows the mean, and would give the low environments most weight.
    rows = quotient(gaps[:, 0] ** 2, gaps[:, 1])
    freedom = np.minimum(freedom, 2 * rows / max(kurtosis(grid.masses, grid.standard_knots) - 1, 2))
    variances = (freedom * own + _PRIOR_FREEDOM * usual) / (freedom + _PRIOR_FREEDOM)
    return Observed(
        grid.scale * values + (grid.center if pair[1] is None else 0.0),
        grid.scale * np.sqrt(variances),
        total * is_known,
        quotient(np.ones(len(total)), by_units),
    )


def _ratio(totals: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """For each environment: Σ totals / Σ weights, each bucket's influence on it, and Σ share²."""
    whole = weights.sum(axis=1, keepdims=True)
    ratio, shares = quotient(totals.sum(axis=1, keepdims=True), whole), quotient(weights, whole)
    concentration = (shares**2).sum(axis=1, keepdims=True)
    bessel = np.sqrt(np.maximum(1 - concentration - 1e-9, 0.0))
    influence = quotient(totals - weights * ratio, whole * bessel)
    return ratio[:, 0], influence, concentration[:, 0]


def _usual_variances(own: Floats, freedom: Floats, design: Floats) -> Floats:
    """The fit of the own variances to σ²/rows + σ²_c/clusters, by reweighted least squares."""
    from scipy.optimize import nnls

    used, fitted = freedom > 0, design.sum(axis=1)
    if not own[used].any():
        return np.zeros(len(own))
    for _ in range(2):
        weight = np.sqrt(freedom[used]) / fitted[used]
        fitted = design @ nnls(design[used] * weight[:, None], own[used] * weight)[0]
    return fitted
