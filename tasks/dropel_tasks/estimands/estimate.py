"""An estimate: a value, its influence function, and what else its interval must allow for.

Every question's answer is one of these, whichever estimand gave it. The driver's
`inference/intervals.py` turns it into an interval.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dropel_tasks.arrays import Floats

MANY_GROUPS = 1000  # from here on, Student's t is taken for the normal distribution
_MOST_LEAN = 0.2  # of one side. A larger skew mostly comes from a row or two


class Reach(NamedTuple):
    """How far an interval reaches from its value, on each side."""

    below: float = 0.0
    above: float = 0.0


Noise = Callable[[float], Reach]  # an account of the sampling error, given the critical value


@dataclass(frozen=True, eq=False)
class Estimate:
    """In rewards: a cost is negated. Rows are hashed into groups, which are independent."""

    value: float
    influence: Floats  # (groups,): each group's share of the error. Those of a difference subtract
    shares: Floats  # (groups,): each group's share of the log's weight
    units: float  # the effective number of independent rows or clusters that the value rests on
    bias: float = 0.0  # that the models may have left, in standard errors
    expected_skew: float = 0.0  # by the log's design, and not by the estimate's own rows
    # The accounts of its sampling error, by name. With none, it is Student's.
    noise: Mapping[str, Noise] = field(default_factory=dict)
    # Errors that no standard error shows, by name. They add up.
    allowances: Mapping[str, Reach] = field(default_factory=dict)
    limits: tuple[float, float] = (-math.inf, math.inf)  # that the true value cannot pass

    @staticmethod
    def of_mean(value: float, errors: Floats, weights: Floats, units: float) -> "Estimate":
        """From each group's total weight, and its share of the error before Bessel's correction."""
        return Estimate(value, unbiased(errors, weights), weights / weights.sum(), units)

    @cached_property
    def std_error(self) -> float:
        return length(self.influence)

    @property
    def groups(self) -> int:
        """Those that hold any weight."""
        return int(np.count_nonzero(self.shares))

    def own_critical(self, critical: float) -> float:
        """Student's t for this estimate's own units, and room for the bias that may remain.

        `critical` is for all of its groups, as from `critical_value`.
        """
        groups, units = self.groups, max(self.units, 2.0)
        tail, own = NormalDist().cdf(-critical), critical
        if units < min(groups, MANY_GROUPS):
            from scipy.special import stdtr, stdtrit

            tail = float(stdtr(groups - 1, -critical)) if groups < MANY_GROUPS else tail
            # A unit's residual is shrunk by its own share of the weight.
            own = -float(stdtrit(units - 1, tail)) * ((1 - 1 / groups) / (1 - 1 / units)) ** 0.5
        return own + _room_for_bias(self.bias, tail) if self.bias else own

    def students(self, critical: float) -> Reach:
        reach = self.own_critical(critical) * self.std_error
        return Reach(reach, reach)

    def leaning(self, critical: float) -> Reach:
        """Student's reach, and further on the side to which the scores are skewed (Hall, 1992).

        The other side is not shortened, since a sample's skew is high just when its mean is.
        """
        error, most = self.std_error, _MOST_LEAN * critical
        own_skew = float(((self.influence / error) ** 3).sum()) if error else 0.0
        per_skew = (2 * critical**2 + 1) / 6
        lean = np.clip(per_skew * own_skew, -most, most) + per_skew * self.expected_skew
        lean = error * float(np.clip(lean, -most, most))
        below, above = self.students(critical)
        return Reach(below + max(-lean, 0.0), above + max(lean, 0.0))


def critical_value(confidence: float, groups: int) -> float:
    if groups >= MANY_GROUPS:
        return NormalDist().inv_cdf((1 + confidence) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(max(groups - 1, 1), (1 + confidence) / 2))


def unbiased(influence: Floats, shares: Floats) -> Floats:
    """Bessel's correction, for the groups that hold any weight."""
    groups = int(np.count_nonzero(shares))
    return influence * np.sqrt(groups / max(groups - 1, 1))


def kish_units(totals: Floats, rows: float) -> float:
    """Kish's number of clusters, from the weights (groups,) that they were hashed into.

    Two clusters share a group with chance 1/groups, which adds about that to Σ share².
    """
    concentration = float(totals @ totals / totals.sum() ** 2)
    beyond_chance = (concentration - 1 / len(totals)) / (1 - 1 / len(totals))
    return min(1 / max(beyond_chance, 1 / rows), rows)


def variance_rows(influence: Floats) -> float:
    """About how many groups the variance estimate rests on: (Σ ψ²)² / Σ ψ⁴."""
    size = length(influence)
    return float(1 / ((influence / size) ** 4).sum()) if size else 0.0


def length(vector: Floats) -> float:
    """The Euclidean length, for rewards so large or small that their squares would not do."""
    largest = float(np.abs(vector).max())
    return largest * float(np.linalg.norm(vector / largest)) if largest else 0.0


def _room_for_bias(bias: float, tail: float) -> float:
    """The quantile of |Z + bias| less that of |Z|, as in Armstrong and Kolesár (2018)."""
    normal, z = NormalDist(), -NormalDist().inv_cdf(max(tail, 1e-15))
    low, high = z, z + bias
    for _ in range(40):
        middle = (low + high) / 2
        missed = normal.cdf(bias - middle) + normal.cdf(-bias - middle)
        low, high = (middle, high) if missed > 2 * tail else (low, middle)
    return high - z
