"""Dates and times as seconds since 1970. A time with no zone is taken as UTC."""

from __future__ import annotations

import datetime
import re

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats
from dropel_tasks.data import arrow

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|GMT|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
_FORMS = [
    re.compile(day + _TIME, re.IGNORECASE | re.ASCII)
    for day in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        r"(?:[a-z]{3,9}, )?(?P<day>\d\d?)[ -](?P<month>[a-z]{3,9})\.?[ -](?P<year>\d{4}|\d\d)",
        r"(?:[a-z]{3,9}, )?(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
EITHER_ORDER = re.compile(r"(\d\d?)(?:/(\d\d?)/(\d{4}|\d\d)|-(\d\d?)-(\d{4}))((?:[T, ].*)?)")
"""Dates such as 01/02/2024, which only the column or the user can settle."""
ZONE = r"(:[0-9.,]+ ?(?:[APap][Mm])?) ?(?:[Zz]|UTC|GMT|[+-][0-9]{2}:?(?:[0-9]{2})?)$"
"""A zone at the end of a time. The group is what stands before it."""

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_RECENT = (315_532_800, 4_102_444_800)  # 1980 to 2100: too narrow to hold a count in two units


def full_year(text: str) -> int:
    return int(text) if len(text) > 2 else int(text) + (2000 if int(text) < 69 else 1900)


def parse_time(text: str) -> float | None:
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return None
    month = int(match["month"]) if match["month"].isdigit() else _MONTH.get(match["month"].lower())
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].upper() == "PM" else 0)
    try:
        day = datetime.datetime(full_year(match["year"]), month or 0, int(match["day"]))
        moment = day.replace(hour=hour, minute=int(match["minute"] or 0), tzinfo=datetime.UTC)
    except ValueError:
        return None
    offset = int(match["hours"] or 0) * 3600 + int(match["minutes"] or 0) * 60
    seconds = float((match["second"] or "0").replace(",", "."))
    return moment.timestamp() + seconds - (-offset if match["sign"] == "-" else offset)


def to_seconds(array: pa.Array) -> Floats:
    """A date, timestamp, time or duration column."""
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    width = pa.int32() if array.type.bit_width == 32 else pa.int64()
    return arrow.to_floats(array.view(width)) / _PER_SECOND[array.type.unit]


def counted_seconds(values: Floats) -> tuple[Floats, bool]:
    """Times that are stored as numbers, NaN for any other number, and whether some are days.

    They are days such as 20240131, or counts from 1970 in the unit that makes them recent.
    """
    seconds = np.full(len(values), np.nan)
    for per_second in _PER_SECOND.values():
        scaled = values / per_second
        seconds = np.where((_RECENT[0] <= scaled) & (scaled < _RECENT[1]), scaled, seconds)
    is_day = (values >= 19_000_000) & (values < 21_000_000)
    days, places = np.unique(values[is_day], return_inverse=True)
    starts = [parse_time(f"{d // 10_000:.0f}-{d // 100 % 100:.0f}-{d % 100:g}") for d in days]
    seconds[is_day] = np.array(starts, np.float64)[places]
    return seconds, bool(is_day.any())


def iso_seconds(texts: pa.Array) -> Floats | None:
    """The fast way through text that is all ISO 8601, or None."""
    for zone in (None, "UTC"):
        try:
            texts[:8].cast(pa.timestamp("ns", zone))
            return to_seconds(texts.cast(pa.timestamp("ns", zone)))
        except pa.ArrowInvalid:
            continue
    return None
