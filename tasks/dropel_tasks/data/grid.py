"""The knots on which distributions and functions of the reward are held.

A function of the reward is an array of its values at the knots, and is linear between them. A
distribution is an array of masses at the knots. Both are exact for rewards that take few values.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dropel_tasks.arrays import Floats, Ints, sum_by
from dropel_tasks.data.rows import Rows

_FINE = 2048
_COARSE = 32


@dataclass(frozen=True)
class Position:
    """Where values lie among knots: `share` of the way from knot `left` to knot `right`."""

    left: Ints
    right: Ints
    share: Floats

    def read(self, functions: Floats) -> Floats:
        """Functions (knots, J) at these values, shape (values, J)."""
        low = functions.take(self.left, axis=0)
        return low + self.share[..., None] * (functions.take(self.right, axis=0) - low)

    def spread(self, row_weight: Floats, knots: int, row: Ints | int = 0, rows: int = 1) -> Floats:
        """Split each value's mass between its two knots and add up by `row`: (rows, knots)."""
        upper, size = row_weight * self.share, rows * knots
        total = sum_by(row * knots + self.left, row_weight - upper, size)
        return (total + sum_by(row * knots + self.right, upper, size)).reshape(rows, knots)


def locate(knots: Floats, values: Floats) -> Position:
    values = np.clip(values, knots[0], knots[-1])
    return _from_left(knots, np.searchsorted(knots, values, side="right") - 1, values)


def _from_left(knots: Floats, left: Ints, values: Floats) -> Position:
    right = np.minimum(left + 1, len(knots) - 1)
    width = knots[right] - knots[left]
    return Position(left, right, (values - knots[left]) / np.where(width > 0, width, 1.0))


def place_knots(ordered: Floats, count: int) -> Floats:
    """At most `count` of the sorted values: close where they are dense, and reaching the tails."""
    distinct = ordered[np.r_[True, np.diff(ordered) > 0]]
    if len(distinct) <= count:
        return distinct
    # Equal steps in the integral of the density's square root, taken over a few values at a time.
    ranks = np.unique(np.linspace(0, len(distinct) - 1, 16 * count).round().astype(int))
    rise = np.diff(np.searchsorted(ordered, distinct[ranks], side="right"))
    length = np.r_[0.0, np.cumsum(np.sqrt(rise * np.diff(distinct[ranks])))]
    picks = np.searchsorted(length / length[-1], np.linspace(0, 1, count)[1:-1])
    return np.unique(np.r_[distinct[0], distinct[ranks[picks]], distinct[-1]])


@dataclass(frozen=True)
class RewardGrid:
    """Fine knots carry the estimates; the coarse ones, a subset, carry models and variances."""

    knots: Floats
    coarse: Floats
    center: float
    scale: float
    masses: Floats  # of the logged rewards in the sample

    def standardize(self, rewards: Floats) -> Floats:
        return (rewards - self.center) / self.scale

    @property
    def standard_knots(self) -> Floats:
        return self.standardize(self.knots)

    def to_coarse(self, fine: Position, rewards: Floats) -> Position:
        """The same as `locate(self.coarse, rewards)`, without a second search."""
        left = np.searchsorted(self.coarse, self.knots, side="right") - 1
        return _from_left(self.coarse, left[fine.left], rewards)

    @cached_property
    def splines(self) -> Floats:
        """(knots, coarse knots): linear B-splines, each 1 at one coarse knot and 0 at others."""
        return locate(self.coarse, self.knots).read(np.eye(len(self.coarse)))


def make_grid(sample: Rows, least: float, most: float, is_whole_log: bool) -> RewardGrid:
    ordered = np.sort(np.r_[least, sample.reward, most])
    coarse = place_knots(ordered, _COARSE)
    parts = [coarse, place_knots(ordered, _FINE)]
    if not is_whole_log:
        parts.append(np.linspace(least, most, _FINE // 2))
    knots = np.unique(np.concatenate(parts))
    row_weight = sample.row_weight / sample.row_weight.sum()
    center = least + float(row_weight @ (sample.reward - least))
    span = (most - least) or 1.0
    scale = span * (float(np.sqrt(row_weight @ ((sample.reward - center) / span) ** 2)) or 1.0)
    masses = locate(knots, sample.reward).spread(row_weight, len(knots))[0]
    return RewardGrid(knots, coarse, center, scale, masses)
