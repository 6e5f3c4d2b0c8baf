"""Rows as the models see them, and the weights d(a|s) that a value or a gain puts on actions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.rows import Rows
from dropel_tasks.models.law import Cells, Law
from dropel_tasks.models.nuisance import Fitted
from dropel_tasks.models.outcome import OutcomeModel
from dropel_tasks.models.propensity import Propensity
from dropel_tasks.models.weights import every_propensity, propensities
from dropel_tasks.policies.targets import TargetPolicy


def pick(values: Floats, at: Ints | slice) -> Floats:
    """`values[at]`, which for a matrix is several times slower."""
    return values[at] if isinstance(at, slice) else values.take(at, axis=0)


def summed(d: Floats, values: Floats) -> Floats:
    """Σₐ d · values, from (rows, actions) to (rows,)."""
    return np.einsum("ia,ia->i", d, values)


@dataclass(frozen=True)
class ByRow:
    """Its arrays all have one entry for each row, so it can be cut as they can."""

    def __getitem__(self, at: Ints | slice) -> Self:
        if isinstance(at, slice) and at == slice(None):
            return self
        given = {part.name: getattr(self, part.name) for part in fields(self) if part.init}
        arrays = {name: value for name, value in given.items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: pick(array, at) for name, array in arrays.items()})


@dataclass(frozen=True)
class RowModels(Fitted):
    propensity: Propensity | None  # None if the log records it
    logging: Propensity | None  # e(a|s), where every action's is needed
    outcome: OutcomeModel
    law: Law


@dataclass(frozen=True)
class Predicted(ByRow):
    """Rows, with what the models predict for them. Rewards are standardised.

    Arrays are (rows,) down to `propensity`, and then (rows, actions).
    """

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
    def of(rows: Rows, grid: RewardGrid, clip: float, models: RowModels) -> "Predicted":
        propensity, logging, law = models.propensity, models.logging, models.law
        every = None if logging is None else every_propensity(rows, logging)
        if every is None or propensity is None:
            own = propensities(rows, propensity, clip).logged
        else:
            own = np.maximum(every[np.arange(len(rows)), rows.action], clip)
        reward = grid.standardize(rows.reward)
        mean, cell, centre, spread = law.predict(rows, models.outcome)
        return Predicted(rows.action, reward, own, every, mean, cell, centre, spread, law.cells)

    @cached_property
    def logged(self) -> tuple[Ints, Ints]:
        """Indexes each row's own action in a (rows, actions) array."""
        return np.arange(len(self.action)), self.action

    @property
    def deviation(self) -> Floats:
        """(rows, actions): the reward's standard deviation."""
        return self.spread * self.cells.deviations[self.cell]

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
        rows: Rows, pred: Predicted, policies: Mapping[str, TargetPolicy], signs: Mapping[str, int]
    ) -> "Weights":
        chosen, logger = np.zeros(pred.mean.shape), 0
        for name, sign in signs.items():
            if policies[name].is_logged:
                logger += sign
                continue
            if ("policy", name) not in pred.memo:
                pred.memo["policy", name] = policies[name].choose(rows).probabilities
            chosen += sign * pred.memo["policy", name]
        return Weights(chosen, logger)

    def whole(self, pred: Predicted) -> Floats:
        if not self.logger:
            return self.chosen
        assert pred.logging is not None
        return self.chosen + self.logger * pred.logging

    def importance(self, pred: Predicted) -> Floats:
        """d(A|S) / e(A|S)"""
        return self.chosen[pred.logged] / pred.propensity + self.logger

    def logger_term(self, pred: Predicted, slopes: Floats) -> Floats | float:
        """The influence of the model of e on a score whose derivatives in d are `slopes`."""
        if not self.logger:
            return 0.0
        assert pred.logging is not None
        return self.logger * (slopes[pred.logged] - summed(pred.logging, slopes))
