"""The sums that a shard returns. Their size doesn't depend on the number of rows."""

from dataclasses import dataclass, field

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.scores.residuals import ResidualSums

LARGEST_KEPT = 5


@dataclass
class CorrectionSums:
    """By group, (groups, J). With f the model of functions g, and w the importance weight:"""

    direct: Floats  # of f, averaged over the policy's actions
    residual: Floats  # of w (g(reward) - f(logged action))


@dataclass
class PolicySums:
    """One policy on one fold. Every sum includes the sampling weights."""

    masses: Floats  # (knots,): w, by reward
    squares: Floats  # (knots,): w squared, by reward
    hats: Floats  # (groups, coarse knots): w, by group and reward
    corrections: dict[int, CorrectionSums]
    location: Floats  # (groups,): the doubly robust scores of the reward's location
    matched: int = 0  # rows whose action the policy could have taken
    clipped: int = 0
    squared_ratios: float = 0.0  # Σ (π / e)², without the sampling weights
    least_propensity: float = 1.0  # among the matched rows
    scarce: float = 0.0  # the policy's probability on actions that are rarely logged there
    largest: Floats = field(default_factory=lambda: np.zeros(0))  # importance weights
    action_masses: Floats | float = 0.0
    outside: dict[str, float] = field(default_factory=dict)

    def note_weights(self, weights: Floats) -> None:
        if len(self.largest) == LARGEST_KEPT:
            weights = weights[weights > self.largest[-1]]
        if len(weights) > LARGEST_KEPT:
            weights = np.partition(weights, -LARGEST_KEPT)[-LARGEST_KEPT:]
        self.largest = np.sort(np.r_[self.largest, weights])[::-1][:LARGEST_KEPT]

    def note_outside(self, outside: dict[str, float]) -> None:
        for label, mass in outside.items():
            self.outside[label] = self.outside.get(label, 0.0) + mass

    def add(self, other: "PolicySums") -> None:
        for name in vars(self).keys() - {"corrections", "largest", "outside", "least_propensity"}:
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for key, theirs in other.corrections.items():
            ours = self.corrections[key]
            self.corrections[key] = CorrectionSums(
                ours.direct + theirs.direct, ours.residual + theirs.residual
            )
        self.least_propensity = min(self.least_propensity, other.least_propensity)
        self.note_weights(other.largest)
        self.note_outside(other.outside)


@dataclass
class FoldSums:
    """Losses are out of fold: the propensity's log loss, and squared errors of the others."""

    mass: Floats  # (groups,)
    masses: Floats  # (knots,): of the logged rewards
    action_masses: Floats
    policies: list[PolicySums]
    correction_losses: Floats
    rows: int = 0
    propensity_loss: float = 0.0
    mean_loss: float = 0.0
    squared_mass: float = 0.0
    residuals: ResidualSums | None = None  # only where both models are estimated

    def add(self, other: "FoldSums") -> None:
        for name in vars(self).keys() - {"policies"}:
            if getattr(other, name) is not None:
                setattr(self, name, getattr(self, name) + getattr(other, name))
        for ours, theirs in zip(self.policies, other.policies, strict=True):
            ours.add(theirs)
