"""Algorithm 2: several starts side by side, and then alternation from the best of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.duals import Divergence, Solution
from dropel_tasks.hashing import derive_seed, uniform
from dropel_tasks.policies.classes import Effort, PolicyClass
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.objectives import OBJECTIVES, logged_distribution, solve_off_floor
from dropel_tasks.policies.policy import Model
from dropel_tasks.policies.training import Sample

# A start's first dual point is that of the logged rewards at a multiple of the radius.
_STARTS = ((1.0, 1.0), (0.5, 5.0), (2.0, 0.2))  # (multiple, caution)
_HELD_BACK = 0.2
_LEAST_HELD_ROWS = 20
_MOST_ROUNDS = 3
_SAME_ACTIONS = 0.97  # the share of rows whose action a last round leaves alone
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


def try_start(sample: Sample, learner: Learner, number: int) -> Fit:
    """One policy step from a fresh start, judged on some rows that it did not see."""
    multiple, caution = _STARTS[number % len(_STARTS)]
    held = uniform(sample.rows.unit, learner.seed, "starts") < _HELD_BACK
    fitting = judging = sample
    if min(held.sum(), (~held).sum()) >= _LEAST_HELD_ROWS:
        fitting, judging = sample.take(~held), sample.take(held)
    masses = logged_distribution(sample)
    radius = min(multiple * learner.radius, (learner.radius + learner.ball.max_radius) / 2)
    solution = solve_off_floor(learner.ball, sample.knots, masses, radius)
    model = _policy_step(fitting, learner, masses, solution, None, caution, f"start/{number}")
    probabilities, masses, solution = _dual_step(judging, learner, model)
    # Every start must be valued at one radius, and at the floor the mean breaks the tie.
    value = learner.ball.solve(sample.knots, masses, learner.radius).value
    value += 1e-3 * float(masses @ sample.knots - value)
    return Fit(
        model, caution, value, solution.radius, _shares(judging, probabilities), len(fitting.rows)
    )


def alternate(sample: Sample, learner: Learner, starts: Sequence[Fit]) -> Fit:
    """From the best start, improve the dual point and the policy in turn, on all the rows."""
    best = max(starts, key=lambda fit: fit.value)
    model = best.model
    probabilities, masses, solution = _dual_step(sample, learner, model)
    for turn in range(_MOST_ROUNDS):
        model = _policy_step(sample, learner, masses, solution, model, best.caution, f"turn/{turn}")
        actions, utility = probabilities.argmax(axis=1), _direction(sample, learner, solution)
        probabilities, masses, solution = _dual_step(sample, learner, model)
        if np.mean(actions == probabilities.argmax(axis=1)) >= _SAME_ACTIONS:
            break
        # A network gains from more steps, but a search would only find the same tree again.
        agreement = utility @ _direction(sample, learner, solution)
        if agreement >= _SAME_UTILITY and not isinstance(model, Network):
            break
    shares = _shares(sample, probabilities)
    return replace(best, model=model, radius=solution.radius, shares=shares, rows=len(sample.rows))


def _dual_step(sample: Sample, learner: Learner, model: Model) -> tuple[Floats, Floats, Solution]:
    """A policy's probabilities, the masses of its rewards, and their worst case."""
    rows = sample.rows
    probabilities = learner.policy_class.decider(model).probabilities(rows.features, rows.available)
    masses = OBJECTIVES[learner.name].distribution(sample, probabilities)
    return (
        probabilities,
        masses,
        solve_off_floor(learner.ball, sample.knots, masses, learner.radius),
    )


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


def _direction(sample: Sample, learner: Learner, solution: Solution) -> Floats:
    """The utility without its level and scale, which change no policy."""
    utility = learner.ball.influence(sample.knots, solution)
    utility = (utility - utility.mean()) / (np.ptp(utility) or 1.0)
    return utility / (np.linalg.norm(utility) or 1.0)


def _shares(sample: Sample, probabilities: Floats) -> Floats:
    return sample.rows.mass @ probabilities / sample.rows.mass.sum()
