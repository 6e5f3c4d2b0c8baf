"""The difference of two estimates from the same rows."""

import math
from dataclasses import replace
from functools import partial

from dropel.inference.intervals import interval
from dropel_tasks.estimands.estimate import Estimate, Noise, Reach


def difference(
    first: Estimate, second: Estimate, expected_skew: float = 0.0, least: Noise | None = None
) -> Estimate:
    """`least` is a further account of its noise, for policies that differ in few rows."""
    gap = Estimate(
        value=first.value - second.value,
        influence=first.influence - second.influence,
        shares=first.shares,
        units=math.inf,  # those of its two parts count, through their intervals
        expected_skew=expected_skew,
    )
    noise: dict[str, Noise] = {
        "paired": gap.leaning,
        "parts": partial(_of_parts, gap, first, second),
    }
    if least is not None:
        noise["thin comparison"] = least
    return replace(gap, noise=noise)


def moved(estimate: Estimate, by: float) -> Estimate:
    """With another value, between the same ends unless it has to pass them."""

    def between_the_same_ends(critical: float) -> Reach:
        below, above = interval(estimate, critical).reach
        return Reach(max(below + by, 0.0), max(above - by, 0.0))

    return replace(estimate, value=estimate.value + by, noise={"unmoved": between_the_same_ends})


def _of_parts(gap: Estimate, first: Estimate, second: Estimate, critical: float) -> Reach:
    """The paired normal reach, with what the parts' own intervals hold beyond their normal ones.

    Those excesses add, as squares, for independent estimates, and cancel for identical ones. This
    also gives an interval at the floor, where the standard errors are zero.
    """
    ours, theirs = (interval(part, critical).reach for part in (first, second))
    unit = max(sum(ours), sum(theirs))  # which keeps the squares of huge rewards finite
    if not unit:
        return Reach()
    paired, our_normal, their_normal = (
        critical * estimate.std_error / unit for estimate in (gap, first, second)
    )
    correlation = 0.0
    if our_normal * their_normal > 0:
        covariance = (our_normal**2 + their_normal**2 - paired**2) / 2
        correlation = min(max(covariance / (our_normal * their_normal), 0.0), 1.0)

    def reach(our_side: float, their_side: float) -> float:
        excess = (our_side / unit) ** 2 - our_normal**2 + (their_side / unit) ** 2 - their_normal**2
        return unit * math.sqrt(max(paired**2 + (1 - correlation) * excess, 0.0))

    return Reach(reach(ours.below, theirs.above), reach(ours.above, theirs.below))
