"""The default regression on (context, action): ridge, then boosting on what is left."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.logs.rows import Rows
from dropel_tasks.nuisances.design import fit_design
from dropel_tasks.nuisances.ridge import Ridge, fit_ridge
from dropel_tasks.nuisances.sample import Fold
from dropel_tasks.nuisances.trees import Trees, boost, with_action, with_action_kinds

CLEAR_EVIDENCE = 2.5  # standard errors by which trees must help before more rows are spent


class Regression(Protocol):
    def predict(self, rows: Rows, needed: Mask, hint: Floats | None = None) -> Floats:
        """(rows, actions), valid where `needed`. `hint` is the mean reward, if it was fitted on."""

    def predict_logged(self, rows: Rows) -> Floats:
        """At each row's own action, for a regression fitted with no hint."""


@dataclass(frozen=True)
class BoostedRidge:
    ridge: Ridge
    trees: Trees | None

    @property
    def is_null(self) -> bool:
        return self.ridge.is_null and self.trees is None

    @property
    def wants_more_rows(self) -> bool:
        clear = self.trees is not None and self.trees.evidence > CLEAR_EVIDENCE
        return clear or self.ridge.is_smooth

    def predict(self, rows: Rows, needed: Mask, hint: Floats | None = None) -> Floats:
        fitted = self.ridge.predict(rows.features)
        if self.trees is not None:
            row, action = np.nonzero(needed)
            hints = (fitted if hint is None else hint)[row, action]
            inputs = with_action(rows.features[row], action, fitted.shape[1], hints)
            fitted[row, action] += self.trees.predict(inputs)
        return fitted

    def predict_logged(self, rows: Rows) -> Floats:
        fitted = self.ridge.predict_logged(rows.features, rows.action)
        if self.trees is None:
            return fitted
        actions = self.ridge.coefficients.shape[1]
        return fitted + self.trees.predict(with_action(rows.features, rows.action, actions, fitted))


def fit_regression(
    rows: Rows, target: Floats, fold: Fold, hint: Floats | None = None, hurdle: float = 0.0
) -> BoostedRidge:
    """`hurdle` is the gain, in noise variances, that each linear stage must show."""
    design = fit_design(rows.features, fold.categorical, _contrasts(rows, target, fold.actions))
    ridge = fit_ridge(design, rows.features, rows.action, fold.actions, target, rows.mass, hurdle)
    if not rows.features.shape[1]:
        return BoostedRidge(ridge, None)
    fitted = ridge.predict_logged(rows.features, rows.action)
    inputs = with_action(rows.features, rows.action, fold.actions, fitted if hint is None else hint)
    kinds = with_action_kinds(fold.categorical, fold.actions)
    trees = boost(
        inputs, kinds, target - fitted, rows.mass, fold.validation(rows), fold.seed("trees")
    )
    return BoostedRidge(ridge, trees)


def _contrasts(rows: Rows, target: Floats, actions: int) -> Floats:
    """The target apart for each of a few sets of actions, so that opposed effects don't cancel."""
    sets = min(actions, 8)
    out = np.zeros((len(target), sets))
    out[np.arange(len(target)), rows.action % sets] = target - target.mean()
    return out
