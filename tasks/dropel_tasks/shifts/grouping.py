"""Which environment, or which period, each row belongs to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.dates import (
    EITHER_ORDER,
    counted_seconds,
    iso_seconds,
    parse_time,
    to_seconds,
)
from dropel_tasks.data.labels import to_labels
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.shard import Shard
from dropel_tasks.errors import InputError
from dropel_tasks.shifts.evidence import Count, count_by
from dropel_tasks.shifts.target import TargetShard

MOST_KEYS = 200_000

Key = str | tuple[str, int]
"""A label; or a time, as hours after a day that the whole log must settle (01/02/2024).

With no such day, the hours count from 1970.
"""


@dataclass(frozen=True)
class Grouping:
    column: str
    places: dict[Key, int]
    is_counted: bool = False  # whether the column holds times as numbers

    def of(self, rows: Rows) -> Ints:
        """Each row's group, or -1 where the column is empty."""
        codes, keys = _keys(rows, self.column, self.is_counted)
        return np.array([*(self.places.get(key or "", -1) for key in keys), -1])[codes]


@dataclass(frozen=True)
class InGroups:
    """Selects the rows of some groups."""

    grouping: Grouping
    groups: tuple[int, ...]

    def __call__(self, rows: Rows) -> Mask:
        return np.isin(self.grouping.of(rows), self.groups)


def count_keys(shard: Shard, column: str, is_counted: bool) -> dict[Key, Count] | None:
    """None if the column was taken for times as numbers, and holds anything else."""
    rows = shard.read()
    if is_counted and not _is_counted(rows, column):
        return None
    codes, keys = _keys(rows, column, is_counted)
    counts: dict[Key, Count] = {}
    for key, count in zip(
        keys, count_by(codes + 1, rows.row_weight, len(keys) + 1)[1:], strict=True
    ):
        if key is not None and count.rows:
            add_count(counts, key, count)
    check_count(column, len(counts))
    return counts


def add_count(counts: dict[Key, Count], key: Key, count: Count) -> None:
    counts[key] = Count.pooled([counts[key], count]) if key in counts else count


def count_rows(shard: Shard | TargetShard) -> Count:
    weight = shard.read().row_weight
    return count_by(np.zeros(len(weight), int), weight, 1)[0]


def check_count(column: str, keys: int) -> None:
    if keys > MOST_KEYS:
        raise InputError(
            f"--by {column} has over {MOST_KEYS:,} distinct values. Name a column with a few "
            "environments, such as countries or sites, or a column of dates."
        )


def _column(rows: Rows, name: str) -> pa.Array:
    assert rows.table is not None
    return arrow.plain(arrow.whole(rows.table[name]))


def _is_counted(rows: Rows, name: str) -> bool:
    numbers = to_numbers(_column(rows, name))
    known = numbers.values[~np.isnan(numbers.values)]
    is_numeric = numbers.unreadable is None and numbers.kinds <= {"number"}
    return is_numeric and not np.isnan(counted_seconds(known)[0]).any()


def _keys(rows: Rows, name: str, is_counted: bool) -> tuple[Ints, list[Key | None]]:
    column = _column(rows, name)
    if is_counted:
        return _hours(counted_seconds(to_numbers(column).values)[0])
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return _hours(to_seconds(column))
    if arrow.is_text(column.type) and (seconds := iso_seconds(column)) is not None:
        return _hours(seconds)
    labels = to_labels(column)
    return labels.codes, [key and _read_time(key) for key in labels.keys]


def _hours(seconds: Floats) -> tuple[Ints, list[Key | None]]:
    hours, codes = np.unique(np.floor(seconds / 3600), return_inverse=True)
    return codes, [None if np.isnan(hour) else ("", int(hour)) for hour in hours]


def _read_time(text: str) -> Key:
    if (seconds := parse_time(text)) is not None:
        return "", int(seconds // 3600)
    match = EITHER_ORDER.fullmatch(text)
    if match and (seconds := parse_time(f"1970-01-01{match[6]}")) is not None:
        return text[: match.start(6)], int(seconds // 3600)
    return text
