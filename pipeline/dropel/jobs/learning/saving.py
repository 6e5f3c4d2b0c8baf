"""The policy that is saved: the learned one, or the baseline where no departure has earned it."""

from dataclasses import replace

import numpy as np

from dropel.jobs.learning import items
from dropel.jobs.learning.choice import Candidate
from dropel.jobs.learning.problem import Problem
from dropel.jobs.learning.search import SearchResult
from dropel.jobs.learning.training import Training
from dropel.schema.gains import Gain
from dropel_tasks.estimands.estimate import MANY_GROUPS, critical_value
from dropel_tasks.policies.action_space import ActionSpace
from dropel_tasks.policies.policy import Budget, Decider, Inner, Policy
from dropel_tasks.policies.sources import Fixed, Source
from dropel_tasks.policies.tree import Leaf
from dropel_tasks.training.item_space import usual_items

_LEAST_CONFIDENCE = 0.95


def proposal(problem: Problem, decider: Decider) -> Policy:
    """The learned policy, whole."""
    settings, costs = problem.settings, problem.costs
    baseline = problem.baseline if problem.members.keeps else None
    missing = dict(
        zip(problem.encoding.names, problem.bounds.missing.round(4).tolist(), strict=True)
    )
    if (space := problem.members.items) is not None:
        names = items.policy_items(problem.log.schema, space).names
        missing |= dict(zip(names, problem.bounds.item_missing.round(4).tolist(), strict=True))
    if isinstance(baseline, Inner):
        missing = (baseline.policy._missing or {}) | missing
    budget = None if costs is None or settings.budget is None else Budget(settings.budget, costs)
    labels = ActionSpace(problem.log.schema.labels)
    policy = Policy(labels, problem.encoding, decider, baseline, budget, missing)
    if space is not None:
        fits, usual = problem.fits, None
        if items.has_lists(problem.log):
            usual = fits.backend.get(fits.submit("describe: items", usual_items, problem.sample))
        policy = items.with_items(policy, settings, problem.log, space, usual)
    return replace(policy, _available=settings.available)


def with_second_choice(
    problem: Problem, training: Training, search: SearchResult, policy: Policy
) -> Policy:
    """It is in use already if the log's own offers vary, since it is then valued too."""
    if (teacher := search.teacher) is None:
        return policy
    [second] = training.second_choices(teacher.learner, teacher.fits, [policy._decider])
    in_use = second if problem.log.schema.has_availability else None
    return replace(policy, _decider=replace(policy._decider, second=in_use), _second_choice=second)


def fold_policies(
    problem: Problem, training: Training, search: SearchResult, candidate: Candidate
) -> list[Decider]:
    """A candidate's policy in each fold, with second choices where the log needs them."""
    deciders = training.deciders(candidate.fits)
    if search.teacher is None or not problem.log.schema.has_availability:
        return deciders
    learner = replace(
        search.teacher.learner, goal=candidate.learner.goal, role=candidate.learner.role
    )
    seconds = training.second_choices(learner, candidate.fits, deciders)
    return [replace(first, second=second) for first, second in zip(deciders, seconds, strict=True)]


def is_proven(gain: Gain, confidence: float) -> bool:
    """Whether the gain's interval lies above 0. A lax --confidence does not weaken this test."""
    if gain.gain is None or gain.ci_low is None:
        return False
    asked, least = (critical_value(c, MANY_GROUPS) for c in (confidence, _LEAST_CONFIDENCE))
    return gain.gain > (gain.gain - gain.ci_low) * max(least / asked, 1.0)


def only_baseline(policy: Policy, baseline: Source | None, keeping: Decider) -> Policy:
    """In its plainest form, so that a baseline which is kept week after week does not nest."""
    decider = replace(keeping, allowed=policy._decider.allowed, second=None)
    if isinstance(baseline, Inner) and not decider.min_probability:
        has_its_items = not policy._space.has_items or baseline.policy.actions == policy.actions
        if has_its_items:
            return baseline.policy
    if isinstance(baseline, Fixed) and not baseline.draws:
        ranking = np.argsort(-np.array(baseline.values), kind="stable").tolist()
        decider, baseline = replace(decider, model=Leaf(tuple(ranking))), None
    return replace(policy, _decider=decider, _baseline=baseline, _budget=None, _second_choice=None)
