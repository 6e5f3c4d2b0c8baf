"""One policy at one radius: the value, and its influence function."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimate import length, unbiased
from dropel_tasks.estimands.robust_value.distributions import Blend, Distribution, Weighted
from dropel_tasks.sets import Divergence, Solution
from dropel_tasks.sets.signed import without_negatives

_GENEROSITY = 1.5  # a whole correction is doubly robust, so more is kept than variance alone asks
_CLEAR_MOVE = 3.0  # standard errors
_MOST_NOISIER = 2.0  # a model that multiplies the error by more is not believed to mend anything


@dataclass(frozen=True)
class Solved:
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

    @cached_property
    def std_error(self) -> float:
        return length(self.influence)

    def influence_of(self, functions: Floats) -> Floats:
        """(groups, J): that of the means of functions (knots, J)."""
        return unbiased(self.distribution.influence(functions), self.shares)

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
