"""The KL dual's parameters, and their sandwich covariance."""

import math

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.robust_value.solution import Solved

_LARGEST_EXPONENT = 30.0


def kl_parameters(solved: Solved) -> tuple[dict[str, float], Floats | None]:
    """w0 = E exp(-(R - center)/alpha) and w1 = E (R - center) exp(-(R - center)/alpha).

    `center` is 0 unless the rewards lie so far from 0 that these could not be represented.
    The covariance is that of alpha, w0, w1 and the value.
    """
    alpha, level = solved.solution.dual["alpha"], solved.solution.terms["level"]
    center = 0.0 if abs(level / alpha) < _LARGEST_EXPONENT else level
    tilt = solved.ball.tilt(solved.knots, solved.solution)
    worst = solved.masses * tilt
    # All in units of alpha.
    rewards = (solved.knots - center) / alpha
    mean = float(worst @ rewards)
    variance = float(worst @ (rewards - mean) ** 2)
    w0 = math.exp((center - level) / alpha)
    dual = {"alpha": alpha, "w0": w0, "w1": alpha * w0 * mean, "center": center}
    if not variance > 0:
        return dual, None
    moved = -tilt * (1 + rewards - mean) / variance
    slopes = [moved, tilt + mean * moved, rewards * tilt + (variance + mean**2) * moved, -tilt]
    errors = solved.influence_of(np.column_stack(slopes))
    units = np.array([alpha, w0, alpha * w0, alpha])
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = errors.T @ errors * np.outer(units, units)
    return dual, matrix if np.isfinite(matrix).all() else None
