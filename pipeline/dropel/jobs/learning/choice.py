"""Picks one candidate by its value on rows that it did not learn from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel.jobs.learning.training import Fits, Training
from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimate import length
from dropel_tasks.estimands.shifted.means import Means
from dropel_tasks.training.goals import Goal
from dropel_tasks.training.judging import judge
from dropel_tasks.training.learners import Learner

# The noise of held-out rows is often larger than the gaps between candidates. Picking the highest
# estimate would then throw away the steadiest learner, which comes first.
_CLEAR_LEAD = 1.3  # standard errors, if the units are many
_LEAST_UNITS = 1.5  # one cluster shows no noise at all


@dataclass(frozen=True)
class Candidate:
    learner: Learner
    fits: Fits


def judged(training: Training, candidates: Sequence[Candidate], goal: Goal) -> Means:
    by_fold = list(zip(*(training.deciders(rival.fits) for rival in candidates), strict=True))
    members = candidates[0].learner.policy_class
    return training.held_out(f"choice at {goal.radius!r}", judge, members, by_fold, [goal])


def choose(values: Floats, influence: Floats, units: float, scale: float) -> int:
    """The place of the first candidate, unless another clearly beats it.

    `influence` is (groups, candidates), and `units` the effective rows or clusters behind it.
    """
    from scipy.special import ndtr, stdtrit

    if units < _LEAST_UNITS:
        return 0
    clear = float(stdtrit(units - 1, ndtr(_CLEAR_LEAD)))
    errors = np.array([length(own - influence[:, 0]) for own in influence.T])
    leads = values - values[0] - clear * errors
    # Rounding must not decide between two learners that found the same policy.
    return int(np.argmax(np.where(leads > 1e-6 * scale, (leads / scale).round(6), 0.0)))
