"""Actions, clusters and levels: values that are names, whatever type they are stored in."""

from __future__ import annotations

import datetime
import decimal
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.hashing import uniform

_WHOLE = re.compile(r"(0|-?[1-9][0-9]*)(?:\.0+|,00?)")
_TWINS = {"true": "1", "false": "0", "1": "true", "0": "false"}
_NOT_A_KEY = r"[^ -~]|[.,]0+$|^0E-|^(True|TRUE|False|FALSE)$"
_PADDED = re.compile(r"-?[0-9]+\.(?=[0-9]{3})[0-9]*[1-9]0+")  # 1.10 may be a version, not 1.1
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
_NUMBER = re.compile(NUMBER)


class Coded(str):
    """The key of a value label, such as Treatment, which also answers to its code in the file."""

    code: str

    @staticmethod
    def of(key: str, code: str) -> Coded:
        coded = Coded(key)
        coded.code = code
        return coded


def spell(value: Any) -> str | None:
    """A stored value as text, or None if it is missing."""
    if isinstance(value, str):
        return value.strip() or None
    if value is None:
        return None
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return None
        return str(int(value)) if float(value).is_integer() else str(value)
    if isinstance(value, decimal.Decimal):
        return None if value.is_nan() else f"{value:f}"
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.hex()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def key_of(spelling: str) -> str:
    """What two spellings of one label share: 1 and 1.0 are one label, while 007 and 7 are two."""
    if isinstance(spelling, Coded):
        return spelling
    if not spelling.isascii():
        return key_of(plain) if (plain := _plain(spelling)).isascii() else plain
    if spelling.endswith("0") and (match := _WHOLE.fullmatch(spelling)):
        return match[1]
    if spelling.startswith("0E-") and spelling[3:].isdigit():  # how Java and Python write a 0.000
        return "0"
    return spelling.lower() if spelling in ("True", "TRUE", "False", "FALSE") else spelling


def _plain(spelling: str) -> str:
    return unicodedata.normalize("NFC", spelling).replace("\u00a0", " ")


def label_key(value: Any) -> str:
    return key_of(spell(value) or "")


def action_key(value: Any, keys: Collection[str]) -> str:
    """The key of the action that a label means, where the log writes it in another type."""
    key = label_key(value)
    return key if key in keys else _twins(keys).get(key, key)


def _twins(actions: Collection[str]) -> dict[str, str]:
    """True is 1, False is 0, 0.5 is a decimal column's 0.500000000, and a code is its label."""
    padded = {key.rstrip("0"): key for key in actions if _PADDED.fullmatch(key)}
    twins = padded | {twin: key for twin, key in _TWINS.items() if key in actions}
    twins |= {key.code: key for key in actions if isinstance(key, Coded)}
    return {twin: key for twin, key in twins.items() if twin not in actions}


def action_places(keys: Iterable[str], actions: Collection[str]) -> dict[str, int]:
    """The place of each of `keys`, which begin with the `actions`, under each key for it."""
    places = {key: place for place, key in enumerate(keys)}
    return {twin: places[key] for twin, key in _twins(actions).items() if key in places} | places


def number_in(label: str) -> float | None:
    return float(label) if _NUMBER.fullmatch(label) else None


def in_order(keys: Iterable[str]) -> list[str]:
    """Numbers by value, and then text by code point, as `sorted` would have it."""

    def rank(key: str) -> tuple[bool, float, str]:
        number = number_in(key)
        return number is None, number or 0.0, key

    return sorted(keys, key=rank)


@dataclass(frozen=True)
class Labels:
    """A column as the distinct values in it. Several values may share a key."""

    codes: Ints  # (rows,) places in the lists below; -1 if null
    values: list[Any]  # as stored
    keys: list[str | None]  # None if missing

    def lookup(self, places: Mapping[str, Any], other: Any, missing: Any) -> Any:
        """Maps each row's key through `places`."""
        found = [missing if key is None else places.get(key, other) for key in self.keys]
        return np.array([*found, missing])[self.codes]

    def among(self, keys: Iterable[str]) -> Mask:
        return self.lookup(dict.fromkeys(keys, True), False, False)

    def is_missing(self) -> Mask:
        return self.lookup({}, False, True)

    def counts(self) -> dict[str, int]:
        totals: dict[str, int] = {}
        each = np.bincount(self.codes + 1, minlength=len(self.keys) + 1)[1:]
        for key, count in zip(self.keys, each.tolist(), strict=True):
            if key is not None and count:
                totals[key] = totals.get(key, 0) + count
        return totals


def is_missing(column: pa.Array) -> Mask:
    """Of a column whose text has been tidied."""
    if pa.types.is_floating(column.type):
        return np.isnan(arrow.to_floats(column))
    if pa.types.is_dictionary(column.type) and not arrow.is_text(column.type.value_type):
        return is_missing(arrow.plain(column))
    return ~arrow.present(column)


def hash_labels(column: pa.Array) -> Ints:
    """A number for each row that depends on its key alone, not on the type that stores it."""
    codes, keys = arrow.distinct(column)
    if not len(keys):
        return np.zeros(len(column), np.uint64)
    is_plain = arrow.is_text(keys.type) and not arrow.matching(keys, _NOT_A_KEY).any()
    if not (is_plain or pa.types.is_integer(keys.type)):
        labels = to_labels(column)
        codes, keys = labels.codes, arrow.from_texts(labels.keys)
    keys = keys.cast(pa.large_string())
    _, offsets, data = keys.buffers()
    ends = np.frombuffer(offsets, np.int64, len(keys) + 1, keys.offset * 8)
    places = np.arange(ends[0], ends[-1]) - np.repeat(ends[:-1], np.diff(ends))
    letters = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]
    # Each letter in each place draws 53 bits, and a label is the sum of its letters' draws.
    draws = (uniform(places * 256 + letters, 0, "label") * 2.0**53).astype(np.uint64)
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(draws)])[ends - ends[0]]
    return np.diff(sums)[codes]


@dataclass(frozen=True, eq=False)
class Index:
    """Finds labels among very many, by their hashes."""

    hashes: Ints  # ascending
    places: Ints  # of each, among those that were given

    @staticmethod
    def of(hashes: Ints) -> Index:
        order = np.argsort(hashes, kind="stable")
        return Index(hashes[order], order)

    @property
    def in_order(self) -> Ints:
        """The hashes, as they were given."""
        return self.hashes[np.argsort(self.places)]

    def find(self, column: pa.Array) -> Ints:
        """The place of each row's label, or -1."""
        codes, labels = arrow.distinct(column)
        return np.append(self.find_hashes(hash_labels(labels)), -1)[codes]

    def find_hashes(self, hashes: Ints) -> Ints:
        if not len(self.hashes):
            return np.full(hashes.shape, -1)
        at = np.minimum(np.searchsorted(self.hashes, hashes), len(self.hashes) - 1)
        return np.where(self.hashes[at] == hashes, self.places[at], -1)


def to_labels(column: pa.Array | pa.ChunkedArray) -> Labels:
    codes, found = arrow.distinct(arrow.whole(column))
    if pa.types.is_timestamp(found.type):
        found = found.cast(pa.timestamp("us"), safe=False)
    try:
        values = found.to_pylist()
    except OverflowError:
        values = list(map(_moment, found))
    if found.type == pa.float32():  # 0.1 must not become 0.10000000149
        values = [value and float(str(np.float32(value))) for value in values]
    spellings = map(spell, values)
    return Labels(codes, values, [text and key_of(text) for text in spellings])


def _moment(stored: pa.Scalar) -> Any:
    """A date that Python cannot hold is its number. The largest are a database's infinity."""
    try:
        return stored.as_py()
    except OverflowError:
        is_end = abs(stored.value) >= 2 ** (stored.type.bit_width - 1) - 1
        return "-" * (stored.value < 0) + "infinity" if is_end else str(stored.value)
