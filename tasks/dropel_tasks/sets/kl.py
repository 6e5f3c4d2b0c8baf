"""The Kullback-Leibler ball, whose dual is -alpha log E[exp(-R/alpha)] - alpha radius."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.sets.base import (
    MOMENT_CAP,
    TILT_CAP,
    AveragedDivergence,
    Solution,
    Support,
    round_scale,
)
from dropel_tasks.sets.newton import find_root


@dataclass(frozen=True)
class KL(AveragedDivergence):
    floor_dual: ClassVar[dict[str, float]] = {"alpha": 0.0}

    @property
    def name(self) -> str:
        return "kl"

    def generator(self, ratios: Floats) -> Floats:
        return ratios * np.log(np.where(ratios > 0, ratios, 1.0)) - (ratios - 1)

    def floor_radius(self, mass: float) -> float:
        return max(0.0, -math.log(mass)) if mass > 0 else math.inf

    def _maximise(self, support: Support, radius: float) -> Solution:
        # Masses that total S act as normalised ones do at a radius larger by log S.
        budget = radius + math.log(support.total)
        gaps, shares = support.gaps, support.shares
        if budget >= -math.log(shares[0]):
            return self._floor(support, radius)
        if budget <= 0:
            return self._diverged(support, radius, -budget)

        def excess(rate: float) -> tuple[float, float]:
            tilted = shares * np.exp(-rate * gaps)
            tilted /= tilted.sum()
            mean = float(tilted @ gaps)
            spent = -_log_mean(support, rate) - rate * mean
            return spent - budget, rate**2 * float(tilted @ (gaps - mean) ** 2)

        rate = find_root(excess, math.sqrt(2 * budget) / max(support.spread, 1e-3))
        alpha = support.width / rate
        value = support.least - alpha * (_log_mean(support, rate) + budget)
        value = min(max(value, support.least), support.mean)
        return Solution(value, {"alpha": alpha}, radius, terms={"level": value + alpha * radius})

    def _influence(self, rewards: Floats, solution: Solution) -> Floats:
        return -solution.dual["alpha"] * self._tilt(rewards, solution)

    def _tilt(self, rewards: Floats, solution: Solution) -> Floats:
        exponent = (solution.terms["level"] - rewards) / solution.dual["alpha"]
        return np.exp(np.minimum(exponent, TILT_CAP))

    def _anchor(self, solution: Solution) -> tuple[float, ...]:
        alpha = round_scale(solution.dual["alpha"])
        return alpha, 2 * alpha * round(solution.terms["level"] / (2 * alpha))

    def _moments(self, rewards: Floats, anchor: tuple[float, ...]) -> list[Floats]:
        alpha, level = anchor
        above = np.maximum(rewards - level, -MOMENT_CAP * alpha)
        tilt = np.exp(-above / alpha)
        return [tilt, above * tilt]


def _log_mean(support: Support, rate: float) -> float:
    """log E[exp(-rate gap)], without losing the digits that a tiny radius needs."""
    if rate < 1:
        return math.log1p(support.shares @ np.expm1(-rate * support.gaps))
    return math.log(support.shares @ np.exp(-rate * support.gaps))
