"""Where a falling curve, of δ or of L, reaches a level."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from dropel.inference.intervals import Interval
from dropel_tasks.arrays import Floats
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.sets import Divergence

_LARGEST_DEFAULT = 0.5
_DEFAULT_RADII = 7
_FLAT = 0.02  # a curve that falls by less of its height over a ladder's last step has settled


@dataclass(frozen=True)
class Breakpoint:
    """The least δ or L at which a curve is at a level, and its interval. None is never reached."""

    place: float | None = None
    low: float | None = None
    high: float | None = None
    status: Literal["ok", "already_below", "never", "beyond", "unsupported"] = "unsupported"


def default_radii(grid: RewardGrid, ball: Divergence) -> list[float]:
    """0, and round radii up to where the logging policy's worst case would reach the floor."""
    floor = ball.floor_radius(float(grid.masses[0])) or math.inf
    rounds = [float(f"{lead}e{power}") for power in range(-15, 0) for lead in (1, 2, 5)]
    below = [radius for radius in rounds if radius <= _LARGEST_DEFAULT and radius < floor]
    return [0.0, *below[-_DEFAULT_RADII:]]


def reaches(
    value: Callable[[float], float],
    level: float,
    knots: Floats,
    ball: Divergence,
    first: Sequence[float] = (0.0,),
) -> float | None:
    """The least radius at which a falling curve is at the level, tried at `first` and beyond."""
    if value(0.0) <= level:
        return 0.0
    if level < knots[0]:
        return None
    radii = list(first)
    for _ in range(20):
        radii.append(min(4 * radii[-1] or 0.1, (radii[-1] + 3 * ball.max_radius) / 4))
    # The level may be the floor itself, where the curve is flat.
    level += 1e-12 * float(np.ptp(knots))
    for low, high in pairwise(radii):
        if value(high) <= level:
            return root_between(lambda radius: value(radius) - level, low, high)
    return None


def root_between(function: Callable[[float], float], low: float, high: float) -> float:
    """Curves start like the radius's square root, so the search is in that."""
    from scipy.optimize import brentq

    ends = {math.sqrt(low): low, math.sqrt(high): high}
    if function(low) * function(high) >= 0:
        return low
    root = brentq(lambda at: function(ends.get(at, at * at)), *ends, xtol=1e-14, rtol=1e-11)
    return float(root**2)


def on_a_ladder(
    ladder: dict[float, Interval], level: float, doubt: float = 0.0, is_of_odds: bool = False
) -> Breakpoint:
    """For a curve that is known at a few rungs. Curves are nearly straight in √δ, and in log L.

    The interval holds the places at which the curve's own does. `doubt` widens it.
    """
    steps, rungs = np.log([*ladder]) if is_of_odds else np.sqrt([*ladder]), [*ladder.values()]

    def crossing(heights: list[float]) -> float | None:
        step = _first_zero(steps, np.minimum.accumulate(np.array(heights) - level))
        return None if step is None else math.exp(step) if is_of_odds else step**2

    place = crossing([rung.value for rung in rungs])
    low = crossing([rung.low - doubt for rung in rungs])
    high = crossing([rung.high + doubt for rung in rungs])
    if place is not None:
        return Breakpoint(place, low, high, "already_below" if rungs[0].value <= level else "ok")
    if rungs[-2].value - rungs[-1].value <= _FLAT * (rungs[-1].value - level):
        return Breakpoint(None, low, high, "never")
    return Breakpoint(None, max(ladder) if low is None else low, high, "beyond")


def _first_zero(steps: Floats, heights: Floats) -> float | None:
    """Of a monotone spline through falling heights."""
    from scipy.interpolate import PchipInterpolator
    from scipy.optimize import brentq

    if heights[0] <= 0:
        return float(steps[0])
    if heights[-1] > 0:
        return None
    after, curve = int(np.argmax(heights <= 0)), PchipInterpolator(steps, heights / heights[0])
    if curve(steps[after]) >= 0:
        return float(steps[after])
    return float(brentq(curve, steps[after - 1], steps[after]))
