"""What the scores of a shifted set cannot see. All sizes are in rewards."""

from statistics import NormalDist

import numpy as np

from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.estimands.estimate import Estimate, length
from dropel_tasks.estimands.robust_value.distributions import kurtosis
from dropel_tasks.estimands.robust_value.score_interval import PRIOR_ROWS
from dropel_tasks.estimands.shifted.means import Means
from dropel_tasks.models.tuned import HEAVY_KURTOSIS
from dropel_tasks.sets import Divergence

# Variation among contexts that no model finds is worth about so many squared standard errors.
_FAINT_VARIANCE = 6.0
_NORMAL = np.array([NormalDist().inv_cdf((at + 0.5) / 200) for at in range(200)])
_CAUTION = 1.5  # on random worlds, ε²/2 is about this over the root of the effective rows
_TAIL_CAUTION = 0.07  # of the fall, for each policy and each factor of e in the kurtosis
_MOST_CAUTION = 0.25  # of the fall, where a long tail leaves the dual point itself in doubt


def unseen_shift(
    estimate: Estimate, unshifted: float, ball: Divergence, radius: float, model_variance: float
) -> float:
    """How much lower the part of a shift of contexts that the models cannot see would put it.

    If m̂ explains a spread s and misses a variance v, the worst case falls by about κ√(s² + v),
    of which the estimate holds κs. κ is the fall of a standard normal's worst case.
    """
    fall = -ball.solve(_NORMAL, np.full(len(_NORMAL), 1 / len(_NORMAL)), radius).value
    seen = max(unshifted - estimate.value, 0.0)
    missed = fall * (model_variance + _FAINT_VARIANCE * estimate.std_error**2) ** 0.5
    return float(np.hypot(seen, missed)) - seen


def caution(
    fall: float, unseen_tail: float, units: float, policies: int, grid: RewardGrid
) -> float:
    """How much of the `fall` under a shift of rewards may be the models' error, and not real.

    Each context's ball has a modelled dual point, whose error can only lower a figure. With ε the
    models' error over the reward's spread, that costs about ε²/2 of the fall. Skewed rewards cost
    more, since each context borrows its tails from others.
    """
    share = _CAUTION / max(units, 1.0) ** 0.5
    if len(grid.knots) > len(grid.coarse):  # with few rewards, their chances say everything
        tails = np.log(max(kurtosis(grid.masses, grid.standard_knots) / HEAVY_KURTOSIS, 1.0))
        share += _TAIL_CAUTION * policies * float(tails)
    return max(fall * min(share, 1.0), min(unseen_tail, _MOST_CAUTION * fall))


def usual_error(segment: Means, column: list[Means], rung: int, grid: RewardGrid) -> float:
    """A segment's standard error, were its rows as noisy as those of its whole `column`."""

    def precision(means: Means) -> float:
        variance = means.size**2 * sum(1 / max(units, 1.0) for units in means.units if units)
        return 1 / variance if variance else 0.0

    if not precision(segment):
        return 0.0
    informed = [means for means in column if precision(means) and means.weights.any()]
    noises = [length(means.influence[:, rung]) ** 2 * precision(means) for means in informed]
    noise = np.average(noises, weights=[means.weights.sum() for means in informed])
    return grid.scale * float(noise / precision(segment)) ** 0.5


def towards_the_usual(error: float, usual: float, units: float, grid: RewardGrid) -> float:
    """A few rows may show no spread by luck. This factor draws their standard error up."""
    rows = units / kurtosis(grid.masses, grid.standard_knots)
    if not (0 < error < usual and np.isfinite(rows)):
        return 1.0
    return float((rows + PRIOR_ROWS * (usual / error) ** 2) / (rows + PRIOR_ROWS)) ** 0.5
