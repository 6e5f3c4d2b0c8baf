"""The logging policy, where the log doesn't record it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.logs.rows import Rows
from dropel_tasks.nuisances.design import fit_design
from dropel_tasks.nuisances.logit import fit_logit, softmax
from dropel_tasks.nuisances.regression import CLEAR_EVIDENCE
from dropel_tasks.nuisances.ridge import Ridge
from dropel_tasks.nuisances.sample import Draw, Fold
from dropel_tasks.nuisances.trees import Trees, boost
from dropel_tasks.nuisances.user_models import UserClassifier

_LOGIT_ROWS = 100_000
_MOST_CELLS = 20_000_000  # rows times actions in one fit


class Propensity(Protocol):
    def probabilities(self, features: Floats) -> Floats:
        """(rows, actions)"""


@dataclass(frozen=True)
class BoostedLogit:
    logit: Ridge
    trees: Trees | None

    @property
    def wants_more_rows(self) -> bool:
        clear = self.trees is not None and self.trees.evidence > CLEAR_EVIDENCE
        return clear or self.logit.is_smooth

    def probabilities(self, features: Floats) -> Floats:
        logits = self.logit.predict(features)
        return softmax(logits if self.trees is None else logits + self.trees.predict(features))


def fit_propensity(fold: Fold, probe: Rows, draws: Sequence[Draw], template: Any) -> Propensity:
    """`template` is the user's classifier, or None for the default."""
    rows = fold.training(probe)
    if template is not None:
        return UserClassifier.fit(template, fold.pool(rows, draws) or rows, fold)
    model = _fit_default(rows, fold)
    pool = fold.pool(rows, draws) if model.wants_more_rows else None
    return model if pool is None else _fit_default(pool, fold)


def fit_plain_logit(rows: Rows, fold: Fold, smooth: bool = False) -> Ridge:
    sets = min(fold.actions, 16)
    design = fit_design(rows.features, fold.categorical, np.eye(sets)[rows.action % sets])
    design = design if smooth else design.plain()
    return fit_logit(design, rows.features, rows.action, fold.actions, rows.mass)


def _fit_default(rows: Rows, fold: Fold) -> BoostedLogit:
    rows = fold.thin(rows, _MOST_CELLS // fold.actions)
    logit = fit_plain_logit(fold.thin(rows, max(_LOGIT_ROWS, len(rows) // 8)), fold, smooth=True)
    if fold.actions < 2:
        return BoostedLogit(logit, None)
    trees = boost(
        rows.features, fold.categorical, rows.action, rows.mass, fold.validation(rows),
        fold.seed("propensity"), start=logit.predict(rows.features),
    )  # fmt: skip
    return BoostedLogit(logit, trees)
