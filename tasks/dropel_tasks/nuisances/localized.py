"""The localized regressions: the divergence's moment functions at one dual point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.duals import Divergence
from dropel_tasks.logs.rows import Rows
from dropel_tasks.nuisances.corrections import Correction, Corrections, MeanCorrection
from dropel_tasks.nuisances.initial import Anchor
from dropel_tasks.nuisances.outcome import Baseline, OutcomeModel
from dropel_tasks.nuisances.regression import Regression, fit_regression
from dropel_tasks.nuisances.sample import Draw, Fold
from dropel_tasks.nuisances.user_models import UserRegression, is_classifier
from dropel_tasks.scores.grid import RewardGrid, locate

_HURDLE = 6.0  # tilted residuals have heavy tails, so chance gains are larger than usual


@dataclass(frozen=True)
class Localized:
    """Predicts the baseline, plus its spread times a regression of what the baseline misses."""

    functions: Floats
    baseline: Baseline
    expected: Floats  # (places, J), as from `Baseline.table`
    spread: Floats
    regressions: list[Regression]  # for the first functions; the others keep the baseline
    trust: list[float]

    def predict(self, rows: Rows, mean: Floats, needed: Mask) -> Floats:
        place = self.baseline.place(mean, np.arange(mean.shape[1]))
        fitted = self.expected.take(place, axis=0)
        for j, regression in enumerate(self.regressions):
            missed = regression.predict(rows, needed, mean)
            fitted[:, :, j] += self.trust[j] * self.spread[place, j] * missed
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
    template: Any,
) -> Corrections:
    """One model for each distinct anchor."""

    @cache
    def sample(larger: bool) -> _Sample | None:
        rows = fold.training(probe)
        chosen = fold.pool(rows, draws) if larger else rows
        return None if chosen is None else _Sample(chosen, outcome.mean.predict_logged(chosen))

    def fit(anchor: Anchor) -> Correction:
        if not anchor.point and outcome.baseline.scale.is_linear:
            return MeanCorrection(grid.standard_knots[:, None])
        small = sample(False)
        assert small is not None
        functions = _functions(grid, divergence, anchor)
        baseline = outcome.baseline.blended_for(functions[:, :1], small.rows, small.mean)
        model = _baseline_only(functions, baseline)
        if template is not None and (is_classifier(template) or not hasattr(template, "fit")):
            return model
        for j in range(model.functions.shape[1]):
            missed = _missed(model, j, small, grid)
            regression: Regression
            if template is not None:
                regression, trust = _fit_users(template, small.rows, missed, fold)
            else:
                found = fit_regression(small.rows, missed, fold, outcome.basis, small.mean)
                trust = float(found.smooth.gain > _HURDLE or found.is_flexible)
                is_nonlinear = found.smooth.basis.is_nonlinear or found.is_flexible
                if trust and is_nonlinear and (large := sample(True)):
                    missed = _missed(model, j, large, grid)
                    found = fit_regression(large.rows, missed, fold, outcome.basis, large.mean)
                regression = found
            if not trust:
                break
            model.regressions.append(regression)
            model.trust.append(trust)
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
    return Localized(functions, baseline, np.ascontiguousarray(expected), spread, [], [])


def _missed(model: Localized, j: int, sample: _Sample, grid: RewardGrid) -> Floats:
    place = model.baseline.place(sample.mean, sample.rows.action)
    seen = locate(grid.knots, sample.rows.reward).read(model.functions[:, [j]])[:, 0]
    return (seen - model.expected[place, j]) / model.spread[place, j]


def _fit_users(template: Any, rows: Rows, missed: Floats, fold: Fold) -> tuple[Regression, float]:
    """A user's estimator may not regularise, so it is shrunk by its slope on held-back rows."""
    held = fold.validation(rows)
    if held.all() or not held.any():
        return UserRegression.fit(template, rows, missed, fold), 0.0
    regression = UserRegression.fit(template, rows.take(~held), missed[~held], fold)
    fitted = regression.predict_logged(rows.take(held))
    return regression, float(np.clip(fitted @ missed[held] / (fitted @ fitted + 1e-12), 0, 1))
