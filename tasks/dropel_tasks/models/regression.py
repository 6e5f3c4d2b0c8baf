"""The default regression on (context, action): ridge in a basis, levels' means, then boosting."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dropel_tasks.arrays import Floats, Mask, evenly
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.models import tuned
from dropel_tasks.models.basis import Basis
from dropel_tasks.models.levels import LevelEffects, fit_levels
from dropel_tasks.models.ridge import Linear, fit_ridge
from dropel_tasks.models.sample import Fold
from dropel_tasks.models.search import search_basis
from dropel_tasks.models.trees import Trees, boost, clearly_help, with_action, with_action_kinds


class Regression(Protocol):
    def predict(self, rows: Rows, needed: Mask, hint: Floats | None = None) -> Floats:
        """(rows, actions), valid where `needed`. `hint` is the mean reward, if it was fitted on."""

    def predict_logged(self, rows: Rows) -> Floats:
        """At each row's own action, for a regression fitted with no hint."""


@dataclass(frozen=True)
class Boosted:
    smooth: Linear
    levels: list[LevelEffects]
    trees: Trees | None
    actions: int
    trees_read_action: bool = True  # if not, they read the context alone

    @property
    def is_flexible(self) -> bool:
        """Whether it clearly found more than its basis can hold."""
        return bool(self.levels) or clearly_help(self.trees)

    def predict(self, rows: Rows, needed: Mask, hint: Floats | None = None) -> Floats:
        fitted = self.smooth.predict(rows.features)
        for effects in self.levels:
            fitted += effects.predict(rows.features)
        if self.trees is not None and not self.trees_read_action:
            fitted += self.trees.predict(rows.features)[:, None]
        elif self.trees is not None:
            row, action = np.nonzero(needed)
            hints = (fitted if hint is None else hint)[row, action]
            inputs = with_action(rows.features[row], action, self.actions, hints)
            fitted[row, action] += self.trees.predict(inputs)
        return fitted

    def predict_logged(self, rows: Rows) -> Floats:
        fitted = self.smooth.predict_logged(rows.features, rows.action)
        for effects in self.levels:
            fitted += effects.predict_logged(rows.features, rows.action)
        if self.trees is None:
            return fitted
        inputs = rows.features
        if self.trees_read_action:
            inputs = with_action(inputs, rows.action, self.actions, fitted)
        return fitted + self.trees.predict(inputs)


def fit_regression(
    rows: Rows,
    target: Floats,
    fold: Fold,
    basis: Basis | None = None,
    hint: Floats | None = None,
    most_rounds: int = tuned.MOST_CORRECTION_TREES,
) -> Boosted:
    """With no `basis`, one is sought for this target alone."""
    if basis is None:
        some = evenly(len(rows), tuned.SMALL_SEARCH_ROWS)
        basis = search_basis(rows.evenly(tuned.SMALL_SEARCH_ROWS), target[some], False, fold).basis
    undersmooth = hint is None and rows.propensity is None
    smooth = fit_ridge(basis, rows, target, fold.actions, undersmooth=undersmooth)
    if not rows.features.shape[1]:
        return Boosted(smooth, [], None, fold.actions)
    # Backfitting: until the levels are taken out, the actions' effects are confounded by them.
    for rounds_left in reversed(range(tuned.BACKFITS)):
        fitted = smooth.predict_logged(rows.features, rows.action)
        levels = fit_levels(rows, target - fitted, basis.design, fold)
        by_level = sum(effects.predict_logged(rows.features, rows.action) for effects in levels)
        if not (levels and rounds_left):
            break
        smooth = fit_ridge(basis, rows, target - by_level, fold.actions, undersmooth=undersmooth)
    fitted += by_level
    inputs, kinds = rows.features, fold.categorical
    if reads_action := tuned.trees_read_action(len(rows), fold.actions):
        inputs = with_action(inputs, rows.action, fold.actions, fitted if hint is None else hint)
        kinds = with_action_kinds(kinds, fold.actions)
    held, seed, residuals = fold.validation(rows), fold.seed("trees"), target - fitted
    trees = boost(
        inputs, kinds, residuals, rows.row_weight, held, seed, None, most_rounds, Units.of(rows)
    )
    return Boosted(smooth, levels, trees, fold.actions, reads_action)
