"""Reads the values in a condition as their column is read, and compares the two."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.dates import EITHER_ORDER, ZONE, counted_seconds
from dropel_tasks.data.labels import key_of, number_in, to_labels
from dropel_tasks.data.names import shorten
from dropel_tasks.data.numbers import Numbers, read_number, to_numbers
from dropel_tasks.data.spelling import MISSING, Spelling, decimal_marks, tidy
from dropel_tasks.data.value_labels import ValueLabels
from dropel_tasks.errors import InputError

_DIGITS = re.compile(r"[0-9]+")
_EXACT_DIGITS = 15  # more do not fit in a float


@dataclass(frozen=True)
class Origin:
    """How a column stood in its file."""

    written: pa.Array | None = None  # before tidying
    spelling: Spelling = field(default_factory=Spelling)
    verbatim: bool = False  # tidying left its numbers and dates as they were spelled
    value_labels: ValueLabels | None = None


def is_number_or_date(value: str) -> bool:
    """Whether it is a number or a date in some file's spelling."""
    is_plain = read_number(value)[1] in ("number", "date")
    return is_plain or bool(decimal_marks(value) or EITHER_ORDER.fullmatch(value))


class Compared:
    """A tidied column, beside which the values of a condition are read."""

    def __init__(self, name: str, column: pa.Array, origin: Origin) -> None:
        if origin.value_labels is not None:  # conditions are tested on the file's own codes
            column = origin.value_labels.codes_of(column)
            origin = replace(origin, written=None, verbatim=False)
        self.name, self.column, self.origin = name, column, origin
        self._plain = column
        if origin.verbatim:
            tidied = tidy(column, origin.spelling, numeric=False, verbatim=False)
            if tidied.doubtful is None and _numbers(tidied.column).unreadable is None:
                self._plain = tidied.column
        self.numbers = _numbers(self._plain)
        is_clock = pa.types.is_duration(column.type) or pa.types.is_time(column.type)
        self._is_dated = self.numbers.kinds == {"date"} and not is_clock

    @property
    def holds_days(self) -> bool:
        if pa.types.is_temporal(self._plain.type):
            return pa.types.is_date(self._plain.type)
        texts = arrow.distinct(self._plain)[1]
        return arrow.is_text(texts.type) and len(texts) > 0 and not arrow.matching(texts, ":").any()

    def respell(self, values: Sequence[str]) -> list[str]:
        """Each value in the plain form that it would take as a cell of the column."""
        spelling = replace(self.origin.spelling, missing=())
        cells: list[str | None] = []
        if self.origin.written is not None and any(map(_depends_on_column, values)):
            written = arrow.distinct(self.origin.written)[1]
            cells = written.to_pylist() if arrow.is_text(written.type) else []
        texts = arrow.from_texts([*values, *cells])
        tidied = tidy(texts, spelling, numeric=False, verbatim=False, measure=True)
        plain = [text or "" for text in tidied.column[: len(values)].to_pylist()]
        for at, value in enumerate(values):
            if read_number(plain[at])[1] != "text" or not is_number_or_date(value):
                continue
            if number_in(value) is not None:  # 1.5 is never another number
                plain[at] = value
            elif self.numbers.unreadable is None and self.numbers.kinds:
                raise InputError(
                    f"--where cannot read '{shorten(value)}' as a value of '{self.name}'. Write "
                    "a date as 2024-01-31 and a number as 1234.5, or say how they are written "
                    "with --date-order or --decimal."
                )
        return plain

    def on_scale_of(self, value: str) -> tuple[Floats, float]:
        """The column and a plain value as numbers. A time with no zone is in the column's."""
        number, kind = read_number(value)
        if self.column.type == pa.float32():
            number = float(np.float32(number))
        if kind == "date" and not re.search(ZONE, value):
            return to_numbers(_without_zones(self._plain)).values, number
        return self.numbers.values, number

    def equals(self, values: Sequence[str]) -> Mask:
        """Whether each row holds one of the values."""
        if (labelled := self.origin.value_labels) is not None:
            codes = {key_of(name): code for code, name in labelled.names.items()}
            values = [codes.get(key_of(value), value) for value in values]
        kind, plain = self.column.type, self.respell(values)
        has_spelling = not (pa.types.is_floating(kind) or pa.types.is_temporal(kind))
        equal = np.zeros(len(self.column), bool)
        labels = to_labels(self.column) if has_spelling or pa.types.is_time(kind) else None
        if labels is not None:
            as_typed = [v for v in values if self.origin.verbatim or number_in(v) is None]
            texts = [*plain, *as_typed]
            keys = [*map(key_of, texts), *({"1": "true", "0": "false"}.get(t, t) for t in texts)]
            if pa.types.is_integer(kind):
                keys += [text.lstrip("0") or "0" for text in texts if _DIGITS.fullmatch(text)]
            equal |= labels.among(keys)
        by_value: dict[tuple[str, bool], list[str]] = {}
        for text in plain:
            by_value.setdefault(_comparison_of(text), []).append(text)
        for (how, _), texts in by_value.items():
            cells = self.on_scale_of(texts[0])[0]
            wanted = np.array([read_number(text)[0] for text in texts])
            if self._is_dated and how in ("digits", "number"):  # 20240131, or a count from 1970
                wanted = np.append(wanted, counted_seconds(wanted)[0])
            elif how == "date" and "date" not in self.numbers.kinds:
                cells = counted_seconds(cells)[0]
            same = np.isin(cells, wanted.astype("f4") if kind == pa.float32() else wanted)
            if labels is not None and how in ("digits", "long", "letter"):
                # 1 is also 1e0 and yes. But 007 is not 7, and among names the grade F is not N.
                same &= how != "long" and self.numbers.unreadable is None
                if how == "digits":
                    digits = [key for key in labels.keys if key and _DIGITS.fullmatch(key)]
                    same &= ~labels.among(digits)
            equal |= same
        return equal


def _comparison_of(text: str) -> tuple[str, bool]:
    """Values that share this are compared with a column in one step."""
    kind = read_number(text)[1]
    if _DIGITS.fullmatch(text):
        kind = "digits" if len(text) <= _EXACT_DIGITS else "long"
    return "letter" if kind == "flag" and len(text) == 1 else kind, bool(re.search(ZONE, text))


def _depends_on_column(value: str) -> bool:
    """As 1.250 and 7/3/2020 do, whose meaning the column's other cells may show."""
    is_marked = len(decimal_marks(value)) == 2 and ("." in value or "," in value)
    return is_marked or bool(EITHER_ORDER.fullmatch(value))


def _numbers(column: pa.Array) -> Numbers:
    """NA is no number, even where another part of the condition has made it a label."""
    numbers = to_numbers(column)
    if numbers.unreadable is None:
        return numbers
    odd = numbers.unreadable & to_labels(column).lookup(dict.fromkeys(MISSING, False), True, False)
    return replace(numbers, unreadable=odd if odd.any() else None)


def _without_zones(column: pa.Array) -> pa.Array:
    """The times that the column's own clocks showed."""
    import pyarrow.compute as pc

    if pa.types.is_timestamp(column.type) and column.type.tz not in (None, "UTC"):
        return pc.local_timestamp(column)
    if not arrow.holds_text(column):
        return column
    return pc.replace_substring_regex(arrow.plain(column), ZONE, r"\1")
