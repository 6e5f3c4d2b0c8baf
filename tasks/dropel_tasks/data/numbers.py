"""Reads a column of any type as numbers, and says which rows hold none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.dates import iso_seconds, parse_time, to_seconds
from dropel_tasks.data.labels import number_in, spell

_FLAGS = dict.fromkeys(["true", "yes", "t", "y", "wahr", "vrai"], 1.0)
_FLAGS |= dict.fromkeys(["false", "no", "f", "n", "falsch", "faux"], 0.0)
_INFINITE = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")}
# Any of these may be a real label, so they are missing only where a number belongs.
NO_NUMBER = {"", "none", "nil", "missing", "-", "--", "–", "—", ".", "?", "n.a.", "nan", "-nan"}


@dataclass(frozen=True)
class Numbers:
    values: Floats  # NaN if missing or unreadable
    kinds: frozenset[str]  # of the readable values: number, flag, date
    unreadable: Mask | None = None


def cast_numbers(texts: pa.Array) -> pa.Array | None:
    """The fast way through text that is all plain numbers, or None."""
    try:
        texts[:8].cast(pa.float64())  # a failing cast still visits every row, slowly
        return texts.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def to_numbers(column: pa.Array | pa.ChunkedArray) -> Numbers:
    array = arrow.whole(column)
    kind = array.type
    if array.null_count == len(array):
        return Numbers(np.full(len(array), np.nan), frozenset())
    if pa.types.is_decimal(kind):  # through text, which rounds as a CSV file's digits would
        return to_numbers(array.cast(pa.string()))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return Numbers(arrow.to_floats(array), frozenset({"number"}))
    if pa.types.is_boolean(kind):
        return Numbers(arrow.to_floats(array), frozenset({"flag"}))
    if pa.types.is_temporal(kind):
        return Numbers(to_seconds(array), frozenset({"date"}))
    codes, found = arrow.distinct(array)
    textual = arrow.is_text(found.type) or not pa.types.is_dictionary(kind)
    each = _read_texts(found) if textual else to_numbers(found)
    unreadable = None if each.unreadable is None else np.append(each.unreadable, False)[codes]
    return Numbers(np.append(each.values, np.nan)[codes], each.kinds, unreadable)


def _read_texts(texts: pa.Array) -> Numbers:
    if arrow.is_text(texts.type):
        texts = texts.cast(pa.string())
        if (numbers := cast_numbers(texts)) is not None:
            return to_numbers(numbers)
        if (seconds := iso_seconds(texts)) is not None:
            return Numbers(seconds, frozenset({"date"}))
    read = [read_number(spell(value) or "") for value in texts.to_pylist()]
    kinds = {kind for _, kind in read}
    unreadable = np.array([kind == "text" for _, kind in read]) if "text" in kinds else None
    values = np.array([value for value, _ in read], np.float64)
    return Numbers(values, frozenset(kinds - {"text", "missing"}), unreadable)


def read_number(text: str) -> tuple[float, str]:
    """One value, and its kind: number, flag, date, missing or text."""
    if (number := number_in(text)) is not None:
        return number, "number"
    word = text.lower()
    if word in NO_NUMBER:
        return np.nan, "missing"
    if word in _FLAGS:
        return _FLAGS[word], "flag"
    if word in _INFINITE:
        return float(word), "number"
    if 8 <= len(text) <= 48 and not text.isalnum() and (seconds := parse_time(text)) is not None:
        return seconds, "date"
    return np.nan, "text"
