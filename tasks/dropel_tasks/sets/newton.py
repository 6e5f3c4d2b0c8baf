"""Newton's method, kept inside a bracket."""

import math
from collections.abc import Callable

_LONGEST_STEP = 4.0


def find_root(function: Callable[[float], tuple[float, float]], start: float) -> float:
    """The positive root of an increasing function.

    `function(t)` gives the value and its derivative in log t. Steps are taken in log t, and a
    step that leaves the bracket, or fails to halve, gives way to bisection.
    """
    low, high = -math.inf, math.inf
    at, last_step = math.log(start), math.inf
    for _ in range(300):
        value, slope = function(math.exp(at))
        if value == 0:
            break
        low, high = (at, high) if value < 0 else (low, at)
        step = -value / slope if slope > 0 else math.copysign(_LONGEST_STEP, -value)
        step = max(-_LONGEST_STEP, min(step, _LONGEST_STEP))
        if abs(value) < 1e-11 and abs(step) < 1e-10:
            return math.exp(at + step)
        if high - low < 1e-14 * max(1.0, abs(at)) or abs(at) > 300:
            break
        bracketed = math.isfinite(high - low)
        if bracketed and not (low < at + step < high and abs(step) <= last_step / 2):
            step = (low + high) / 2 - at
        at, last_step = at + step, abs(step)
    return math.exp(at)
