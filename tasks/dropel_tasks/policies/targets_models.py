"""Policies that are the user's code or models, or a saved policy."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.errors import InputError
from dropel_tasks.logs.frames import is_reordered, to_arrow, usable
from dropel_tasks.logs.labels import key_of, label_key, number_in, to_labels
from dropel_tasks.logs.limits import MAX_ACTIONS
from dropel_tasks.logs.names import listing, shorten
from dropel_tasks.logs.rows import Rows
from dropel_tasks.logs.screening import SUM_TOLERANCE
from dropel_tasks.policies.targets import (
    Choice,
    TargetPolicy,
    choice_of_codes,
    make_choice,
    normalized,
)


def _is_fault(error: BaseException) -> bool:
    """A script's `sys.exit(0)` must not end the run as a success. A signal's exit goes through."""
    if isinstance(error, SystemExit):
        return not (isinstance(error.code, int) and error.code > 128)
    return isinstance(error, Exception)


def _said(error: BaseException) -> str:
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
                f"python:{self.module}:{self.name} cannot be loaded: {_said(error)}."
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
class ModelPolicy(TargetPolicy):
    name: str
    actions: tuple[str, ...]
    model: Any  # a callable, an object with predict_proba or predict, or an Imported one
    columns: tuple[str, ...]
    takes: str = "frame"  # or "array", or an Arrow "table"
    categorical: tuple[tuple[str, Any], ...] = ()  # columns and their dtypes in the user's frame

    def choose(self, rows: Rows) -> Choice:
        if not len(rows):
            return Choice(np.zeros((0, len(self.actions))))
        model = self.model.load() if isinstance(self.model, Imported) else self.model
        method = getattr(model, "predict_proba", None) or getattr(model, "predict", model)
        try:
            output = method(self._contexts(rows), **self._availability(model, rows))
        except BaseException as error:
            if not _is_fault(error):
                raise
            raise InputError(
                f"The policy '{self.name}' raised {_said(error)}. It was given {len(rows):,} rows "
                f"at once, with the columns {listing(self.columns) or '(none)'}; for others, set "
                "--policy-columns."
            ) from error
        output = _in_given_order(output, len(rows))
        classes = getattr(model, "classes_", getattr(model, "actions", None))
        title = f"The policy '{self.name}'"
        values, outside = read_output(output, len(rows), self.actions, title, classes)
        if values.ndim == 1:
            return choice_of_codes(values, self.actions, outside, rows)
        return make_choice(normalized(values), self.actions, outside, rows)

    def _availability(self, model: Any, rows: Rows) -> dict[str, Any]:
        """A learned policy takes its next best action where its favourite was not on offer."""
        if self.takes != "table" or rows.available is None:
            return {}
        places = {key_of(action): place for place, action in enumerate(self.actions)}
        padded = np.pad(rows.available, ((0, 0), (0, 1)))
        return {"available": padded[:, [places.get(label_key(a), -1) for a in model.actions]]}

    def _contexts(self, rows: Rows) -> Any:
        if not self.columns or rows.table is None:
            import pandas as pd

            return pd.DataFrame(index=range(len(rows)))
        table = rows.table.select(self.columns)
        if self.takes == "table":
            return table
        frame = table.to_pandas()
        for name, dtype in self.categorical:
            frame[name] = _as_categories(table[name], dtype)
        return frame.to_numpy() if self.takes == "array" else frame


def _as_categories(column: Any, dtype: Any) -> Any:
    """Models and comparisons depend on the levels and their order, which a shard does not show."""
    import pandas as pd

    levels = to_labels(to_arrow(dtype.categories))
    places = {levels.keys[code]: place for place, code in enumerate(levels.codes) if code >= 0}
    return pd.Categorical.from_codes(to_labels(column).lookup(places, -1, -1), dtype=dtype)


def _in_given_order(output: Any, rows: int) -> Any:
    """Sorting or grouping in pandas moves the rows, and their index says where each belongs."""
    if isinstance(output, Mapping):
        return {label: _in_given_order(column, rows) for label, column in output.items()}
    if not hasattr(output, "iloc"):
        return output
    import pandas as pd

    index = output.index.get_level_values(-1)
    is_moved = index.dtype.kind in "iu" and is_reordered(pd.RangeIndex(rows), index)
    return output.iloc[np.argsort(index)] if is_moved else output


def read_output(
    output: Any,
    rows: int,
    actions: tuple[str, ...],
    title: str,
    classes: Sequence[Any] | None = None,
    probabilities: bool = True,
) -> tuple[Floats, tuple[str, ...]]:
    """A label or a row of numbers for each row, as places or columns, and the outside labels."""
    keys = [key_of(action) for action in actions]
    if isinstance(output, Mapping):
        classes = list(output)
    elif hasattr(output, "columns") and type(output.columns).__name__ != "RangeIndex":
        classes = list(getattr(output, "column_names", output.columns))
    try:
        if isinstance(output, Mapping):
            output = np.column_stack([np.broadcast_to(column, rows) for column in output.values()])
        values = np.asarray(output)
    except ValueError:
        raise InputError(
            f"{title} is empty or ragged. It needs {rows:,} rows, all alike."
        ) from None
    if values.ndim == 0 and output is not None and probabilities:
        values = np.full(rows, values)
    if values.ndim == 3 and values.shape[2] == 1:
        values = values[:, :, 0]
    if values.ndim == 2 and values.shape[1] == 1 < len(keys) and not _is_labelled(classes, keys):
        values = values[:, 0]
    if values.ndim not in (1 + (not probabilities), 2) or len(values) != rows:
        one = f"({rows},) with an action for each row, or " if probabilities else ""
        raise InputError(
            f"{title} has the shape {values.shape}. Expected {one}({rows}, {len(keys)}) with a "
            f"column for each of the actions {listing(actions)}."
        )
    if values.ndim == 1:
        return _codes(values, keys, title)
    values = _numbers(values, title, probabilities)
    if classes is None:
        if values.shape[1] != len(keys):
            raise InputError(
                f"{title} has {values.shape[1]} columns, but the log has {len(keys)} actions: "
                f"{listing(actions)}. Give one column for each, in that order, or a data frame "
                "whose columns are named by the actions."
            )
        return values, ()
    named = [label_key(label) for label in classes]
    if len(set(named)) != values.shape[1] or not set(named) & set(keys):
        raise InputError(
            f"{title} has {values.shape[1]} columns for the labels {listing(named)}, but the log's "
            f"actions are {listing(actions)}. Name each column by its action."
        )
    if not probabilities and (lacking := [key for key in keys if key not in named]):
        raise InputError(f"{title} has no column for the action {listing(lacking)}.")
    outside = tuple(key for key in named if key not in set(keys))
    places = {key: place for place, key in enumerate([*keys, *outside])}
    spread = np.zeros((rows, len(places)))
    spread[:, [places[key] for key in named]] = values
    return spread, outside


def _is_labelled(classes: Sequence[Any] | None, keys: list[str]) -> bool:
    return classes is not None and len(classes) == 1 and label_key(classes[0]) in keys


def _codes(values: Any, keys: list[str], title: str) -> tuple[Floats, tuple[str, ...]]:
    if values.dtype == bool and set(keys) <= {"0", "1"}:
        values = values.astype(np.int64)
    labels = to_labels(usable(to_arrow(values), title))
    if (missing := labels.is_missing()).any():
        row = int(np.argmax(missing)) + 1
        raise InputError(f"{title} gives no action in {missing.sum():,} rows, first in row {row}.")
    found = labels.counts()
    outside = tuple(sorted(set(found) - set(keys)))
    numbered = all(number_in(key) is not None for key in outside)
    is_text = all(number_in(key) is None for key in keys)
    scores = any("." in key for key in outside) and not any("." in key for key in keys)
    if numbered and (
        scores or len(outside) > MAX_ACTIONS or (len(outside) == len(found) and is_text)
    ):
        raise InputError(
            f"{title} gives {listing(outside, 4)}, but the log's actions are {listing(keys)}. "
            "Give the actions' own labels, not their positions or scores; or a column of "
            "probabilities for each action."
        )
    places = {key: place for place, key in enumerate([*keys, *outside])}
    return labels.lookup(places, -1, -1), outside


def _numbers(values: Any, title: str, probabilities: bool) -> Floats:
    try:
        values = values.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{title} must hold numbers: {error}.") from None
    totals = values @ np.ones(values.shape[1])
    faults = {"has a missing or infinite number": ~np.isfinite(totals)}
    if probabilities and values.size:
        faults["has a negative probability"] = (values < -1e-9).any(axis=1)
        faults["has probabilities that do not sum to 1"] = np.abs(totals - 1) > SUM_TOLERANCE
    for finding, wrong in faults.items():
        if wrong.any():
            row = int(np.argmax(wrong))
            raise InputError(
                f"{title} {finding} in {wrong.sum():,} rows, first in row {row + 1}, where the "
                f"sum is {totals[row]:.6g}."
            )
    return values
