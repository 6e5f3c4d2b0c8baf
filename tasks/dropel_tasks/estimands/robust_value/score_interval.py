"""Confidence intervals that follow the skew of the estimate, and stay within the rewards.

The ends are the values of two distributions: the estimated one, tilted each way along the
value's influence function until a score test would reject it. With many rows that is the normal
interval. With two reward values it is Wilson's interval for the mean, mapped to the robust value.
"""

import math

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimate import length, variance_rows
from dropel_tasks.sets.newton import find_root

PRIOR_ROWS = 2.0


def tilted_ends(
    masses: Floats, slope: Floats, influence: Floats, critical: float, size: float | None
) -> list[Floats]:
    """The distributions below and above. `slope` (knots,) is the value's derivative in each mass.

    `size` is the effective number of rows, for an estimate that rests on importance weights.
    """
    held = np.flatnonzero(masses)
    slope = slope[held] - masses[held] @ slope[held]
    spread = length(np.sqrt(masses[held]) * slope)
    if not (spread and slope.min() < 0 < slope.max()):
        return [masses, masses]
    variance = (length(influence) / spread) ** 2
    if size is not None:
        # A variance that rests on a few rows is drawn up towards what the weights alone imply.
        rows = variance_rows(influence)
        variance = max(variance, (rows * variance + PRIOR_ROWS / size) / (rows + PRIOR_ROWS))
    ends = np.zeros((2, len(masses)))
    for end, direction in zip(ends, (-1, 1), strict=True):
        end[held] = _tilted(masses[held], direction * slope / spread, critical * variance**0.5)
    return list(ends)


def _tilted(masses: Floats, scores: Floats, reach: float) -> Floats:
    """Tilt until the mean of the scores, now 0, is `reach` of their standard deviations."""
    if reach < 1e-9:
        return masses
    gaps = scores - scores.max()

    def at(rate: float) -> Floats:
        tilted = masses * np.exp(rate * gaps)
        return tilted / tilted.sum()

    def excess(rate: float) -> tuple[float, float]:
        tilted = at(rate)
        mean = float(tilted @ scores)
        centred = scores - mean
        moment = tilted * centred * centred
        variance = float(moment.sum())
        if variance < 1e-200:
            return 1.0, 0.0
        skew = float(moment @ centred) / variance
        slope = rate * (variance - mean * skew / 2) / variance**0.5
        return mean / math.sqrt(variance) - reach, slope

    return at(find_root(excess, min(reach, 1 / scores.max())))
