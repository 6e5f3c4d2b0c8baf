"""The sums from which every policy's value at every radius is solved."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.grid import Position, RewardGrid
from dropel_tasks.estimands.batch import Batch
from dropel_tasks.estimands.estimand import Sums
from dropel_tasks.estimands.robust_value.disagreement import DisagreementSums
from dropel_tasks.estimands.robust_value.residuals import ResidualSums
from dropel_tasks.estimands.robust_value.shrinkage import LADDER

LARGEST_KEPT = 5


@dataclass
class CorrectionSums(Sums):
    """By group, (groups, J). With f the model of functions g, and w the importance weight:"""

    direct: Floats  # of f, averaged over the policy's actions
    residual: Floats  # of w (g(reward) - f(logged action))


@dataclass
class PolicySums(Sums):
    """One policy on one fold. Every sum includes the sampling weights."""

    not_summed = ("largest", "least_propensity")

    masses: Floats  # (knots,): w, by reward
    squares: Floats  # (knots,): w squared, by reward
    splines: Floats  # (groups, coarse knots): w, by group and reward
    corrections: dict[int, CorrectionSums]
    location: Floats  # (groups,): the doubly robust scores of the reward's location
    matched: int = 0  # rows whose action the policy could have taken
    clipped: int = 0
    squared_ratios: float = 0.0  # Σ (π / e)², without the sampling weights
    least_propensity: float = 1.0  # among the matched rows
    scarce: float = 0.0  # the policy's probability on actions that are rarely logged there
    largest: Floats = field(default_factory=lambda: np.zeros(0))  # importance weights
    action_masses: Floats | float = 0.0
    ladder: Floats = field(default_factory=lambda: np.zeros((2, len(LADDER))))  # to tune λ by
    outside: Counter[str] = field(default_factory=Counter)  # weight on labels that the log lacks

    def note_weights(self, weights: Floats) -> None:
        if len(self.largest) == LARGEST_KEPT:
            weights = weights[weights > self.largest[-1]]
        if len(weights) > LARGEST_KEPT:
            weights = np.partition(weights, -LARGEST_KEPT)[-LARGEST_KEPT:]
        self.largest = np.sort(np.r_[self.largest, weights])[::-1][:LARGEST_KEPT]

    def add(self, other: Self) -> None:
        super().add(other)
        self.least_propensity = min(self.least_propensity, other.least_propensity)
        self.note_weights(other.largest)


@dataclass(frozen=True, order=True)
class LoggedRow:
    reward: float
    index: int
    action: int


@dataclass
class FoldSums(Sums):
    """Losses are out of fold: the propensity's log loss, and squared errors of the others."""

    not_summed = ("extremes",)

    group_weights: Floats  # (groups,)
    masses: Floats  # (knots,): of the logged rewards
    counts: Floats  # (knots,): the same, with every positive weight taken as 1
    action_masses: Floats
    policies: list[PolicySums]
    correction_losses: Floats
    rows: int = 0
    propensity_loss: float = 0.0
    mean_loss: float = 0.0
    squared_weight: float = 0.0
    extremes: tuple[LoggedRow, ...] = ()  # the rows with the least reward and the most

    @staticmethod
    def empty(
        groups: int, grid: RewardGrid, actions: int, used: list[list[int]], widths: list[int]
    ) -> "FoldSums":
        """Each policy has `used` some of the corrections, which model `widths` functions."""
        knots = len(grid.knots)
        policies = [
            PolicySums(
                np.zeros(knots),
                np.zeros(knots),
                np.zeros((groups, len(grid.coarse))),
                {key: CorrectionSums(*np.zeros((2, groups, widths[key]))) for key in keys},
                np.zeros(groups),
            )
            for keys in used
        ]
        zeros = np.zeros(groups), np.zeros(knots), np.zeros(knots), np.zeros(actions)
        return FoldSums(*zeros, policies, np.zeros(len(widths)))

    def note(self, batch: Batch, reward: Position) -> None:
        """Adds what depends on no policy and no model."""
        weight, last = batch.rows.row_weight, len(self.action_masses) - 1  # long lists overrun it
        self.rows += len(weight)
        self.squared_weight += float(weight @ weight)
        self.group_weights[batch.span] += batch.total(weight)
        self.masses += reward.spread(weight, len(self.masses))[0]
        self.action_masses += np.bincount(np.minimum(batch.rows.action, last), weight, last + 1)
        self.counts += reward.spread(1.0 * (weight > 0), len(self.counts))[0]
        if len(kept := np.flatnonzero(weight)):
            rows, rewards = batch.rows, batch.rows.reward[kept]
            self._note_extremes(
                LoggedRow(float(rows.reward[at]), int(rows.index[at]), int(rows.action[at]))
                for at in kept[[rewards.argmin(), rewards.argmax()]]
            )

    def add(self, other: Self) -> None:
        super().add(other)
        self._note_extremes(other.extremes)

    def _note_extremes(self, rows: Iterable[LoggedRow]) -> None:
        if candidates := [*self.extremes, *rows]:
            self.extremes = (min(candidates), max(candidates))


@dataclass
class ValueSums(Sums):
    folds: list[FoldSums]
    pairs: dict[tuple[str, str], DisagreementSums]  # by policy and baseline
    residuals: ResidualSums | None  # of all the folds, where propensities are estimated


@dataclass(frozen=True)
class ScoredFold:
    """One fold's sums. Policy p at radius r was corrected in `functions[chosen[p, r]]`."""

    groups: Ints
    sums: FoldSums
    functions: list[Floats]
    chosen: Ints
