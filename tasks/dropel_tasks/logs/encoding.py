"""How feature columns become a matrix of numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats
from dropel_tasks.errors import InputError
from dropel_tasks.logs import arrow
from dropel_tasks.logs.frames import Frame
from dropel_tasks.logs.labels import to_labels
from dropel_tasks.logs.names import Header, shorten
from dropel_tasks.logs.numbers import to_numbers
from dropel_tasks.logs.spelling import Spelling, tidy


@dataclass(frozen=True)
class Encoding:
    """Numbers stay as they are, and text becomes its level's place. Anything else is NaN."""

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...]  # None for a numeric feature
    flags: tuple[str, ...] = ()  # numeric features that were yes or no, and are 1 or 0
    dates: tuple[str, ...] = ()  # numeric features that were dates, and are seconds since 1970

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
        return self.encode_columns(columns, frame.rows)

    def encode_columns(self, columns: Mapping[str, pa.Array], rows: int) -> Floats:
        """The same, for columns whose text has been tidied."""
        matrix = np.empty((rows, len(self.names)))
        encoded = [
            self._numbers(name, columns[name]) if levels is None else _codes(columns[name], levels)
            for name, levels in zip(self.names, self.levels, strict=True)
        ]
        block = max(64, 32_768 // max(len(encoded), 1))  # transposes within the cache
        for start in range(0, rows, block):
            for place, values in enumerate(encoded):
                matrix[start : start + block, place] = values[start : start + block]
        return matrix

    def select(self, names: Sequence[str]) -> Encoding:
        levels = dict(zip(self.names, self.levels, strict=True))
        return Encoding(
            tuple(names),
            tuple(levels[name] for name in names),
            tuple(name for name in self.flags if name in names),
            tuple(name for name in self.dates if name in names),
        )

    def kind(self, name: str) -> str:
        """number, text, flag or date."""
        if self.levels[self.names.index(name)] is not None:
            return "text"
        return "flag" if name in self.flags else "date" if name in self.dates else "number"

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "kind": self.kind(name)} | ({} if got is None else {"levels": list(got)})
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
    labels = to_labels(column)
    if any(key is not None and key not in places for key in labels.keys):
        # A level such as 10% was respelled when it was first read.
        respelled = tidy(arrow.from_texts(labels.keys), Spelling(), numeric=False, verbatim=False)
        found = to_labels(respelled.column).lookup(places, np.nan, np.nan)
        places = {**dict(zip(labels.keys, found.tolist(), strict=True)), **places}  # type: ignore
    return labels.lookup(places, np.nan, np.nan)


def _is_feature(entry: Any) -> bool:
    if not isinstance(entry, dict) or not isinstance(entry.get("name"), str):
        return False
    if entry.get("kind") != "text":
        return entry.get("kind") in ("number", "flag", "date")
    levels = entry.get("levels")
    return isinstance(levels, list) and all(isinstance(level, str) for level in levels)
