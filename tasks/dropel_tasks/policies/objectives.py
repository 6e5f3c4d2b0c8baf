"""What each learner maximises: the dual of its own estimate of a policy's rewards.

At a fixed dual point the dual is linear in the policy. Its slope is the divergence's influence
function, here called the utility, so one learner serves every divergence.
"""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.duals import Divergence, Solution
from dropel_tasks.duals.signed import without_negatives
from dropel_tasks.policies.training import Sample
from dropel_tasks.scores.grid import locate
from dropel_tasks.scores.weights import at_logged

_SHORT_OF_FLOOR = 0.8


@dataclass(frozen=True)
class Objective:
    """An estimator: the reward model, the weighted rewards, or one corrected by the other."""

    modelled: bool
    weighted: bool
    centred: bool = False  # self-normalised, which to first order subtracts the policy's own mean

    def distribution(self, sample: Sample, probabilities: Floats) -> Floats:
        """The masses of a policy's rewards at the sample's knots."""
        rows, knots = sample.rows, len(sample.knots)
        masses = np.zeros(knots)
        chosen = probabilities * rows.mass[:, None]
        if self.weighted:
            weight = at_logged(chosen, rows) / sample.propensity
            masses += locate(sample.knots, rows.reward).spread(weight, knots)[0]
            chosen[np.arange(len(rows)), rows.action] -= weight
        if self.modelled:
            masses += chosen.ravel().astype(np.float32) @ sample.modelled.reshape(-1, knots)
        if not masses.sum() > 0:  # the policy never agrees with the log
            return logged_distribution(sample)
        return without_negatives(sample.knots, masses / masses.sum())

    def scores(self, sample: Sample, utility: Floats, masses: Floats) -> Floats:
        """(rows, actions): the estimated utility. `masses` is the current policy's distribution."""
        rows = sample.rows
        if self.modelled or self.centred:
            utility = utility - masses @ utility
        # In unit scale, since float32 would lose rewards in very large or very small units.
        utility = utility / (np.abs(utility).max() or 1.0)
        scores = np.zeros(sample.modelled.shape[:2])
        if self.modelled:
            flat = sample.modelled.reshape(-1, len(utility)) @ utility.astype(np.float32)
            scores += flat.reshape(scores.shape)
        if self.weighted:
            missed = np.interp(rows.reward, sample.knots, utility) - at_logged(scores, rows)
            scores[np.arange(len(rows)), rows.action] += missed / sample.propensity
        return scores


OBJECTIVES = {
    "plug-in": Objective(modelled=True, weighted=False),
    "cdr": Objective(modelled=True, weighted=True),
    "snips": Objective(modelled=False, weighted=True, centred=True),
    "ips": Objective(modelled=False, weighted=True),
    "constant": Objective(modelled=True, weighted=True),
}


def logged_distribution(sample: Sample) -> Floats:
    mass = sample.rows.mass
    return locate(sample.knots, sample.rows.reward).spread(mass / mass.sum(), len(sample.knots))[0]


def solve_off_floor(ball: Divergence, knots: Floats, masses: Floats, radius: float) -> Solution:
    """The worst case at `radius`, or at a smaller one where the dual would be flat.

    At the floor no policy looks better than another. Just short of it the dual favours those
    with the least chance of the lowest reward, which are the first to leave the floor.
    """
    solution = ball.solve(knots, masses, radius)
    if not solution.at_floor:
        return solution
    limit = min(radius, ball.floor_radius(solution.least_mass))
    return ball.solve(knots, masses, _SHORT_OF_FLOOR * limit)
