"""A worst case is convex in the distribution, so its tangent bounds it from below everywhere."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.sets.base import Divergence, Solution, tabulate


@dataclass(frozen=True)
class Tangent:
    """T(r) = η - αδ - α f*((η - r)/α), at the dual point of one distribution.

    E T(R) is that distribution's worst case, and is below that of any other. So an error in the
    dual point costs only to second order, and leans cautious.

    Below that distribution's least reward T goes on straight. There an exponential would let one
    new outlier outweigh a log, as it could not if the dual point had been found with it.
    """

    ball: Divergence
    solution: Solution
    offset: float

    @staticmethod
    def at(ball: Divergence, rewards: Floats, weights: Floats, radius: float) -> "Tangent":
        rewards, masses = tabulate(rewards, weights)
        solution = ball.solve(rewards, masses, radius)
        offset = solution.value - float(masses @ ball.influence(rewards, solution))
        return Tangent(ball, solution, offset)

    def __call__(self, rewards: Floats) -> Floats:
        if self.solution.at_floor:
            return np.minimum(rewards, self.solution.least)
        held = np.maximum(rewards, self.solution.least)
        values = self.offset + self.ball.influence(held, self.solution)
        return values if (held == rewards).all() else values + self.slope(held) * (rewards - held)

    def slope(self, rewards: Floats) -> Floats:
        """T′, which is the worst case's density ratio."""
        return self.ball.tilt(rewards, self.solution)
