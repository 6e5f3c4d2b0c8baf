"""The localized regressions: the divergence's moment functions at one dual point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.grid import RewardGrid, locate
from dropel_tasks.data.rows import Rows
from dropel_tasks.models import tuned
from dropel_tasks.models.corrections import Correction, Corrections, MeanCorrection
from dropel_tasks.models.initial import Anchor
from dropel_tasks.models.outcome import Baseline, OutcomeModel
from dropel_tasks.models.pairs import fit_pairs
from dropel_tasks.models.regression import Regression, fit_regression
from dropel_tasks.models.sample import Draw, Fold
from dropel_tasks.models.user_models import UserPredictions, UserRegression
from dropel_tasks.sets import Divergence


@dataclass(frozen=True)
class Localized:
    """Predicts the baseline, plus its spread times a regression of what the baseline misses."""

    functions: Floats
    baseline: Baseline
    expected: Floats  # (places, J), as from `Baseline.table`
    spread: Floats
    regressions: list[Regression]  # for the first functions; the others keep the baseline

    def predict(self, rows: Rows, mean: Floats, needed: Mask) -> Floats:
        place = self.baseline.place(mean, np.arange(mean.shape[1]))
        fitted = self.expected.take(place, axis=0)
        for j, regression in enumerate(self.regressions):
            residuals = regression.predict(rows, needed, mean)
            fitted[:, :, j] += self.spread[place, j] * residuals
        return fitted


@dataclass(frozen=True)
class _Sample:
    rows: Rows
    mean: Floats


def fit_localized(
    fold: Fold,
    probe: Rows,
    draws: Sequence[Draw],
    grid: RewardGrid,
    outcome: OutcomeModel,
    anchors: list[list[Anchor]],
    divergence: Divergence,
) -> Corrections:
    """One model for each distinct anchor.

    A user's estimator gives the mean reward. The default regression adds only the spread and shape.
    """
    basis, is_users = outcome.basis, isinstance(outcome.mean.regression, UserRegression)

    @cache
    def sample(larger: bool) -> _Sample | None:
        rows = fold.training(probe)
        chosen = fold.pool(rows, draws) if larger else rows
        return None if chosen is None else _Sample(chosen, outcome.mean.predict_logged(chosen))

    def fit(anchor: Anchor) -> Correction:
        nonlocal basis
        if not anchor.point and outcome.baseline.scale.is_linear:
            return MeanCorrection(grid.standard_knots[:, None])
        small = sample(False)
        assert small is not None
        functions = _functions(grid, divergence, anchor)
        baseline = outcome.baseline.blended_for(functions[:, :1], small.rows, small.mean)
        model = _baseline_only(functions, baseline)
        if isinstance(outcome.mean.regression, UserPredictions):
            return model
        for j in range(model.functions.shape[1]):
            residuals = _residuals(model, j, small, grid, is_users)
            if small.rows.offers is not None:
                of_pairs = fit_pairs(small.rows, residuals, fold, is_quick=True)
                if of_pairs.gain <= tuned.LOCALIZED_GAIN:
                    break
                model.regressions.append(of_pairs)
                continue
            regression = fit_regression(small.rows, residuals, fold, basis, small.mean)
            basis = basis or regression.smooth.basis
            helps = regression.smooth.gain > tuned.LOCALIZED_GAIN or regression.is_flexible
            is_nonlinear = regression.smooth.basis.is_nonlinear or regression.is_flexible
            if helps and is_nonlinear and (large := sample(True)):
                residuals = _residuals(model, j, large, grid, is_users)
                regression = fit_regression(large.rows, residuals, fold, basis, large.mean)
            if not helps:
                break
            model.regressions.append(regression)
        return model

    distinct = list(dict.fromkeys(anchor for row in anchors for anchor in row))
    chosen = np.array([[distinct.index(anchor) for anchor in row] for row in anchors])
    return Corrections([fit(anchor) for anchor in distinct], chosen)


def _functions(grid: RewardGrid, divergence: Divergence, anchor: Anchor) -> Floats:
    """The moment functions, made orthonormal over the logged rewards.

    They are nearly collinear at small radii, which would magnify their regressions' errors.
    """
    knots = grid.standard_knots
    moments = divergence.moments(np.maximum(knots, knots[anchor.lowest]), anchor.point)
    kept = [np.ones(len(knots))]
    for function in moments.T:
        size = np.sqrt(grid.masses @ function**2)
        for earlier in kept:
            function = function - (grid.masses @ (function * earlier)) * earlier
        left = np.sqrt(grid.masses @ function**2)
        if left > 1e-9 * size:
            kept.append(function / left)
    return np.column_stack(kept[1:] if anchor.point and kept[1:] else [knots])


def _baseline_only(functions: Floats, baseline: Baseline) -> Localized:
    expected, squares = np.hsplit(baseline.table(np.hstack([functions, functions**2])), 2)
    variance = np.maximum(squares - expected**2, 0.0)
    # The floor keeps places where the baseline expects no noise from dominating the regression.
    spread = np.sqrt(variance + 0.1 * np.median(variance, axis=0) + 1e-4)
    return Localized(functions, baseline, np.ascontiguousarray(expected), spread, [])


def _residuals(
    model: Localized, j: int, sample: _Sample, grid: RewardGrid, keeps_mean: bool
) -> Floats:
    """With `keeps_mean`, less the part that goes with the error of the mean."""
    place = model.baseline.place(sample.mean, sample.rows.action)
    seen = locate(grid.knots, sample.rows.reward).read(model.functions[:, [j]])[:, 0]
    residuals = (seen - model.expected[place, j]) / model.spread[place, j]
    if keeps_mean:
        error = (grid.standardize(sample.rows.reward) - sample.mean) / model.spread[place, j]
        weighted = sample.rows.relative_weight * error
        residuals -= error * (weighted @ residuals) / (weighted @ error + 1e-12)
    return residuals
