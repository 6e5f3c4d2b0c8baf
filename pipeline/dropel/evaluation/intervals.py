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
from dropel_tasks.arrays import Floats
from dropel_tasks.duals.newton import find_root

_FEW_GROUPS = 1000
_PRIOR_ROWS = 2.0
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
    knots, masses, value = solved.knots, solved.masses, solved.value
    if solved.estimator == "ips" and not solved.solution.at_floor:
        low, high = np.clip(
            value + critical * solved.std_error * np.array([-1, 1]), *knots[[0, -1]]
        )
        return Cell(solved, float(low), float(high), *_ends(solved, critical))
    below, above = _ends(solved, critical) if len(knots) > 1 else (masses, masses)
    low, high = (solved.value_of(end, solved.radius) for end in (below, above))
    return Cell(solved, min(low, value), max(high, value), below, above)


def variance_rows(errors: Floats) -> float:
    """About how many groups the variance estimate rests on."""
    size = length(errors)
    return float(1 / ((errors / size) ** 4).sum()) if size else 0.0


def _ends(solved: Solved, critical: float) -> tuple[Floats, Floats]:
    masses, kish = solved.masses / solved.masses.sum(), solved.weighted.effective_rows
    held = np.flatnonzero(masses)
    unseen = critical**2 / (kish + critical**2)  # the chance that so many rows could have missed
    if len(held) == 1:
        return _mixed(masses, 0, unseen), _mixed(masses, -1, unseen)
    if solved.solution.at_floor:
        slope = (np.arange(len(masses)) > held[0]).astype(float)
        errors = solved.errors_of(slope[:, None])[:, 0]
    else:
        slope, errors = solved.slope, solved.errors
    slope = slope[held] - masses[held] @ slope[held]
    spread = length(np.sqrt(masses[held]) * slope)
    if not spread:
        return masses, masses
    variance = (length(errors) / spread) ** 2
    if solved.estimator != "dm":
        # A variance that rests on a few rows is drawn up towards what the weights alone imply.
        rows = variance_rows(errors)
        variance = max(variance, (rows * variance + _PRIOR_ROWS / kish) / (rows + _PRIOR_ROWS))
    below, above = np.zeros((2, len(masses)))
    for end, direction in ((below, -1), (above, 1)):
        end[held] = _tilted(masses[held], direction * slope / spread, critical * variance**0.5)
    return (_mixed(masses, 0, unseen) if solved.solution.at_floor and held[0] else below), above


def _mixed(masses: Floats, knot: int, share: float) -> Floats:
    mixed = (1 - share) * masses
    mixed[knot] += share
    return mixed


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
