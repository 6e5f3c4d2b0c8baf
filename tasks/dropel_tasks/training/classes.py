"""The policy step of learning: one class of policies, fitted to a matrix of scores."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.rows import Rows
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.policy import Decider, Model, usable_actions
from dropel_tasks.policies.targets import Choice, TargetPolicy
from dropel_tasks.policies.tree import Tree
from dropel_tasks.training.ascent import Problem, Schedule, ascend
from dropel_tasks.training.evidence import Evidence
from dropel_tasks.training.inputs import choose_inputs
from dropel_tasks.training.tree_search import best_leaf, best_tree, ranked_where_offered

HIDDEN_UNITS = 32
# Scores are scaled so that a row's best is, on average, 1 above its mean.
_HOT, _COLD = 0.6, 0.05  # temperatures
_MODELLED_DECAY, _NOISY_DECAY = 1.5, 15.0  # over the effective units
_LEAST_DECAY_UNITS = 2000  # any stronger decay makes a network drop whole actions
_MODELLED_BRANCH = 0.005  # what a branch must gain, for each row
_NOISY_BRANCH = 0.35  # the same, in standard errors of the total score
_LEAST_UNITS_IN_A_LEAF = 5


@dataclass(frozen=True)
class Tuning:
    """The settings of one policy step."""

    penalty: float  # multiplies a network's weight decay, or the price of a tree's branch
    is_noisy: bool  # whether the scores hold weighted rewards, or only a model's predictions
    rng: np.random.Generator


@dataclass(frozen=True)
class PolicyClass:
    kind: str  # mlp, linear, tree or constant
    is_text: tuple[bool, ...]
    allowed: Mask  # (actions,)
    min_probability: float
    depth: int

    def decider(self, model: Model) -> Decider:
        return Decider(model, self.allowed, self.min_probability)

    def fit(self, rows: Rows, scores: Floats, start: Model | None, tuning: Tuning) -> Model:
        """The member with the best mean score. A network goes on from `start`."""
        usable = np.broadcast_to(usable_actions(self.allowed, rows.available), scores.shape)
        row_weight = rows.row_weight / rows.row_weight.mean()
        # Only differences within a row matter. An action that a row lacks counts as its average,
        # since a tree would take another there.
        scores = (scores - scores.mean(axis=1, where=usable, keepdims=True)) * usable
        scores /= float(row_weight @ scores.max(axis=1)) / len(rows) or 1.0
        evidence = Evidence.of(rows, scores[:, self.allowed])
        if self.kind in ("mlp", "linear") and self.is_text:
            return self._network(rows, scores, evidence, usable, start, tuning)
        scores *= row_weight[:, None]
        tree = self._tree(rows, scores, evidence, tuning)
        if rows.available is None:
            return tree
        return ranked_where_offered(tree, rows.features, scores, usable * row_weight[:, None])

    def _tree(self, rows: Rows, scores: Floats, evidence: Evidence, tuning: Tuning) -> Tree:
        noise = float(
            np.sqrt(evidence.design_effect @ np.mean(scores[:, self.allowed] ** 2, axis=1))
        )
        scores = np.where(
            self.allowed, scores, scores.min(axis=1, keepdims=True) - evidence.row_weight[:, None]
        )
        if self.kind != "tree":
            return best_leaf(scores)
        price = _NOISY_BRANCH * noise if tuning.is_noisy else _MODELLED_BRANCH * len(rows)
        price *= tuning.penalty**0.75
        least = max(_LEAST_UNITS_IN_A_LEAF, round(evidence.units()) // 200)
        return best_tree(rows.features, self.is_text, scores, self.depth, least, price, evidence)

    def _network(
        self, rows: Rows, scores: Floats, evidence: Evidence, usable: Mask, start: Model | None,
        tuning: Tuning,
    ) -> Network:  # fmt: skip
        units = evidence.units()
        steps = int(np.clip(8 * units**0.5, 200, 3000))
        decay = tuning.penalty * (_NOISY_DECAY if tuning.is_noisy else _MODELLED_DECAY)
        decay /= max(units, _LEAST_DECAY_UNITS)
        schedule = Schedule(steps, (_COLD, _COLD), decay, rate=0.01)
        if not isinstance(start, Network):
            design = choose_inputs(rows.features, self.is_text, evidence)
            hidden = HIDDEN_UNITS * (self.kind == "mlp")
            start = Network.start(design, hidden, len(self.allowed), tuning.rng)
            schedule = Schedule(steps, (_HOT, _COLD), decay)
        inputs = start.inputs(rows.features, np.float32)
        problem = Problem(inputs, scores, evidence.row_weight, None if usable.all() else usable)
        return ascend(start, problem, schedule, tuning.rng)


@dataclass(frozen=True)
class LearnedPolicy(TargetPolicy):
    """A learned policy on the log that it came from, whose rows are encoded already."""

    decider: Decider
    columns: Ints  # of its features, among the log's

    def choose(self, rows: Rows) -> Choice:
        return Choice(self.decider.probabilities(rows.features[:, self.columns], rows.available))
