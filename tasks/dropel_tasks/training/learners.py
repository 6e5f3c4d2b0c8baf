"""CDR²OPL, Algorithm 2 of Kallus, Mao, Wang and Zhou (2022), and the baselines that share its loop.

Lines 2 to 6 cross-fit the propensity π₀ and a model f(r | x, a) of the reward's distribution. A
`Sample` holds their predictions. Lines 7 to 12 follow: `try_start`, then `alternate`.

The paper's estimate W(π, α) of E exp(-R/α) is the mean of exp(-r/α) under one estimate P of the
distribution of π's rewards. So this keeps P, which serves every α and every divergence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.grid import locate
from dropel_tasks.hashing import derive_seed, uniform
from dropel_tasks.models.weights import at_logged
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.policy import Model
from dropel_tasks.sets import Divergence, Solution
from dropel_tasks.sets.signed import without_negatives
from dropel_tasks.training.classes import PolicyClass, Tuning
from dropel_tasks.training.evidence import Evidence
from dropel_tasks.training.sample import Sample

# A start's first dual point is that of the logged rewards at a multiple of the radius.
_STARTS = ((1.0, 1.0), (0.5, 5.0), (2.0, 0.2))  # multiples of (the radius, the penalty)
_HELD_BACK = 0.2
_LEAST_HELD_UNITS = 20
_MOST_ROUNDS = 3
_SAME_ACTIONS = 0.97  # the share of the weight whose action a last round leaves alone
_SAME_INFLUENCE = 0.999  # a correlation
_SHORT_OF_FLOOR = 0.8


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
    penalty: float
    value: float  # by the learner's own objective, and only for ranking its starts
    radius: float  # below the learner's own where that is at the floor
    shares: Floats  # (actions,)
    rows: int


@dataclass(frozen=True)
class _Iterate:
    model: Model
    probabilities: Floats  # (rows, actions): π
    masses: Floats  # (knots,): P
    solution: Solution  # of the dual at P
    influence: Floats  # (knots,): u
    value: float

    def as_fit(self, sample: Sample, penalty: float) -> Fit:
        row_weight = sample.rows.row_weight
        shares = row_weight @ self.probabilities / row_weight.sum()
        return Fit(self.model, penalty, self.value, self.solution.radius, shares, len(row_weight))


def try_start(sample: Sample, learner: Learner, number: int) -> Fit:
    """Line 7, the first policy: one policy step from scratch, valued on rows it did not see."""
    multiple, penalty = _STARTS[number % len(_STARTS)]
    masses, ball = _logged_distribution(sample), learner.ball
    radius = min(multiple * learner.radius, (learner.radius + ball.max_radius) / 2)
    influence = ball.influence(sample.knots, solve_off_floor(ball, sample.knots, masses, radius))
    held = uniform(sample.rows.unit, learner.seed, "starts") < _HELD_BACK
    scores = OBJECTIVES[learner.name].scores(sample, influence, masses)
    evidence = Evidence.of(sample.rows, scores - scores.mean(axis=1, keepdims=True))
    training = validation = sample
    if min(evidence.units(held), evidence.units(~held)) > _LEAST_HELD_UNITS - 0.5:
        training, validation = sample.take(~held), sample.take(held)
    model = _policy_step(training, learner, masses, influence, None, penalty, f"start/{number}")
    return _dual_step(validation, learner, model).as_fit(validation, penalty)


def alternate(sample: Sample, learner: Learner, starts: Sequence[Fit]) -> Fit:
    """Lines 8 to 12: from the best start, update the dual and the policy in turn, on all rows."""
    start = max(starts, key=lambda fit: fit.value)
    best = _dual_step(sample, learner, start.model)
    for turn in range(_MOST_ROUNDS):
        given = (best.masses, best.influence, best.model, start.penalty, f"turn/{turn}")
        latest = _dual_step(sample, learner, _policy_step(sample, learner, *given))
        # Weight decay can wear a network down until it drops whole actions.
        if isinstance(latest.model, Network) and latest.value < best.value:
            break
        before, best = best, latest
        if _has_converged(sample, before, latest):
            break
    return best.as_fit(sample, start.penalty)


def _dual_step(sample: Sample, learner: Learner, model: Model) -> _Iterate:
    """Line 9: maximise the dual at P. For KL that is -α log Σᵣ P(r) exp(-r/α) - αδ, over α."""
    rows, knots, ball = sample.rows, sample.knots, learner.ball
    probabilities = learner.policy_class.decider(model).probabilities(rows.features, rows.available)
    masses = OBJECTIVES[learner.name].distribution(sample, probabilities)
    # Every policy must be valued at one radius, and at the floor the mean breaks the tie.
    value = ball.solve(knots, masses, learner.radius).value
    value += 1e-3 * float(masses @ knots - value)
    solution = solve_off_floor(ball, knots, masses, learner.radius)
    return _Iterate(model, probabilities, masses, solution, ball.influence(knots, solution), value)


def _policy_step(
    sample: Sample, learner: Learner, masses: Floats, influence: Floats, start: Model | None,
    penalty: float, step: str,
) -> Model:  # fmt: skip
    """Line 10: raise Σᵣ P(r) u(r) = Σᵢ wᵢ Σₐ π(a | xᵢ) Γᵢₐ, where u is the dual's slope in P.

    For KL, u(r) is a negative multiple of exp(-r/α), so this lowers the paper's W(π, α).
    """
    objective, members = OBJECTIVES[learner.name], learner.policy_class
    if learner.name == "constant":
        members = replace(members, kind="constant")
    rng = np.random.default_rng(derive_seed(learner.seed, f"{learner.name}/{step}"))
    scores = objective.scores(sample, influence, masses)
    return members.fit(sample.rows, scores, start, Tuning(penalty, objective.weighted, rng))


def _has_converged(sample: Sample, before: _Iterate, after: _Iterate) -> bool:
    actions = [one.probabilities.argmax(axis=1) for one in (before, after)]
    if np.average(actions[0] == actions[1], weights=sample.rows.row_weight) >= _SAME_ACTIONS:
        return True
    # A network gains from more steps, but a search would only find the same tree again.
    old, new = ((u - u.mean()) / (np.ptp(u) or 1.0) for u in (before.influence, after.influence))
    correlation = old @ new / (np.linalg.norm(old) * np.linalg.norm(new) or 1.0)
    return bool(correlation >= _SAME_INFLUENCE) and not isinstance(after.model, Network)


@dataclass(frozen=True)
class Objective:
    """Which terms of the doubly robust estimate a learner keeps. Row i has the weight wᵢ."""

    modelled: bool  # those in f
    weighted: bool  # those in 1 / π₀
    centred: bool = False  # self-normalised, which to first order subtracts the policy's own mean

    def distribution(self, sample: Sample, probabilities: Floats) -> Floats:
        """From π (rows, actions) to P (knots,), after the paper's definition of W in section 4.2:

        P(r) ∝ Σᵢ wᵢ [Σₐ π(a | xᵢ) f(r | xᵢ, a) + (1{rᵢ = r} - f(r | xᵢ, aᵢ)) π(aᵢ | xᵢ) / π₀ᵢ]
        """
        rows, knots = sample.rows, len(sample.knots)
        masses = np.zeros(knots)
        chosen = probabilities * rows.row_weight[:, None]
        if self.weighted:
            weight = at_logged(chosen, rows) / sample.propensity
            masses += locate(sample.knots, rows.reward).spread(weight, knots)[0]
            chosen[np.arange(len(rows)), rows.action] -= weight
        if self.modelled:
            masses += chosen.ravel().astype(np.float32) @ sample.modelled.reshape(-1, knots)
        if not masses.sum() > 0:  # the policy never agrees with the log
            return _logged_distribution(sample)
        return without_negatives(sample.knots, masses / masses.sum())

    def scores(self, sample: Sample, influence: Floats, masses: Floats) -> Floats:
        """From u and P (knots,) to Γ (rows, actions): the terms of Σᵣ P(r) u(r) in each π(a | xᵢ).

        Γᵢₐ = m(xᵢ, a) + 1{a = aᵢ} (u(rᵢ) - m(xᵢ, aᵢ)) / π₀ᵢ,  with m(x, a) = Σᵣ f(r | x, a) u(r)
        """
        rows = sample.rows
        if self.modelled or self.centred:
            influence = influence - masses @ influence
        # In unit scale, since float32 would lose rewards in very large or very small units.
        influence = influence / (np.abs(influence).max() or 1.0)
        scores = np.zeros(sample.modelled.shape[:2])
        if self.modelled:
            flat = sample.modelled.reshape(-1, len(influence)) @ influence.astype(np.float32)
            scores += flat.reshape(scores.shape)
        if self.weighted:
            residual = np.interp(rows.reward, sample.knots, influence) - at_logged(scores, rows)
            scores[np.arange(len(rows)), rows.action] += residual / sample.propensity
        return scores


OBJECTIVES = {
    "plug-in": Objective(modelled=True, weighted=False),
    "cdr": Objective(modelled=True, weighted=True),
    "snips": Objective(modelled=False, weighted=True, centred=True),
    "ips": Objective(modelled=False, weighted=True),
    "constant": Objective(modelled=True, weighted=True),
}


def _logged_distribution(sample: Sample) -> Floats:
    row_weight = sample.rows.row_weight
    return locate(sample.knots, sample.rows.reward).spread(
        row_weight / row_weight.sum(), len(sample.knots)
    )[0]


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
