"""A user's convex conjugate: its checks, its slope, its domain, and the f behind it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.errors import InputError

_FAR = 1e12


@dataclass(frozen=True)
class Conjugate:
    function: Callable[[Floats], Floats]
    derivative: Callable[[Floats], Floats] | None

    def __call__(self, z: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(z), float)
        return np.where(np.isnan(values), np.inf, values)

    @cached_property
    def edge(self) -> float:
        """The largest argument at which the conjugate is finite."""
        return float(_bisect(lambda z: np.isfinite(self(z)), 1, _FAR)[0])

    def slope(self, z: Floats) -> Floats:
        with np.errstate(all="ignore"):
            if self.derivative is not None:
                slopes = np.asarray(self.derivative(z), float)
            else:
                step = 4e-6 * np.clip(self.edge - z, 1e-6, np.maximum(np.abs(z), 1))
                low, high = z - step, np.minimum(z + step, self.edge)
                slopes = (self(high) - self(low)) / (high - low)
        return np.where(np.isnan(slopes), np.inf, slopes)

    def argument(self, slopes: Floats) -> Floats:
        """Where the conjugate has these slopes, which is f' at them."""
        return _bisect(lambda z: self.slope(z) < slopes, len(slopes), self.edge)

    def generator(self, ratios: Floats) -> Floats:
        """f, as the conjugate of the conjugate."""
        z = self.argument(ratios)
        far, farther = self(np.array([-_FAR, -(_FAR**2)]))
        at_zero = -farther if math.isclose(far, farther, abs_tol=1e-3) else math.inf
        return np.where(ratios > 0, z * ratios - self(z), at_zero)

    def check(self) -> None:
        grid = np.sinh(np.linspace(-5, 5, 401))
        try:
            values = self(grid)
            shapes = {values.shape, self.slope(grid).shape}
        except Exception as error:
            raise _refusal(f"calling it on a NumPy array raised {error!r}") from error
        if shapes != {grid.shape}:
            raise _refusal("it must return one number for each element of a NumPy array")
        finite = np.isfinite(values)
        if finite.sum() < 3 or not finite[: finite.sum()].all():
            raise _refusal("it must be finite from minus infinity up to the end of its domain")
        z = grid[finite]
        chords = np.diff(values[finite]) / np.diff(z)
        slack = 1e-6 * (1 + np.abs(chords))
        if (falls := chords < -slack).any():
            raise _refusal(
                f"it falls near z = {z[falls.argmax()]:.3g}. Take the supremum over t >= 0 only, "
                "and return inf outside the domain"
            )
        if (bends := np.diff(chords) < -slack[1:]).any():
            raise _refusal(f"it is not convex near z = {z[bends.argmax() + 1]:.3g}")
        if self.derivative is not None:
            slopes = self.slope(z)
            if (wrong := (slopes[:-1] > chords + slack) | (slopes[1:] < chords - slack)).any():
                raise _refusal(f"`derivative` is not its slope near z = {z[wrong.argmax()]:.3g}")
        if abs(at_one := float(self.generator(np.ones(1))[0])) > 1e-7:
            raise _refusal(f"it belongs to an f with f(1) = {at_one:.3g}, which must be 0")


def _refusal(reason: str) -> InputError:
    return InputError(f"FDivergence: the conjugate cannot be used: {reason}.")


def _bisect(is_below: Callable[[Floats], Mask], count: int, top: float) -> Floats:
    """The largest z up to `top` at which `is_below` holds, for `count` conditions at once."""
    low, high = np.full(count, -_FAR), np.full(count, top)
    for _ in range(100):
        middle = (low + high) / 2
        below = is_below(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low
