"""The means of one curve's scores, with their influence and the evidence behind them."""

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.split import Split
from dropel_tasks.estimands.estimate import kish_units, length
from dropel_tasks.estimands.shifted.predicted import Predicted, Weights

EVIDENCE = 6  # the columns of `evidence_terms`


def evidence_terms(pred: Predicted, d: Weights, weight: Floats) -> Floats:
    """(rows, 6): the weight m; m Σₐ|d|; m w where w is positive and negative; and their squares."""
    gap = weight * d.importance(pred)
    sides = np.maximum([gap, -gap], 0.0)
    size = weight * np.einsum("ia->i", np.abs(d.whole(pred)))
    return np.ascontiguousarray(np.vstack([weight, size, sides, sides**2]).T)


@dataclass(frozen=True)
class Means:
    """In standardised rewards."""

    values: Floats  # (radii,)
    influence: Floats  # (groups, radii)
    weights: Floats  # (groups,)
    population: float  # the total weight of the rows that it is about
    size: float = 1.0  # the mean of Σₐ|d|
    units: tuple[float, float] = (np.inf, np.inf)  # effective ones, where d > 0 and where d < 0
    model_variance: float = 0.0  # among contexts, that m̂ misses
    reach: float = np.inf  # as from `Set.reach`
    unseen_falls: Floats | float = 0.0  # (radii,): through outcomes rarer than any in the log
    mean_weight: tuple[float, float] = (1.0, 0.0)  # of a policy's importance, and its error

    @staticmethod
    def plain(weights: Floats, scores: Floats) -> "Means":
        """From totals by group: (groups,) and (groups, radii)."""
        total = weights.sum() or 1.0
        values = scores.sum(axis=0) / total
        return Means(
            values, (scores - np.outer(weights, values)) / total, weights, float(weights.sum())
        )

    @staticmethod
    def of(totals: Floats, split: Split) -> "Means":
        means, units = Means.plain(totals[:, 0], totals[:, EVIDENCE:]), []
        for side, squares in zip(totals[:, 2:4].T, totals[:, 4:6].sum(axis=0), strict=True):
            rows = side.sum() ** 2 / squares / split.repeats if squares else 0.0
            units.append(kish_units(side, rows) if rows and split.clustered else rows)
        size = totals[:, 1].sum() / (means.weights.sum() or 1.0)
        matched = Means.plain(totals[:, 1], totals[:, 2:3])
        mean_weight = (float(matched.values[0]), length(matched.influence[:, 0]))
        return replace(means, size=size, units=(units[0], units[1]), mean_weight=mean_weight)

    def plus(self, target: "Means") -> "Means":
        """The sum with a target's means, which are independent, and whose population it is of."""
        shares = [side.weights / (side.weights.sum() or 1.0) for side in (self, target)]
        return replace(
            self,
            values=self.values + target.values,
            influence=np.vstack([self.influence, target.influence]),
            weights=np.concatenate(shares) * (self.weights.any() and target.weights.any()),
            population=target.population,
        )
