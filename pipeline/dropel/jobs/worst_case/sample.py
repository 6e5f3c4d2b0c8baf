"""The robust value of a plain weighted sample."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.frames import require_one_index
from dropel_tasks.errors import InputError
from dropel_tasks.sets import FDivergence, parse_divergence, tabulate


def robust_value(
    rewards: ArrayLike,
    weights: ArrayLike | None = None,
    delta: float = 0.1,
    divergence: str | FDivergence = "kl",
) -> float:
    """The least mean reward over all distributions within `delta` of a sample.

    Args:
        rewards: one number for each observation. For costs, negate them and the result.
        weights: non-negative, of any total. Equal by default.
        delta: the radius of the uncertainty set. At 0 the value is the mean.
        divergence: `kl`, `chi2`, `cressie-read:K`, `cvar`, or an `FDivergence`.
    """
    ball = parse_divergence(divergence)
    if not isinstance(delta, Real):
        raise InputError(f"delta: found {delta!r}; give one number, such as 0.1.")
    ball.check_radius(delta)
    values = _numbers("rewards", rewards)
    masses = None
    if weights is not None:
        require_one_index({"rewards": rewards, "weights": weights})
        masses = _numbers("weights", weights)
        if len(masses) != len(values):
            raise InputError(
                f"weights: found {len(masses):,} for {len(values):,} rewards; give one for each."
            )
        _refuse("weights", masses, masses < 0, "negative")
        if not masses.any():
            raise InputError("weights: all are 0; at least one must be positive.")
        masses = masses / masses.max()
    return ball.solve(*tabulate(values, masses), delta).value


def _numbers(name: str, given: ArrayLike) -> Floats:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: must be a sequence of numbers ({error}).") from None
    if values.ndim != 1 or not values.size:
        raise InputError(f"{name}: found shape {values.shape}; give one or more numbers in a row.")
    _refuse(name, values, ~np.isfinite(values), "missing or infinite")
    return values


def _refuse(name: str, values: Floats, bad: Mask, fault: str) -> None:
    if bad.any():
        raise InputError(
            f"{name}: {bad.sum():,} of {len(values):,} are {fault}, the first at position "
            f"{bad.argmax()} ({values[bad.argmax()]:g}). Remove or correct them."
        )
