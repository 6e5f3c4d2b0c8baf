"""A user's scikit-learn estimators, and their own predictions, in place of the default models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.names import listing
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.schema import Schema
from dropel_tasks.data.units import Units
from dropel_tasks.design import blocks
from dropel_tasks.errors import InputError, RunError
from dropel_tasks.models.sample import Fold
from dropel_tasks.models.user_fitting import fit_copy
from dropel_tasks.models.user_inputs import DENSE_CELLS, Matrix, OwnFrame
from dropel_tasks.policies.targets_models import said

PREDICTIONS = "outcome_model"  # the key of a user's own predictions in `Rows.arrays`
_ROWS_FOR_OWN_MODEL = 30
_MOST_CLASSES = 32

Inputs = OwnFrame | Matrix
Model = TypeVar("Model", "UserClassifier", "UserRegression")


@dataclass(frozen=True)
class UserModel:
    """An estimator that is yet to be fitted, and what it needs to know of the log."""

    setting: str
    estimator: Any
    frame: OwnFrame
    gaps: dict[str, float]
    sign: float  # -1 where `Rows.reward` is a negated cost

    @staticmethod
    def of(setting: str, estimator: Any, schema: Schema) -> "UserModel | None":
        if estimator is None:
            return None
        frame = OwnFrame({name: schema.own_names[name] for name in schema.encoding.names})
        return UserModel(setting, estimator, frame, schema.gaps, -1.0 if schema.is_cost else 1.0)

    def fit(self, fit: Callable[[Inputs, Rows], Model], rows: Rows, fold: Fold) -> Model:
        """On the user's own frame if the estimator understands that, and else on a matrix."""
        faults: list[Exception] = []

        def attempt(inputs: Inputs, some: Rows) -> Model | None:
            try:
                return fit(inputs, some)
            except (InputError, MemoryError):
                raise
            except Exception as error:
                faults.append(error)
                return None

        own = attempt(self.frame, rows) if self.frame.names else None
        if own is not None and own.understands(self, rows, fold):
            return own
        matrix, model = Matrix.fit(rows.features, fold.categorical), None
        if len(rows) * matrix.width > DENSE_CELLS and any(fold.categorical):
            model = attempt(replace(matrix, sparse=True), rows)
        model = model or attempt(matrix, fold.thin(rows, DENSE_CELLS // matrix.width)) or own
        if model is None:
            names = listing(map(str, self.frame.names.values())) or "(none)"
            raise RunError(
                f"{self.setting} cannot be fitted. On a frame of the features {names}, it raised "
                f"{said(faults[0])}. On a matrix of numbers, it raised {said(faults[-1])}. Name "
                "every column that it reads in --features, or correct the model."
            ) from faults[0]
        return model


@dataclass(frozen=True)
class _Fitted:
    """A regressor, or a classifier of the few values in `levels`."""

    setting: str
    inputs: Inputs
    estimator: Any  # None when training saw one value
    levels: NDArray[Any] | None  # actions, or rewards

    @staticmethod
    def fit(
        user: UserModel,
        inputs: Inputs,
        rows: Rows,
        target: Floats | Ints,
        marks: Floats | None,
        seed: int,
    ) -> "_Fitted":
        levels, labels = np.unique(target, return_inverse=True)
        is_classifier = hasattr(user.estimator, "predict_proba")
        if len(levels) == 1:
            return _Fitted(user.setting, inputs, None, levels)
        if is_classifier and user.setting == "outcome_model" and len(levels) > _MOST_CLASSES:
            raise InputError(
                f"outcome_model is a classifier, but the reward has {len(levels)} values. "
                "Use a regressor."
            )
        given = (inputs.of(rows, marks), labels if is_classifier else target)
        estimator = fit_copy(user.estimator, *given, rows.weight, Units.of(rows).codes, seed)
        return _Fitted(user.setting, inputs, estimator, levels if is_classifier else None)

    def predict(self, rows: Rows, marks: Floats | None = None) -> Floats:
        """(rows, levels) of probabilities from a classifier, and (rows, 1) from a regressor."""
        if self.estimator is None or not len(rows):
            return np.ones((len(rows), 1 if self.levels is None else len(self.levels)))
        step = DENSE_CELLS // 8 // self.inputs.width if isinstance(self.inputs, Matrix) else 0
        predicted = []
        for part in blocks(len(rows), step or len(rows)):
            given = self.inputs.of(rows.take(part), None if marks is None else marks[part])
            try:
                predicted.append(np.asarray(self._method(given), float).reshape(given.shape[0], -1))
            except MemoryError:
                raise
            except Exception as error:
                raise RunError(
                    f"{self.setting} raised {said(error)}, on rows that it was not fitted on. It "
                    "must cope with their values: an encoder needs handle_unknown='ignore'."
                ) from error
        if not all(np.isfinite(values).all() for values in predicted):
            raise InputError(
                f"{self.setting} predicted NaN or infinity. Use a model that gives numbers."
            )
        return np.concatenate(predicted)

    def mean(self, rows: Rows, marks: Floats | None = None) -> Floats:
        predicted = self.predict(rows, marks)
        return predicted[:, 0] if self.levels is None else predicted @ self.levels

    def understands(self, user: UserModel, rows: Rows, marks: Floats | None, fold: Fold) -> bool:
        if self.estimator is None:
            return True
        frame = user.frame.of(rows, marks)
        return user.frame.is_understood(self._method, frame, fold.categorical, user.gaps)

    def _method(self, given: Any) -> Any:
        return getattr(self.estimator, "predict" if self.levels is None else "predict_proba")(given)


@dataclass(frozen=True)
class UserClassifier:
    model: _Fitted
    width: int

    @staticmethod
    def fit(user: UserModel, rows: Rows, fold: Fold) -> "UserClassifier":
        def fit(inputs: Inputs, some: Rows) -> UserClassifier:
            model = _Fitted.fit(user, inputs, some, some.action, None, fold.seed("propensity"))
            return UserClassifier(model, fold.actions)

        return user.fit(fit, rows, fold)

    def understands(self, user: UserModel, rows: Rows, fold: Fold) -> bool:
        return self.model.understands(user, rows, None, fold)

    def probabilities(self, rows: Rows) -> Floats:
        out = np.zeros((len(rows), self.width))
        out[:, self.model.levels] = self.model.predict(rows)
        return out


@dataclass(frozen=True)
class UserRegression:
    """One copy of the estimator per action; or, if an action is rare, one with action columns.

    They are fitted on the reward or the cost in its own units, and `sign` makes that a reward.
    """

    models: list[_Fitted]
    offsets: Floats  # (actions,): what a shared model misses, should it drop the action columns
    sign: float

    @staticmethod
    def fit(user: UserModel, rows: Rows, fold: Fold) -> "UserRegression":
        def fit(inputs: Inputs, some: Rows) -> UserRegression:
            counts, seed = np.bincount(some.action, minlength=fold.actions), fold.seed("outcome")
            is_shared = fold.actions > 1 and counts.min() < _ROWS_FOR_OWN_MODEL
            marks = _marks(some.action, fold.actions) if is_shared else None
            parts = (
                [some] if is_shared else [some.take(some.action == a) for a in range(len(counts))]
            )
            models = [
                _Fitted.fit(user, inputs, part, user.sign * part.reward + 0.0, marks, seed)
                for part in parts
            ]
            offsets: Floats = np.zeros(fold.actions)
            if is_shared and isinstance(inputs, OwnFrame):
                missed = user.sign * some.reward - models[0].mean(some, marks)
                row_weight = some.relative_weight
                seen = np.bincount(some.action, row_weight, fold.actions) + _ROWS_FOR_OWN_MODEL
                offsets = np.bincount(some.action, row_weight * missed, fold.actions) / seen
            return UserRegression(models, offsets, user.sign)

        return user.fit(fit, rows, fold)

    def understands(self, user: UserModel, rows: Rows, fold: Fold) -> bool:
        if len(self.models) < fold.actions:
            return self.models[0].understands(user, rows, _marks(rows.action, fold.actions), fold)
        return all(
            model.understands(user, rows.take(rows.action == action), None, fold)
            for action, model in enumerate(self.models)
        )

    def predict(self, rows: Rows, needed: Mask, hint: Floats | None = None) -> Floats:
        out, actions = np.zeros(needed.shape), len(self.offsets)
        for action in np.flatnonzero(needed.any(axis=0)):
            part = rows.take(needed[:, action])
            if len(self.models) == actions:
                mean = self.models[action].mean(part)
            else:
                mean = self.models[0].mean(part, _marks(np.full(len(part), action), actions))
            out[needed[:, action], action] = self.sign * (mean + self.offsets[action])
        return out

    def predict_logged(self, rows: Rows) -> Floats:
        logged = rows.action[:, None] == np.arange(len(self.offsets))
        return self.predict(rows, logged)[logged]


def _marks(action: Ints, actions: int) -> Floats:
    return (action[:, None] == np.arange(actions)).astype(float)


@dataclass(frozen=True)
class UserPredictions:
    """Mean rewards (or costs, with `sign` -1) that came with the rows."""

    sign: float

    def predict(self, rows: Rows, needed: Mask, hint: Floats | None = None) -> Floats:
        return self.sign * rows.arrays[PREDICTIONS]

    def predict_logged(self, rows: Rows) -> Floats:
        return self.sign * rows.arrays[PREDICTIONS][np.arange(len(rows)), rows.action]
