"""Along the robustness curve: its default radii, breakdown radii, and changes of place."""

import math
from collections.abc import Callable
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from dropel.evaluation.cells import length
from dropel.evaluation.differences import difference
from dropel.evaluation.estimation import Estimation
from dropel.evaluation.intervals import Cell
from dropel_tasks.arrays import Floats
from dropel_tasks.duals import Divergence
from dropel_tasks.scores.grid import RewardGrid

Entry = dict[str, Any]

_LARGEST_DEFAULT = 0.5
_DEFAULT_RADII = 7
_MOST_PAIRED = 6


def default_radii(grid: RewardGrid, ball: Divergence) -> list[float]:
    """0, and round radii up to where the logging policy's worst case would reach the floor."""
    floor = ball.floor_radius(float(grid.masses[0])) or math.inf
    rounds = [float(f"{lead}e{power}") for power in range(-15, 0) for lead in (1, 2, 5)]
    below = [radius for radius in rounds if radius <= _LARGEST_DEFAULT and radius < floor]
    return [0.0, *below[-_DEFAULT_RADII:]]


def breakdowns(
    estimation: Estimation, threshold: float | None, baseline: str | None
) -> list[Entry]:
    sign, found = -1 if estimation.fits.log.schema.is_cost else 1, []
    ordinary = None if baseline is None else estimation.cell(baseline, 0.0)
    for name in estimation.supported:
        if threshold is not None:
            entry = _breakdown(estimation, name, sign * threshold, None)
            found.append({"policy": name, "against": "threshold", "level": threshold, **entry})
        if ordinary is not None and name != baseline:
            entry = _breakdown(estimation, name, ordinary.value, ordinary)
            level = sign * ordinary.value + 0.0
            found.append({"policy": name, "against": "baseline", "level": level, **entry})
    return found


def _breakdown(estimation: Estimation, name: str, level: float, source: Cell | None) -> Entry:
    """The interval holds the radii at which the value's own interval reaches the level."""

    def value(radius: float) -> float:
        return estimation.solved(name, radius).value

    radius = _reaches(estimation, value, level)
    cell = estimation.cell(name, estimation.question.radii[-1] if radius is None else radius)
    assert cell is not None
    doubt = 0.0
    if source is not None:  # the level is an estimate too
        paired = length(cell.solved.errors - source.solved.errors)
        doubt = estimation.critical * (paired - cell.std_error)

    def end(masses: Floats, level: float) -> float | None:
        return _reaches(estimation, lambda at: cell.solved.value_of(masses, at), level)

    low, high = end(cell.below, level + doubt), end(cell.above, level - doubt)
    if radius is not None:
        low, high = radius if low is None else min(low, radius), high and max(high, radius)
    status = "never" if radius is None else "ok" if radius else "already_below"
    return {"delta": radius, "ci_low": low, "ci_high": high, "status": status}


def _reaches(estimation: Estimation, value: Callable[[float], float], level: float) -> float | None:
    """The least radius at which a falling curve is at the level; None if it never is."""
    if value(0.0) <= level:
        return 0.0
    if level < estimation.fits.grid.knots[0]:
        return None
    limit, radii = estimation.ball.max_radius, list(estimation.question.radii)
    for _ in range(20):
        radii.append(min(4 * radii[-1] or 0.1, (radii[-1] + 3 * limit) / 4))
    # The level may be the floor itself, where the curve is flat.
    level += 1e-12 * float(np.ptp(estimation.fits.grid.knots))
    for low, high in pairwise(radii):
        if value(high) <= level:
            return _root(lambda radius: value(radius) - level, low, high)
    return None


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """Curves start like the radius's square root, so the search is in that."""
    from scipy.optimize import brentq

    ends = {math.sqrt(low): low, math.sqrt(high): high}
    if function(low) * function(high) >= 0:
        return low
    root = brentq(lambda at: function(ends.get(at, at * at)), *ends, xtol=1e-14, rtol=1e-11)
    return float(root**2)


def crossings(estimation: Estimation, baseline: str | None) -> list[Entry]:
    """Among all pairs of a few policies; among many, against the baseline or else the best."""
    names = estimation.supported
    if len(names) > _MOST_PAIRED and baseline not in names:
        baseline = max(names, key=lambda name: estimation.solved(name, 0.0).value)
    pairs = [p for p in combinations(names, 2) if len(names) <= _MOST_PAIRED or baseline in p]
    return [entry for pair in pairs if (entry := _crossing(estimation, *pair))]


def _crossing(estimation: Estimation, first: str, second: str) -> Entry | None:
    """The first change of place. Its interval is where the difference's own holds zero."""

    def gap(radius: float) -> float:
        return estimation.solved(first, radius).value - estimation.solved(second, radius).value

    radii, tie = estimation.question.radii, 1e-9 * estimation.fits.grid.scale
    signs = [np.sign(gap(radius)) * (abs(gap(radius)) > tie) for radius in radii]
    after = next((at for at, sign in enumerate(signs) if sign * signs[0] < 0), None)
    if after is None:
        return None
    root = _root(gap, radii[after - 1], radii[after])

    def margin(radius: float, sign: float) -> float:
        """How clearly the difference has this sign."""
        cells = [estimation.cell(name, radius) for name in (first, second)]
        assert cells[0] is not None and cells[1] is not None
        found = difference(cells[0], cells[1], estimation.critical)
        return found.low if sign > 0 else -found.high

    def edge(outward: list[float], sign: float) -> float | None:
        for near, far in pairwise([root, *outward]):
            if margin(far, sign) > 0:
                margins = [margin(near, sign), margin(far, sign)]
                return float(np.interp(0, margins, np.sqrt([near, far])) ** 2)
        return None

    return {
        "policy": first,
        "other": second,
        "better_before": first if signs[0] > 0 else second,
        "delta": root,
        "ci_low": edge(list(radii[after - 1 :: -1]), signs[0]) or 0.0,
        "ci_high": edge(list(radii[after:]), -signs[0]),
    }
