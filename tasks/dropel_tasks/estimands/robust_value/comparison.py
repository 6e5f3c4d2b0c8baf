"""How far the difference of two values may be off, given the rows on which the policies differ."""

import numpy as np

from dropel_tasks.estimands.estimate import DeltaMethod, length
from dropel_tasks.estimands.robust_value.disagreement import Disagreement
from dropel_tasks.estimands.robust_value.distributions import kurtosis
from dropel_tasks.estimands.robust_value.score_interval import PRIOR_ROWS
from dropel_tasks.estimands.robust_value.solution import Solved


def least_reach(first: Solved, second: Solved, apart: Disagreement, critical: float) -> float:
    """Student's t for the thinner side's units, with room for bias.

    A few rows may show no spread by luck. So the variance is drawn up towards what rows as noisy
    as the others would give: share² σ² (1/n₊ + 1/n₋).
    """
    if not apart.is_real or first.estimator == "dm":
        return 0.0
    unit, units = first.weighted.grid.scale, np.maximum(apart.units, 1.0)
    influence, both = first.influence - second.influence, (first, second)
    noise = np.mean([(one.std_error / unit) ** 2 * one.weighted.effective_size for one in both])
    variance, usual = (length(influence) / unit) ** 2, apart.share**2 * noise * (1 / units).sum()
    rows = units.min() / max(kurtosis(one.masses, one.slope) for one in both)
    variance = max(variance, (rows * variance + PRIOR_ROWS * usual) / (rows + PRIOR_ROWS))
    gap = DeltaMethod(0.0, influence, first.shares, units.min(), max(first.bias, second.bias))
    most = apart.share * max(np.ptp(one.slope[one.weighted.logged > 0]) for one in both)
    return float(min(gap.own_critical(critical) * unit * variance**0.5, most))
