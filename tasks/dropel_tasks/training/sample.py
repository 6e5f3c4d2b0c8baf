"""The bounded sample of a log that policies are trained on, as one fold's models see it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.grid import RewardGrid, locate
from dropel_tasks.data.rows import Rows, Selector
from dropel_tasks.data.shard import Shard
from dropel_tasks.design import blocks
from dropel_tasks.estimands.shifted.predicted import Predicted, RowModels
from dropel_tasks.hashing import uniform
from dropel_tasks.models.continuum import Continuum
from dropel_tasks.models.nuisance import Fitted
from dropel_tasks.models.outcome import OutcomeModel
from dropel_tasks.models.propensity import Propensity
from dropel_tasks.models.ratio import Ratio
from dropel_tasks.models.weights import propensities
from dropel_tasks.training.inputs import MOST_LEVELS
from dropel_tasks.training.learned import Inputs

_WHOLE_UP_TO = 60_000
_MOST_CELLS = 60_000_000
_MOST_PAIRS, _LEAST_ROWS = 1_200_000, 4000
_CELLS_AT_ONCE = 2_000_000
_MOST_KNOTS, _FEWEST_KNOTS = 32, 12


@dataclass(frozen=True)
class Sample:
    """Rows as `Inputs` gives them. `JointGoal` reads `modelled`, and `ShiftedGoal` the `pred`."""

    rows: Rows
    propensity: Floats  # (rows,): of the logged action, π₀
    modelled: Floats  # (rows, actions, knots), float32: the reward's distribution, f(r | x, a)
    knots: Floats  # ascending rewards
    pred: Predicted | None = None
    held: Mask | None = None  # the rows that neither the models nor a policy may train on
    memo: dict[Any, Any] = field(default_factory=dict)  # of what depends on the models alone

    def take(self, which: Mask) -> Sample:
        pred = None if self.pred is None else self.pred[np.flatnonzero(which)]
        given = (self.rows.take(which), self.propensity[which], self.modelled[which], self.knots)
        return Sample(*given, pred, None, self.memo)

    @property
    def training(self) -> Sample:
        return self if self.held is None else self.take(~self.held)

    def thinned(self, most: int) -> Sample:
        """About `most` of the rows, at random."""
        if len(self.rows) <= most:
            return self
        return self.take(uniform(self.rows.index, 0, "thin") < most / len(self.rows))


@dataclass(frozen=True)
class Sampling:
    seed: int
    left_out: Selector | None
    rows: float  # about how many the sample is drawn from
    inputs: Inputs
    levels: tuple[int, ...]  # of each of the log's features; 0 for a number
    item_cells: int = 0  # the numbers that each row holds of its items

    def size(self, actions: int, knots: int) -> tuple[float, int]:
        """The share of rows to take and the knots to keep, so that rows × actions × knots fits.

        Knots are dropped before rows: a coarser grid loses less than a smaller sample.
        """
        wanted = min(self.rows, (self.rows * _WHOLE_UP_TO) ** 0.5)
        inputs = sum(3 + min(levels, MOST_LEVELS) for levels in self.levels) + self.item_cells
        if self.inputs.items is not None:  # each row teaches a ranker about all of its items
            wanted = min(wanted, max(_MOST_PAIRS / actions, _LEAST_ROWS))
        affordable = int(_MOST_CELLS / wanted - inputs) // actions
        knots = min(knots, _MOST_KNOTS, max(affordable, _FEWEST_KNOTS))
        # The learners hold a few more matrices of (rows, actions).
        return min(wanted, _MOST_CELLS / (actions * (knots + 6) + inputs)) / self.rows, knots


def sample_shard(shard: Shard, sampling: Sampling, rate: float) -> Rows:
    rows = shard.read()
    sampling.inputs.check_costs(rows)
    taken = (uniform(rows.index, sampling.seed, "learning") < rate) & (rows.row_weight > 0)
    rows = rows.take(taken if sampling.left_out is None else taken & ~sampling.left_out(rows))
    return replace(sampling.inputs.with_arrays(rows), table=None)


@dataclass(frozen=True)
class JointModels(Fitted):
    propensity: Propensity | None  # None if the log records it
    outcome: OutcomeModel
    continuum: Continuum


def joint_sample(
    rows: Rows, grid: RewardGrid, clip: float, actions: int, count: int, models: JointModels
) -> Sample:
    """With the reward's distribution on `count` of the grid's coarse knots."""
    coarse = grid.coarse
    knots = coarse[np.linspace(0, len(coarse) - 1, count).round().astype(int)]
    continuum = models.continuum.mapped(locate(knots, coarse).read(np.eye(count)))
    logged, modelled = np.empty(len(rows)), np.empty((len(rows), actions, count), np.float32)
    for block in blocks(len(rows), max(_CELLS_AT_ONCE // (actions * max(count, 8)), 256)):
        part = rows.take(block)
        every = np.ones((len(part), actions), bool)
        logged[block] = propensities(part, models.propensity, clip).logged
        modelled[block] = continuum.predict(part, models.outcome.mean.predict(part, every), every)
    return Sample(rows, logged, modelled, knots)


def shifted_sample(rows: Rows, grid: RewardGrid, clip: float, models: RowModels) -> Sample:
    pred = Predicted.of(rows, grid, clip, models)
    return Sample(rows, pred.propensity, np.zeros((*pred.mean.shape, 0)), np.zeros(0), pred)


def fold_sample(
    rows: Rows, inputs: Inputs, held: Selector, ratio: Ratio | None, predict: Any, *given: Any
) -> Sample:
    """`predict` is one of the two above. For a target, the density ratio weighs each row."""
    sample: Sample = predict(rows, *given)
    if ratio is not None:
        rows = replace(rows, weight=rows.row_weight * ratio.predict(rows.features))
    return replace(sample, rows=inputs.narrowed(rows), held=held(rows))
