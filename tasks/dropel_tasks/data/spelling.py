"""Rewrites text as people spell it into one plain form, so that no later step needs a locale."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.dates import EITHER_ORDER, full_year
from dropel_tasks.data.labels import number_in
from dropel_tasks.data.numbers import NO_NUMBER, cast_numbers

MISSING = (
    *("NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "NULL", "null", "Null", "<NA>", "NaT", "\\N"),
    *("#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "(null)"),
)

_GAP = " '’\u00a0\u202f\u2009"
_CURRENCY = "$€£¥₹"
# Digits, with a sign or brackets and a unit in any order around them: -$5, $(5), (5 €), 5-.
_DRESSED = re.compile(
    rf"(?P<before>[-+−–(\s{_CURRENCY}]*)(?P<digits>[0-9.,][0-9.,{_GAP}]*?)"
    rf"(?P<power>[eE][-+]?[0-9]+)?(?P<after>[-)%\s{_CURRENCY}]*)"
)
_SIGNS = re.compile(r"(?P<minus>[-−–]0|\(-?0\)|0-)|\+?0")
_UNIT = re.compile(rf"[%{_CURRENCY}]")
_ACCOUNTING_ZERO = re.compile(rf"[{_CURRENCY}]\s*[-–—]\??\??|[-–—]\??\??\s*[{_CURRENCY}]")
_MANY = 500  # distinct values
_FULL_WIDTH = re.compile(r"[-+.,0-9－＋．，０-９]+")
_PLAIN = re.compile(r"[-+]?[0-9]*")


def _number_form(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{group}{_GAP}]\d{{3}})+|(?:[{group}]\d\d)+[{group}]\d{{3}})"
    return re.compile(rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+")


_FORMS = {".": _number_form(".", ","), ",": _number_form(",", ".")}


@dataclass(frozen=True)
class Spelling:
    decimal: str | None = None  # the user's word, which settles every number
    likely_decimal: str | None = None  # the file's own: ".", ",", or "?" if 1.234 is in doubt
    date_order: str | None = None  # dmy or mdy
    missing: tuple[str, ...] = MISSING

    @property
    def mark(self) -> str:
        return self.decimal or self.likely_decimal or "."

    @property
    def plain_numbers(self) -> bool:
        """Whether 1.234 surely means what it does in Python."""
        return self.mark == "."

    def keeping(self, labels: Collection[str]) -> Spelling:
        """The same, but that those of NA, null and the like which are `labels` are not missing."""
        kept = {*labels} & {*MISSING}
        return replace(self, missing=tuple(word for word in self.missing if word not in kept))


@dataclass(frozen=True)
class Tidied:
    column: pa.Array
    doubtful: Mask | None = None  # rows that could be read in two ways
    advice: str = ""
    units: dict[str, Mask] = field(default_factory=dict)  # the rows that lost each, such as $


@dataclass(slots=True)
class _Amount:
    digits: str
    marks: set[str]  # the decimal marks under which they are a number
    power: str
    negative: bool
    unit: str

    @staticmethod
    def of(text: str) -> _Amount | None:
        if (match := _DRESSED.fullmatch(text) if len(text) < 64 else None) is None:
            zero = _ACCOUNTING_ZERO.fullmatch(text)
            return zero and _Amount("0", {*_FORMS}, "", False, _UNIT.findall(text)[0])
        before, digits, power, after = match.groups("")
        dress = _read_dress(before, after)
        marks = {mark for mark, form in _FORMS.items() if form.fullmatch(digits)}
        is_range = "-" in after and digits.isdigit()  # 18-, unlike 18.00-
        return _Amount(digits, marks, power, *dress) if dress and marks and not is_range else None

    def plain(self, mark: str) -> str:
        digits = re.sub(f"[^0-9{mark}]", "", self.digits).replace(",", ".")
        power = f"e{int(self.power[1:] or 0) - 2}" if self.unit == "%" else self.power
        return "-" * self.negative + digits + power


@lru_cache(256)
def _read_dress(before: str, after: str) -> tuple[bool, str] | None:
    """Whether what stands around the digits makes them negative, and its unit."""
    dress = "".join(f"{before}0{after}".split())
    sign, units = _SIGNS.fullmatch(_UNIT.sub("", dress)), _UNIT.findall(dress)
    return (bool(sign["minus"]), "".join(units)) if sign and len(units) < 2 else None


def decimal_marks(text: str) -> set[str]:
    """The decimal marks under which the text is a number."""
    amount = _Amount.of(text)
    return amount.marks if amount else set()


def tidy(
    array: pa.Array, spelling: Spelling, *, numeric: bool, verbatim: bool, measure: bool = False
) -> Tidied:
    """Trims text and nulls what is missing. Unless `verbatim`, respells numbers and dates.

    Amounts in several units stay text, unless the column is a `measure`, which must hold numbers.
    """
    stored = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    if not arrow.is_text(stored):
        return Tidied(_without_sentinels(array, spelling))
    if array.type == pa.string_view():
        array = array.cast(pa.large_string())
    if numeric and arrow.is_text(array.type) and (cast := _as_numbers(array, spelling)):
        return Tidied(_without_sentinels(cast, spelling))
    codes, found = arrow.distinct(array)
    if len(found) > _MANY and _needs_nothing(found, spelling, verbatim):
        return Tidied(found.take(arrow.from_numpy(codes, codes >= 0)))
    missing = {"", *spelling.missing}
    trimmed = ((text or "").strip() for text in found.to_pylist())
    texts = [None if text in missing else text for text in trimmed]
    if verbatim:
        return Tidied(arrow.coded(codes, texts))
    doubts, places = _respell_numbers(texts, spelling, measure)
    advice = "Say which mark is the decimal one: --decimal . or --decimal ,"
    if not doubts:
        doubts = _respell_dates(texts, spelling)
        advice = "Say which part comes first: --date-order dmy or --date-order mdy."
    units = {unit: np.isin(codes, own) for unit, own in places.items()}
    return Tidied(
        arrow.coded(codes, texts), np.isin(codes, doubts) if doubts else None, advice, units
    )


def _as_numbers(texts: pa.Array, spelling: Spelling) -> pa.Array | None:
    """The fast way through numbers with nothing around them but spaces, or None."""
    import pyarrow.compute as pc

    if spelling.plain_numbers and (numbers := cast_numbers(texts)) is not None:
        return numbers
    if len(texts) <= _MANY:
        return None
    texts = pc.utf8_trim_whitespace(texts.cast(pa.string()))
    missing = pc.is_in(texts, arrow.from_texts([*spelling.missing, *NO_NUMBER]))
    texts = pc.if_else(missing, pa.nulls(len(texts), pa.string()), texts)
    if not spelling.plain_numbers:
        if arrow.matching(texts, r"\." if spelling.mark == "," else r"[.,]").any():
            return None
        texts = pc.replace_substring(texts, ",", ".")
    return cast_numbers(texts)


def _without_sentinels(array: pa.Array, spelling: Spelling) -> pa.Array:
    """Nulls the numbers, such as -999, that the user has said mean missing."""
    if spelling.missing == MISSING or not (
        pa.types.is_integer(array.type) or pa.types.is_floating(array.type)
    ):
        return array
    sentinels = [number for text in spelling.missing if (number := number_in(text)) is not None]
    return arrow.nulled(array, np.isin(arrow.to_floats(array), sentinels))


def _needs_nothing(texts: pa.Array, spelling: Spelling, verbatim: bool) -> bool:
    """Spares identifiers and ISO times, which are too many to look at one by one."""
    if spelling.missing != MISSING or texts.null_count:
        return False
    untidy = r"^[^!-~]|[^!-~]$|^(" + "|".join(map(re.escape, ("", *MISSING))) + ")$"
    if arrow.matching(texts, untidy).any():
        return False
    return verbatim or bool(arrow.matching(texts, r"^(\w+$|[0-9]{4}-[0-9]{2}-|[A-Za-z])").all())


def _respell_numbers(
    texts: list[str | None], spelling: Spelling, measure: bool
) -> tuple[list[int], dict[str, list[int]]]:
    """Rewrites in place. Returns the places of doubts, such as 1,234, and of each unit removed."""
    for place, text in enumerate(texts):
        if text and not text.isascii() and _FULL_WIDTH.fullmatch(text):
            texts[place] = unicodedata.normalize("NFKC", text)
    found = {
        place: amount
        for place, text in enumerate(texts)
        if text and not _PLAIN.fullmatch(text) and (amount := _Amount.of(text))
    }
    shown = {mark for amount in found.values() if len(amount.marks) == 1 for mark in amount.marks}
    is_text = not measure and len({amount.unit for amount in found.values()} - {""}) > 1
    likely = "?" if len(shown) == 2 else shown.pop() if shown else spelling.likely_decimal
    doubts: list[int] = []
    units: dict[str, list[int]] = {}
    for place, amount in found.items():
        digits, marks = amount.digits, amount.marks
        mark = spelling.decimal or (next(iter(marks)) if len(marks) == 1 else likely)
        if mark == "?" or mark is None:
            if "," in digits or (mark == "?" and "." in digits):
                doubts.append(place)
                continue
            mark = "."
        if mark not in marks and "." in digits and "," not in digits:
            texts[place] = f"{texts[place]} (with --decimal ,)"  # else it would pass as plain
        elif mark in marks and not (is_text and amount.unit):
            texts[place] = amount.plain(mark)
            if amount.unit:
                units.setdefault(amount.unit, []).append(place)
    return doubts, units


def _respell_dates(texts: list[str | None], spelling: Spelling) -> list[int]:
    found = {
        place: (int(match[1]), int(match[2] or match[4]), match[3] or match[5], match[6])
        for place, text in enumerate(texts)
        if text and (match := EITHER_ORDER.fullmatch(text))
    }
    found = {place: parts for place, parts in found.items() if _could_be_a_day(*parts[:2])}
    shown = {"dmy" for first, *_ in found.values() if first > 12}
    shown |= {"mdy" for _, second, *_ in found.values() if second > 12}
    order = spelling.date_order or (shown.pop() if len(shown) == 1 else None)
    if order is None and (doubts := [at for at, parts in found.items() if parts[0] != parts[1]]):
        return doubts
    for place, (first, second, year, time) in found.items():
        day, month = (first, second) if order == "dmy" else (second, first)
        if month <= 12:
            texts[place] = f"{full_year(year)}-{month:02}-{day:02}{time}"
    return []


def _could_be_a_day(first: int, second: int) -> bool:
    return 1 <= min(first, second) <= 12 and max(first, second) <= 31
