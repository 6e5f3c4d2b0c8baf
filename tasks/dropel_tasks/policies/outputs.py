"""Reads what a user's policy returned, or the array that stands for one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.frames import is_reordered, to_arrow, usable
from dropel_tasks.data.labels import action_key, action_places, key_of, number_in, to_labels
from dropel_tasks.data.limits import MAX_ACTIONS
from dropel_tasks.data.names import listing
from dropel_tasks.data.screening import SUM_TOLERANCE
from dropel_tasks.errors import InputError, Notice


def in_given_order(output: Any, rows: int) -> Any:
    """Sorting or grouping in pandas moves the rows, and their index says where each belongs."""
    if isinstance(output, Mapping):
        return {label: in_given_order(column, rows) for label, column in output.items()}
    if not hasattr(output, "iloc"):
        return output
    import pandas as pd

    index = output.index.get_level_values(-1)
    is_moved = index.dtype.kind in "iu" and is_reordered(pd.RangeIndex(rows), index)
    return output.iloc[np.argsort(index)] if is_moved else output


def column_labels(output: Any) -> list[Any] | None:
    if isinstance(output, Mapping):
        return list(output)
    if hasattr(output, "columns") and type(output.columns).__name__ != "RangeIndex":
        return list(getattr(output, "column_names", output.columns))
    return None


def assumed_order(title: str, actions: tuple[str, ...], policy: str | None) -> list[Notice]:
    """For columns with no labels. Actions that are 0, 1, 2 and so on leave no doubt."""
    if actions == tuple(map(str, range(len(actions)))):
        return []
    message = (
        f"{title} has unnamed columns, which were taken as the actions {listing(actions)}, in that "
        "order. For another order, give or return a data frame with the actions as columns."
    )
    return [Notice("array_order", message, policy)]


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
    classes = column_labels(output) or classes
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
        flat = f"({rows},) with an action for each row, or " if probabilities else ""
        raise InputError(
            f"{title} has the shape {values.shape}. Expected {flat}({rows}, {len(keys)}) with a "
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
    named = [action_key(label, keys) for label in classes]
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
    return classes is not None and len(classes) == 1 and action_key(classes[0], keys) in keys


def _codes(values: Any, keys: list[str], title: str) -> tuple[Floats, tuple[str, ...]]:
    labels = to_labels(usable(to_arrow(values), title))
    if (missing := labels.is_missing()).any():
        row = int(np.argmax(missing)) + 1
        raise InputError(f"{title} gives no action in {missing.sum():,} rows, first in row {row}.")
    given = {action_key(key, keys) for key in labels.counts()}
    outside = tuple(sorted(given - set(keys)))
    numbered = all(number_in(key) is not None for key in outside)
    is_text = all(number_in(key) is None for key in keys)
    scores = any("." in key for key in outside) and not any("." in key for key in keys)
    if numbered and (
        scores or len(outside) > MAX_ACTIONS or (len(outside) == len(given) and is_text)
    ):
        raise InputError(
            f"{title} gives {listing(outside, 4)}, but the log's actions are {listing(keys)}. "
            "Give the actions' own labels, not their positions or scores; or a column of "
            "probabilities for each action."
        )
    return labels.lookup(action_places([*keys, *outside], keys), -1, -1), outside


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
