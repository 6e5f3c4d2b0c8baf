"""The continuum: E[g(R) | context, action] for every g, from one fit.

It models the linear B-splines on the coarse knots, of which any g is nearly a combination. Local
weights correct the baseline with the average of what it misses on similar rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.grid import RewardGrid, locate
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.models import tuned
from dropel_tasks.models.events import EventModel, fit_events
from dropel_tasks.models.local_weights import ForestWeights, LocalWeights, NeighbourWeights
from dropel_tasks.models.outcome import Baseline, OutcomeModel
from dropel_tasks.models.pair_rewards import AroundPair, fit_around_pair
from dropel_tasks.models.regression import Boosted
from dropel_tasks.models.sample import Draw, Fold


@dataclass(frozen=True)
class AroundMean:
    """The outcome model's baseline, for some functions."""

    baseline: Baseline
    expected: Floats  # (places, J)

    def predict(self, rows: Rows, mean: Floats, needed: Mask) -> Floats:
        return self.expected.take(self.baseline.place(mean, np.arange(mean.shape[1])), axis=0)

    def predict_logged(self, rows: Rows, mean: Floats) -> Floats:
        return self.expected[self.baseline.place(mean, rows.action)]

    def mapped(self, matrix: Floats) -> "AroundMean":
        return AroundMean(self.baseline, self.expected @ matrix)


@dataclass(frozen=True)
class Continuum:
    functions: Floats
    start: AroundMean | AroundPair | EventModel
    weights: LocalWeights | None = None

    def predict(self, rows: Rows, mean: Floats, needed: Mask) -> Floats:
        fitted = self.start.predict(rows, mean, needed)
        if self.weights is not None:
            row, action = np.nonzero(needed)
            fitted[row, action] += self.weights.average(rows.features[row], action, mean[needed])
        return fitted

    def mapped(self, matrix: Floats) -> "Continuum":
        """A model of `functions @ matrix`, which is quicker to predict when that is narrow."""
        weights = None if self.weights is None else self.weights.mapped(matrix)
        return Continuum(self.functions @ matrix, self.start.mapped(matrix), weights)


def fit_continuum(
    fold: Fold,
    probe: Rows,
    draws: Sequence[Draw],
    grid: RewardGrid,
    outcome: OutcomeModel,
    method: str,
) -> Continuum:
    """`method` is "forest" or "neighbors". Weights that fail on held-back rows are left out."""
    training, events = fold.training(probe), None
    if training.offers is not None:
        return Continuum(grid.splines, fit_around_pair(training, grid, outcome, fold))
    # A user's model is theirs to keep, and a logistic model would miss what trees have found.
    if isinstance(mean := outcome.mean.regression, Boosted) and not mean.is_flexible:
        events = fit_events(training, grid, mean.smooth.basis, fold)
    baseline = outcome.baseline
    model = Continuum(grid.splines, events or AroundMean(baseline, baseline.table(grid.splines)))
    first = fold.thin(training, max(tuned.FIRST_LOCAL_ROWS, len(training) // 4))
    weights, z_score = _fit_weights(model, first, outcome, grid, fold, method)
    if z_score > tuned.CLEAR_Z and len(first) < len(training):
        rows = fold.thin(fold.pool(training, draws) or training, tuned.MOST_LOCAL_ROWS)
        weights, z_score = _fit_weights(model, rows, outcome, grid, fold, method)
    return replace(model, weights=weights) if z_score > tuned.LOCAL_Z else model


def _fit_weights(
    model: Continuum, rows: Rows, outcome: OutcomeModel, grid: RewardGrid, fold: Fold, method: str
) -> tuple[LocalWeights | None, float]:
    held = fold.validation(rows)
    if min(4 * held.sum(), (~held).sum()) < tuned.LEAST_LOCAL_ROWS or not rows.features.shape[1]:
        return None, 0.0
    mean = outcome.mean.predict_logged(rows)
    residuals = locate(grid.knots, rows.reward).read(model.functions)
    residuals -= model.start.predict_logged(rows, mean)
    # Robust values turn on the spread and the lower tail, so the weights are chosen for those.
    coarse = grid.standardize(grid.coarse)
    tilt = np.exp(np.minimum(-coarse, 3.0))
    tilt /= (tilt @ (grid.masses @ model.functions)) or 1.0
    targets = np.column_stack(
        [residuals @ tilt, np.abs(outcome.baseline.scale.of(rows.reward) - mean)]
    )
    kind = ForestWeights if method == "forest" else NeighbourWeights
    weights = kind.fit(rows.take(~held), mean[~held], residuals[~held], targets[~held], fold)
    if weights is None:
        return None, 0.0
    below = np.triu(np.ones((len(coarse), len(coarse))))
    below *= np.sqrt(np.r_[np.diff(coarse) * tilt[1:], 0.0])
    fitted = weights.average(rows.features[held], rows.action[held], mean[held]) @ below
    agreement, weight = (fitted * (residuals[held] @ below)).sum(axis=1), rows.row_weight[held]
    slope = weight @ agreement / (weight @ (fitted**2).sum(axis=1) + 1e-12)
    z_score = Units.of(rows).take(held).z_score(agreement, weight)
    return weights.mapped(np.eye(len(coarse)) * np.clip(slope, 0, tuned.MOST_LOCAL_SLOPE)), z_score
