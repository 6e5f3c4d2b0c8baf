"""One policy's value as a function of the radius, solved on demand from the sums."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.robust_value.bias import Bias
from dropel_tasks.estimands.robust_value.diagnostics import Overlap
from dropel_tasks.estimands.robust_value.distributions import (
    Blend,
    Corrected,
    Distribution,
    Modelled,
    Weighted,
)
from dropel_tasks.estimands.robust_value.shrinkage import Shrinkage
from dropel_tasks.estimands.robust_value.solution import Solved, harmless, solve
from dropel_tasks.models.initial import Anchor, anchor_for
from dropel_tasks.sets import Divergence

_MOST_UNEXPLAINED = 0.01  # of the influence function's variance, before localizing again


@dataclass(frozen=True)
class PolicyValue:
    estimator: str
    ball: Divergence
    radii: Sequence[float]  # that models were fitted for, ascending from 0
    weighted: Weighted
    overlap: Overlap
    bias: Bias
    is_logged: bool
    is_textbook: bool  # the user's own predictions of the mean then serve as they stand, at δ = 0
    is_shrunk: bool = False  # its weights then make no estimate by themselves
    _distributions: dict[Any, Distribution] = field(default_factory=dict)
    _solved: dict[float, Solved] = field(default_factory=dict)

    def at(self, radius: float) -> Solved:
        """At any radius up to the largest that was fitted, and roughly beyond."""
        if radius not in self._solved:
            distribution = self._distribution(radius)
            is_guarded = (radius or not self.is_textbook) and not self.is_shrunk
            if isinstance(distribution, Corrected | Blend) and is_guarded:
                distribution = harmless(distribution, self.weighted, self.ball, radius)
            solved = solve(self.estimator, distribution, self.weighted, self.ball, radius)
            solved = replace(solved, bias=self.bias.size)
            # Each radius has its own correction, and on a few rows their noise can outweigh δ.
            if radius and solved.estimator != "ips":
                excess = max(solved.value - self.at(0.0).value, 0.0)
                solved = replace(solved, repair=solved.repair - excess) if excess else solved
            self._solved[radius] = solved
        return self._solved[radius]

    @property
    def shrinkage(self) -> Shrinkage:
        weighted = self.weighted
        ladders = [fold.sums.policies[weighted.policy].ladder for fold in weighted.folds]
        return Shrinkage.tuned(ladders, weighted.total, weighted.clustering * weighted.repeats)

    def is_far_from_anchor(self, radius: float) -> bool:
        """Whether the answer lies far from where its regressions were localized."""
        distribution = self._distribution(radius)
        if not isinstance(distribution, Corrected) or distribution.exact:
            return False
        solved = self.at(radius)
        return solved.fell_back or distribution.unexplained(solved.slope) > _MOST_UNEXPLAINED

    def anchors_from(self, folds: Sequence[int]) -> list[Anchor]:
        """By radius, from the estimates on these folds alone."""
        whole, anchors = self.weighted, []
        rest = replace(whole, folds=[whole.folds[k] for k in folds], normalized=True)
        for radius in self.radii:
            distribution = self._distribution(radius)
            masses: Floats = np.zeros(0)
            if isinstance(distribution, Corrected) and rest.weights.any():
                keys = [distribution.keys[k] for k in folds]
                distribution = replace(distribution, base=rest, keys=keys)
                masses = solve("ldr", distribution, rest, self.ball, radius).masses
            anchors.append(anchor_for(whole.grid, masses, self.ball, radius))
        return anchors

    def _distribution(self, radius: float) -> Distribution:
        at = min(bisect_left(self.radii, radius), len(self.radii) - 1)
        if radius >= self.radii[at]:
            return self._fitted(at)
        first, second = self._fitted(at - 1), self._fitted(at)
        low, middle, high = np.sqrt([self.radii[at - 1], radius, self.radii[at]])
        return first if first is second else Blend(first, second, (middle - low) / (high - low))

    def _fitted(self, at: int) -> Distribution:
        weighted, whole = self.weighted, self.estimator == "cdr"
        if self.is_logged or self.estimator in ("snips", "ips"):
            return weighted
        keys = tuple(int(fold.chosen[weighted.policy, at]) for fold in weighted.folds)
        linear = not self.radii[at] or len(weighted.grid.knots) <= 2
        if (keys, linear) not in self._distributions:
            self._distributions[keys, linear] = (
                Modelled(weighted)
                if self.estimator == "dm"
                else Corrected(weighted, keys, linear or whole, confined=whole and not linear)
            )
        return self._distributions[keys, linear]


@dataclass(frozen=True, kw_only=True)
class ShrunkValue(PolicyValue):
    """The values that shrunk weights give, with the intervals and diagnostics of the whole ones."""

    whole: PolicyValue
    shrunk: PolicyValue

    @staticmethod
    def of(whole: PolicyValue, shrunk: PolicyValue) -> "ShrunkValue":
        own: dict[str, Any] = vars(whole) | {"_solved": {}}
        return ShrunkValue(**own, whole=whole, shrunk=shrunk)

    def at(self, radius: float) -> Solved:
        if radius not in self._solved:
            whole, shrunk = self.whole.at(radius), self.shrunk.at(radius)
            value = shrunk.value
            if shrunk.fell_back:  # to the weights alone, which no longer stand for the policy
                value = whole.value + (self.at(0.0).pull if radius else 0.0)
            value = min(value, self.at(0.0).value) if radius else value
            self._solved[radius] = replace(whole, pull=value - whole.value)
        return self._solved[radius]
