"""Rewards that are mixtures of normal and point components, and integrals over them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.sets import tabulate

_STEPS_PER_SD = 40
_REACH = 8.5  # standard deviations
_SD_LEVELS = 24


@dataclass(frozen=True)
class Component:
    """With probability `chance`, the reward is normal. Each field broadcasts to (rows, actions).

    An `sd` of 0 makes it the single number `mean`.
    """

    chance: Floats | float
    mean: Floats | float
    sd: Floats | float


class Atom:
    """A component that is one number."""

    def __init__(self, component: Component, shape: tuple[int, int]) -> None:
        self.chance = np.broadcast_to(component.chance, shape)
        self.rewards = np.array([component.mean], float)

    def masses(self, weights: Floats) -> Floats:
        return np.array([np.sum(weights * self.chance)])

    def means(self, function: Callable[[Floats], Floats]) -> Floats:
        return self.chance * function(self.rewards)[0]


class NormalGrid:
    """Many normal distributions, each spread over the four nearest of a grid of them.

    An integral then costs one convolution for each variance on the grid, however many rows
    there are, and stays accurate for functions with kinks, where Gauss-Hermite rules do not.
    """

    def __init__(self, component: Component, shape: tuple[int, int]) -> None:
        self.chance = np.broadcast_to(component.chance, shape)
        mean, variance = np.broadcast_to(component.mean, shape), np.square(component.sd)
        self.variances = np.unique(variance)
        if len(self.variances) > _SD_LEVELS:
            self.variances = np.geomspace(self.variances[0], self.variances[-1], _SD_LEVELS)
        self.step = np.sqrt(self.variances[0]) / _STEPS_PER_SD
        self.pad = int(_REACH * np.sqrt(self.variances[-1]) / self.step)
        column = (mean - mean.min()) / self.step
        row = np.interp(variance, self.variances, np.arange(len(self.variances)))
        self.size = (len(self.variances) + 1, int(column.max()) + 2)
        self.rewards = mean.min() + self.step * np.arange(-self.pad, self.size[1] + self.pad)
        cell = np.floor(row).astype(np.int64) * self.size[1] + column.astype(np.int64)
        up, right = self.chance * (row % 1), column % 1
        down = self.chance - up
        self.corners = [
            (cell, down * (1 - right)),
            (cell + 1, down * right),
            (cell + self.size[1], up * (1 - right)),
            (cell + self.size[1] + 1, up * right),
        ]

    @cached_property
    def kernels(self) -> Floats:
        offsets = self.step * np.arange(-self.pad, self.pad + 1)
        kernels = np.exp(-(offsets**2) / (2 * self.variances[:, None]))
        kernels[kernels < np.exp(-(_REACH**2) / 2)] = 0
        return kernels / kernels.sum(axis=1, keepdims=True)

    def masses(self, weights: Floats) -> Floats:
        """The mass on each of `rewards`, when each (row, action) has the given weight."""
        grid = np.zeros(self.size[0] * self.size[1])
        for cell, share in self.corners:
            grid += np.bincount(cell.ravel(), (weights * share).ravel(), len(grid))
        lines = zip(grid.reshape(self.size), self.kernels, strict=False)
        return np.sum([np.convolve(line, kernel) for line, kernel in lines], axis=0)

    def means(self, function: Callable[[Floats], Floats]) -> Floats:
        """(rows, actions): this component's part of the mean of a function of the reward."""
        values = np.asarray(function(self.rewards), float)
        lines = [np.convolve(values, kernel, "valid") for kernel in self.kernels]
        grid = np.concatenate([*lines, lines[-1]])
        return np.sum([grid[cell] * share for cell, share in self.corners], axis=0)


class Mixture:
    """The reward's distribution for every row and action."""

    def __init__(self, components: list[Component], shape: tuple[int, int]) -> None:
        self.parts = [(NormalGrid if np.any(c.sd) else Atom)(c, shape) for c in components]

    def distribution(self, weights: Floats) -> tuple[Floats, Floats]:
        """Distinct rewards and their masses, under weights on rows and actions that total 1."""
        rewards = np.concatenate([part.rewards for part in self.parts])
        return tabulate(rewards, np.concatenate([part.masses(weights) for part in self.parts]))

    def means(self, function: Callable[[Floats], Floats]) -> Floats:
        return np.sum([part.means(function) for part in self.parts], axis=0)
