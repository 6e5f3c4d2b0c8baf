"""CDR²OPL, Algorithm 2 of Kallus, Mao, Wang and Zhou (2022), and the baselines that share its loop.

Lines 2 to 6 fit the propensity π₀ and a model f(r | x, a) of the reward's distribution. A `Sample`
holds their predictions. Lines 7 to 12 follow: `try_start`, then `alternate`. The `Goal` supplies
the dual step and the scores, and the `PolicyClass` the policy step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.hashing import derive_seed, uniform
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.policy import Decider, Model, scores_of
from dropel_tasks.training.classes import PolicyClass, Tuning, mean_score, standardized
from dropel_tasks.training.evidence import Evidence
from dropel_tasks.training.goals import OBJECTIVES, Goal, Objective, Point
from dropel_tasks.training.sample import Sample

_STARTS = ((1.0, 1.0), (0.5, 5.0), (2.0, 0.2))  # multiples of (the radius, the penalty)
_START_ROWS = 30_000
_HELD_BACK = 0.2
_LEAST_HELD_UNITS = 20
_MOST_ROUNDS = 3
_SAME_ACTIONS = 0.97  # the share of the weight whose action a last round leaves alone
_SAME_SCORES = 0.99  # a correlation


@dataclass(frozen=True)
class Learner:
    name: str  # one of OBJECTIVES
    policy_class: PolicyClass
    goal: Goal
    seed: int
    role: str = ""  # tells it from another of the same name in one run

    @property
    def title(self) -> str:
        return f"{self.name} {self.role}".strip()

    @property
    def objective(self) -> Objective:
        # Of many items, the one with the best weighted mean would be the luckiest.
        is_modelled = self.name == "constant" and self.policy_class.items is not None
        return OBJECTIVES["plug-in" if is_modelled else self.name]

    def fit(
        self, sample: Sample, scores: Floats, start: Model | None, penalty: float, step: str
    ) -> Model:
        """Line 10, the policy step."""
        members = self.policy_class
        if self.name == "constant":
            members = replace(members, kind="constant")
        rng = np.random.default_rng(derive_seed(self.seed, f"{self.name}/{step}"))
        return members.fit(
            sample.rows, scores, start, Tuning(penalty, self.objective.weighted, rng)
        )

    def first_point(self, sample: Sample, multiple: float = 1.0) -> Point:
        members = self.policy_class
        return self.goal.first_point(sample, members.menu(sample.rows), members.budget, multiple)

    def scores(self, sample: Sample, point: Point) -> Floats:
        return self.goal.scores(sample, self.objective, point, self.policy_class.menu(sample.rows))


@dataclass(frozen=True)
class Fit:
    decider: Decider
    penalty: float
    point: Point  # its own
    fitted_at: Point  # whose scores it was fitted to
    rows: int


def try_start(whole: Sample, learner: Learner, number: int) -> Fit:
    """Line 7, the first policy: one policy step from scratch, valued on rows it did not see."""
    multiple, penalty = _STARTS[number % len(_STARTS)]
    sample = whole.training.thinned(_START_ROWS)
    point = learner.first_point(sample, multiple)
    held = uniform(sample.rows.unit, learner.seed, "starts") < _HELD_BACK
    scores = learner.scores(sample, point)
    evidence = Evidence.of(sample.rows, scores - scores.mean(axis=1, keepdims=True))
    training = validation = sample
    if min(evidence.units(held), evidence.units(~held)) > _LEAST_HELD_UNITS - 0.5:
        training, validation, scores = sample.take(~held), sample.take(held), scores[~held]
    model = learner.fit(training, scores, None, penalty, f"start/{number}")
    return _dual_step(validation, learner, model, penalty, point)[0]


def follow(whole: Sample, learner: Learner, starts: Sequence[Fit]) -> Fit:
    """From scratch, with the settings of the best of another fold's starts.

    Their policies learned from this fold's rewards, so nothing else of them may be used.
    """
    number = int(np.argmax([fit.point.value for fit in starts]))
    multiple, penalty = _STARTS[number % len(_STARTS)]
    sample = whole.training
    point = learner.first_point(sample, multiple)
    model = learner.fit(sample, learner.scores(sample, point), None, penalty, f"start/{number}")
    return alternate(sample, learner, [_dual_step(sample, learner, model, penalty, point)[0]])


def alternate(whole: Sample, learner: Learner, starts: Sequence[Fit]) -> Fit:
    """Lines 8 to 12: from the best start, update the dual and the policy in turn, on all rows."""
    sample, start = whole.training, max(starts, key=lambda fit: fit.point.value)
    best, actions = _dual_step(sample, learner, start.decider.model, start.penalty, start.fitted_at)
    for turn in range(_MOST_ROUNDS):
        scores, model = learner.scores(sample, best.point), best.decider.model
        # At the same scores a search would find the same tree, and a network needs no third pass
        # unless its start saw few of the rows.
        is_done = turn > 0 or start.rows == len(sample.rows)
        if isinstance(model, Network):
            is_done = turn > (len(sample.rows) > _START_ROWS)
        if is_done and _are_alike(scores, learner.scores(sample, best.fitted_at)):
            break
        model = learner.fit(sample, scores, model, start.penalty, f"turn/{turn}")
        latest, taken = _dual_step(sample, learner, model, start.penalty, best.point)
        # Weight decay can wear a network down, and a tree's price can cost it a branch it needs.
        if latest.point.value < best.point.value:
            break
        best, before, actions = latest, actions, taken
        if np.average(before == actions, weights=sample.rows.row_weight) >= _SAME_ACTIONS:
            break
    return best


def consensus(samples: Sequence[Sample], learner: Learner, fits: Sequence[Fit]) -> Decider:
    """One policy for all the rows, from those of the folds. Each sample holds the same rows.

    It is fitted to the mean of the scores that the folds' policies were fitted to, from the one of
    them that does best on that mean, and replaces that one only if it does better still.
    """
    members, weight = learner.policy_class, np.mean([s.rows.row_weight for s in samples], axis=0)
    sample = replace(samples[0], rows=replace(samples[0].rows, weight=weight))
    rows, menu = sample.rows, members.menu(sample.rows)
    scores = np.zeros(menu.options.shape)
    for own, fit in zip(samples, fits, strict=True):
        scores += standardized(learner.scores(own, fit.fitted_at), menu.options, weight)

    def judged(model: Model) -> tuple[float, Decider]:
        decider, own = members.decider(model, rows), scores_of(model, rows.features, menu)
        return mean_score(own, scores, menu, weight, decider.price), decider

    best = max((judged(fit.decider.model) for fit in fits), key=itemgetter(0))
    penalty = float(np.median([fit.penalty for fit in fits]))
    latest = judged(learner.fit(sample, scores, best[1].model, penalty, "consensus"))
    return max(latest, best, key=itemgetter(0))[1]


def _are_alike(first: Floats, second: Floats) -> bool:
    first, second = ((own - own.mean(axis=1, keepdims=True)).ravel() for own in (first, second))
    return bool(first @ second >= _SAME_SCORES * np.linalg.norm(first) * np.linalg.norm(second))


def _dual_step(
    sample: Sample, learner: Learner, model: Model, penalty: float, fitted_at: Point
) -> tuple[Fit, Floats]:
    """The fit, and each row's likeliest action."""
    rows, members = sample.rows, learner.policy_class
    decider = members.decider(model, rows)
    chances = decider.probabilities(rows.features, members.menu(rows))
    point = learner.goal.point(sample, learner.objective, chances)
    return Fit(decider, penalty, point, fitted_at, len(rows)), chances.argmax(axis=1)
