"""Turns policy specs and objects into the columns to read, and then into target policies."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from dropel.inputs.actions import Actions
from dropel.inputs.open_bandit import at_own_position
from dropel.settings.log import split_spec
from dropel_tasks.arrays import Floats
from dropel_tasks.data.frames import is_reordered
from dropel_tasks.data.labels import action_key
from dropel_tasks.data.names import Header, did_you_mean, listing
from dropel_tasks.data.spelling import Spelling
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.policies import targets
from dropel_tasks.policies.fitted_levels import fitted_categories, fitted_levels
from dropel_tasks.policies.outputs import assumed_order, column_labels, read_output
from dropel_tasks.policies.policy import Policy
from dropel_tasks.policies.targets_models import Imported, ModelPolicy, SavedPolicy, owner_of

_NAMES = {"lightgbm": "feature_name", "xgboost": "feature_names", "catboost": "feature_names_"}


@dataclass(frozen=True)
class Request:
    """A policy before the log is read."""

    kind: str  # uniform, logged, always, action, probs, array, saved, items or model
    value: Any = None
    columns: tuple[str, ...] | None = None  # those that a model names for itself
    takes: str = "frame"  # or "array"; or "named", a frame under the model's own names
    has_two_answers: bool = False  # both predict_proba and predict
    levels: Mapping[str, Any] = field(default_factory=dict)  # that it learned, by column

    def reading(self, default: tuple[str, ...], header: Header) -> Request:
        """With the columns that it reads. LightGBM writes the spaces in their names as _."""
        if self.kind != "model":
            return self
        if self.columns is None:
            return replace(self, columns=default)
        spaced = {name.replace(" ", "_"): name for name in header.columns}
        names = (name if header.find(name) else spaced.get(name, name) for name in self.columns)
        return replace(self, columns=tuple(names))


def request(name: str, policy: Any) -> Request:
    if isinstance(policy, os.PathLike):  # as python:MODULE:NAME may give
        policy = f"file:{os.fspath(policy)}"
    if isinstance(policy, str):
        kind, rest = split_spec(policy)
        if kind == "file":
            from dropel_tasks.policies.saved import read_policy

            return request(name, read_policy(rest))
        if kind == "python":
            module, _, function = rest.rpartition(":")
            imported = Imported(module, function, os.getcwd())
            loaded = request(name, imported.load())
            return replace(loaded, value=imported) if loaded.kind == "model" else loaded
        return Request(kind, {rest: 1.0} if kind == "always" else rest)
    if isinstance(policy, Mapping) and all(isinstance(p, Real) for p in policy.values()):
        return Request("always", policy)
    if hasattr(policy, "to_dict") and hasattr(type(policy), "policy"):  # the result of `learn`
        policy = policy.policy
    if callable(policy) or hasattr(policy, "predict_proba") or hasattr(policy, "predict"):
        return _model(policy)
    if not hasattr(policy, "__len__"):
        raise InputError(
            f"The policy '{name}' is {policy!r:.60}. Give a spec such as 'always:b', an array, a "
            "function, or an object with predict_proba or predict."
        )
    return Request("array", policy)


def _model(model: Any) -> Request:
    owner = owner_of(model)
    levels: Mapping[str, Any] = fitted_levels(owner)
    if isinstance(owner, Policy):
        levels = dict(zip(owner._reading.names, owner._reading.levels, strict=True))
    if isinstance(model, Policy) and model._is_logger:
        return Request("logged")
    if isinstance(model, Policy):
        kind = "items" if model._space.has_items else "saved"
        return Request(kind, model, (*model._reading.names, *model._context), levels=levels)
    is_torn = hasattr(model, "predict_proba") and hasattr(model, "predict")
    categories = fitted_categories(owner)
    if (names := _fitted_names(owner)) is not None:
        levels = {**levels, **{names[at]: own for at, own in categories.items()}}
        return Request("model", model, names, "named", is_torn, levels)
    takes = "array" if hasattr(model, "n_features_in_") and not categories else "frame"
    return Request("model", model, None, takes, is_torn)


def _fitted_names(model: Any) -> tuple[str, ...] | None:
    """As scikit-learn, LightGBM, XGBoost and CatBoost each record them."""
    if isinstance(model, Policy):
        return tuple(model.features)
    names = getattr(model, "feature_names_in_", None)
    for kind in type(model).__mro__:
        if names is None and (attribute := _NAMES.get(kind.__module__.partition(".")[0])):
            names = getattr(model, attribute, None)
    names = [] if names is None else list(map(str, names() if callable(names) else names))
    unnamed = ([f"{prefix}{at}" for at in range(len(names))] for prefix in ("Column_", ""))
    return None if names in unnamed else tuple(names)


def array_key(name: str) -> str:
    return f"policy:{name}"


@dataclass
class Binder:
    """Builds the policies once the actions are known, and gathers the arrays that they read."""

    log: Any
    rows: int  # before any is left out
    actions: Actions
    outside: dict[str, tuple[str, ...]]
    own_names: dict[str, Any]
    spelling: Spelling
    given: dict[str, Floats] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)

    def bind(self, name: str, wanted: Request) -> targets.TargetPolicy:
        names, key, title = self.actions.names, array_key(name), f"The policy '{name}'"
        if wanted.kind == "logged":
            return targets.LoggedPolicy()
        if wanted.kind == "uniform":
            return targets.UniformPolicy(names)
        if wanted.kind == "saved":
            return SavedPolicy(name, names, wanted.value)
        if wanted.kind == "model":
            return self._model(name, wanted)
        if wanted.kind == "always":
            shares = {label: [share] for label, share in wanted.value.items()}
            return self._constant(name, shares)
        if wanted.kind == "array":
            self.outside[key] = self.take_array(key, wanted.value, title, True, name)
        return targets.StoredPolicy(names, self.outside[key], key)

    def take_array(
        self, key: str, array: Any, title: str, probabilities: bool, policy: str | None = None
    ) -> tuple[str, ...]:
        check_alignment(array, self.log, title)
        array = at_own_position(array, self.log, title)
        names = self.actions.names
        values, outside = read_output(array, self.rows, names, title, None, probabilities)
        self.given[key] = values if probabilities else values[:, : len(names)]
        if values.ndim == 2 and column_labels(array) is None:
            self.notices += assumed_order(title, names, policy)
        return outside

    def _model(self, name: str, wanted: Request) -> ModelPolicy:
        if wanted.has_two_answers:
            message = (
                f"The policy '{name}' was valued by its predict_proba, as if it drew each action "
                "with that probability. For the one action that it predicts, give model.predict as "
                "the policy (python:MODULE:model.predict); to confirm, model.predict_proba."
            )
            self.notices.append(Notice("predict_proba_used", message, name))
        is_named = wanted.takes == "named"
        columns = {own: own if is_named else self.own_names[own] for own in wanted.columns or ()}
        is_array = wanted.takes == "array"
        return ModelPolicy(name, self.actions.names, wanted.value, columns, is_array, self.spelling)

    def _constant(self, name: str, shares: Mapping[Any, list[float]]) -> targets.TargetPolicy:
        names, title = self.actions.names, f"The policy '{name}'"
        keys = self.actions.keys
        if len(shares) == 1 and (key := action_key(next(iter(shares)), keys)) not in keys:
            shares = {**dict.fromkeys(names, [0.0]), **shares}  # noqa: RUF024
            message = (
                f"{title} takes '{key}', which is not an action of the log."
                f"{did_you_mean(key, names)} The actions are: {listing(names)}."
            )
            self.notices.append(Notice("unknown_action", message, name))
        values, outside = read_output(shares, 1, names, title)
        return targets.ConstantPolicy(names, outside, tuple(targets.normalized(values)[0].tolist()))


def check_alignment(array: Any, log: Any, title: str) -> None:
    """Rows pair up by position, where pandas would pair them by label."""
    if hasattr(array, "iloc") and hasattr(log, "iloc") and is_reordered(array.index, log.index):
        raise InputError(
            f"{title} has the log's index in another order. Reindex it by the log's, or pass its "
            "values alone to pair the rows by position."
        )
