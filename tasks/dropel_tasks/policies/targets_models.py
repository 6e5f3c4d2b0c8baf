"""Policies that are the user's code or models, or a saved policy."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats
from dropel_tasks.data.frames import to_arrow
from dropel_tasks.data.labels import action_key, key_of
from dropel_tasks.data.names import listing, shorten
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.shard import Shard
from dropel_tasks.data.spelling import Spelling, tidy
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.policies.choice_sets import context_frame
from dropel_tasks.policies.fitted_levels import with_fitted_levels
from dropel_tasks.policies.outputs import assumed_order, column_labels, in_given_order, read_output
from dropel_tasks.policies.policy import Policy
from dropel_tasks.policies.targets import Choice, TargetPolicy, choice_of

_BATCH_ROWS = 2_000


class Answers(NamedTuple):
    values: Floats  # this and the next are as from `read_output`
    outside: tuple[str, ...]
    notices: list[Notice]


def _is_fault(error: BaseException) -> bool:
    """A script's `sys.exit(0)` must not end the run as a success. A signal's exit goes through."""
    if isinstance(error, SystemExit):
        return not (isinstance(error.code, int) and error.code > 128)
    return isinstance(error, Exception)


def said(error: BaseException) -> str:
    return f"{type(error).__name__}: {shorten(' '.join(str(error).split()), 300)}".rstrip(".: ")


@dataclass(frozen=True)
class Imported:
    """`python:module:name`. Each worker imports it for itself, so it need not be picklable."""

    module: str
    name: str
    folder: str

    def load(self) -> Any:
        sys.path.insert(0, self.folder)
        try:
            return reduce(getattr, self.name.split("."), self._module())
        except BaseException as error:
            if not _is_fault(error):
                raise
            raise InputError(
                f"python:{self.module}:{self.name} cannot be loaded: {said(error)}."
            ) from error
        finally:
            sys.path.remove(self.folder)

    def _module(self) -> Any:
        if not self.module.endswith(".py"):
            return importlib.import_module(self.module)
        path = os.path.join(self.folder, self.module)
        if path not in sys.modules:
            spec: Any = importlib.util.spec_from_file_location(path, path)
            sys.modules[path] = importlib.util.module_from_spec(spec)
            try:
                spec.loader.exec_module(sys.modules[path])
            except BaseException:
                del sys.modules[path]
                raise
        return sys.modules[path]


@dataclass(frozen=True)
class SavedPolicy(TargetPolicy):
    """It takes its next best action where its favourite was not on offer."""

    name: str
    actions: tuple[str, ...]
    policy: Policy

    def choose(self, rows: Rows) -> Choice:
        if not len(rows):
            return Choice(np.zeros((0, len(self.actions))))
        available, labels, title = None, self.policy.actions, f"The policy '{self.name}'"
        if rows.available is not None:
            places = {key_of(action): place for place, action in enumerate(self.actions)}
            padded = np.pad(rows.available, ((0, 0), (0, 1)))
            available = padded[:, [places.get(action_key(own, places), -1) for own in labels]]
        try:
            policy, table = self.policy._read(context_frame(len(rows), rows.table), available)
            chances = table.by_row([policy._probabilities(*batch) for batch in table.batches], 0.0)
        except InputError as error:
            raise InputError(f"{title} cannot read this log. {error}") from None
        values, outside = read_output(chances, len(rows), self.actions, title, labels)
        return choice_of(values, self.actions, outside, rows)


def owner_of(model: Any) -> Any:
    """The model itself, where one of its own methods is the policy."""
    is_method = getattr(model, "__name__", "") in ("predict", "predict_proba", "inplace_predict")
    return getattr(model, "__self__", model) if is_method else model


def _treatments(model: Any) -> list[Any] | None:
    """The actions of one of EconML's policy learners, in its order. Its `predict` gives places."""
    encoder = getattr(getattr(model, "drlearner_", None), "transformer", None)
    return encoder.categories_[0].tolist() if encoder is not None else None


@dataclass(frozen=True)
class ModelPolicy(TargetPolicy):
    name: str
    actions: tuple[str, ...]
    model: Any  # a callable, an object with predict_proba or predict, or an Imported one
    columns: dict[str, Any]  # from the names in `Rows.frame` to those that the model knows
    takes_array: bool
    spelling: Spelling

    def choose(self, rows: Rows) -> Choice:
        if not len(rows):
            return Choice(np.zeros((0, len(self.actions))))
        values, outside, _ = self.answer(rows.frame, len(rows))
        return choice_of(values, self.actions, outside, rows)

    def answer(self, frame: Any, rows: int) -> Answers:
        output, owner = self.output(frame, rows), owner_of(self._loaded())
        classes = getattr(owner, "classes_", getattr(owner, "actions", None))
        if classes is None and (classes := _treatments(owner)) is not None and np.ndim(output) == 1:
            output = np.asarray(classes)[output]
        title = f"The policy '{self.name}'"
        values, outside = read_output(output, rows, self.actions, title, classes)
        is_unnamed = values.ndim == 2 and classes is None and column_labels(output) is None
        notices = assumed_order(title, self.actions, self.name) if is_unnamed else []
        return Answers(values, outside, notices)

    def _loaded(self) -> Any:
        return self.model.load() if isinstance(self.model, Imported) else self.model

    def output(self, frame: Any, rows: int) -> Any:
        import pandas as pd

        model = self._loaded()
        frame = frame[list(self.columns)] if self.columns else pd.DataFrame(index=range(rows))
        frame, title = frame.reset_index(drop=True), f"The policy '{self.name}'"
        try:
            return in_given_order(self._call(model, frame), rows)
        except BaseException as error:
            if not _is_fault(error):
                raise
            names = listing(map(str, self.columns.values())) or "(none)"
            advice = "; for others, set --policy-columns."
            if any(word in str(error).lower() for word in ("categor", "dtype")):
                advice = (
                    ". Text is given as text, and as a category only to a model that records its "
                    "levels. For any other, convert it in a function, with the levels of training."
                )
            raise InputError(
                f"{title} raised {said(error)}. It was given {rows:,} rows at once, with the "
                f"columns {names}{advice}"
            ) from error

    def _call(self, model: Any, frame: Any) -> Any:
        """Code that fails on the log's names and text may want the options' names, or numbers."""
        # An XGBoost Booster's predict takes no frame.
        methods = ("predict_proba", "inplace_predict", "predict")
        method = next(filter(None, (getattr(model, name, None) for name in methods)), model)

        def call(given: Any, names: Sequence[Any]) -> Any:
            given = with_fitted_levels(given.copy().set_axis(names, axis=1), owner_of(model))
            return method(given.to_numpy() if self.takes_array else given)

        names = list(self.columns.values())
        try:
            return call(frame, names)
        except Exception:
            numbers = _with_numbers(frame, self.spelling)
            others = [(frame, list(frame))] if list(frame) != names else []
            if numbers is not None:
                others += [(numbers, names), *((numbers, typed) for _, typed in others)]
            for other in others:
                with suppress(Exception):
                    return call(*other)
            raise


def _with_numbers(frame: Any, spelling: Spelling) -> Any:
    """The frame with text such as $1,200 read as numbers, or None if it has no such text."""
    converted = {}
    for name, values in frame.items():
        if values.dtype.kind == "O" and not hasattr(values, "cat"):
            tidied = tidy(to_arrow(values), spelling, numeric=True, verbatim=False)
            with suppress(pa.ArrowException):  # a column of lists
                numbers = to_numbers(tidied.column)
                is_clear = numbers.unreadable is None and tidied.doubtful is None
                if is_clear and numbers.kinds == {"number"}:
                    converted[name] = numbers.values
    return frame.assign(**converted) if converted else None


def answer_at_once(shards: Sequence[Shard], policies: Sequence[ModelPolicy]) -> list[Answers]:
    """One call of each policy, on all the rows."""
    import pandas as pd

    frames = [frame for shard in shards if (frame := shard.read().frame) is not None]
    frame, rows = pd.concat(frames) if frames else None, sum(shard.rows for shard in shards)
    return [policy.answer(frame, rows) for policy in policies]


def try_in_batches(shard: Shard, policy: ModelPolicy) -> tuple[list[Notice], bool]:
    """Its warnings, and whether its answer for a row depends on the batch."""
    rows = shard.read()
    values, outside, notices = policy.answer(rows.frame, len(rows))
    whole = choice_of(values, policy.actions, outside, rows).probabilities
    return notices, _depends_on_batch(rows, policy, whole)


def _depends_on_batch(rows: Rows, policy: ModelPolicy, whole: Floats) -> bool:
    """Whether some rows are answered otherwise alone than among others, and not by chance."""
    some = np.arange(0, len(rows), max(len(rows) // _BATCH_ROWS, 5))
    for part in (some, some[: len(some) // 2 + 1]):
        first, second = (policy.choose(rows.take(part)).probabilities for _ in range(2))
        if np.allclose(first, second, atol=1e-4) and not np.allclose(first, whole[part], atol=1e-4):
            return True
    return False
