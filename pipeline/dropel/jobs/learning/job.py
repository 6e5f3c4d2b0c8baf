"""`dropel learn`: search, value on rows that it never saw, test against a baseline, save."""

from dataclasses import replace

from dropel.backends import Backend
from dropel.jobs.learning import notices, saving
from dropel.jobs.learning.curve import RANDOM, spending
from dropel.jobs.learning.document import assemble
from dropel.jobs.learning.drift import measure_drift
from dropel.jobs.learning.items import shares_by_label
from dropel.jobs.learning.pricing import Pricing
from dropel.jobs.learning.problem import pose
from dropel.jobs.learning.search import search
from dropel.jobs.learning.training import Training
from dropel.jobs.learning.valuing import value_policies
from dropel.jobs.outcome import Outcome
from dropel.schema.learning import CrossFitting, Departure, LearnedPolicy
from dropel.settings.learn import BASELINE, LEARNED, LOGGED, MEAN_OPTIMAL, SINGLE, LearnSettings
from dropel_tasks.policies.menu import FREE
from dropel_tasks.policies.policy import policy_text
from dropel_tasks.policies.targets import LoggedPolicy, TargetPolicy


def run(settings: LearnSettings, backend: Backend) -> Outcome:
    problem = pose(settings, backend)
    members, radius, schema = problem.members, problem.goal.radius, problem.log.schema
    training = Training(problem)
    problem = replace(problem, notices=problem.notices + training.cost_notices())
    best = search(problem, training)
    pricing = Pricing(problem, saving.proposal(problem, best.saved), training.samples[0])
    policy, target_spend, bounds = pricing.saved()
    policy = saving.with_second_choice(problem, training, best, policy)
    problem = replace(problem, bounds=bounds)
    proposed = training.profile(members, policy._decider)
    proposed = does = replace(proposed, spend=target_spend or proposed.spend)

    plain, is_crossed = best.single.learner.policy_class, problem.parts.is_crossed
    [single] = pricing.of([training.one_policy(best.single.learner, best.single.fits)], False)
    valued = [policy._decider]
    if is_crossed:
        valued = pricing.of(saving.fold_policies(problem, training, best, best.chosen))
    policies: dict[str, TargetPolicy] = {LEARNED: training.policy(members, valued)}
    policies |= problem.log.policies if problem.baseline_name == BASELINE else {}
    policies[LOGGED] = LoggedPolicy()
    if best.for_mean:
        for_mean = pricing.of(saving.fold_policies(problem, training, best, best.for_mean))
        policies[MEAN_OPTIMAL] = training.policy(members, for_mean)
    policies[SINGLE] = training.policy(plain, [single])
    drift = measure_drift(problem, training, valued, policy._decider)
    values, against_random = value_policies(problem, policies, drift)
    spenders = {LEARNED: (members, valued), RANDOM: (plain, [single])}
    is_rationed = single.price != FREE or policy._decider.price != FREE

    departure, is_proven = None, True
    if problem.baseline_name is not None:
        gain = next(entry for entry in values.gains if entry.delta == radius)
        is_proven = saving.is_proven(gain, settings.confidence)
        departure = Departure(
            adopted=is_proven or notices.obstacle(problem) is not None,
            changed_share=proposed.changed, gain=gain.gain, ci_low=gain.ci_low,
            ci_high=gain.ci_high,
        )  # fmt: skip
    if departure and not departure.adopted:
        least = 0.0 if bounds.is_baseline_spread else members.min_probability
        members = replace(members, min_probability=least)
        kept = replace(best.saved, model=members.keeping(), min_probability=least, price=FREE)
        policies[LEARNED] = training.policy(members, [kept]) if members.keeps else LoggedPolicy()
        policy = saving.only_baseline(policy, problem.baseline, kept)
        target_spend = None if target_spend is None else bounds.baseline_spend
        does = training.profile(replace(members, keeps=True), kept)
        values, is_rationed = value_policies(problem, policies)[0], False

    rows = problem.parts.described(backend.get(best.chosen.fits[0]).rows, does.rows)
    learning = LearnedPolicy(
        delta=radius, policy_class=settings.policy_class, features=policy.features,
        columns=list(policy._reading.names), chosen=best.chosen.learner.name,
        candidates=best.table, rows=rows, refitted=is_crossed, rules=policy.rules,
        action_shares=shares_by_label(does, schema),
    )  # fmt: skip
    if policy._space.has_items:
        learning.action_features = policy.action_features
    if is_crossed:
        own = drift.of_value[radius]
        learning.cross_fit = CrossFitting(folds=own.folds, lead=own.lead, std_error=own.error)
    if departure:
        learning.changed_share, learning.departure = does.changed, departure
    shares = shares_by_label(training.profile(plain, single), schema)
    doubts = notices.of_learning(problem, values, is_proven)
    if is_rationed:
        doubts += notices.of_targeting(problem, against_random.leads)
    result = assemble(values, learning, shares, doubts)
    if settings.budget is not None:
        spend = does.spend if target_spend is None else target_spend
        result.budget = spending(problem, training, spenders, against_random, proposed, spend)
    return Outcome(result, {"policy.json": policy_text(policy)})
