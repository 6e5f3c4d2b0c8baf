"""The difference between two values that were estimated on the same rows."""

import math
from dataclasses import dataclass

from dropel.evaluation.cells import length
from dropel.evaluation.intervals import Cell


@dataclass(frozen=True)
class Difference:
    value: float
    std_error: float
    low: float
    high: float


def difference(first: Cell, second: Cell, critical: float) -> Difference:
    """The paired normal interval, widened where the two values' own intervals are skewed.

    Skews add for independent estimates and cancel for identical ones. This also gives an
    interval at the floor, where the standard errors are zero.
    """
    value = first.value - second.value
    error = length(first.solved.errors - second.solved.errors)
    unit = max(cell.high - cell.low for cell in (first, second))
    if not unit:
        return Difference(value, error, value - critical * error, value + critical * error)
    paired, one, other = (critical * e / unit for e in (error, first.std_error, second.std_error))
    apart = 1.0
    if one * other > 0:
        apart = min(max(1 - (one**2 + other**2 - paired**2) / (2 * one * other), 0.0), 1.0)

    def reach(own: float, others: float) -> float:
        skew = (own / unit) ** 2 - one**2 + (others / unit) ** 2 - other**2
        return unit * math.sqrt(max(paired**2 + apart * skew, paired**2 / 4))

    down = reach(first.value - first.low, second.high - second.value)
    up = reach(first.high - first.value, second.value - second.low)
    return Difference(value, error, value - down, value + up)
