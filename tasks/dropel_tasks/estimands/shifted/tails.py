"""How much further a worst case may fall through outcomes rarer than any that the log holds.

A shift of rewards can put weight on outcomes that have almost none. Where their tail is longer
than exponential, those decide a worst case under KL, and no standard error shows it. A gain meets
both tails: the policy's worst outcomes, and the baseline's best.
"""

from collections.abc import Sequence

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.units import kish
from dropel_tasks.estimands.shifted.predicted import Predicted, Weights
from dropel_tasks.sets import Divergence, tabulate

_TAIL_ROWS, _FAR_ROWS = 150, 40  # effective ones: a shape from k rows is off by about 1/√k
_MOST_TAIL_SHARE = 0.2
_MOST_SHAPE = 0.5  # from here on the variance is infinite


def unseen_falls(
    pred: Predicted, d: Weights, weight: Floats, ball: Divergence, radii: Sequence[float],
    rows: int, is_joint: bool,
) -> Floats:  # fmt: skip
    """(radii,), in standardised rewards, for a log of so many `rows`.

    It is what one more outcome would change: that which a generalised Pareto tail reaches with
    chance 1/rows². Under the joint set the outcomes of all contexts share one ball. Otherwise each
    context has its own, so they are pooled in units of their own spread.
    """
    whole, at = d.whole(pred), pred.logged
    outcome, size = whole[at] * (pred.reward - pred.mean[at]), 1.0
    mass = weight * (whole[at] != 0) / pred.propensity
    if not is_joint:
        spread = np.abs(whole) * pred.deviation
        size = float(np.average(spread.sum(axis=1), weights=weight))
        outcome, mass = outcome / np.maximum(spread[at], 1e-9), mass * spread[at]
    held = mass > 0
    extreme = _extreme(outcome[held], mass[held], pred.reward[held], rows**-2.0)
    if extreme is None:
        return np.zeros(len(radii))
    seen, masses = tabulate(outcome[held].round(3), mass[held])
    longer = np.r_[min(extreme, seen[0] - 1e-3), seen], np.r_[rows**-2.0, masses] / (1 + rows**-2.0)
    falls = [ball.solve(seen, masses, r).value - ball.solve(*longer, r).value for r in radii]
    return size * np.maximum(falls, 0.0) * np.array(radii, bool)


def _extreme(outcome: Floats, mass: Floats, reward: Floats, chance: float) -> float | None:
    """The quantile of the outcomes at a tiny chance; None unless their lower tail is long."""
    if len(outcome) < _FAR_ROWS / _MOST_TAIL_SHARE:
        return None
    order = np.argsort(outcome, kind="stable")
    outcome, worst, mass = outcome[order], reward[order[:_FAR_ROWS]], mass[order] / mass.sum()
    if len(np.unique(worst)) < _FAR_ROWS / 2:  # clicks, fixed losses or a cap: there is no beyond
        return None
    share = min(_TAIL_ROWS / kish(mass), _MOST_TAIL_SHARE)
    cut, excess, shape = _pareto(outcome, mass, share)
    # Rare events far from the rest look like a long tail, until one looks among them alone.
    further = _pareto(outcome, mass, share * _FAR_ROWS / _TAIL_ROWS)[2] + 2 / _FAR_ROWS**0.5
    shape = min(shape, further, _MOST_SHAPE)
    return (
        cut - excess * (1 - shape) * ((share / chance) ** shape - 1) / shape if shape > 0 else None
    )


def _pareto(ordered: Floats, mass: Floats, share: float) -> tuple[float, float, float]:
    """The cut below which this share lies, the mean excess, and the generalised Pareto shape ξ.

    ξ = 2 - E Y / (E Y - 2 E[Y P(Y′ > Y)]) for an excess Y, as in Hosking and Wallis (1987).
    """
    count = min(max(int(np.searchsorted(np.cumsum(mass), share)), 2), len(mass) - 1)
    excess, own = ordered[count] - ordered[:count], mass[:count] / mass[:count].sum()
    mean, beyond = float(own @ excess), np.cumsum(own) - own / 2
    spread = mean - 2 * float(own @ (excess * beyond))
    return float(ordered[count]), mean, 2 - mean / spread if spread > 0 else -np.inf
