"""Several estimates from the same rows: their differences, and intervals that hold together."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimate import (
    MANY_GROUPS,
    DeltaMethod,
    Interval,
    critical_value,
    length,
)

_DRAWS = 20_000
_MOST_DRAWN = 2000


class _Gap(DeltaMethod):
    @property
    def influence(self) -> Floats:
        return self.errors  # those of its two parts have Bessel's correction already


def difference(
    first: Interval,
    second: Interval,
    critical: float,
    least: float = 0.0,
    expected_skew: float = 0.0,
) -> Interval:
    """The paired normal interval, with its lean, and with what the two intervals hold beyond that.

    Their excesses add for independent estimates and cancel for identical ones. This also gives an
    interval at the floor, where the standard errors are zero. Each side reaches at `least` so far.
    """
    value = first.value - second.value
    apart_by = first.estimate.influence - second.estimate.influence
    gap = _Gap(value, apart_by, first.estimate.shares, math.inf, expected_skew=expected_skew)
    error, (below, above) = length(apart_by), gap.lean(critical)
    unit = max(cell.high - cell.low for cell in (first, second))
    if not unit:
        return Interval(gap, value - critical * error, value + critical * error)
    paired, one, other = (critical * e / unit for e in (error, first.std_error, second.std_error))
    apart = 1.0
    if one * other > 0:
        apart = min(max(1 - (one**2 + other**2 - paired**2) / (2 * one * other), 0.0), 1.0)

    def reach(own: float, others: float, lean: float) -> float:
        excess = (own / unit) ** 2 - one**2 + (others / unit) ** 2 - other**2
        with_excess = unit * math.sqrt(max(paired**2 + apart * excess, 0.0))
        return max(with_excess, critical * error + lean, least)

    down = reach(first.value - first.low, second.high - second.value, below)
    up = reach(first.high - first.value, second.value - second.low, above)
    return Interval(gap, value - down, value + up)


def moved(gap: Interval, by: float) -> Interval:
    """A `difference` with another value, between the same ends unless it has to pass them."""
    assert isinstance(gap.estimate, _Gap)
    value = gap.value + by
    return Interval(replace(gap.estimate, found=value), min(gap.low, value), max(gap.high, value))


def widening(influences: Sequence[Floats], confidence: float, seed: int) -> float:
    """By how much to raise the critical value, so that all the intervals hold at once."""
    rows = [one / size for one in influences if (size := length(one))]
    if len(rows) < 2:
        return 1.0
    matrix = np.array(rows)
    if len(rows) > _MOST_DRAWN:  # Šidák's bound, which no correlation can break
        alone = critical_value(confidence ** (1 / len(rows)), MANY_GROUPS)
        return alone / critical_value(confidence, MANY_GROUPS)
    scales, basis = np.linalg.eigh(matrix @ matrix.T)
    # The symmetric root is unique, so rounding cannot change which draws are made.
    root = (basis * np.sqrt(np.where(scales > 1e-8, scales, 0.0))) @ basis.T
    rng = np.random.default_rng(seed)
    blocks = (rng.standard_normal((_DRAWS // 10, len(rows))) @ root for _ in range(10))
    largest = np.concatenate([np.abs(block).max(axis=1) for block in blocks])
    return max(float(np.quantile(largest, confidence)) / critical_value(confidence, MANY_GROUPS), 1)
