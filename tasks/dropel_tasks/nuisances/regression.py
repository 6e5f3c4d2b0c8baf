"""The default regression on (context, action): ridge, perhaps a network, then boosting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.logs.rows import Rows
from dropel_tasks.nuisances.design import fit_design
from dropel_tasks.nuisances.levels import LevelEffects, fit_levels
from dropel_tasks.nuisances.network import Network, improve
from dropel_tasks.nuisances.ridge import Ridge, fit_ridge
from dropel_tasks.nuisances.sample import Draw, Fold
from dropel_tasks.nuisances.trees import (
    GLANCE,
    MOST_TREES,
    Trees,
    boost,
    clearly_help,
    with_action,
    with_action_kinds,
)

_MOST_ROUNDS = 100


class Regression(Protocol):
    def predict(self, rows: Rows, needed: Mask, hint: Floats | None = None) -> Floats:
        """(rows, actions), valid where `needed`. `hint` is the mean reward, if it was fitted on."""

    def predict_logged(self, rows: Rows) -> Floats:
        """At each row's own action, for a regression fitted with no hint."""


@dataclass(frozen=True)
class Boosted:
    smooth: Ridge | Network
    levels: list[LevelEffects]
    trees: Trees | None
    actions: int

    @property
    def is_null(self) -> bool:
        is_flat = isinstance(self.smooth, Ridge) and self.smooth.is_null
        return is_flat and not self.levels and self.trees is None

    @property
    def is_flexible(self) -> bool:
        """Whether it clearly found more than smooth terms can hold."""
        return bool(self.levels) or clearly_help(self.trees)

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.levels) or is_nonlinear(self.smooth, self.trees)

    def predict(self, rows: Rows, needed: Mask, hint: Floats | None = None) -> Floats:
        fitted = self.smooth.predict(rows.features)
        for effects in self.levels:
            fitted += effects.predict(rows.features)
        if self.trees is not None:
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
        inputs = with_action(rows.features, rows.action, self.actions, fitted)
        return fitted + self.trees.predict(inputs)


def is_nonlinear(smooth: Ridge | Network, trees: Trees | None) -> bool:
    return clearly_help(trees) or isinstance(smooth, Network) or smooth.is_smooth


def fit_regression(
    rows: Rows,
    target: Floats,
    fold: Fold,
    hint: Floats | None = None,
    hurdle: float = 0.0,
    most_rounds: int = _MOST_ROUNDS,
) -> Boosted:
    """Ridge and boosting. `hurdle` is the gain, in noise variances, asked of each linear stage."""
    design = fit_design(rows.features, fold.categorical, contrasts(rows, target, fold.actions))
    ridge = fit_ridge(design, rows.features, rows.action, fold.actions, target, rows.mass, hurdle)
    return _boosted(ridge, rows, target, fold, hint, most_rounds)


def fit_mean(
    probe: Rows, draws: Sequence[Draw], target_of: Callable[[Floats], Floats], fold: Fold
) -> Boosted:
    """A glance at the probe; and where that finds more than a line, a thorough fit on the pool."""
    glance = fit_regression(probe, target_of(probe.reward), fold, most_rounds=GLANCE)
    if not glance.is_nonlinear:
        return glance
    rows = fold.pool(probe, draws) or probe
    target = target_of(rows.reward)
    design = fit_design(rows.features, fold.categorical, contrasts(rows, target, fold.actions))
    linear, rival = (
        fit_ridge(terms, rows.features, rows.action, fold.actions, target, rows.mass, 0.0)
        for terms in (design.plain(), design)
    )
    held, seed = fold.validation(rows), fold.seed("outcome network")
    smooth = improve(linear, rival, rows.features, rows.action, target, rows.mass, held, seed)
    return _boosted(smooth, rows, target, fold, None, MOST_TREES, overshoot=True)


def _boosted(
    smooth: Ridge | Network,
    rows: Rows,
    target: Floats,
    fold: Fold,
    hint: Floats | None,
    most_rounds: int,
    overshoot: bool = False,
) -> Boosted:
    if not rows.features.shape[1]:
        return Boosted(smooth, [], None, fold.actions)
    fitted = smooth.predict_logged(rows.features, rows.action)
    levels = fit_levels(rows, target - fitted, fold)
    for effects in levels:
        fitted += effects.predict_logged(rows.features, rows.action)
    inputs = with_action(rows.features, rows.action, fold.actions, fitted if hint is None else hint)
    kinds = with_action_kinds(fold.categorical, fold.actions)
    held, seed = fold.validation(rows), fold.seed("trees")
    left = target - fitted
    trees = boost(inputs, kinds, left, rows.mass, held, seed, None, most_rounds, overshoot)
    return Boosted(smooth, levels, trees, fold.actions)


def contrasts(rows: Rows, target: Floats, actions: int) -> Floats:
    """The target apart for each of a few sets of actions, so that opposed effects don't cancel."""
    sets = min(actions, 8)
    out = np.zeros((len(target), sets))
    out[np.arange(len(target)), rows.action % sets] = target - target.mean()
    return out
