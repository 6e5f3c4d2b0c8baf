"""Doubly robust corrections can leave negative masses, which no dual accepts."""

import numpy as np

from dropel_tasks.arrays import Floats

_ROUNDING = 1e-13  # masses below this are what a subtraction left


def without_negatives(knots: Floats, signed: Floats) -> Floats:
    """The masses of the distribution function nearest in L² to that of `signed` (total 1)."""
    if signed.min() >= 0:
        return signed
    masses = signed
    if signed.min() < -_ROUNDING:
        from scipy.optimize import isotonic_regression

        below = isotonic_regression(np.cumsum(signed)[:-1], weights=np.diff(knots)).x
        masses = np.diff(np.r_[0.0, np.clip(below, 0.0, 1.0), 1.0])
    masses = np.where(masses > _ROUNDING, masses, 0.0)
    return masses / masses.sum()
