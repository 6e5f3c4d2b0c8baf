"""The one place where an estimate becomes an interval."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.estimands.estimate import MANY_GROUPS, Estimate, Reach, critical_value

_DRAWS = 20_000
_MOST_DRAWN = 2000


@dataclass(frozen=True)
class Interval:
    estimate: Estimate
    low: float
    high: float

    @property
    def value(self) -> float:
        return self.estimate.value

    @property
    def reach(self) -> Reach:
        return Reach(self.value - self.low, self.high - self.value)


def interval(estimate: Estimate, critical: float) -> Interval:
    """Each side reaches as far as the longest account of the noise, plus every allowance.

    `critical` is from `critical_value`, times any `widening`.
    """
    accounts = [noise(critical) for noise in estimate.noise.values()]
    accounts = accounts or [estimate.students(critical)]
    allowances = estimate.allowances.values()
    below = max(reach.below for reach in accounts) + sum(reach.below for reach in allowances)
    above = max(reach.above for reach in accounts) + sum(reach.above for reach in allowances)
    least, most = estimate.limits
    return Interval(estimate, max(estimate.value - below, least), min(estimate.value + above, most))


def widening(estimates: Sequence[Estimate], confidence: float, seed: int) -> float:
    """By how much to raise the critical value, so that all their intervals hold at once."""
    directions = [each.influence / each.std_error for each in estimates if each.std_error]
    if len(directions) < 2:
        return 1.0
    usual = critical_value(confidence, MANY_GROUPS)
    if len(directions) > _MOST_DRAWN:  # Šidák's bound, which no correlation can break
        return critical_value(confidence ** (1 / len(directions)), MANY_GROUPS) / usual
    matrix = np.array(directions)
    scales, basis = np.linalg.eigh(matrix @ matrix.T)
    # The symmetric root is unique, so rounding cannot change which draws are made.
    root = (basis * np.sqrt(np.where(scales > 1e-8, scales, 0.0))) @ basis.T
    rng = np.random.default_rng(abs(seed))
    blocks = (rng.standard_normal((_DRAWS // 10, len(directions))) @ root for _ in range(10))
    largest = np.concatenate([np.abs(block).max(axis=1) for block in blocks])
    return max(float(np.quantile(largest, confidence)) / usual, 1)
