"""Cross-fitted predictions for every action of every row, from which a learner makes its scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.split import Split
from dropel_tasks.models.continuum import Continuum
from dropel_tasks.models.outcome import OutcomeModel
from dropel_tasks.models.propensity import Propensity
from dropel_tasks.models.weights import propensities

_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class FoldModels:
    """The models of the first repeat's folds."""

    split: Split
    actions: int
    clip: float
    grid: RewardGrid
    propensities: Sequence[Propensity | None]
    outcomes: Sequence[OutcomeModel]
    continua: Sequence[Continuum]


@dataclass(frozen=True)
class ActionScores:
    propensity: Floats  # (rows,): of the logged action, logged or cross-fitted, and clipped
    fitted: Floats  # (rows, actions, J): the model of each function


def action_scores(rows: Rows, models: FoldModels, functions: Floats) -> ActionScores:
    """Cross-fitted predictions of J functions, given at `models.grid.coarse` as (knots, J).

    The identity matrix gives each row and action's modelled distribution over those knots.
    """
    shape = (len(rows), models.actions)
    out = ActionScores(np.empty(len(rows)), np.empty((*shape, functions.shape[1])))
    group = models.split.group(rows)
    step = max(_CELLS_AT_ONCE // (models.actions * max(functions.shape[1], 8)), 256)
    for fold in range(models.split.folds):
        continuum = models.continua[fold].mapped(functions)
        inside = np.flatnonzero(models.split.holds(fold)[group])
        for start in range(0, len(inside), step):
            at = inside[start : start + step]
            part, every = rows.take(at), np.ones((len(at), models.actions), dtype=bool)
            mean = models.outcomes[fold].mean.predict(part, every)
            out.propensity[at] = propensities(part, models.propensities[fold], models.clip).logged
            out.fitted[at] = continuum.predict(part, mean, every)
    return out
