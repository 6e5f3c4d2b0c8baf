"""Along the robustness curve: its default radii, breakdown radii, and changes of place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dropel.inference.contrasts import difference
from dropel_tasks.arrays import Floats
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.estimands.estimate import Estimate, length
from dropel_tasks.estimands.robust_value.policy_value import PolicyValue
from dropel_tasks.sets import Divergence

_LARGEST_DEFAULT = 0.5
_DEFAULT_RADII = 7


@dataclass(frozen=True)
class Radius:
    """A radius and its interval. None is one that is never reached."""

    delta: float | None
    low: float | None
    high: float | None


def default_radii(grid: RewardGrid, ball: Divergence) -> list[float]:
    """0, and round radii up to where the logging policy's worst case would reach the floor."""
    floor = ball.floor_radius(float(grid.masses[0])) or math.inf
    rounds = [float(f"{lead}e{power}") for power in range(-15, 0) for lead in (1, 2, 5)]
    below = [radius for radius in rounds if radius <= _LARGEST_DEFAULT and radius < floor]
    return [0.0, *below[-_DEFAULT_RADII:]]


def breakdown(policy: PolicyValue, level: float | Estimate, critical: float) -> Radius:
    """Its interval holds the radii at which the value's own interval reaches the level."""
    height = level.value if isinstance(level, Estimate) else level
    search = (policy.weighted.grid.knots, policy.ball, policy.radii)
    radius = reaches(lambda at: policy.at(at).value, height, *search)
    solved, doubt = policy.at(policy.radii[-1] if radius is None else radius), 0.0
    if isinstance(level, Estimate):
        doubt = critical * (length(solved.influence - level.influence) - solved.std_error)

    def end(masses: Floats, height: float) -> float | None:
        return reaches(lambda at: solved.value_of(masses, at), height, *search)

    interval = solved.interval(critical)
    low, high = end(interval.below, height + doubt), end(interval.above, height - doubt)
    if radius is not None:
        low, high = radius if low is None else min(low, radius), high and max(high, radius)
    return Radius(radius, low, high)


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
            return _root(lambda radius: value(radius) - level, low, high)
    return None


def crossing(first: PolicyValue, second: PolicyValue, critical: float) -> Radius | None:
    """The first change of place. Its interval is where the difference's own holds zero."""

    def gap(radius: float) -> float:
        return first.at(radius).value - second.at(radius).value

    radii, tie = first.radii, 1e-9 * first.weighted.grid.scale
    signs = [np.sign(gap(radius)) * (abs(gap(radius)) > tie) for radius in radii]
    after = next((at for at, sign in enumerate(signs) if sign * signs[0] < 0), None)
    if after is None:
        return None
    root = _root(gap, radii[after - 1], radii[after])

    def margin(radius: float, sign: float) -> float:
        """How clearly the difference has this sign."""
        one, other = first.at(radius), second.at(radius)
        found = difference(
            one.interval_to_compare(other, critical),
            other.interval_to_compare(one, critical),
            critical,
        )
        return found.low if sign > 0 else -found.high

    def edge(outward: Sequence[float], sign: float) -> float | None:
        for near, far in pairwise([root, *outward]):
            if (beyond := margin(far, sign)) > 0:
                return float(np.interp(0, [margin(near, sign), beyond], np.sqrt([near, far])) ** 2)
        return None

    low = edge(radii[after - 1 :: -1], signs[0]) or 0.0
    return Radius(root, low, edge(radii[after:], -signs[0]))


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """Curves start like the radius's square root, so the search is in that."""
    from scipy.optimize import brentq

    ends = {math.sqrt(low): low, math.sqrt(high): high}
    if function(low) * function(high) >= 0:
        return low
    root = brentq(lambda at: function(ends.get(at, at * at)), *ends, xtol=1e-14, rtol=1e-11)
    return float(root**2)
