"""How well a log covers a policy, as far as can be told with no model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.shard import Shard
from dropel_tasks.policies.targets import TargetPolicy


@dataclass(frozen=True)
class Overlap:
    """Sums of the importance weights, each times its sampling weight."""

    matched: int = 0
    weight: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0
    outside: dict[str, float] = field(default_factory=dict)

    def __add__(self, other: Overlap) -> Overlap:
        both = {key: self.outside.get(key, 0) + weight for key, weight in other.outside.items()}
        return Overlap(
            self.matched + other.matched,
            self.weight + other.weight,
            self.total + other.total,
            self.squares + other.squares,
            max(self.largest, other.largest),
            self.outside | both,
        )


def measure_overlap(
    shard: Shard, policies: Mapping[str, TargetPolicy], shares: Floats
) -> dict[str, Overlap]:
    """The actions' `shares` of the log stand in for propensities that were not logged."""
    rows = shard.read()
    propensity = rows.propensity
    if propensity is None and rows.has_slots and rows.available is not None:
        propensity = 1 / rows.available.sum(axis=1)
    elif propensity is None:
        propensity = shares[rows.action]
    overlaps = {}
    for name, policy in policies.items():
        choice = policy.choose(rows)
        with np.errstate(over="ignore", invalid="ignore"):
            ratio = choice.probabilities[np.arange(len(rows)), rows.action] / propensity
            weights = ratio * rows.row_weight
            sums = map(
                float,
                (rows.row_weight.sum(), weights.sum(), weights @ weights, ratio.max(initial=0)),
            )
        # The labels share the weight that is lost in proportion to their rows.
        lost = float(rows.row_weight @ (1 - choice.probabilities.sum(axis=1)))
        count = sum(choice.outside.values())
        outside = {label: lost * part / count for label, part in choice.outside.items() if lost > 0}
        overlaps[name] = Overlap(int(np.count_nonzero(weights)), *sums, outside)  # type: ignore
    return overlaps
