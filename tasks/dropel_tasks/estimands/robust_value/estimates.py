"""A solved value as an `Estimate`, with the account of its sampling error."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimate import Estimate, Reach
from dropel_tasks.estimands.robust_value.distributions import Weighted
from dropel_tasks.estimands.robust_value.far_rewards import missed_tail
from dropel_tasks.estimands.robust_value.score_interval import tilted_ends
from dropel_tasks.estimands.robust_value.solution import Solved

_FEW_EVENTS = 10  # rows without the commonest reward: the usual limit of a normal approximation


def estimate_of(solved: Solved) -> Estimate:
    return replace(
        _students(solved),
        noise={"score test": cache(partial(_score_reach, solved))},
        limits=(float(solved.knots[0]), float(solved.knots[-1])),
    )


def estimate_to_compare(solved: Solved, other: Solved) -> Estimate:
    """The estimate that a difference from the `other` value starts from.

    A sample's skew goes with its error: one large reward raises both. That does one value's
    interval little harm, but makes a difference's both wider and more often wrong. So its error is
    Student's, unless events are too few for that to mean anything. Two policies with as many rows
    miss a tail equally often, so only the thinner gets room for one, as far as it is thinner.
    """
    weighted, plain = solved.weighted, _students(solved)
    events = (1 - weighted.weights.max() / weighted.weights.sum()) * weighted.effective_size
    if events < _FEW_EVENTS or solved.solution.at_floor:
        return estimate_of(solved)
    thinness = 1 - weighted.kish_rows / max(other.weighted.kish_rows, 1.0)
    if thinness <= 0 or not any(missed_tail(weighted, side).any() for side in (-1, 1)):
        return plain

    @cache
    def with_missed_tails(critical: float) -> Reach:
        masses, reach = solved.masses / solved.masses.sum(), plain.students(critical)
        lower, upper = (_with_missed_tail(weighted, masses, side, critical) for side in (-1, 1))
        low, middle, high = (solved.value_of(end, solved.radius) for end in (lower, masses, upper))
        return Reach(
            reach.below + thinness * (middle - low), reach.above + thinness * (high - middle)
        )

    return replace(plain, noise={"missed tails": with_missed_tails})


def furthest_masses(solved: Solved, critical: float) -> list[Floats]:
    """The distributions (knots,) of least and of most value that a score test accepts."""
    if len(solved.knots) == 1:
        return [solved.masses, solved.masses]
    weighted, at_floor = solved.weighted, solved.solution.at_floor
    masses = solved.masses / solved.masses.sum()
    if at_floor:  # the value is flat there, so the test is of the worst reward's chance
        slope = (np.arange(len(masses)) > np.argmax(masses > 0)).astype(float)
        influence = solved.influence_of(slope[:, None])[:, 0]
    else:
        slope, influence = solved.slope, solved.influence
    # A model may put a trace of mass on a far reward that only other policies got. A tilt would
    # move nothing else, so it is kept to the range of this policy's own rewards.
    inner = masses * (weighted.nearest_seen == np.arange(len(masses)))
    if at_floor or not inner.any():
        inner = masses
    size = None if solved.estimator == "dm" else weighted.effective_size
    own_critical = _students(solved).own_critical(critical)
    tilted = tilted_ends(inner / inner.sum(), slope, influence, own_critical, size)

    is_constant = np.count_nonzero(weighted.weights) == 1 and size is not None
    ends = []
    for direction, end in zip((-1, 1), tilted, strict=True):
        rivals = [
            _with_missed_tail(weighted, masses - inner + inner.sum() * end, direction, critical)
        ]
        if is_constant or (at_floor and direction < 0 and not masses[0]):
            # With nothing to tilt, the policy may yet meet the log's most extreme reward.
            chance, extreme = _missable(weighted, critical), np.zeros(len(masses))
            extreme[0 if direction < 0 else -1] = 1.0
            rivals.append((1 - chance) * masses + chance * extreme)
        ends.append(
            max(rivals, key=lambda rival: direction * solved.value_of(rival, solved.radius))
        )
    return ends


def _students(solved: Solved) -> Estimate:
    units = math.inf if solved.estimator == "dm" else solved.weighted.units
    return Estimate(solved.value, solved.influence, solved.shares, units, solved.bias)


def _score_reach(solved: Solved, critical: float) -> Reach:
    low, high = (solved.value_of(end, solved.radius) for end in furthest_masses(solved, critical))
    if solved.estimator == "ips" and not solved.solution.at_floor:
        # Its masses need not total 1, so it takes the normal interval, or theirs where wider.
        middle = solved.value_of(solved.masses / solved.masses.sum(), solved.radius)
        normal = _students(solved).students(critical).below
        return Reach(max(normal, abs(low - middle)), max(normal, abs(high - middle)))
    return Reach(max(solved.value - low, 0.0), max(high - solved.value, 0.0))


def _missable(weighted: Weighted, critical: float) -> float:
    """The chance of an outcome that so many units could all have missed."""
    return critical**2 / (weighted.units + critical**2)


def _with_missed_tail(
    weighted: Weighted, masses: Floats, direction: int, critical: float
) -> Floats:
    """As if the policy met that tail as often as the log does, or as it could have unseen."""
    tail = missed_tail(weighted, direction)
    if not tail.any():
        return masses
    chance = min(float(tail.sum()), _missable(weighted, critical))
    return (1 - chance) * masses + chance * tail / float(tail.sum())
