"""The size of a shift, given a fitted density ratio t of the shifted side Q to the nominal P."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.units import quantile
from dropel_tasks.sets import Divergence
from dropel_tasks.sets.base import AveragedDivergence

_CVAR_SHARE = 0.1
_LEAST_LOG = -8.0
_STEP = 0.005  # log ratios are rounded to this, because a user's f is costly to evaluate
_ROWS_UNDER_CAP = 20  # no nominal row may carry more than one part in this many


@dataclass(frozen=True)
class Size:
    value: float
    influence: Floats  # each row's share of the estimate's error

    def __add__(self, other: "Size") -> "Size":
        return Size(self.value + other.value, self.influence + other.influence)

    def __sub__(self, other: "Size") -> "Size":
        return Size(self.value - other.value, self.influence - other.influence)


@dataclass(frozen=True)
class Sides:
    """`weight` totals 1 on each side that has any."""

    shifted: Mask
    weight: Floats

    @staticmethod
    def of(shifted: Mask, weight: Floats) -> "Sides":
        totals = np.where(shifted, weight[shifted].sum(), weight[~shifted].sum())
        return Sides(shifted, weight / np.where(totals > 0, totals, 1.0))

    def mean(self, values: Floats, side: Mask) -> Size:
        weight = self.weight * side
        mean = float(weight @ values)
        return Size(mean, weight * (values - mean))


def size_of(ball: Divergence, log_ratio: Floats, sides: Sides, cap: float) -> Size:
    """Never above the truth, noise aside, and off by only the square of the ratio's error."""
    log_ratio = np.clip(log_ratio, _LEAST_LOG, cap)
    if np.ptp(log_ratio) == 0:
        return Size(0.0, np.zeros(len(log_ratio)))
    if isinstance(ball, AveragedDivergence):
        return _variational(ball, log_ratio, sides)
    return _largest_ratio(log_ratio, sides)


def best_cap(ball: Divergence, log_ratio: Floats, sides: Sides, nominal_size: float) -> float:
    """Any cap on the log ratio gives a lower bound. A low one tames a few wild nominal rows."""
    top = max(np.log(nominal_size / _ROWS_UNDER_CAP), 1.0)
    if not isinstance(ball, AveragedDivergence):
        return float(top)
    caps = np.arange(min(top, max(log_ratio.max(), 1.0)), 0.2, -0.75)
    values = [size_of(ball, log_ratio, sides, cap).value for cap in caps]
    return float(caps[np.argmax(np.nan_to_num(values, nan=-np.inf, posinf=-np.inf))])


def _variational(ball: AveragedDivergence, log_ratio: Floats, sides: Sides) -> Size:
    """E_Q[f'(t)] - E_P[f*(f'(t))]"""
    log_ratio = log_ratio - np.log(sides.mean(np.exp(log_ratio), ~sides.shifted).value)
    steps = np.rint(log_ratio / _STEP).astype(int)
    ratios, codes = np.exp(np.arange(steps.min(), steps.max() + 1) * _STEP), steps - steps.min()
    with np.errstate(all="ignore"):
        below, at, above = (ball.generator(ratios * nudge) for nudge in (0.9999, 1.0, 1.0001))
        slopes = (above - below) / (0.0002 * ratios)
        gain = sides.mean(np.where(sides.shifted, slopes[codes], 0.0), sides.shifted)
        conjugates = ratios * slopes - at
        cost = sides.mean(np.where(sides.shifted, 0.0, conjugates[codes]), ~sides.shifted)
        return gain - cost


def _largest_ratio(log_ratio: Floats, sides: Sides) -> Size:
    """CVaR's radius is 1 - 1/max t. No sample shows a maximum, so Q's top tenth stands for it."""
    edge = quantile(log_ratio[sides.shifted], 1 - _CVAR_SHARE, sides.weight[sides.shifted])
    top = (log_ratio >= edge).astype(float)
    there, here = sides.mean(top, sides.shifted), sides.mean(top, ~sides.shifted)
    ratio = here.value / there.value
    return Size(1 - ratio, (ratio * there.influence - here.influence) / there.value)
