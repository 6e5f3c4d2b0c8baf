"""An estimate with its influence function, from which its interval and its warnings follow."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from dropel_tasks.arrays import Floats

MANY_GROUPS = 1000  # from here on, Student's t is taken for the normal distribution
_MOST_LEAN = 0.2  # of one side. A larger skew mostly comes from a row or two


@dataclass(frozen=True)
class Interval:
    estimate: "Estimate"
    low: float
    high: float

    @property
    def value(self) -> float:
        return self.estimate.value

    @property
    def std_error(self) -> float:
        return self.estimate.std_error


class Estimate(ABC):
    """Values are rewards: a cost is negated."""

    bias: float = 0.0  # that the models may have left, in standard errors
    expected_skew: float = 0.0  # by the log's design, and not by the estimate's own rows

    @property
    @abstractmethod
    def value(self) -> float: ...

    @property
    @abstractmethod
    def influence(self) -> Floats:
        """(groups,): each group's share of the error. Those of a difference subtract."""

    @property
    @abstractmethod
    def shares(self) -> Floats:
        """(groups,): each group's share of the log's weight."""

    @property
    @abstractmethod
    def units(self) -> float:
        """The effective number of independent rows or clusters that the value rests on."""

    @property
    def status(self) -> str:
        return "ok"

    @cached_property
    def std_error(self) -> float:
        return length(self.influence)

    def interval(self, critical: float) -> Interval:
        """`critical` is for the log as a whole, as from `critical_value`."""
        reach = self.own_critical(critical) * self.std_error
        return Interval(self, self.value - reach, self.value + reach)

    def own_critical(self, critical: float) -> float:
        """Student's t for this estimate's own units, and room for the bias that may remain."""
        groups, units = int(np.count_nonzero(self.shares)), max(self.units, 2.0)
        tail, own = NormalDist().cdf(-critical), critical
        if units < min(groups, MANY_GROUPS):
            from scipy.special import stdtr, stdtrit

            tail = float(stdtr(groups - 1, -critical)) if groups < MANY_GROUPS else tail
            # A unit's residual is shrunk by its own share of the weight.
            own = -float(stdtrit(units - 1, tail)) * ((1 - 1 / groups) / (1 - 1 / units)) ** 0.5
        return own + _room_for_bias(self.bias, tail) if self.bias else own


@dataclass(frozen=True)
class DeltaMethod(Estimate):
    """An estimate that is no more than its value and its influence."""

    found: float
    errors: Floats
    weights: Floats
    effective: float
    bias: float = 0.0
    expected_skew: float = 0.0

    @property
    def value(self) -> float:
        return self.found

    @property
    def influence(self) -> Floats:
        return unbiased(self.errors, self.shares)

    @property
    def shares(self) -> Floats:
        return self.weights / self.weights.sum()

    @property
    def units(self) -> float:
        return self.effective

    def lean(self, critical: float) -> tuple[float, float]:
        """How much longer its interval is below and above, for the skew of its scores (Hall, 1992).

        The other side is not shortened, since a sample's skew is high just when its mean is.
        """
        error, most = self.std_error, _MOST_LEAN * critical
        own_skew = float(((self.influence / error) ** 3).sum()) if error else 0.0
        per_skew = (2 * critical**2 + 1) / 6
        lean = np.clip(per_skew * own_skew, -most, most) + per_skew * self.expected_skew
        lean = error * float(np.clip(lean, -most, most))
        return max(-lean, 0.0), max(lean, 0.0)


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
