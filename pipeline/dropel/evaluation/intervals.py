"""Confidence intervals that follow the skew of the estimate, and stay within the rewards.

The ends are the values of two distributions: the estimated one, tilted each way along the
value's influence function until a score test would reject it. With many rows that is the normal
interval. With two reward values it is Wilson's interval for the mean, mapped to the robust value.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from dropel.evaluation.cells import Solved, length
from dropel.evaluation.distributions import Weighted
from dropel_tasks.arrays import Floats
from dropel_tasks.duals.newton import find_root

_FEW_GROUPS = 1000
_PRIOR_ROWS = 2.0
_MOST_EXPECTED_EVENTS = 30  # with none of more than this, the policy truly differs from the log
_DRAWS = 20_000


@dataclass(frozen=True)
class Cell:
    """A solved value with its interval, whose ends are the values of `below` and `above`."""

    solved: Solved
    low: float
    high: float
    below: Floats
    above: Floats

    @property
    def value(self) -> float:
        return self.solved.value

    @property
    def std_error(self) -> float:
        return self.solved.std_error

    @property
    def masses(self) -> Floats:
        return self.solved.masses


def critical_value(confidence: float, groups: int) -> float:
    if groups >= _FEW_GROUPS:
        return NormalDist().inv_cdf((1 + confidence) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(max(groups - 1, 1), (1 + confidence) / 2))


def widening(errors: Sequence[Floats], confidence: float, seed: int) -> float:
    """By how much to raise the critical value, so that all the intervals hold at once."""
    rows = [one / size for one in errors if (size := length(one))]
    if len(rows) < 2:
        return 1.0
    matrix = np.array(rows)
    scales, basis = np.linalg.eigh(matrix @ matrix.T)
    # The symmetric root is unique, so rounding cannot change which draws are made.
    root = (basis * np.sqrt(np.where(scales > 1e-8, scales, 0.0))) @ basis.T
    rng = np.random.default_rng(seed)
    blocks = (rng.standard_normal((_DRAWS // 10, len(rows))) @ root for _ in range(10))
    largest = np.concatenate([np.abs(block).max(axis=1) for block in blocks])
    return max(float(np.quantile(largest, confidence)) / critical_value(confidence, _FEW_GROUPS), 1)


def with_interval(solved: Solved, critical: float) -> Cell:
    """`critical` is for the log as a whole, and is raised for what this value rests on."""
    knots, masses, value = solved.knots, solved.masses, solved.value
    own = _own_critical(solved, critical)
    below, above = _ends(solved, critical, own) if len(knots) > 1 else (masses, masses)
    low, high = (solved.value_of(end, solved.radius) for end in (below, above))
    if solved.estimator == "ips" and not solved.solution.at_floor:
        # Its masses need not total 1, so it takes the normal interval, or theirs where wider.
        middle = solved.value_of(masses / masses.sum(), solved.radius)
        down, up = (max(own * solved.std_error, abs(end - middle)) for end in (low, high))
        low, high = np.clip([value - down, value + up], knots[0], knots[-1]).tolist()
    return Cell(solved, min(low, value), max(high, value), below, above)


def variance_rows(errors: Floats) -> float:
    """About how many groups the variance estimate rests on."""
    size = length(errors)
    return float(1 / ((errors / size) ** 4).sum()) if size else 0.0


def _own_critical(solved: Solved, critical: float) -> float:
    """Student's t for the policy's effective units, and room for the bias that may remain."""
    groups, units = int(np.count_nonzero(solved.weighted.mass)), max(solved.weighted.units, 2.0)
    tail, own = NormalDist().cdf(-critical), critical
    if units < min(groups, _FEW_GROUPS) and solved.estimator != "dm":
        from scipy.special import stdtr, stdtrit

        tail = float(stdtr(groups - 1, -critical)) if groups < _FEW_GROUPS else tail
        # A unit's residual is shrunk by its own share of the weight.
        own = -float(stdtrit(units - 1, tail)) * ((1 - 1 / groups) / (1 - 1 / units)) ** 0.5
    if not solved.bias:
        return own
    # The quantile of |Z + bias|, as in Armstrong and Kolesár (2018).
    normal, z = NormalDist(), -NormalDist().inv_cdf(max(tail, 1e-15))
    low, high = z, z + solved.bias
    for _ in range(40):
        middle = (low + high) / 2
        missed = normal.cdf(solved.bias - middle) + normal.cdf(-solved.bias - middle)
        low, high = (middle, high) if missed > 2 * tail else (low, middle)
    return own + high - z


def _ends(solved: Solved, critical: float, own: float) -> tuple[Floats, Floats]:
    masses, weighted = solved.masses / solved.masses.sum(), solved.weighted
    # The chance of an outcome that so many units could all have missed.
    unseen = critical**2 / (weighted.units + critical**2)
    last = np.eye(1, len(masses), len(masses) - 1)[0]
    mixed = [(1 - unseen) * masses + unseen * extreme for extreme in (last[::-1], last)]
    ends = _tilted_ends(solved, masses, own)
    # A model may put a trace of mass on a far reward, and a tilt then moves nothing else.
    inner = masses * (weighted.nearest_seen == np.arange(len(masses)))
    inner_ends = None
    if 0 < (share := inner.sum()) < masses.sum() and not solved.solution.at_floor:
        inner_ends = _tilted_ends(solved, inner / share, own)
    is_constant = np.count_nonzero(weighted.weights) == 1 and solved.estimator != "dm"
    for side, direction in enumerate((-1, 1)):
        rivals = [ends[side]]
        if inner_ends is not None:
            rivals.append(masses - inner + share * inner_ends[side])
        if is_constant or (solved.solution.at_floor and not side and not masses[0]):
            rivals.append(mixed[side])
        elif (events := _unseen_events(weighted, direction)) is not None:
            rivals.append((1 - unseen) * masses + unseen * events)
        if len(rivals) > 1:
            ends[side] = max(
                rivals, key=lambda end: direction * solved.value_of(end, solved.radius)
            )
    return ends[0], ends[1]


def _unseen_events(weighted: Weighted, direction: int) -> Floats | None:
    """Rare logged rewards that lie far beyond all of the policy's, and that it may yet get."""
    knots, seen = direction * weighted.grid.knots, np.flatnonzero(weighted.weights)
    events = weighted.logged * (knots > knots[seen].max() + np.ptp(knots[seen]) / 2)
    expected = events.sum() * weighted.units
    return events / events.sum() if 0 < expected < _MOST_EXPECTED_EVENTS else None


def _tilted_ends(solved: Solved, masses: Floats, critical: float) -> list[Floats]:
    held = np.flatnonzero(masses)
    if solved.solution.at_floor:
        slope = (np.arange(len(masses)) > held[0]).astype(float)
        errors = solved.errors_of(slope[:, None])[:, 0]
    else:
        slope, errors = solved.slope, solved.errors
    slope = slope[held] - masses[held] @ slope[held]
    spread = length(np.sqrt(masses[held]) * slope)
    if not (spread and slope.min() < 0 < slope.max()):
        return [masses, masses]
    variance = (length(errors) / spread) ** 2
    if solved.estimator != "dm":
        # A variance that rests on a few rows is drawn up towards what the weights alone imply.
        rows, size = variance_rows(errors), solved.weighted.effective_size
        variance = max(variance, (rows * variance + _PRIOR_ROWS / size) / (rows + _PRIOR_ROWS))
    ends = np.zeros((2, len(masses)))
    for end, direction in zip(ends, (-1, 1), strict=True):
        end[held] = _tilted(masses[held], direction * slope / spread, critical * variance**0.5)
    return list(ends)


def _tilted(masses: Floats, scores: Floats, reach: float) -> Floats:
    """Tilt until the mean of the scores, now 0, is `reach` of their standard deviations."""
    if reach < 1e-9:
        return masses
    gaps = scores - scores.max()

    def at(rate: float) -> Floats:
        tilted = masses * np.exp(rate * gaps)
        return tilted / tilted.sum()

    def excess(rate: float) -> tuple[float, float]:
        tilted = at(rate)
        mean = float(tilted @ scores)
        centred = scores - mean
        moment = tilted * centred * centred
        variance = float(moment.sum())
        if variance < 1e-200:
            return 1.0, 0.0
        skew = float(moment @ centred) / variance
        return mean / math.sqrt(variance) - reach, rate * (
            variance - mean * skew / 2
        ) / variance**0.5

    return at(find_root(excess, min(reach, 1 / scores.max())))
