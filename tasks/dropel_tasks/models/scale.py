"""The scale on which the reward is regressed: its own, or normal scores if its tails are long."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.models import tuned


@dataclass(frozen=True)
class RewardScale:
    """A rising map, linear between the knots."""

    knots: Floats
    scores: Floats
    is_linear: bool

    @staticmethod
    def standard(grid: RewardGrid) -> "RewardScale":
        return RewardScale(grid.knots, grid.standard_knots, is_linear=True)

    @staticmethod
    def normal_scores(grid: RewardGrid) -> "RewardScale":
        """Skewed money is multiplicative, and on this scale it is nearly additive."""
        from scipy.special import ndtri

        masses = grid.masses + 1e-6 / len(grid.masses)
        ranks = (np.cumsum(masses) - masses / 2) / masses.sum()
        return RewardScale(grid.knots, ndtri(ranks), is_linear=False)

    def of(self, rewards: Floats) -> Floats:
        if self.is_linear and len(self.knots) > 1:
            share = (rewards - self.knots[0]) / (self.knots[-1] - self.knots[0])
            return self.scores[0] + share * (self.scores[-1] - self.scores[0])
        return np.interp(rewards, self.knots, self.scores)


def has_long_tails(residuals: Floats, grid: RewardGrid) -> bool:
    """Rewards with few values, such as clicks, have no tails to shorten."""
    squares = (residuals - residuals.mean()).astype(float) ** 2
    is_continuous = int(np.count_nonzero(grid.masses)) > len(grid.coarse)
    return is_continuous and bool(np.mean(squares**2) > tuned.HEAVY_KURTOSIS * squares.mean() ** 2)
