"""The logging policy, where the log doesn't record it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.models import tuned
from dropel_tasks.models.choice import fit_choice
from dropel_tasks.models.exploration import explored, log_likelihoods, most_exploration
from dropel_tasks.models.levels import LevelEffects, fit_logit_levels
from dropel_tasks.models.logit import fit_logit
from dropel_tasks.models.ridge import Linear
from dropel_tasks.models.sample import Draw, Fold
from dropel_tasks.models.structure import Structure
from dropel_tasks.models.trees import Trees, boost, clearly_help
from dropel_tasks.models.user_models import UserClassifier
from dropel_tasks.perceptron import softmax


class Propensity(Protocol):
    def probabilities(self, rows: Rows) -> Floats:
        """(rows, actions)"""


@dataclass(frozen=True)
class BoostedLogit:
    smooth: Linear
    levels: list[LevelEffects]
    trees: Trees | None
    # s, ε and u of `exploration.py`
    sharpness: float = 1.0
    exploration: float = 0.0
    usual: Floats | None = None

    def logits(self, features: Floats) -> Floats:
        logits = self.smooth.predict(features)
        for effects in self.levels:
            logits += effects.predict(features)
        return logits if self.trees is None else logits + self.trees.predict(features)

    def probabilities(self, rows: Rows) -> Floats:
        return explored(self.logits(rows.features), self.exploration, self.sharpness, self.usual)


@dataclass(frozen=True)
class Shares:
    """The same chances in every context."""

    chances: Floats

    @staticmethod
    def of(rows: Rows, actions: int) -> "Shares":
        """Each action gets one row more than it has, since some have none outside the fold."""
        counts = np.bincount(rows.action, rows.relative_weight, actions) + 1
        return Shares(counts / counts.sum())

    def probabilities(self, rows: Rows) -> Floats:
        return np.tile(self.chances, (len(rows), 1))


def fit_propensity(
    fold: Fold, probe: Rows, draws: Sequence[Draw], structure: Structure | None, template: Any
) -> Propensity:
    """`template` is the user's classifier, or None for the default."""
    rows = fold.training(probe)
    if template is None and structure is None:
        return fit_choice(fold.pool(rows, draws) or rows, fold)
    if template is not None or structure is None:
        return UserClassifier.fit(template, fold.pool(rows, draws) or rows, fold)
    rows = (structure.is_pooled and fold.pool(rows, draws)) or rows
    if tuned.are_actions_too_thin(len(rows), fold.actions):
        return Shares.of(rows, fold.actions)
    rows = fold.thin(rows, tuned.FIT_CELLS // fold.actions)
    smooth = fit_logit(structure.basis, fold.thin(rows, tuned.LOGIT_ROWS), fold.actions)
    if fold.actions < 2:
        return BoostedLogit(smooth, [], None)
    logits = smooth.predict(rows.features)
    levels = fit_logit_levels(rows, logits, smooth.basis.design, fold)
    for effects in levels:
        logits += effects.predict(rows.features)
    held, seed = fold.validation(rows), fold.seed("propensity")
    given = (rows.features, fold.categorical, rows.action, rows.row_weight, held, seed, logits)
    trees = boost(*given, units=Units.of(rows))
    model = BoostedLogit(smooth, levels, trees if clearly_help(trees) else None)
    return _with_exploration(model, fold.thin(rows, tuned.EXPLORATION_ROWS), len(rows))


def _with_exploration(model: BoostedLogit, rows: Rows, trained_on: int) -> BoostedLogit:
    """Training rows always favour sharper logits than new rows would.

    So their sharpness is believed only as far as the model's gain in log-likelihood exceeds what so
    many chosen terms could get from noise. What is not believed leaves the model nearer the
    actions' usual shares.
    """
    logits = model.logits(rows.features)
    actions = logits.shape[1]
    residuals = np.eye(actions)[rows.action] - softmax(logits)
    design_effect = Units.of(rows).design_effect(residuals, rows.row_weight)
    weight = rows.relative_weight / design_effect
    usual = softmax(logits).T @ weight / weight.sum()
    fits = log_likelihoods(
        logits, usual, rows.action, weight, tuned.EXPLORATIONS, tuned.SHARPNESSES
    )
    chosen = most_exploration(fits.max(axis=1))

    gain = (fits.max() - weight @ np.log(usual[rows.action])) * trained_on / len(rows)
    basis = model.smooth.basis
    terms = len(basis.selected) + len(basis.rules) + (basis.network.width if basis.network else 0)
    optimism = tuned.OPTIMISM * terms * (actions - 1)
    credibility = 1 - optimism / gain if gain > optimism else 0.0
    sharpness = 1 + credibility * (tuned.SHARPNESSES[int(np.argmax(fits[chosen]))] - 1)
    return replace(model, sharpness=sharpness, exploration=tuned.EXPLORATIONS[chosen], usual=usual)
