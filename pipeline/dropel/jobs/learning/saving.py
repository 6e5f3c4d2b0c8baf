"""The policy that is saved: the learned one, or the baseline where no departure has earned it."""

from dataclasses import replace

import numpy as np

from dropel.backends import Future
from dropel.jobs.learning import items
from dropel.jobs.learning.problem import Problem
from dropel.jobs.learning.terms import require_budget
from dropel.schema.gains import Gain
from dropel_tasks.estimands.estimate import MANY_GROUPS, critical_value
from dropel_tasks.models.sample import SampleRates, draw, gather_probe
from dropel_tasks.policies.item_policy import ItemPolicy, Nested
from dropel_tasks.policies.menu import FREE
from dropel_tasks.policies.policy import Budget, Decider, Inner, Model, Policy
from dropel_tasks.policies.ranker import Ranker
from dropel_tasks.policies.sources import Fixed, Source
from dropel_tasks.policies.tree import Leaf
from dropel_tasks.shifts.target import TargetShard
from dropel_tasks.training.classes import keeping
from dropel_tasks.training.item_space import usual_items
from dropel_tasks.training.profile import Bounds, priced_for
from dropel_tasks.training.sample import Sample

_LEAST_CONFIDENCE = 0.95
_TARGET_ROWS = 200_000


def proposal(
    problem: Problem, decider: Decider, sample: Future[Sample]
) -> tuple[Policy, float | None, Bounds]:
    """The learned policy, whole; its spend in any target; and the bounds where the budget binds."""
    settings, costs = problem.settings, problem.costs
    baseline = problem.baseline if problem.members.keeps else None
    missing = dict(
        zip(problem.encoding.names, problem.bounds.missing.round(4).tolist(), strict=True)
    )
    if (space := problem.members.items) is not None:
        names = items.policy_items(problem.log.schema, space).names
        missing |= dict(zip(names, problem.bounds.item_missing.round(4).tolist(), strict=True))
    if isinstance(baseline, Inner | Nested):
        missing = (baseline.policy._missing or {}) | missing
    budget = None if costs is None or settings.budget is None else Budget(settings.budget, costs)
    policy = Policy(problem.log.schema.labels, problem.encoding, decider, baseline, budget, missing)
    if space is not None:
        fits, usual = problem.fits, None
        if items.has_lists(problem.log):
            usual = fits.backend.get(fits.submit("describe: items", usual_items, problem.sample))
        policy = items.as_item_policy(policy, settings, problem.log, space, usual)
    policy = replace(policy, _available=settings.available)
    if budget is None or problem.target is None:
        return policy, None, problem.bounds
    return _priced_for_target(policy, problem, sample)


def is_proven(gain: Gain, confidence: float) -> bool:
    """Whether the gain's interval lies above 0. A lax --confidence does not weaken this test."""
    if gain.gain is None or gain.ci_low is None:
        return False
    asked, least = (critical_value(c, MANY_GROUPS) for c in (confidence, _LEAST_CONFIDENCE))
    return gain.gain > (gain.gain - gain.ci_low) * max(least / asked, 1.0)


def only_baseline(policy: Policy, baseline: Source | None, min_probability: float) -> Policy:
    """In its plainest form, so that a baseline which is kept week after week does not nest."""
    decider = replace(policy._decider, min_probability=min_probability)
    actions = len(policy.actions)
    if isinstance(baseline, Inner | Nested) and not decider.min_probability:
        has_its_items = isinstance(baseline, Inner) or baseline.policy.actions == policy.actions
        if has_its_items:
            return baseline.policy
    model: Model = Ranker.keeping() if isinstance(policy, ItemPolicy) else keeping(actions)
    if isinstance(baseline, Fixed) and max(baseline.values) == 1:
        model, baseline = (
            Leaf(tuple(np.argsort(-np.array(baseline.values), kind="stable").tolist())),
            None,
        )
    decider = replace(decider, model=model, price=FREE)
    return replace(policy, _decider=decider, _baseline=baseline, _budget=None)


def _priced_for_target(
    policy: Policy, problem: Problem, sample: Future[Sample]
) -> tuple[Policy, float, Bounds]:
    """The budget is for the target, so its own contexts set the price. Also gives their spend."""
    target, seed, backend = problem.target, problem.settings.seed, problem.fits.backend
    assert policy._budget is not None and target is not None
    rate = min(_TARGET_ROWS / target.rows, 1.0)
    draws = [
        backend.submit(
            f"price: {one.name}", draw, TargetShard(one, 0), SampleRates(rate, rate), seed, None
        )
        for one in target.shards
    ]
    given = (
        backend.submit("price: gather", gather_probe, draws),
        target.shards[0].reading.encoding,
    )
    priced = backend.submit("price: target", priced_for, policy, *given, sample, problem.members)
    decider, spend, least, running = backend.get(priced)
    require_budget(policy._budget.limit, least, " of the target")
    bounds = problem.bounds.spending(least, running, policy._budget.limit)
    return replace(policy, _decider=decider), spend, bounds
