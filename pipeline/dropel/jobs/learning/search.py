"""Runs the learners, and picks the policy to propose and the rivals to show beside it."""

from dataclasses import dataclass, replace

from dropel.jobs.learning.choice import Candidate, choose, judged
from dropel.jobs.learning.problem import Problem
from dropel.jobs.learning.training import Training
from dropel.schema.learning import CandidateValue
from dropel_tasks.estimands.estimate import length
from dropel_tasks.policies.policy import Decider
from dropel_tasks.training.goals import Goal
from dropel_tasks.training.learners import Learner


@dataclass(frozen=True)
class SearchResult:
    chosen: Candidate
    saved: Decider  # the chosen candidate's one policy
    for_mean: Candidate | None
    single: Candidate  # one action everywhere; with a budget, for as many at random as it allows
    table: list[CandidateValue]
    # Whose scores teach the second choices. None where there are none to learn.
    teacher: Candidate | None


def search(problem: Problem, training: Training) -> SearchResult:
    settings, fits, members, goal = problem.settings, problem.fits, problem.members, problem.goal

    def started(learner: Learner) -> Candidate:
        return Candidate(learner, training.learn(learner, settings.restarts))

    def best(among: list[Candidate], by: Goal) -> Candidate:
        if len(among) == 1:
            return among[0]
        means = table if by == goal else judged(training, among, by)
        return among[
            choose(means.values, means.influence, problem.parts.choosing_units, fits.grid.scale)
        ]

    candidates = [started(Learner(n, members, goal, settings.seed)) for n in settings.learners]
    has_baseline = settings.baseline is not None
    if has_baseline or "constant" not in settings.learners:
        plain = replace(members, keeps=False), goal.for_the_value()
        single = started(Learner("constant", *plain, settings.seed, "single"))
    else:
        single = candidates[settings.learners.index("constant")]
    table = judged(training, candidates, goal)
    # At the floor every candidate has the same value, so they are compared just short of it.
    every_fit = (fit for candidate in candidates for fit in candidate.fits)
    off_floor = max(fits.backend.get(fit).point.radius for fit in every_fit)
    chosen, for_mean = best(candidates, goal.at(off_floor)), None
    if goal.radius or settings.reward_delta:
        ordinary = []
        for start in candidates[:1] if chosen is candidates[0] else (candidates[0], chosen):
            learner = replace(start.learner, goal=goal.for_the_mean(), role="for the mean")
            ordinary.append(Candidate(learner, training.improve(learner, start.fits)))
        for_mean = best(ordinary, goal.for_the_mean())
    sign = -1 if fits.schema.is_cost and not has_baseline else 1
    entries = [
        CandidateValue(name=name, value=sign * value + 0.0, std_error=length(influence))
        for name, value, influence in zip(
            settings.learners, table.values.tolist(), table.influence.T, strict=True
        )
    ]
    saved = training.one_policy(chosen.learner, chosen.fits)
    return SearchResult(
        chosen, saved, for_mean, single, entries, _teacher(problem, candidates, chosen)
    )


def _teacher(problem: Problem, candidates: list[Candidate], chosen: Candidate) -> Candidate | None:
    members = problem.members
    if members.items is not None or not members.is_text or members.allowed.sum() < 3:
        return None
    others = [candidate for candidate in candidates if candidate.learner.name != "constant"]
    if not others:  # no feature may be read
        plain = replace(chosen.learner, policy_class=replace(members, kind="constant"))
        chosen = replace(chosen, learner=plain)
    if members.budget is not None:  # whose price was set without second choices
        return None if problem.log.schema.has_availability else chosen
    # That one action is best everywhere says nothing of the others.
    return others[0] if others and chosen.learner.name == "constant" else chosen
