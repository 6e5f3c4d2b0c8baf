"""Algorithm 2: several starts side by side, and then alternation from the best of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.duals import Divergence, Solution
from dropel_tasks.hashing import derive_seed, uniform
from dropel_tasks.policies.classes import Effort, PolicyClass
from dropel_tasks.policies.evidence import Evidence
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.objectives import OBJECTIVES, logged_distribution, solve_off_floor
from dropel_tasks.policies.policy import Model
from dropel_tasks.policies.training import Sample

# A start's first dual point is that of the logged rewards at a multiple of the radius.
_STARTS = ((1.0, 1.0), (0.5, 5.0), (2.0, 0.2))  # (multiple, caution)
_HELD_BACK = 0.2
_LEAST_HELD_UNITS = 20
_MOST_ROUNDS = 3
_SAME_ACTIONS = 0.97  # the share of the weight whose action a last round leaves alone
_SAME_UTILITY = 0.999


@dataclass(frozen=True)
class Learner:
    name: str  # one of OBJECTIVES
    policy_class: PolicyClass
    ball: Divergence
    radius: float
    seed: int


@dataclass(frozen=True)
class Fit:
    model: Model
    caution: float
    value: float  # by the learner's own objective, and only for ranking its starts
    radius: float  # below the learner's own where that is at the floor
    shares: Floats  # (actions,)
    rows: int


@dataclass(frozen=True)
class _Valued:
    """A policy on some rows, by the learner's own estimator."""

    model: Model
    probabilities: Floats
    masses: Floats  # of its rewards
    solution: Solution
    value: float

    def as_fit(self, sample: Sample, caution: float) -> Fit:
        mass = sample.rows.mass
        shares = mass @ self.probabilities / mass.sum()
        return Fit(self.model, caution, self.value, self.solution.radius, shares, len(mass))


def try_start(sample: Sample, learner: Learner, number: int) -> Fit:
    """One policy step from a fresh start, judged on some rows that it did not see."""
    multiple, caution = _STARTS[number % len(_STARTS)]
    masses = logged_distribution(sample)
    radius = min(multiple * learner.radius, (learner.radius + learner.ball.max_radius) / 2)
    solution = solve_off_floor(learner.ball, sample.knots, masses, radius)
    held = uniform(sample.rows.unit, learner.seed, "starts") < _HELD_BACK
    utility = learner.ball.influence(sample.knots, solution)
    scores = OBJECTIVES[learner.name].scores(sample, utility, masses)
    evidence = Evidence.of(sample.rows, scores - scores.mean(axis=1, keepdims=True))
    fitting = judging = sample
    if min(evidence.units(held), evidence.units(~held)) > _LEAST_HELD_UNITS - 0.5:
        fitting, judging = sample.take(~held), sample.take(held)
    model = _policy_step(fitting, learner, masses, solution, None, caution, f"start/{number}")
    return _dual_step(judging, learner, model).as_fit(judging, caution)


def alternate(sample: Sample, learner: Learner, starts: Sequence[Fit]) -> Fit:
    """From the best start, improve the dual point and the policy in turn, on all the rows."""
    start = max(starts, key=lambda fit: fit.value)
    best = _dual_step(sample, learner, start.model)
    for turn in range(_MOST_ROUNDS):
        given = (best.masses, best.solution, best.model, start.caution, f"turn/{turn}")
        latest = _dual_step(sample, learner, _policy_step(sample, learner, *given))
        # Weight decay can wear a network down until it drops whole actions.
        if isinstance(latest.model, Network) and latest.value < best.value:
            break
        before, best = best, latest
        if _is_settled(sample, learner, before, latest):
            break
    return best.as_fit(sample, start.caution)


def _dual_step(sample: Sample, learner: Learner, model: Model) -> _Valued:
    rows, knots = sample.rows, sample.knots
    probabilities = learner.policy_class.decider(model).probabilities(rows.features, rows.available)
    masses = OBJECTIVES[learner.name].distribution(sample, probabilities)
    # Every policy must be valued at one radius, and at the floor the mean breaks the tie.
    value = learner.ball.solve(knots, masses, learner.radius).value
    value += 1e-3 * float(masses @ knots - value)
    solution = solve_off_floor(learner.ball, knots, masses, learner.radius)
    return _Valued(model, probabilities, masses, solution, value)


def _policy_step(
    sample: Sample, learner: Learner, masses: Floats, solution: Solution, start: Model | None,
    caution: float, step: str,
) -> Model:  # fmt: skip
    objective = OBJECTIVES[learner.name]
    utility = learner.ball.influence(sample.knots, solution)
    rng = np.random.default_rng(derive_seed(learner.seed, f"{learner.name}/{step}"))
    effort = Effort(caution, objective.weighted, rng)
    members = learner.policy_class
    if learner.name == "constant":
        members = replace(members, kind="constant")
    return members.fit(sample.rows, objective.scores(sample, utility, masses), start, effort)


def _is_settled(sample: Sample, learner: Learner, before: _Valued, after: _Valued) -> bool:
    actions = [one.probabilities.argmax(axis=1) for one in (before, after)]
    if np.average(actions[0] == actions[1], weights=sample.rows.mass) >= _SAME_ACTIONS:
        return True
    # A network gains from more steps, but a search would only find the same tree again.
    old, new = (_direction(sample, learner, one.solution) for one in (before, after))
    return bool(old @ new >= _SAME_UTILITY) and not isinstance(after.model, Network)


def _direction(sample: Sample, learner: Learner, solution: Solution) -> Floats:
    """The utility without its level and scale, which change no policy."""
    utility = learner.ball.influence(sample.knots, solution)
    utility = (utility - utility.mean()) / (np.ptp(utility) or 1.0)
    return utility / (np.linalg.norm(utility) or 1.0)
