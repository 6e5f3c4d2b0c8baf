"""How far the saved policy may lie from the folds' policies, whose values were estimated."""

from dataclasses import replace

from dropel.inference.answers import answer
from dropel.inference.drift import Drift, Drifts
from dropel.inference.questions import Question, Subject
from dropel.jobs.asking import inquiry_of
from dropel.jobs.learning.problem import Problem
from dropel.jobs.learning.training import Training
from dropel.settings.learn import LEARNED
from dropel_tasks.estimands.estimate import length
from dropel_tasks.policies.policy import Decider
from dropel_tasks.training.judging import judge


def _on_the_whole_log(
    problem: Problem, training: Training, own: list[Decider], saved: Decider
) -> list[Drift]:
    """By radius, of the value under the joint set. Under another set, that of the mean."""
    settings = problem.settings.evaluation
    is_joint = settings.shift == "joint" and problem.target is None
    radii = [radius if is_joint else 0.0 for radius in problem.radii]
    policies = {
        "folds": training.policy(problem.members, own),
        "saved": training.policy(problem.members, [saved]),
    }
    plain = {"shift": "joint", "reward_delta": None, "segments": None, "confounding": None}
    inquiry = inquiry_of(settings.model_copy(update=plain), policies, radii, target=None)
    answers = answer(problem.fits, replace(inquiry, rivals=[("saved", "folds")]), "drift")
    leads = [
        answers.estimate(Question(Subject("saved"), radius, rival="folds")) for radius in radii
    ]
    return [Drift(lead.value, lead.std_error, len(own)) if lead else Drift() for lead in leads]


def measure_drift(
    problem: Problem, training: Training, own: list[Decider], saved: Decider
) -> Drifts:
    """`own` are the folds' policies, as valued."""
    radii, goal = problem.radii, problem.goal
    kinds = [goal.for_the_value(), *[goal] * (problem.baseline_name is not None)]
    goals = [kind.at(radius) for kind in kinds for radius in radii]
    found = [Drift()] * len(goals)
    if problem.parts.is_crossed and training.is_thin:
        found = _on_the_whole_log(problem, training, own, saved) * len(kinds)
    elif problem.parts.is_crossed:
        pairs = [(one, saved) for one in own]
        means = training.held_out("saved policy", judge, problem.members, pairs, goals)
        leads = means.values[len(goals) :] - means.values[: len(goals)]
        errors = means.influence[:, len(goals) :] - means.influence[:, : len(goals)]
        found = [Drift(leads[at], length(one), len(pairs)) for at, one in enumerate(errors.T)]
    values, gains = (dict(zip(radii, found[at:], strict=False)) for at in (0, len(radii)))
    return Drifts(LEARNED, values, gains)
