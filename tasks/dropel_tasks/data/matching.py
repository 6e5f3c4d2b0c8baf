"""Matches a column of another source to the feature that was learned or logged, or refuses it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats
from dropel_tasks.data import arrow
from dropel_tasks.data.labels import key_of, spell, to_labels
from dropel_tasks.data.names import listing, shorten
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.spelling import Spelling, tidy
from dropel_tasks.errors import InputError

# As seconds since 1970, these are 1973 and 5138. Days and years are less, and milliseconds more.
_LEAST_SECONDS, _MOST_SECONDS = 1e8, 1e11


def match_levels(name: str, column: pa.Array, levels: Sequence[str]) -> Floats:
    """Each row's place among the levels, or NaN.

    Text is matched by its spelling. A number, boolean or date has none, and is matched by value.
    """
    places = {level: float(place) for place, level in enumerate(levels)}
    places = {key_of(level): place for level, place in places.items()} | places  # an older 0E-9
    labels = to_labels(column)
    new = [key for key in dict.fromkeys(labels.keys) if key is not None and key not in places]
    if not new or not levels:
        return labels.lookup(places, np.nan, np.nan)
    if not arrow.holds_text(column):
        require_some_level(name, new, levels)
    elif not set(levels) <= {"0", "1", "true", "false"}:  # a text file may hold true as 1
        found = to_labels(_respelled(new)).lookup(places, np.nan, np.nan)  # older policies' 10e-2
        return labels.lookup(dict(zip(new, found, strict=True)) | places, np.nan, np.nan)
    known = to_numbers(_respelled(levels)).values
    values = to_numbers(arrow.from_texts(new)).values
    for key, value in zip(new, values, strict=True):
        alike = np.flatnonzero(known == value)
        if len(alike) > 1:
            raise InputError(
                f"The feature '{name}' holds {key}, which could be any of its levels "
                f"{listing(levels[at] for at in alike.tolist())}. Give it as text; in a text "
                "file, name it in --categorical."
            )
        places[key] = alike[0] if len(alike) else np.nan
    return labels.lookup(places, np.nan, np.nan)


def require_some_level(name: str, numbers: Sequence[str], levels: Sequence[str]) -> None:
    """Numbers cannot stand for levels that are all words."""
    if not {*numbers} & {*levels} and np.isnan(to_numbers(_respelled(levels)).values).all():
        raise InputError(
            f"The feature '{name}' had the levels {listing(levels, 4)}, but here it holds "
            f"{listing(numbers, 4)}. Give the levels' own labels, not codes for them."
        )


def _respelled(texts: Sequence[str]) -> pa.Array:
    return tidy(arrow.from_texts(texts), Spelling(), numeric=False, verbatim=False).column


def require_kind(name: str, column: pa.Array, kind: str, known: Sequence[float]) -> None:
    """Refuses values on another scale than a number, flag, date or duration had.

    `known` are some values on that scale. Dates and their seconds since 1970 are on the same one.
    """
    numbers = to_numbers(column)
    seen = np.isfinite(numbers.values)
    values = numbers.values[seen]
    if not len(values):
        return
    is_dated = "date" in numbers.kinds and not pa.types.is_duration(column.type)
    if kind == "date" and "number" in numbers.kinds and not _are_seconds(values):
        advice = "Give dates, such as 2024-01-15, or seconds since 1970."
    elif kind == "number" and is_dated and not _are_seconds(np.array(known)):
        advice = "Give numbers, made as they were then."
    elif kind == "flag" and not np.isin(values, (0, 1)).all():
        seen &= ~np.isin(numbers.values, (0, 1))
        advice = "Give true and false, or 1 and 0."
    else:
        return
    found = shorten(spell(column[int(np.argmax(seen))].as_py()) or "")
    held = {"date": "dates", "number": "numbers", "flag": "booleans"}[kind]
    raise InputError(f"The feature '{name}' held {held}, but here it holds '{found}'. {advice}")


def _are_seconds(values: Floats) -> bool:
    """Whether numbers can only be seconds since 1970: not 20240115, nor 2024011506."""
    if not _LEAST_SECONDS <= np.abs(values).max(initial=0) < _MOST_SECONDS:
        return False
    year, month, day, hour = values // 1e6, values // 1e4 % 100, values // 100 % 100, values % 100
    is_hour = (
        (abs(year - 2000) <= 100) & (abs(month - 6.5) < 6) & (abs(day - 16) < 16) & (hour < 24)
    )
    return not is_hour.all()


def at_one_width(features: Floats) -> Floats:
    """Rounds to float32, so that no model can tell two sources apart by the width of their floats.

    A feature that varies too little for that, such as the seconds of one hour, is left alone.
    """
    high, low = (pick.reduce(features, axis=0, initial=np.nan) for pick in (np.fmax, np.fmin))
    size = np.maximum(abs(high), abs(low))
    is_constant = (high - low < 2.0**-23 * size) & (size < 2**20)
    is_safe = ((high - low > 1e-4 * size) | is_constant) & (size > 1e-30) & (size < 1e38)
    with np.errstate(over="ignore"):
        return np.where(is_safe, features.astype(np.float32), features)
