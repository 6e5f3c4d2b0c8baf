"""The logging policy, where the log doesn't record it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.logs.rows import Rows
from dropel_tasks.nuisances.design import fit_design
from dropel_tasks.nuisances.logit import fit_logit, softmax
from dropel_tasks.nuisances.network import Network, improve
from dropel_tasks.nuisances.regression import is_nonlinear
from dropel_tasks.nuisances.ridge import Ridge
from dropel_tasks.nuisances.sample import Draw, Fold
from dropel_tasks.nuisances.trees import GLANCE, MOST_TREES, Trees, boost
from dropel_tasks.nuisances.user_models import UserClassifier

_LOGIT_ROWS = 100_000
_MOST_CELLS = 20_000_000  # rows times actions in one fit


class Propensity(Protocol):
    def probabilities(self, features: Floats) -> Floats:
        """(rows, actions)"""


@dataclass(frozen=True)
class BoostedLogit:
    smooth: Ridge | Network
    trees: Trees | None

    @property
    def is_nonlinear(self) -> bool:
        return is_nonlinear(self.smooth, self.trees)

    def probabilities(self, features: Floats) -> Floats:
        logits = self.smooth.predict(features)
        return softmax(logits if self.trees is None else logits + self.trees.predict(features))


def fit_propensity(fold: Fold, probe: Rows, draws: Sequence[Draw], template: Any) -> Propensity:
    """`template` is the user's classifier, or None for the default."""
    training = fold.training(probe)
    if template is not None:
        return UserClassifier.fit(template, fold.pool(training, draws) or training, fold)
    rows = fold.thin(training, _MOST_CELLS // fold.actions)
    logit = fit_plain_logit(fold.thin(rows, _LOGIT_ROWS), fold, smooth=True)
    glance = _boosted(logit, rows, fold, GLANCE)
    if not glance.is_nonlinear:
        return glance
    rows = fold.thin(fold.pool(training, draws) or training, _MOST_CELLS // fold.actions)
    linear = fit_plain_logit(fold.thin(rows, _LOGIT_ROWS), fold)
    held, seed = fold.validation(rows), fold.seed("propensity network")
    smooth = improve(linear, logit, rows.features, rows.action, None, rows.mass, held, seed)
    return _boosted(smooth, rows, fold, MOST_TREES)


def fit_plain_logit(rows: Rows, fold: Fold, smooth: bool = False) -> Ridge:
    sets = min(fold.actions, 16)
    design = fit_design(rows.features, fold.categorical, np.eye(sets)[rows.action % sets])
    design = design if smooth else design.plain()
    return fit_logit(design, rows.features, rows.action, fold.actions, rows.mass)


def _boosted(smooth: Ridge | Network, rows: Rows, fold: Fold, most_rounds: int) -> BoostedLogit:
    if fold.actions < 2:
        return BoostedLogit(smooth, None)
    held, seed = fold.validation(rows), fold.seed("propensity")
    start = smooth.predict(rows.features)
    trees = boost(
        rows.features, fold.categorical, rows.action, rows.mass, held, seed, start, most_rounds
    )
    return BoostedLogit(smooth, trees)
