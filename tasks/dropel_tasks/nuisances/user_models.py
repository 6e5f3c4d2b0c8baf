"""A user's scikit-learn estimators, and their own predictions, in place of the default models."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.errors import InputError
from dropel_tasks.logs.rows import Rows
from dropel_tasks.nuisances.design import list_terms, raw_terms
from dropel_tasks.nuisances.sample import Fold

PREDICTIONS = "outcome_model"  # the key of a user's own predictions in `Rows.arrays`
_ROWS_FOR_OWN_MODEL = 30
_MOST_CLASSES = 32


@dataclass(frozen=True)
class Columns:
    """Numbers in their own units, with means for missing values; text as 0/1 columns."""

    source: Ints
    level: Floats
    fill: Floats

    @staticmethod
    def fit(rows: Rows, fold: Fold) -> "Columns":
        source, level = list_terms(rows.features, fold.categorical)
        return Columns(source, level, np.nanmean(raw_terms(rows.features, source, level), axis=1))

    def matrix(self, features: Floats) -> Floats:
        if not len(self.source):
            return np.zeros((len(features), 1))
        terms = raw_terms(features, self.source, self.level).T
        return np.where(np.isnan(terms), self.fill, terms)


def is_classifier(estimator: Any) -> bool:
    return hasattr(estimator, "predict_proba")


def _fit(template: Any, inputs: Floats, target: Floats, weight: Floats | None, seed: int) -> Any:
    """Fit a copy with one thread, and with a seed where it has none."""
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    estimator = clone(template, safe=False)
    if hasattr(estimator, "get_params"):
        fixed: dict[str, int] = {}
        for name, value in estimator.get_params().items():
            if name.endswith("random_state") and value is None:
                fixed[name] = seed
            elif name.endswith("n_jobs") and (value is not None or "LGBM" in repr(estimator)):
                fixed[name] = 1
        estimator.set_params(**fixed)
    if weight is not None and has_fit_parameter(estimator, "sample_weight"):
        estimator.fit(inputs, target, sample_weight=weight / weight.mean())
    else:
        estimator.fit(inputs, target)
    return estimator


def _finite(predictions: Any, name: str) -> Floats:
    values = np.asarray(predictions, dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"{name} predicted NaN or infinity. Use a model that gives numbers.")
    return values


@dataclass(frozen=True)
class UserClassifier:
    columns: Columns
    estimator: Any  # None when training saw one class
    classes: Ints
    width: int

    @staticmethod
    def fit(template: Any, rows: Rows, fold: Fold) -> "UserClassifier":
        columns, classes = Columns.fit(rows, fold), np.unique(rows.action)
        estimator = None
        if len(classes) > 1:
            inputs, labels = columns.matrix(rows.features), np.searchsorted(classes, rows.action)
            estimator = _fit(template, inputs, labels, rows.weight, fold.seed("propensity"))
        return UserClassifier(columns, estimator, classes, fold.actions)

    def probabilities(self, rows: Rows) -> Floats:
        out = np.zeros((len(rows), self.width))
        if self.estimator is None:
            out[:, self.classes] = 1.0
        else:
            found = self.estimator.predict_proba(self.columns.matrix(rows.features))
            out[:, self.classes] = _finite(found, "propensity_model")
        return out


@dataclass(frozen=True)
class _Fitted:
    """A regressor, or a classifier of the few values in `levels`."""

    estimator: Any
    levels: Floats | None

    @staticmethod
    def fit(template: Any, inputs: Floats, target: Floats, weight: Any, seed: int) -> "_Fitted":
        if not is_classifier(template):
            return _Fitted(_fit(template, inputs, target, weight, seed), None)
        levels, labels = np.unique(target, return_inverse=True)
        if len(levels) > _MOST_CLASSES:
            raise InputError(
                f"outcome_model is a classifier, but the reward has {len(levels)} values. "
                "Use a regressor."
            )
        several = len(levels) > 1
        return _Fitted(_fit(template, inputs, labels, weight, seed) if several else None, levels)

    def predict(self, inputs: Floats) -> Floats:
        if self.levels is None:
            return _finite(self.estimator.predict(inputs), "outcome_model").reshape(len(inputs))
        if self.estimator is None:
            return np.full(len(inputs), self.levels[0])
        return _finite(self.estimator.predict_proba(inputs), "outcome_model") @ self.levels


@dataclass(frozen=True)
class UserRegression:
    """One copy of the estimator per action; or, if an action is rare, one with action columns."""

    columns: Columns
    models: list[_Fitted]
    actions: int

    @staticmethod
    def fit(template: Any, rows: Rows, target: Floats, fold: Fold) -> "UserRegression":
        columns, seed = Columns.fit(rows, fold), fold.seed("outcome")
        inputs = columns.matrix(rows.features)
        if np.bincount(rows.action, minlength=fold.actions).min() >= _ROWS_FOR_OWN_MODEL:
            parts = [rows.action == action for action in range(fold.actions)]
        else:
            parts = [np.ones(len(rows), dtype=bool)]
            if fold.actions > 1:
                inputs = np.column_stack([inputs, np.eye(fold.actions)[rows.action]])
        models = []
        for part in parts:
            weight = None if rows.weight is None else rows.weight[part]
            models.append(_Fitted.fit(template, inputs[part], target[part], weight, seed))
        return UserRegression(columns, models, fold.actions)

    def predict(self, rows: Rows, needed: Mask, hint: Floats | None = None) -> Floats:
        inputs, out = self.columns.matrix(rows.features), np.zeros(needed.shape)
        for action in np.flatnonzero(needed.any(axis=0)):
            part = inputs[needed[:, action]]
            if len(self.models) == self.actions:
                out[needed[:, action], action] = self.models[action].predict(part)
            else:
                marks = np.tile(np.arange(self.actions) == action, (len(part), 1))
                out[needed[:, action], action] = self.models[0].predict(np.hstack([part, marks]))
        return out

    def predict_logged(self, rows: Rows) -> Floats:
        logged = rows.action[:, None] == np.arange(self.actions)
        return self.predict(rows, logged)[logged]


@dataclass(frozen=True)
class UserPredictions:
    """Mean rewards (or costs, with `sign` -1) that came with the rows."""

    sign: float

    def predict(self, rows: Rows, needed: Mask, hint: Floats | None = None) -> Floats:
        return self.sign * rows.arrays[PREDICTIONS]

    def predict_logged(self, rows: Rows) -> Floats:
        return self.sign * rows.arrays[PREDICTIONS][np.arange(len(rows)), rows.action]
