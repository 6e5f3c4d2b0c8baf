"""How far the difference of two values may be off, given the rows on which the policies differ."""

import numpy as np

from dropel_tasks.estimands.estimate import Estimate, length
from dropel_tasks.estimands.robust_value.disagreement import Disagreement
from dropel_tasks.estimands.robust_value.distributions import kurtosis, skewness
from dropel_tasks.estimands.robust_value.score_interval import PRIOR_ROWS
from dropel_tasks.estimands.robust_value.solution import Solved


def least_reach(first: Solved, second: Solved, apart: Disagreement, critical: float) -> float:
    """Student's t for the thinner side's units, with room for bias.

    A few rows may show no spread by luck. So the variance is drawn up towards what rows as noisy
    as each policy's others would give: share² (σ₊²/n₊ + σ₋²/n₋).
    """
    if not apart.is_real or first.estimator == "dm":
        return 0.0
    unit, units = first.weighted.grid.scale, np.maximum(apart.units, 1.0)
    influence, both = first.influence - second.influence, (first, second)
    noise = np.array([(one.std_error / unit) ** 2 * one.weighted.effective_size for one in both])
    variance, usual = (length(influence) / unit) ** 2, apart.share**2 * (noise / units).sum()
    rows = units.min() / max(kurtosis(one.masses, one.slope) for one in both)
    variance = max(variance, (rows * variance + PRIOR_ROWS * usual) / (rows + PRIOR_ROWS))
    gap = Estimate(0.0, influence, first.shares, units.min(), max(first.bias, second.bias))
    most = apart.share * max(np.ptp(one.slope[one.weighted.logged > 0]) for one in both)
    return float(min(gap.own_critical(critical) * unit * variance**0.5, most))


def expected_skew(first: Solved, second: Solved, apart: Disagreement) -> float:
    """The skewness of the difference, if the rewards of both sides are shaped like the whole log's.

    With γ the skewness of one row, it is γ (1/n₊² - 1/n₋²) / (1/n₊ + 1/n₋)^1.5, so 0 for an even
    split. A small arm's own rows cannot show it: they mislead most when they lack the tail.
    """
    if not apart.is_real or first.estimator == "dm":
        return 0.0
    ours, theirs = 1 / np.maximum(apart.units, 1.0)
    thinner = first if ours > theirs else second
    one_row = skewness(thinner.weighted.logged, thinner.slope)
    return float(one_row * (ours**2 - theirs**2) / (ours + theirs) ** 1.5)
