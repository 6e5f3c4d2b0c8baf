"""Fits the model that decides a row whose first choice is not on offer.

A policy is trained on its first choices alone, so the order of its other scores means little. The
second model is of the same class, and is fitted to the order of all the other options.
"""

from dataclasses import replace

import numpy as np

from dropel_tasks.hashing import derive_seed
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.policy import Decider, Model, scores_of
from dropel_tasks.training.classes import Tuning
from dropel_tasks.training.learners import Fit, Learner
from dropel_tasks.training.sample import Sample


def fit_second_choice(
    whole: Sample, learner: Learner, fit: Fit, decider: Decider, with_held_rows: bool
) -> Model | None:
    """For `decider`, from the scores of `learner`. None if no row would have a choice left."""
    sample, members = whole if with_held_rows else whole.training, learner.policy_class
    rows, menu, point = sample.rows, members.menu(sample.rows), fit.fitted_at
    if members.budget is None:  # with one, the scores must stay on the scale of the price
        learner = replace(learner, goal=learner.goal.for_second_choices())
        point = learner.first_point(sample)
    elif isinstance(decider.model, Network):  # which estimates every option's score already
        return None
    first = decider.first_choices(scores_of(decider.model, rows.features, menu), menu)[-1]
    others = menu.options & (np.arange(menu.options.shape[1]) != first[:, None])
    if not (is_open := others.sum(axis=1) > 1).any():
        return None
    rng = np.random.default_rng(derive_seed(learner.seed, "second choice"))
    tuning = Tuning(1.0, learner.objective.weighted, rng)
    scores = learner.scores(sample, point)
    if members.budget is None:
        rows, scores, others = rows.take(is_open), scores[is_open], others[is_open]
    return members.fit_order(rows, scores, others, decider, tuning)
