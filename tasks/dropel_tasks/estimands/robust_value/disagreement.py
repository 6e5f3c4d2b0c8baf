"""The rows on which a policy and its baseline disagree. Only they tell the two apart.

With d = (π(A|S) - π₀(A|S)) / e(A|S), rows with d > 0 show what the policy's own actions give, and
rows with d < 0 show the baseline's. Either side may be thin while each policy alone is not.
"""

from dataclasses import dataclass, field

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimand import Sums


@dataclass
class DisagreementSums(Sums):
    """Every sum includes the sampling weights."""

    apart: float = 0.0  # of Σₐ |π - π₀| / 2
    sides: Floats = field(default_factory=lambda: np.zeros((2, 2)))  # of |d| and d², by sign

    def note(self, weights: list[Floats], chosen: list[Floats | None]) -> None:
        """Of the two policies: w (rows,), and π (rows, actions) or None for the logging policy."""
        gap = weights[0] - weights[1]
        sides = np.maximum([gap, -gap], 0.0)
        self.sides += np.column_stack([sides.sum(axis=1), np.einsum("si,si->s", sides, sides)])
        if chosen[0] is None or chosen[1] is None:
            self.apart += float(sides[int(chosen[1] is None)].sum())
        else:
            self.apart += float(np.abs(chosen[0] - chosen[1]).sum()) / 2


@dataclass(frozen=True)
class Disagreement:
    share: float  # of the decisions
    units: tuple[float, float]  # effective ones, that show the policy's side and the baseline's

    @staticmethod
    def of(sums: DisagreementSums, total: float, rows_in_a_unit: float) -> "Disagreement":
        first, second = (
            float(size**2 / squares / rows_in_a_unit) if squares else 0.0
            for size, squares in sums.sides
        )
        return Disagreement(sums.apart / total, (first, second))

    @property
    def is_real(self) -> bool:
        return self.share > 1e-6
