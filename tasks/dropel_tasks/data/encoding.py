"""How feature columns become a matrix of numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats
from dropel_tasks.data.frames import Frame
from dropel_tasks.data.labels import to_labels
from dropel_tasks.data.matching import match_levels, require_kind
from dropel_tasks.data.names import Header, shorten
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.spelling import Spelling, tidy
from dropel_tasks.errors import InputError

_UNITS = ("%", "duration")


@dataclass(frozen=True)
class Encoding:
    """Numbers stay as they are, and text becomes its level's place. Anything else is NaN."""

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...]  # None for a numeric feature
    flags: tuple[str, ...] = ()  # numeric features that were yes or no, and are 1 or 0
    dates: tuple[str, ...] = ()  # numeric features that were dates, and are seconds since 1970
    units: dict[str, str] = field(default_factory=dict)  # "%", or "duration" for one of `dates`
    # Some values on the scale of each numeric feature that is in use. They are not stored.
    known: dict[str, tuple[float, ...]] = field(default_factory=dict, compare=False)
    # The share of the log's rows whose level was too rare to keep. It is not stored either.
    unkept: dict[str, float] = field(default_factory=dict, compare=False)

    @property
    def categorical(self) -> tuple[bool, ...]:
        return tuple(levels is not None for levels in self.levels)

    def encode(self, contexts: Any) -> Floats:
        """A table, a frame, or an array with one column per feature, as (rows, features)."""
        frame = Frame.of(contexts, self.names)
        header = Header(frame.columns, "The table")
        columns = {}
        for name, levels in zip(self.names, self.levels, strict=True):
            column = frame.column(header.require(name, "a feature"))
            if levels is None:
                column = tidy(column, Spelling(), numeric=True, verbatim=False).column
            columns[name] = column
        return self.match(columns, frame.rows)

    def match(self, columns: Mapping[str, pa.Array], rows: int) -> Floats:
        """The same, for tidied columns of a source whose types may not be the log's."""
        encoded = []
        for name, levels in zip(self.names, self.levels, strict=True):
            if levels is not None:
                encoded.append(match_levels(name, columns[name], levels))
                continue
            if name in self.known and self.units.get(name) != "duration":
                require_kind(name, columns[name], self.kind(name), self.known[name])
            encoded.append(self._numbers(name, columns[name]))
        return _matrix(encoded, rows)

    def encode_columns(self, columns: Mapping[str, pa.Array], rows: int) -> Floats:
        """The same, for tidied columns of the log itself."""
        encoded = [
            self._numbers(name, columns[name]) if levels is None else _codes(columns[name], levels)
            for name, levels in zip(self.names, self.levels, strict=True)
        ]
        return _matrix(encoded, rows)

    def select(self, names: Sequence[str]) -> Encoding:
        levels = dict(zip(self.names, self.levels, strict=True))
        return Encoding(
            tuple(names),
            tuple(levels[name] for name in names),
            tuple(name for name in self.flags if name in names),
            tuple(name for name in self.dates if name in names),
            {name: unit for name, unit in self.units.items() if name in names},
            {name: values for name, values in self.known.items() if name in names},
            {name: share for name, share in self.unkept.items() if name in names},
        )

    def __add__(self, other: Encoding) -> Encoding:
        return Encoding(
            self.names + other.names,
            self.levels + other.levels,
            self.flags + other.flags,
            self.dates + other.dates,
            self.units | other.units,
            self.known | other.known,
            self.unkept | other.unkept,
        )

    def kind(self, name: str) -> str:
        """number, text, flag or date."""
        if self.levels[self.names.index(name)] is not None:
            return "text"
        return "flag" if name in self.flags else "date" if name in self.dates else "number"

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "kind": self.kind(name)}
            | ({} if got is None else {"levels": list(got)})
            | ({"unit": self.units[name]} if name in self.units else {})
            for name, got in zip(self.names, self.levels, strict=True)
        ]

    @staticmethod
    def from_json(features: Any) -> Encoding:
        if not isinstance(features, list) or not all(map(_is_feature, features)):
            raise InputError("The features must be a list, each with a name, a kind and levels.")
        return Encoding(
            tuple(each["name"] for each in features),
            tuple(tuple(each["levels"]) if each["kind"] == "text" else None for each in features),
            tuple(each["name"] for each in features if each["kind"] == "flag"),
            tuple(each["name"] for each in features if each["kind"] == "date"),
            {each["name"]: each["unit"] for each in features if each.get("unit") in _UNITS},
        )

    def _numbers(self, name: str, column: pa.Array) -> Floats:
        numbers = to_numbers(column)
        if numbers.unreadable is not None and name not in self.flags:
            row = int(np.argmax(numbers.unreadable))
            raise InputError(
                f"The feature '{name}' is numeric, but row {row + 1} holds "
                f"'{shorten(str(column[row].as_py()))}'. Correct it, or leave it empty."
            )
        infinite = np.isinf(numbers.values)
        return np.where(infinite, np.nan, numbers.values) if infinite.any() else numbers.values


def _codes(column: pa.Array, levels: tuple[str, ...]) -> Floats:
    places = {level: float(place) for place, level in enumerate(levels)}
    return to_labels(column).lookup(places, np.nan, np.nan)


def _matrix(columns: Sequence[Floats], rows: int) -> Floats:
    matrix = np.empty((rows, len(columns)))
    block = max(64, 32_768 // max(len(columns), 1))  # transposes within the cache
    for start in range(0, rows, block):
        for place, values in enumerate(columns):
            matrix[start : start + block, place] = values[start : start + block]
    return matrix


def _is_feature(entry: Any) -> bool:
    if not isinstance(entry, dict) or not isinstance(entry.get("name"), str):
        return False
    if entry.get("kind") != "text":
        return entry.get("kind") in ("number", "flag", "date")
    levels = entry.get("levels")
    return isinstance(levels, list) and all(isinstance(level, str) for level in levels)
