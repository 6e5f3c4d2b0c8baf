"""The usual kind of estimand: a smooth function of the means of a few doubly robust scores.

With Γ a row's scores, θ = h(E Γ), and a row's influence is ∇h · (Γ - E Γ).
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.split import Split
from dropel_tasks.estimands.batch import Batch
from dropel_tasks.estimands.estimand import Estimand, Sums
from dropel_tasks.estimands.estimate import Estimate, kish_units


@dataclass
class MomentSums(Sums):
    """With m a row's sampling weight, and w the importance weight on its reward."""

    by_fold: list[Floats]  # (members, 2 + J): of m, m|w| and mΓ
    squared_weight: float = 0.0  # of (mw)²


class Moments(Estimand[MomentSums, Estimate]):
    moments: int  # J

    @abstractmethod
    def scores(self, batch: Batch, *models: Any) -> tuple[Floats, Floats]:
        """Γ (rows, J), and w (rows,). Neither includes the sampling weights."""

    @abstractmethod
    def function(self, means: Floats) -> tuple[float, Floats]:
        """h, and its gradient (J,)."""

    def width(self, *models: Any) -> int:
        return self.moments

    def empty(self, split: Split, *models: Sequence[Any]) -> MomentSums:
        sizes = [len(split.members(fold)) for fold in range(len(split))]
        return MomentSums([np.zeros((size, 2 + self.moments)) for size in sizes])

    def score(self, batch: Batch, sums: MomentSums, *models: Any) -> None:
        (scores, importance), weight = self.scores(batch, *models), batch.rows.row_weight
        terms = np.column_stack([np.ones(len(weight)), np.abs(importance), scores])
        sums.by_fold[batch.fold][batch.span] += batch.totals([weight], terms)[0]
        sums.squared_weight += float(weight**2 @ importance**2)

    def solve(self, sums: MomentSums, split: Split, *fetched: Sequence[Any]) -> Estimate:
        totals = split.by_group(sums.by_fold)
        weight, importance, scores = totals[:, 0], totals[:, 1], totals[:, 2:]
        means = scores.sum(axis=0) / weight.sum()
        value, gradient = self.function(means)
        errors = (scores - np.outer(weight, means)) @ gradient / weight.sum()
        units = importance.sum() ** 2 / (sums.squared_weight * split.repeats or 1.0)
        if split.clustered and units:
            units = kish_units(importance, units)
        return Estimate.of_mean(value, errors, weight, units)
