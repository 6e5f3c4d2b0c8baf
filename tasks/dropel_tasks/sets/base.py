"""What every uncertainty set offers, and the cases that they all share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.errors import InputError

MOMENT_CAP = 12.0  # log of the largest regression target
TILT_CAP = 60.0  # log of the largest tilt; only rewards far below the support reach it


@dataclass(frozen=True)
class Solution:
    """The worst case of one reward distribution.

    `unbounded` arises only when the masses total less than 1, and the value is then infinite.
    """

    value: float
    dual: dict[str, float]
    radius: float
    at_floor: bool = False
    unbounded: bool = False
    least: float = 0.0  # the least reward that has mass
    least_mass: float = 0.0
    terms: dict[str, float] = field(default_factory=dict)  # the divergence's own by-products

    @property
    def is_interior(self) -> bool:
        """Whether the dual has a finite maximiser off the floor."""
        return bool(self.dual) and not self.at_floor


@dataclass(frozen=True)
class Support:
    """The rewards that have mass, moved to run from 0 to 1."""

    rewards: Floats
    gaps: Floats  # (rewards - least) / width
    shares: Floats  # the masses over their total
    total: float
    least: float
    width: float

    @staticmethod
    def of(rewards: Floats, masses: Floats) -> Support:
        held = masses > 0
        rewards, masses = rewards[held], masses[held]
        total, least = float(masses.sum()), float(rewards[0])
        width = float(rewards[-1]) - least or 1.0
        shares = masses / total
        # A total that is 1 up to rounding must not be read as an unbounded dual.
        total = 1.0 if abs(total - 1) < 1e-9 else total
        return Support(rewards, (rewards - least) / width, shares, total, least, width)

    @property
    def mean(self) -> float:
        return self.least + self.width * float(self.shares @ self.gaps)

    @property
    def spread(self) -> float:
        """The standard deviation of the gaps."""
        return math.sqrt(self.shares @ (self.gaps - self.shares @ self.gaps) ** 2)


class Divergence(ABC):
    """A family of uncertainty sets, one for each radius."""

    max_radius: ClassVar[float] = math.inf
    floor_dual: ClassVar[dict[str, float]] = {}

    @property
    @abstractmethod
    def name(self) -> str: ...

    def __str__(self) -> str:
        return self.name

    def check_radius(self, radius: float, option: str = "delta") -> None:
        if not 0 <= radius < self.max_radius:
            limit = "finite" if math.isinf(self.max_radius) else f"below {self.max_radius:g}"
            raise InputError(
                f"{option}: found {radius:g}; for {self.name} it must be 0 or more and {limit}."
            )

    def solve(self, rewards: Floats, masses: Floats, radius: float) -> Solution:
        """Maximise the dual. `rewards` ascend and are distinct; `masses` need not total 1."""
        rewards, masses = np.asarray(rewards, float), np.asarray(masses, float)
        radius = float(radius)
        if not masses.any():
            return Solution(math.inf, {}, radius, unbounded=True) if radius else Solution(0, {}, 0)
        support = Support.of(rewards, masses)
        if radius == 0:
            solution = Solution(support.mean * support.total, {}, 0.0)
        else:
            solution = self._maximise(support, radius)
        least_mass = float(support.shares[0]) * support.total
        return replace(solution, least=support.least, least_mass=least_mass)

    def influence(self, rewards: Floats, solution: Solution) -> Floats:
        """The value's derivative in the mass at each reward, by the envelope theorem."""
        rewards = np.asarray(rewards, float)
        if solution.is_interior:
            return self._influence(rewards, solution)
        return np.zeros_like(rewards) if solution.at_floor or solution.unbounded else rewards

    def tilt(self, rewards: Floats, solution: Solution) -> Floats:
        """The worst case's density against the nominal distribution, at each reward."""
        rewards = np.asarray(rewards, float)
        if solution.at_floor:
            return (rewards <= solution.least) / solution.least_mass
        return self._tilt(rewards, solution) if solution.is_interior else np.ones_like(rewards)

    def anchor(self, solution: Solution) -> tuple[float, ...]:
        """The dual point on a grid that suits rewards of unit spread; empty if there is none.

        The grid is coarse so that nearby policies and radii share their regressions.
        """
        return self._anchor(solution) if solution.is_interior else ()

    def moments(self, rewards: Floats, anchor: tuple[float, ...]) -> Floats:
        """(rows, moments): the functions to regress at an anchor, the value's own first."""
        rewards = np.asarray(rewards, float)
        return np.column_stack(self._moments(rewards, anchor) if anchor else [rewards])

    def floor_radius(self, mass: float) -> float:
        """The radius from which the value is the least reward, given that reward's mass."""
        if mass <= 0:
            return math.inf
        if mass >= 1:
            return 0.0
        return self.between(np.array([1.0, 0.0]), np.array([mass, 1 - mass]))

    @abstractmethod
    def between(self, shifted: Floats, nominal: Floats) -> float:
        """The least radius whose set around `nominal` holds `shifted`."""

    def _floor(self, support: Support, radius: float) -> Solution:
        return Solution(support.least, dict(self.floor_dual), radius, at_floor=True)

    def _diverged(self, support: Support, radius: float, slope: float) -> Solution:
        """The dual rises for ever, at `slope`; when that is 0 its limit is the mean."""
        if slope > 1e-12:
            return Solution(math.inf, {}, radius, unbounded=True)
        return Solution(support.mean, {}, radius)

    @abstractmethod
    def _maximise(self, support: Support, radius: float) -> Solution: ...

    @abstractmethod
    def _influence(self, rewards: Floats, solution: Solution) -> Floats: ...

    @abstractmethod
    def _tilt(self, rewards: Floats, solution: Solution) -> Floats: ...

    @abstractmethod
    def _anchor(self, solution: Solution) -> tuple[float, ...]: ...

    @abstractmethod
    def _moments(self, rewards: Floats, anchor: tuple[float, ...]) -> list[Floats]: ...


class AveragedDivergence(Divergence):
    """A set of the form E[f(dQ/dP)] <= radius."""

    @abstractmethod
    def generator(self, ratios: Floats) -> Floats:
        """f at each density ratio."""

    def between(self, shifted: Floats, nominal: Floats) -> float:
        shifted, nominal = np.asarray(shifted, float), np.asarray(nominal, float)
        held = nominal > 0
        if shifted[~held].any():
            return math.inf
        with np.errstate(over="ignore"):
            return max(float(nominal[held] @ self.generator(shifted[held] / nominal[held])), 0.0)


def tabulate(rewards: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """A sample as `solve` wants it: its distinct rewards, and masses that total 1."""
    distinct, codes = np.unique(rewards, return_inverse=True)
    masses = np.bincount(codes, weights, len(distinct))
    return distinct, masses / masses.sum()


def round_scale(alpha: float) -> float:
    return float(1.5 ** round(math.log(alpha, 1.5)))


def round_location(location: float) -> float:
    return round(location * 5) / 5
