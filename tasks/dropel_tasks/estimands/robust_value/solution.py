"""One policy at one radius: the value, its influence function, and its interval."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimate import Estimate, Interval, length, unbiased
from dropel_tasks.estimands.robust_value.distributions import Blend, Distribution, Weighted
from dropel_tasks.estimands.robust_value.far_rewards import missed_tail
from dropel_tasks.estimands.robust_value.score_interval import tilted_ends
from dropel_tasks.sets import Divergence, Solution
from dropel_tasks.sets.signed import without_negatives

_GENEROSITY = 1.5  # a whole correction is doubly robust, so more is kept than variance alone asks
_FEW_EVENTS = 10  # rows without the commonest reward: the usual limit of a normal approximation
_CLEAR_MOVE = 3.0  # standard errors
_MOST_NOISIER = 2.0  # a model that multiplies the error by more is not believed to mend anything


@dataclass(frozen=True)
class ScoreInterval(Interval):
    """Its ends are the values of two distributions (knots,)."""

    estimate: "Solved"
    below: Floats
    above: Floats


@dataclass(frozen=True)
class Solved(Estimate):
    estimator: str
    ball: Divergence
    distribution: Distribution
    weighted: Weighted
    masses: Floats  # the distribution's, with none negative
    solution: Solution
    repair: float  # what making them so took from the value, to first order
    rejected: float | None = None  # what the estimator gave, if this is the fallback from it
    bias: float = 0.0
    pull: float = 0.0  # what shrunk weights add to the value, and not to its interval

    @property
    def knots(self) -> Floats:
        return self.weighted.grid.knots

    @property
    def radius(self) -> float:
        return self.solution.radius

    @property
    def value(self) -> float:
        value = self.solution.value + self.repair + self.pull
        return float(np.clip(value, self.knots[0], self.knots[-1]))

    @property
    def fell_back(self) -> bool:
        return self.rejected is not None

    @property
    def status(self) -> str:
        return "fallback" if self.fell_back else "at_floor" if self.solution.at_floor else "ok"

    @cached_property
    def slope(self) -> Floats:
        return _slope(self.ball, self.knots, self.masses, self.solution, self.estimator != "ips")

    @cached_property
    def influence(self) -> Floats:
        return self.influence_of(self.slope[:, None])[:, 0]

    @property
    def shares(self) -> Floats:
        return self.weighted.group_shares

    @property
    def units(self) -> float:
        return math.inf if self.estimator == "dm" else self.weighted.units

    def influence_of(self, functions: Floats) -> Floats:
        """(groups, J): that of the means of functions (knots, J)."""
        return unbiased(self.distribution.influence(functions), self.shares)

    def interval(self, critical: float) -> ScoreInterval:
        knots, masses, value, radius = self.knots, self.masses, self.value, self.radius
        own = self.own_critical(critical)
        below, above = self._ends(critical, own) if len(knots) > 1 else (masses, masses)
        low, high = (self.value_of(end, radius) for end in (below, above))
        if self.estimator == "ips" and not self.solution.at_floor:
            # Its masses need not total 1, so it takes the normal interval, or theirs where wider.
            middle = self.value_of(masses / masses.sum(), radius)
            down, up = (max(own * self.std_error, abs(end - middle)) for end in (low, high))
            low, high = np.clip([value - down, value + up], knots[0], knots[-1]).tolist()
        return ScoreInterval(self, min(low, value), max(high, value), below, above)

    def interval_to_compare(self, other: "Solved", critical: float) -> Interval:
        """The interval that a difference from the `other` value starts from.

        A sample's skew goes with its error: one large reward raises both. That does one value's
        interval little harm, but makes a difference's both wider and more often wrong. So it is
        Student's, unless events are too few for that to mean anything. Two policies with as many
        rows miss a tail equally often, so only the thinner gets room for one, as it is thinner.
        """
        weighted = self.weighted
        events = (1 - weighted.weights.max() / weighted.weights.sum()) * weighted.effective_size
        if events < _FEW_EVENTS or self.solution.at_floor:
            return self.interval(critical)
        student, masses = super().interval(critical), self.masses / self.masses.sum()
        lower, upper = (self._with_missed_tail(masses, side, critical) for side in (-1, 1))
        thinness = 1 - weighted.kish_rows / max(other.weighted.kish_rows, 1.0)
        if thinness <= 0 or (lower is masses and upper is masses):
            return student
        low, middle, high = (self.value_of(end, self.radius) for end in (lower, masses, upper))
        down, up = thinness * (middle - low), thinness * (high - middle)
        return Interval(self, student.low - down, student.high + up)

    def _missable(self, critical: float) -> float:
        """The chance of an outcome that so many units could all have missed."""
        return critical**2 / (self.weighted.units + critical**2)

    def _with_missed_tail(self, masses: Floats, direction: int, critical: float) -> Floats:
        """As if the policy met that tail as often as the log does, or as it could have unseen."""
        tail = missed_tail(self.weighted, direction)
        if not tail.any():
            return masses
        chance = min(float(tail.sum()), self._missable(critical))
        return (1 - chance) * masses + chance * tail / float(tail.sum())

    def _ends(self, critical: float, own: float) -> list[Floats]:
        masses, weighted, at_floor = (
            self.masses / self.masses.sum(),
            self.weighted,
            self.solution.at_floor,
        )
        if at_floor:  # the value is flat there, so the test is of the worst reward's chance
            slope = (np.arange(len(masses)) > np.argmax(masses > 0)).astype(float)
            influence = self.influence_of(slope[:, None])[:, 0]
        else:
            slope, influence = self.slope, self.influence
        size = None if self.estimator == "dm" else weighted.effective_size
        # A model may put a trace of mass on a far reward that only other policies got. A tilt
        # would move nothing else, so it is kept to the range of this policy's own rewards.
        inner = masses * (weighted.nearest_seen == np.arange(len(masses)))
        if at_floor or not inner.any():
            inner = masses
        tilted = tilted_ends(inner / inner.sum(), slope, influence, own, size)
        rivals = [[masses - inner + inner.sum() * end] for end in tilted]
        unseen = self._missable(critical)
        is_constant = np.count_nonzero(weighted.weights) == 1 and size is not None
        for side, direction in enumerate((-1, 1)):
            rivals[side][0] = self._with_missed_tail(rivals[side][0], direction, critical)
            if is_constant or (at_floor and not side and not masses[0]):
                events = np.eye(1, len(masses), side * (len(masses) - 1))[0]
                rivals[side].append((1 - unseen) * masses + unseen * events)
        below, above = rivals

        def value(end: Floats) -> float:
            return self.value_of(end, self.radius)

        return [min(below, key=value), max(above, key=value)]

    def value_of(self, masses: Floats, radius: float) -> float:
        """The value of a nearby distribution, on the same footing as this one's."""
        value = self.ball.solve(self.knots, masses, radius).value + self.repair
        return float(np.clip(value, self.knots[0], self.knots[-1]))


def solve(
    estimator: str, distribution: Distribution, weighted: Weighted, ball: Divergence, radius: float
) -> Solved:
    """Falls back to SNIPS, which always has an answer, where the estimator has none."""
    knots, signed = weighted.grid.knots, distribution.masses
    masses = without_negatives(knots, signed)
    solution = ball.solve(knots, masses, radius)
    repair = float((signed - masses) @ _slope(ball, knots, masses, solution, centred=True))
    solved = Solved(estimator, ball, distribution, weighted, masses, solution, repair)
    if estimator == "snips" or _is_sound(solved):
        return solved
    snips = replace(weighted, normalized=True)
    return replace(solve("snips", snips, snips, ball, radius), rejected=solution.value + repair)


def harmless(
    corrected: Distribution, weighted: Weighted, ball: Divergence, radius: float
) -> Distribution:
    """The doubly robust estimate, with its correction scaled down where that adds variance.

    The correction is a control variate for SNIPS. With influences s and s - d, the variance is
    least at the scale s·d / d·d, and no more than SNIPS's up to twice that.
    """
    snips = replace(weighted, normalized=True)
    knots = snips.grid.knots
    solution = ball.solve(knots, snips.masses, radius)
    slope = _slope(ball, knots, snips.masses, solution, True) if solution.is_interior else knots
    slope = (slope - snips.masses @ slope)[:, None] / snips.grid.scale
    plain = snips.influence(slope)[:, 0]
    apart = plain - corrected.influence(slope)[:, 0]
    if not (size := length(apart)) > 1e-12:
        return corrected
    best = float(plain @ apart) / size**2
    doubt = length(apart * (plain - best * apart)) / size**2
    # A correction that moves the value far more than its noise is mending wrong propensities.
    moved = abs(float((corrected.masses - snips.masses) @ slope[:, 0])) / size
    if length(plain - apart) > _MOST_NOISIER * length(plain):
        moved = 0.0
    share = max(_GENEROSITY * best + doubt, moved - _CLEAR_MOVE, 0.0)
    return corrected if share >= 1 else snips if share < 1e-9 else Blend(snips, corrected, share)


def _slope(
    ball: Divergence, knots: Floats, masses: Floats, solution: Solution, centred: bool
) -> Floats:
    """The value's derivative in each mass."""
    slope = ball.influence(knots, solution)
    return slope - masses @ slope / masses.sum() if centred else slope


def _is_sound(solved: Solved) -> bool:
    knots, value = solved.knots, solved.solution.value + solved.repair
    slack = 1e-9 * (knots[-1] - knots[0]) + 1e-14 * np.abs(knots).max()
    if not knots[0] - slack <= value <= knots[-1] + slack:
        return False
    if solved.estimator == "ips" or solved.masses is solved.distribution.masses:
        return True
    if not -slack <= solved.distribution.masses @ (knots - knots[0]) <= np.ptp(knots) + slack:
        return False
    is_linear = not solved.radius
    return is_linear or solved.estimator == "dm" or abs(solved.repair) <= solved.std_error + slack
