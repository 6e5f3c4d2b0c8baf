"""The reward's location, and a first model of its whole distribution around that.

Every policy and radius shares these. The localized and continuum models correct what they miss.
The location is the mean of the reward on a `RewardScale`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask, evenly
from dropel_tasks.data.grid import RewardGrid, locate, place_knots
from dropel_tasks.data.rows import Rows
from dropel_tasks.models import tuned
from dropel_tasks.models.basis import Basis
from dropel_tasks.models.pairs import fit_pairs
from dropel_tasks.models.regression import Regression, fit_regression
from dropel_tasks.models.sample import Draw, Fold
from dropel_tasks.models.scale import RewardScale, has_long_tails
from dropel_tasks.models.structure import Structure
from dropel_tasks.models.user_models import UserPredictions, UserRegression


@dataclass(frozen=True)
class Baseline:
    """E[g(R) | location, action] for any g. A blend of two models.

    *Shift*: the reward is its location plus a residual drawn from that action's residuals, which
    suits measurements. *Bands*: it is drawn from the rewards of rows with a like location, which
    suits clicks, rare events and whatever else has a shape that changes with its size.
    """

    scale: RewardScale
    means: Floats  # locations, evenly spaced
    residuals: Floats
    residual_masses: Floats  # (actions, residuals)
    band_shares: Floats  # (means, bands)
    band_masses: Floats  # (bands, knots)
    shift_share: float

    @property
    def actions(self) -> int:
        """Those that have residuals of their own. Items all share one set."""
        return len(self.residual_masses)

    def table(self, functions: Floats) -> Floats:
        """Functions (knots, J) become (actions * means, J), to be read at `place`."""
        shifted, banded = self.tables(functions)
        return self.shift_share * shifted + (1 - self.shift_share) * banded

    def tables(self, functions: Floats) -> tuple[Floats, Floats]:
        """The same, under each of the two models."""
        outcomes = locate(self.scale.scores, self.residuals[:, None] + self.means)
        shifted = self.residual_masses @ outcomes.read(functions).reshape(len(self.residuals), -1)
        banded = self.band_shares @ (self.band_masses @ functions)
        return shifted.reshape(-1, functions.shape[1]), np.tile(banded, (len(shifted), 1))

    def place(self, mean: Floats, action: Ints) -> Ints:
        steps = len(self.means)
        width = (self.means[-1] - self.means[0]) / (steps - 1) or 1.0
        step = np.clip(np.rint((mean - self.means[0]) / width), 0, steps - 1)
        return action % self.actions * steps + step.astype(np.intp)

    def blended_for(self, functions: Floats, rows: Rows, mean: Floats) -> "Baseline":
        """With the share of each model that best predicts these functions (knots, J)."""
        place = self.place(mean, rows.action)
        shifted, banded = (table[place] for table in self.tables(functions))
        apart, missed = shifted - banded, locate(self.scale.knots, rows.reward).read(functions)
        weight = rows.relative_weight
        share = weight @ (apart * (missed - banded)).sum(axis=1)
        share /= weight @ (apart**2).sum(axis=1) + 1e-6
        return replace(self, shift_share=float(np.clip(share, 0.0, 1.0)))


@dataclass(frozen=True)
class MeanModel:
    """Predicts locations: `regression` gives them times `scale` plus `center`."""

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
    basis: Basis | None  # that of the default model

    def standard_means(self, location: Floats, action: Ints, grid: RewardGrid) -> Floats:
        """The standardised mean rewards that go with these locations."""
        if self.baseline.scale.is_linear:
            return location
        table = self.baseline.table(grid.standard_knots[:, None])
        return table[self.baseline.place(location, action), 0]


def fit_outcome(
    fold: Fold,
    probe: Rows,
    draws: Sequence[Draw],
    grid: RewardGrid,
    structure: Structure | None,
    template: Any,
) -> OutcomeModel:
    """`template` is a `UserModel` or `UserPredictions`, or None for the default."""
    rows, scale, basis = fold.training(probe), RewardScale.standard(grid), None
    if isinstance(template, UserPredictions):
        mean = MeanModel(template, grid.center, grid.scale, None)
    elif template is None and rows.offers is not None:
        scale, mean = _fit_pair_mean(fold.pool(rows, draws) or rows, grid, fold)
    elif template is not None or structure is None:
        own = UserRegression.fit(template, fold.pool(rows, draws) or rows, fold)
        mean = MeanModel(own, grid.center, grid.scale, (scale.scores[0], scale.scores[-1]))
    else:
        scale, basis = structure.scale, structure.basis
        pool = (structure.is_pooled and fold.pool(rows, draws)) or rows
        target = scale.of(pool.reward)
        regression = fit_regression(pool, target, fold, basis, None, tuned.MOST_MEAN_TREES)
        mean = MeanModel(regression, 0.0, 1.0, (float(scale.scores[0]), float(scale.scores[-1])))
    location = mean.predict_logged(rows)
    if rows.offers is not None:  # a slot is no identity, so all share their residuals
        rows, fold = replace(rows, action=0 * rows.action), replace(fold, actions=1)
    return OutcomeModel(mean, _fit_baseline(rows, location, scale, grid, fold), basis)


def _fit_pair_mean(rows: Rows, grid: RewardGrid, fold: Fold) -> tuple[RewardScale, MeanModel]:
    for scale_of in (RewardScale.standard, RewardScale.normal_scores):
        scale = scale_of(grid)
        regression = fit_pairs(rows, target := scale.of(rows.reward), fold)
        if not has_long_tails(target - regression.predict_logged(rows), grid):
            break
    return scale, MeanModel(regression, 0.0, 1.0, (float(scale.scores[0]), float(scale.scores[-1])))


def _fit_baseline(
    rows: Rows, mean: Floats, scale: RewardScale, grid: RewardGrid, fold: Fold
) -> Baseline:
    weight, margin = rows.relative_weight, np.ptp(mean) / 4
    ends = np.clip([mean.min() - margin, mean.max() + margin], scale.scores[0], scale.scores[-1])
    means = np.linspace(ends[0], ends[1], tuned.MEAN_STEPS)

    residual = scale.of(rows.reward) - mean
    # Rounding keeps values that are equal but for floating-point error on one knot.
    residuals = place_knots(np.sort(residual.round(7)), tuned.RESIDUAL_KNOTS)
    counts = locate(residuals, residual).spread(weight, len(residuals), rows.action, fold.actions)
    lacking = np.maximum(tuned.OWN_RESIDUAL_ROWS - counts.sum(axis=1), 0.0)
    counts += lacking[:, None] * counts.sum(axis=0) / len(rows)
    counts /= counts.sum(axis=1, keepdims=True)

    baseline = Baseline(scale, means, residuals, counts, *_bands(rows, mean, means, grid), 1.0)
    step = max(1, len(grid.coarse) // 8)
    below = np.cumsum(grid.splines, axis=1)[:, step // 2 : -1 : step]
    some = np.arange(len(rows))[evenly(len(rows), tuned.BLEND_ROWS)]
    return baseline.blended_for(below, rows.take(some), mean[some]) if below.size else baseline


def _bands(rows: Rows, mean: Floats, means: Floats, grid: RewardGrid) -> tuple[Floats, Floats]:
    """A regression of the reward's distribution on a linear spline in the location."""
    count = int(np.clip(len(rows) ** 0.5 / 18, 2, tuned.BANDS))
    edges = np.unique(np.quantile(mean, np.linspace(0.002, 0.998, count)).round(7))
    weight, identity = rows.relative_weight, np.eye(len(edges))
    shares, position = locate(edges, mean).read(identity), locate(grid.knots, rows.reward)
    moments = np.vstack([position.spread(weight * share, len(grid.knots)) for share in shares.T])
    # A band with few rows leans on its neighbours.
    smoothing = np.diff(identity, axis=0).T @ np.diff(identity, axis=0)
    masses = np.linalg.solve((shares.T * weight) @ shares + smoothing, moments)
    return locate(edges, means).read(identity), masses
