"""Conditional value at risk: the mean of the worst 1 - radius share of rewards."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.sets.base import Divergence, Solution, Support, round_location


@dataclass(frozen=True)
class CVaR(Divergence):
    max_radius: ClassVar[float] = 1.0

    @property
    def name(self) -> str:
        return "cvar"

    def between(self, shifted: Floats, nominal: Floats) -> float:
        shifted, nominal = np.asarray(shifted, float), np.asarray(nominal, float)
        held = shifted > 0
        return max(1 - float(np.min(nominal[held] / shifted[held])), 0.0)

    def _maximise(self, support: Support, radius: float) -> Solution:
        kept = (1 - radius) / support.total
        if kept > 1:
            return self._diverged(support, radius, kept - 1)
        shares, gaps = support.shares, support.gaps
        cumulative = np.cumsum(shares)
        edge = min(int(np.searchsorted(cumulative, kept * (1 - 1e-14))), len(shares) - 1)
        if edge == 0:
            return self._floor(support, radius)
        rest = kept - cumulative[edge - 1]
        mean_gap = float(shares[:edge] @ gaps[:edge] + rest * gaps[edge]) / kept
        return Solution(
            support.least + support.width * mean_gap,
            {"eta": float(support.rewards[edge])},
            radius,
            terms={"edge_share": min(float(rest / shares[edge]), 1.0)},
        )

    def _influence(self, rewards: Floats, solution: Solution) -> Floats:
        return -np.maximum(solution.dual["eta"] - rewards, 0) / (1 - solution.radius)

    def _tilt(self, rewards: Floats, solution: Solution) -> Floats:
        kept = np.heaviside(solution.dual["eta"] - rewards, solution.terms["edge_share"])
        return kept / (1 - solution.radius)

    def _anchor(self, solution: Solution) -> tuple[float, ...]:
        return (round_location(solution.dual["eta"]),)

    def _moments(self, rewards: Floats, anchor: tuple[float, ...]) -> list[Floats]:
        short = np.maximum(anchor[0] - rewards, 0)
        return [short, np.sign(short)]
