"""Rows as the models see them, and the weights d(a|s) that a value or a gain puts on actions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.rows import Rows
from dropel_tasks.models.law import Cells, Law
from dropel_tasks.models.outcome import OutcomeModel
from dropel_tasks.models.propensity import Propensity
from dropel_tasks.models.weights import every_propensity, propensities
from dropel_tasks.policies.targets import TargetPolicy


@dataclass(frozen=True)
class ByRow:
    """Its arrays all have one entry for each row, so it can be cut as they can."""

    def __getitem__(self, at: Ints | slice) -> Self:
        given = {one.name: getattr(self, one.name) for one in fields(self) if one.init}
        return replace(self, **{k: v[at] for k, v in given.items() if isinstance(v, np.ndarray)})


@dataclass(frozen=True)
class View(ByRow):
    """Rewards are standardised. Arrays are (rows,) down to `propensity`, then (rows, actions)."""

    action: Ints
    reward: Floats
    propensity: Floats  # of the logged action
    logging: Floats | None  # a model of e(a|s), where every action's is needed
    mean: Floats
    cell: Ints
    centre: Floats
    spread: Floats
    cells: Cells
    memo: dict[Any, Any] = field(default_factory=dict, init=False)

    @staticmethod
    def of(
        rows: Rows, grid: RewardGrid, clip: float, propensity: Propensity | None,
        logging: Propensity | None, outcome: OutcomeModel, law: Law,
    ) -> "View":  # fmt: skip
        every = None if logging is None else every_propensity(rows, logging)
        if every is None or propensity is None:
            own = propensities(rows, propensity, clip).logged
        else:
            own = np.maximum(every[np.arange(len(rows)), rows.action], clip)
        reward = grid.standardize(rows.reward)
        return View(rows.action, reward, own, every, *law.predict(rows, outcome), law.cells)

    @property
    def logged(self) -> tuple[Ints, Ints]:
        """Indexes each row's own action in a (rows, actions) array."""
        return np.arange(len(self.action)), self.action

    def from_cells(self, figure: Floats) -> Floats:
        """A mean, quantile or worst case of each cell, as it is for each row and action."""
        return self.centre + self.spread * (figure - self.cells.means)[self.cell]

    def cell_reward(self) -> Floats:
        """Each row's reward, on the scale of its own action's cell."""
        at = self.logged
        return self.cells.means[self.cell[at]] + (self.reward - self.centre[at]) / self.spread[at]


@dataclass(frozen=True)
class Weights(ByRow):
    """d = `chosen` + `logger` · e. The logging policy is kept apart, since e is only modelled."""

    chosen: Floats  # (rows, actions)
    logger: int

    @staticmethod
    def of(
        rows: Rows, view: View, policies: Mapping[str, TargetPolicy], signs: Mapping[str, int]
    ) -> "Weights":
        chosen, logger = np.zeros(view.mean.shape), 0
        for name, sign in signs.items():
            if policies[name].is_logged:
                logger += sign
                continue
            if ("policy", name) not in view.memo:
                view.memo["policy", name] = policies[name].choose(rows).probabilities
            chosen += sign * view.memo["policy", name]
        return Weights(chosen, logger)

    def whole(self, view: View) -> Floats:
        if not self.logger:
            return self.chosen
        assert view.logging is not None
        return self.chosen + self.logger * view.logging

    def importance(self, view: View) -> Floats:
        """d(A|S) / e(A|S)"""
        return self.chosen[view.logged] / view.propensity + self.logger

    def logger_term(self, view: View, slopes: Floats) -> Floats | float:
        """The influence of the model of e on a score whose derivatives in d are `slopes`."""
        if not self.logger:
            return 0.0
        return self.logger * (slopes[view.logged] - (view.logging * slopes).sum(axis=1))
