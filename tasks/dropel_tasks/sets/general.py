"""Any f-divergence, solved over (alpha, lambda) from its convex conjugate alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.sets.base import (
    MOMENT_CAP,
    AveragedDivergence,
    Solution,
    Support,
    round_location,
    round_scale,
)
from dropel_tasks.sets.conjugate import Conjugate


@dataclass(frozen=True)
class FDivergence(AveragedDivergence):
    """The uncertainty set E[f(dQ/dP)] <= delta, for a convex f with f(1) = 0.

    Args:
        conjugate: f*(z), the supremum of z t - f(t) over t >= 0, applied to each element of a
            NumPy array. It returns `inf` where the supremum is infinite.
        derivative: the conjugate's derivative. Finite differences stand in for it by default.
        label: what results call this divergence.

    Example:
        >>> FDivergence(lambda z: np.exp(z - 1), label="my-kl").name
        'my-kl'
    """

    conjugate: Callable[[Floats], Floats]
    derivative: Callable[[Floats], Floats] | None = None
    label: str = "f-divergence"

    def __post_init__(self) -> None:
        self._star.check()

    @property
    def name(self) -> str:
        return self.label

    @cached_property
    def _star(self) -> Conjugate:
        return Conjugate(self.conjugate, self.derivative)

    @cached_property
    def _neutral(self) -> float:
        """The argument at which the tilt is 1."""
        return float(self._star.argument(np.ones(1))[0])

    @cached_property
    def _cap(self) -> float:
        """Beyond this argument the conjugate is continued as a line, so that it stays finite."""
        has_pole = self._star.edge < 100
        return float(
            self._star.argument(np.array([100.0 if has_pole else math.exp(MOMENT_CAP)]))[0]
        )

    def generator(self, ratios: Floats) -> Floats:
        return self._star.generator(ratios)

    def _maximise(self, support: Support, radius: float) -> Solution:
        star, gaps, masses = self._star, support.gaps, support.shares * support.total
        ratios = np.array([1 / masses[0], 0, 1 / support.total])
        on_least, on_none, on_all = star.generator(ratios)
        others = float(masses[1:].sum())
        if radius >= masses[0] * on_least + (others * on_none if others else 0) - 1e-12:
            return self._floor(support, radius)
        neutral = self._neutral
        if support.total != 1:
            if radius <= support.total * on_all:
                return self._diverged(support, radius, support.total * on_all - radius)
            neutral = float(star.argument(ratios[2:])[0])

        # The conjugate's argument is top - rate * gap. Holding `top` rather than lambda fixed
        # keeps the slope in alpha right when the least reward sits at the domain's edge.
        def best_top(rate: float) -> float:
            def surplus(top: float) -> float:
                return math.log(np.clip(masses @ star.slope(top - rate * gaps), 1e-300, 1e300))

            return _root(surplus, neutral, min(neutral + rate, star.edge))

        def excess(log_rate: float) -> float:
            rate = math.exp(log_rate)
            z = best_top(rate) - rate * gaps
            moved = rate * (masses[1:] * gaps[1:]) @ star.slope(z[1:])
            return float(z[0] - masses @ star(z) - moved) - radius

        low = high = math.log(math.sqrt(radius) / max(support.spread, 1e-3))
        while low > -20 and excess(low) > 0:
            low, high = low - 1.5, low
        while high < 40 and excess(high) < 0:
            low, high = high, high + 1.5
        rate = math.exp(_root(excess, low, high))
        top, alpha = best_top(rate), support.width / rate
        z = top - rate * gaps
        value = support.least + alpha * (top - float(masses @ star(z)) - radius)
        least_tilt = (1 - masses[1:] @ star.slope(z[1:])) / masses[0]
        return Solution(
            min(max(value, support.least), support.mean),
            {"alpha": alpha, "lambda": -support.least - alpha * top},
            radius,
            terms={"top": top, "least_tilt": max(float(least_tilt), 0.0)},
        )

    def _argument(self, rewards: Floats, solution: Solution) -> Floats:
        return solution.terms["top"] - (rewards - solution.least) / solution.dual["alpha"]

    def _continued(self, z: Floats, cap: float) -> tuple[Floats, Floats]:
        """The conjugate and its slope."""
        held = np.minimum(z, cap)
        slope = self._star.slope(held)
        return self._star(held) + slope * (z - held), slope

    def _influence(self, rewards: Floats, solution: Solution) -> Floats:
        cap = max(self._cap, solution.terms["top"])
        return -solution.dual["alpha"] * self._continued(self._argument(rewards, solution), cap)[0]

    def _tilt(self, rewards: Floats, solution: Solution) -> Floats:
        top = solution.terms["top"]
        tilt = self._continued(self._argument(rewards, solution), max(self._cap, top))[1]
        if top < self._star.edge:
            return tilt
        # At the domain's edge the slope is not unique: the least reward takes what is left.
        return np.where(rewards <= solution.least, solution.terms["least_tilt"], tilt)

    def _anchor(self, solution: Solution) -> tuple[float, ...]:
        alpha = round_scale(solution.dual["alpha"])
        # Rounding alpha must not move the reward whose tilt is 1, so lambda moves with it.
        moved = solution.dual["lambda"] + (solution.dual["alpha"] - alpha) * self._neutral
        return alpha, round_location(moved)

    def _moments(self, rewards: Floats, anchor: tuple[float, ...]) -> list[Floats]:
        alpha, shift = anchor
        values, slopes = self._continued((-rewards - shift) / alpha, self._cap)
        return [values, slopes, slopes * (rewards + shift)]


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """The root of an increasing function, or the end of the bracket that is nearest to it."""
    from scipy.optimize import brentq

    if function(low) >= 0:
        return low
    if function(high) <= 0:
        return high
    return float(brentq(function, low, high, xtol=1e-13, maxiter=500))
