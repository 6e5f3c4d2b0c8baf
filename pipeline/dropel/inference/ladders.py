"""Intervals for the means of fixed scores, and where a ladder of them reaches a level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from dropel.inference.curves import Radius
from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimate import DeltaMethod, Interval, length
from dropel_tasks.estimands.robust_value.score_interval import PRIOR_ROWS
from dropel_tasks.sets import Divergence

# Variation among contexts that no model finds is worth about so many squared standard errors.
_FAINT_VARIANCE = 6.0
_NORMAL = np.array([NormalDist().inv_cdf((at + 0.5) / 200) for at in range(200)])


@dataclass(frozen=True)
class Allowance:
    """Doubt beyond the standard error, in rewards, below the value and above it."""

    below: float = 0.0
    above: float = 0.0

    @staticmethod
    def of(value: float, error: float, low: float, high: float, critical: float) -> "Allowance":
        """What an interval holds beyond the normal one: room for bias, or for thin evidence."""
        return Allowance(
            *(max(reach - critical * error, 0.0) for reach in (value - low, high - value))
        )


def interval(estimate: DeltaMethod, critical: float, extra: Allowance) -> Interval:
    """Student's, and longer on the side to which the scores are skewed."""
    error, (below, above) = estimate.std_error, estimate.lean(critical)
    own, usual = estimate.own_critical(critical) * error, critical * error
    down = max(own + below, usual + extra.below)
    up = max(own + above, usual + extra.above)
    return Interval(estimate, estimate.value - down, estimate.value + up)


def with_unseen_shift(
    found: Interval, unshifted: float, ball: Divergence, radius: float, model_variance: float
) -> Interval:
    """Lowers the interval for the part of a shift of contexts that the models cannot see.

    If m̂ explains a spread s and misses a variance v, the worst case falls by about κ√(s² + v),
    of which the estimate holds κs. κ is the fall of a standard normal's worst case.
    """
    fall = -ball.solve(_NORMAL, np.full(len(_NORMAL), 1 / len(_NORMAL)), radius).value
    seen = max(unshifted - found.value, 0.0)
    missed = fall * (model_variance + _FAINT_VARIANCE * found.std_error**2) ** 0.5
    return replace(found, low=found.low - (float(np.hypot(seen, missed)) - seen))


def with_usual_noise(estimate: DeltaMethod, usual_error: float, kurtosis: float) -> DeltaMethod:
    """A few rows may show no spread by luck, so their variance is drawn up towards the usual."""
    rows, error = estimate.units / kurtosis, length(estimate.errors)
    if not (0 < error < usual_error and np.isfinite(rows)):
        return estimate
    variance = (rows + PRIOR_ROWS * (usual_error / error) ** 2) / (rows + PRIOR_ROWS)
    return replace(estimate, errors=estimate.errors * variance**0.5)


def reaching(steps: Floats, ladder: Sequence[Interval], level: float, doubt: float = 0.0) -> Radius:
    """The least step at which a falling curve is at the level, by a monotone spline.

    The interval holds the steps at which the curve's own does. `doubt` widens it.
    """
    from scipy.interpolate import PchipInterpolator
    from scipy.optimize import brentq

    def root(heights: Sequence[float]) -> float | None:
        above = np.minimum.accumulate(np.array(heights) - level)
        if above[0] <= 0 or above[-1] > 0:
            return float(steps[0]) if above[0] <= 0 else None
        after, curve = int(np.argmax(above <= 0)), PchipInterpolator(steps, above / above[0])
        if curve(steps[after]) >= 0:
            return float(steps[after])
        return float(brentq(curve, steps[after - 1], steps[after]))

    ends = [one.low - doubt for one in ladder], [one.high + doubt for one in ladder]
    return Radius(root([one.value for one in ladder]), *map(root, ends))
