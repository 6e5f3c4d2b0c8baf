"""Where a saved policy finds a figure for each row and action: a baseline's chances, or costs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.labels import label_key, number_in
from dropel_tasks.data.names import listing
from dropel_tasks.errors import InputError


class Source(Protocol):
    @property
    def encoding(self) -> Encoding:
        """The columns that it reads."""

    def read(self, features: Floats, available: Mask | None) -> Floats:
        """(rows, actions), from those columns."""

    def to_json(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Fixed:
    """The same in every row."""

    values: tuple[float, ...]

    @property
    def encoding(self) -> Encoding:
        return Encoding((), ())

    def read(self, features: Floats, available: Mask | None) -> Floats:
        return np.broadcast_to(self.values, (len(features), len(self.values)))

    def to_json(self) -> dict[str, Any]:
        return {"kind": "fixed", "values": list(self.values)}


@dataclass(frozen=True)
class Columns:
    """A column for each action. One that has none gets 0."""

    names: tuple[str | None, ...]

    @property
    def encoding(self) -> Encoding:
        names = tuple(filter(None, self.names))
        return Encoding(names, (None,) * len(names))

    def read(self, features: Floats, available: Mask | None) -> Floats:
        values = np.zeros((len(features), len(self.names)))
        values[:, [name is not None for name in self.names]] = features
        for name, wrong in zip(self.names, ~(values >= 0).T, strict=True):
            if wrong.any():
                raise InputError(
                    f"The column '{name}' is missing or negative in {wrong.sum():,} rows. The "
                    "policy needs a number of 0 or more there in every row."
                )
        return values

    def to_json(self) -> dict[str, Any]:
        return {"kind": "columns", "columns": list(self.names)}


@dataclass(frozen=True)
class ActionColumn:
    """A column that holds each row's one action. `is_logger` if the log's own actions filled it."""

    name: str
    labels: tuple[Any, ...]
    is_logger: bool = False

    @property
    def encoding(self) -> Encoding:
        return Encoding((self.name,), (tuple(map(label_key, self.labels)),))

    def read(self, features: Floats, available: Mask | None) -> Floats:
        if unknown := int(np.isnan(features).sum()):
            raise InputError(
                f"The column '{self.name}' must hold the baseline's action, but in {unknown:,} "
                f"rows it is empty or none of: {listing(map(str, self.labels))}."
            )
        return (features == np.arange(len(self.labels))).astype(float)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "logged" if self.is_logger else "action", "column": self.name}


def source_from_json(stored: dict[str, Any], labels: tuple[Any, ...]) -> Source:
    if stored["kind"] in ("action", "logged") and isinstance(stored["column"], str):
        return ActionColumn(stored["column"], labels, stored["kind"] == "logged")
    if stored["kind"] == "columns":
        names = stored["columns"]
        named = [name for name in names if name is not None]
        is_plain = all(isinstance(name, str) and name for name in named)
        if is_plain and len(names) == len(labels) and len(set(named)) == len(named):
            return Columns(tuple(names))
    if stored["kind"] == "fixed":
        values = np.array(stored["values"], float)
        if values.shape == (len(labels),) and np.isfinite(values).all() and values.min() >= 0:
            return Fixed(tuple(values.tolist()))
    raise ValueError(f"{stored!r:.80} gives no figure for each of the {len(labels)} actions")


def merged(encodings: Sequence[Encoding]) -> Encoding:
    """One encoding that reads the columns of them all, and from which `recoded` gives each back."""
    levels: dict[str, tuple[str, ...] | None] = {}
    whole = Encoding((), ())
    for one in encodings:
        for name, own in zip(one.names, one.levels, strict=True):
            before = levels.setdefault(name, own)
            if before is not None and own is not None:
                levels[name] = tuple(dict.fromkeys([*before, *own]))
            elif any(number_in(level) is None for level in before or own or ()):
                raise InputError(
                    f"The column '{name}' is text to one part of the policy and a number to "
                    "another, such as its baseline. Give one of them a copy under another name."
                )
            else:
                levels[name] = None
        whole = replace(
            whole, flags=whole.flags + one.flags, dates=whole.dates + one.dates,
            units=one.units | whole.units, known=one.known | whole.known,
        )  # fmt: skip
    return replace(whole, names=tuple(levels), levels=tuple(levels.values()))


def recoded(features: Floats, given: Encoding, wanted: Encoding) -> Floats:
    """The features as `wanted` encodes them. One that was not read is missing."""
    if (given.names, given.levels) == (wanted.names, wanted.levels):
        return features
    found = np.full((len(features), len(wanted.names)), np.nan)
    places = {name: place for place, name in enumerate(given.names)}
    for at, (name, levels) in enumerate(zip(wanted.names, wanted.levels, strict=True)):
        if name not in places:
            continue
        column, own = features[:, places[name]], given.levels[places[name]]
        if levels is None or levels == own:
            found[:, at] = column
            continue
        codes = {level: code for code, level in enumerate(own or ())}
        for code, level in enumerate(levels):
            found[column == (number_in(level) if own is None else codes[level]), at] = code
    return found
