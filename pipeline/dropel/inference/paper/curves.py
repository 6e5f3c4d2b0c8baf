"""Along a value's robustness curve: where it reaches a level, and where two change places."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dropel.inference.breakdowns import Breakpoint, reaches, root_between
from dropel.inference.contrasts import difference
from dropel.inference.intervals import interval
from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimate import Estimate, length
from dropel_tasks.estimands.robust_value.estimates import estimate_to_compare, furthest_masses
from dropel_tasks.estimands.robust_value.policy_value import PolicyValue


def breakdown(policy: PolicyValue, level: float | Estimate, critical: float) -> Breakpoint:
    """Its interval holds the radii at which the value's own interval reaches the level."""
    height = level.value if isinstance(level, Estimate) else level
    search = (policy.weighted.grid.knots, policy.ball, policy.radii)
    radius = reaches(lambda at: policy.at(at).value, height, *search)
    solved, doubt = policy.at(policy.radii[-1] if radius is None else radius), 0.0
    if isinstance(level, Estimate):
        doubt = critical * (length(solved.influence - level.influence) - solved.std_error)

    def end(masses: Floats, height: float) -> float | None:
        return reaches(lambda at: solved.value_of(masses, at), height, *search)

    below, above = furthest_masses(solved, critical)
    low, high = end(below, height + doubt), end(above, height - doubt)
    if radius is None:
        return Breakpoint(None, low, high, "never")
    low, high = radius if low is None else min(low, radius), high and max(high, radius)
    return Breakpoint(radius, low, high, "ok" if radius else "already_below")


def crossing(first: PolicyValue, second: PolicyValue, critical: float) -> Breakpoint | None:
    """The first change of place. Its interval is where the difference's own holds zero."""

    def gap(radius: float) -> float:
        return first.at(radius).value - second.at(radius).value

    radii, tie = first.radii, 1e-9 * first.weighted.grid.scale
    signs = [np.sign(gap(radius)) * (abs(gap(radius)) > tie) for radius in radii]
    after = next((at for at, sign in enumerate(signs) if sign * signs[0] < 0), None)
    if after is None:
        return None
    root = root_between(gap, radii[after - 1], radii[after])

    def margin(radius: float, sign: float) -> float:
        """How clearly the difference has this sign."""
        ours, theirs = first.at(radius), second.at(radius)
        ends = interval(
            difference(estimate_to_compare(ours, theirs), estimate_to_compare(theirs, ours)),
            critical,
        )
        return ends.low if sign > 0 else -ends.high

    def edge(outward: Sequence[float], sign: float) -> float | None:
        for near, far in pairwise([root, *outward]):
            if (beyond := margin(far, sign)) > 0:
                return float(np.interp(0, [margin(near, sign), beyond], np.sqrt([near, far])) ** 2)
        return None

    low = edge(radii[after - 1 :: -1], signs[0]) or 0.0
    return Breakpoint(root, low, edge(radii[after:], -signs[0]), "ok")
