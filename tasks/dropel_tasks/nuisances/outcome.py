"""The mean reward, and a first model of the reward's whole distribution around it.

Every policy and radius shares these. The localized and continuum models correct what they miss.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.logs.rows import Rows
from dropel_tasks.nuisances.regression import Regression, fit_mean
from dropel_tasks.nuisances.sample import Draw, Fold
from dropel_tasks.nuisances.user_models import UserPredictions, UserRegression
from dropel_tasks.scores.grid import RewardGrid, locate, place_knots

_MEAN_STEPS = 256
_RESIDUAL_KNOTS = 96
_ROWS_FOR_OWN_RESIDUALS = 60
_BLEND_ROWS = 5000


@dataclass(frozen=True)
class Baseline:
    """E[g(R) | mean, action] for any g, in standardised rewards. A blend of two models.

    *Shift*: the reward is its mean plus a residual drawn from that action's residuals, which
    suits measurements. *Line*: E[g(R)] is linear in the mean, which suits clicks and rare events.
    """

    means: Floats  # evenly spaced
    residuals: Floats
    residual_masses: Floats  # (actions, residuals)
    line: Floats  # (2, knots): maps a function to its intercept and slope
    shift_share: float

    def table(self, grid: RewardGrid, functions: Floats) -> Floats:
        """Functions (knots, J) become (actions * means, J), to be read at `place`."""
        outcomes = locate(grid.standard_knots, self.residuals[:, None] + self.means)
        shifted = self.residual_masses @ outcomes.read(functions).reshape(len(self.residuals), -1)
        intercept, slope = self.line @ functions
        line = (intercept + self.means[:, None] * slope).ravel()
        blend = self.shift_share * shifted + (1 - self.shift_share) * line
        return blend.reshape(-1, functions.shape[1])

    def place(self, mean: Floats, action: Ints) -> Ints:
        steps = len(self.means)
        width = (self.means[-1] - self.means[0]) / (steps - 1) or 1.0
        step = np.clip(np.rint((mean - self.means[0]) / width), 0, steps - 1)
        return action * steps + step.astype(np.intp)


@dataclass(frozen=True)
class MeanModel:
    """Predicts standardised rewards: `regression` gives them times `scale` plus `center`."""

    regression: Regression
    center: float
    scale: float
    bounds: tuple[float, float] | None

    def predict(self, rows: Rows, needed: Mask) -> Floats:
        return self._standardize(self.regression.predict(rows, needed))

    def predict_logged(self, rows: Rows) -> Floats:
        return self._standardize(self.regression.predict_logged(rows))

    def _standardize(self, fitted: Floats) -> Floats:
        fitted = (fitted - self.center) / self.scale
        return fitted if self.bounds is None else np.clip(fitted, *self.bounds)


@dataclass(frozen=True)
class OutcomeModel:
    mean: MeanModel
    baseline: Baseline


def fit_outcome(
    fold: Fold, probe: Rows, draws: Sequence[Draw], grid: RewardGrid, template: Any
) -> OutcomeModel:
    """`template` is the user's estimator or `UserPredictions`, or None for the default."""
    rows = fold.training(probe)
    if isinstance(template, UserPredictions):
        mean = MeanModel(template, grid.center, grid.scale, None)
    else:
        regression: Regression
        if template is not None:
            pool = fold.pool(rows, draws) or rows
            regression = UserRegression.fit(template, pool, grid.standardize(pool.reward), fold)
        else:
            regression = fit_mean(rows, draws, grid.standardize, fold)
        knots = grid.standard_knots
        mean = MeanModel(regression, 0.0, 1.0, (float(knots[0]), float(knots[-1])))
    return OutcomeModel(mean, _fit_baseline(rows, mean.predict_logged(rows), grid, fold))


def _fit_baseline(rows: Rows, mean: Floats, grid: RewardGrid, fold: Fold) -> Baseline:
    reward, knots = grid.standardize(rows.reward), grid.standard_knots
    weight = rows.mass / rows.mass.mean()
    margin = np.ptp(mean) / 4
    ends = np.clip([mean.min() - margin, mean.max() + margin], knots[0], knots[-1])

    residual = reward - mean
    # Rounding keeps values that are equal but for floating-point error on one knot.
    residuals = place_knots(np.sort(residual.round(7)), _RESIDUAL_KNOTS)
    counts = locate(residuals, residual).spread(weight, len(residuals), rows.action, fold.actions)
    lacking = np.maximum(_ROWS_FOR_OWN_RESIDUALS - counts.sum(axis=1), 0.0)
    counts += lacking[:, None] * counts.sum(axis=0) / len(rows)

    position, average = locate(knots, reward), float(np.average(mean, weights=weight))
    centred = weight * (mean - average)
    slope = position.spread(centred, len(knots))[0] / (centred @ (mean - average) + 1e-6)
    intercept = position.spread(weight, len(knots))[0] / len(rows) - average * slope
    baseline = Baseline(
        np.linspace(ends[0], ends[1], _MEAN_STEPS),
        residuals,
        counts / counts.sum(axis=1, keepdims=True),
        np.array([intercept, slope]),
        1.0,
    )
    some = slice(None, None, -(-len(rows) // _BLEND_ROWS))
    return _blend(baseline, grid, reward[some], mean[some], rows.action[some], weight[some])


def _blend(
    baseline: Baseline, grid: RewardGrid, reward: Floats, mean: Floats, action: Ints, weight: Floats
) -> Baseline:
    """Choose the share that best predicts whether the reward falls below each of a few levels."""
    step = max(1, len(grid.coarse) // 8)
    below = np.cumsum(grid.hats, axis=1)[:, step // 2 : -1 : step]
    if not below.shape[1]:
        return baseline
    shifted = baseline.table(grid, below)[baseline.place(mean, action)]
    intercept, slope = baseline.line @ below
    line = intercept + mean[:, None] * slope
    apart, missed = shifted - line, locate(grid.standard_knots, reward).read(below) - line
    share = weight @ (apart * missed).sum(axis=1) / (weight @ (apart**2).sum(axis=1) + 1e-6)
    return replace(baseline, shift_share=float(np.clip(share, 0.0, 1.0)))
