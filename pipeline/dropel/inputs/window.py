"""The time window: by partition where the folders are dated, and otherwise row by row."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import pyarrow as pa

from dropel.settings.log import LogSettings
from dropel_tasks.data.formats.detect import own_time_column
from dropel_tasks.data.formats.file import File, partitions_in
from dropel_tasks.data.names import fold, listing
from dropel_tasks.errors import EmptyWindowError, InputError, Notice

_DAY = re.compile(r"((?:19|2\d)\d\d)[-/_.]?(\d\d)[-/_.]?(\d\d)")
_HOUR = re.compile(_DAY.pattern + r"[-T_ ]?(\d\d)(?::00(?::00(?:\.0+)?)?Z?)?")
Span = tuple[datetime, datetime]


@dataclass(frozen=True)
class _Dated:
    """What the partitions say about time."""

    spans: list[Span]  # one for each file
    # The column of times whose UTC days or hours they are, as under Iceberg's day(COLUMN).
    column: str | None


def files_in_window(files: list[File], settings: LogSettings) -> list[File]:
    bounds = settings.window_bounds()
    if bounds is None or (dated := _dated(files, settings)) is None:
        return files
    kept = []
    for file, span in zip(files, dated.spans, strict=True):
        # A folder's day is a day of the calendar, in whatever zone --as-of is.
        is_calendar_day = dated.column is None and span[1] - span[0] > timedelta(hours=1)
        zone = bounds[0].tzinfo if is_calendar_day else UTC
        start, end = (moment.replace(tzinfo=zone) for moment in span)
        if end <= bounds[0] or bounds[1] <= start:
            continue
        if dated.column is None and (start < bounds[0] or bounds[1] < end):
            raise InputError(
                f"The window {describe_window(bounds)} takes only part of {file.name}. Give "
                "--window in whole days, or name a column of times with --time-column."
            )
        kept.append(file)
    if not kept:
        first, last = min(dated.spans)[0], max(dated.spans)[0]
        raise empty_window(bounds, f"The partitions run from {_shown(first)} to {_shown(last)}.")
    return kept


def window_column(files: Sequence[File], settings: LogSettings) -> str | None:
    """The column to select rows by, unless the choice of files has settled the window."""
    if settings.window_bounds() is None:
        return None
    if dated := _dated(files, settings):
        return dated.column
    if settings.time_column is None and files and (own := own_time_column(files[0])):
        return own
    if settings.time_column is None:
        raise InputError(
            "--window needs to know when each row happened. Name a column with --time-column, or "
            "keep the files in folders such as date=2024-01-31."
        )
    return settings.time_column


def window_gaps(files: Sequence[File], settings: LogSettings) -> list[Notice]:
    """`files` are those in the window."""
    bounds = settings.window_bounds()
    if bounds is None or (dated := _dated(files, settings)) is None:
        return []
    step = min(end - start for start, end in dated.spans)
    unit = "days" if step.days else "hours"
    found, expected = len(set(dated.spans)), (bounds[1] - bounds[0]) // step
    if dated.column:  # the window may begin and end inside a partition
        first, last = (moment.timestamp() / step.total_seconds() for moment in bounds)
        expected, unit = math.ceil(last) - math.floor(first), f"UTC {unit}"
    message = (
        f"Only {found} of the {expected} {unit} {describe_window(bounds)} have a partition; the "
        f"last is {_shown(max(dated.spans)[0])}. Has the whole log arrived?"
    )
    return [Notice("window_gaps", message)] if found < expected else []


def empty_window(bounds: Span, found: str) -> EmptyWindowError:
    return EmptyWindowError(
        f"The window {describe_window(bounds)} is empty. {found} Has the log arrived? For "
        "another window, change --as-of or --window."
    )


def describe_window(bounds: Span) -> str:
    return f"from {_shown(bounds[0])} up to {_shown(bounds[1])} ({bounds[1].tzname()})"


def _shown(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def _dated(files: Sequence[File], settings: LogSettings) -> _Dated | None:
    """None if the partitions do not say what time each file covers."""
    partitions = [{fold(k): v or "" for k, v in file.partitions.items()} for file in files]
    keys = list(dict.fromkeys(key for each in partitions for key in each))
    dated = [key for key in keys if any(_span(each, key) for each in partitions)]
    if settings.time_column is not None:
        dated = [key for key in dated if key == fold(settings.time_column)]
    if len(dated) > 1:
        raise InputError(f"The partitions {listing(dated)} hold dates. Pick one: --time-column.")
    if not dated:
        return None
    spans = [_span(each, dated[0]) for each in partitions]
    if None in spans:
        raise InputError(
            f"{files[spans.index(None)].name} has no date as its partition '{dated[0]}', so it "
            "cannot be placed in or out of the window. Move it, or narrow the path with a glob."
        )
    columns = {_source(file, dated[0]) for file in files}
    if len(columns) > 1:
        raise InputError(
            f"The partition '{dated[0]}' is not made from the same column of times in every file. "
            "Name the column with --time-column."
        )
    return _Dated(list(filter(None, spans)), columns.pop())


def _source(file: File, key: str) -> str | None:
    """The column of times from which a table derives this partition, if it does."""
    if file.member is None:
        return None
    table = file.member.table
    if key in map(fold, [*file.member.values, *partitions_in(table.name + "/")]):
        return None
    span = _span({fold(k): v or "" for k, v in file.partitions.items()}, key) or ()
    seconds = [moment.replace(tzinfo=UTC).timestamp() for moment in span]
    for column, period in file.member.periods.items():
        if pa.types.is_timestamp(table.columns[column].type) and [*map(round, period)] == seconds:
            return column
    return None


def _span(partitions: Mapping[str, str], key: str) -> Span | None:
    text = partitions.get(key, "")
    if key == "day" and len(text) < 3:
        text = f"{partitions.get('year')}-{partitions.get('month', '').zfill(2)}-{text.zfill(2)}"
    if _DAY.fullmatch(text) and "hour" in partitions:
        text += "T" + partitions["hour"].zfill(2)
    if (match := _DAY.fullmatch(text) or _HOUR.fullmatch(text)) is None:
        return None
    try:
        start = datetime(*map(int, match.groups()))  # type: ignore[arg-type]
        return start, start + timedelta(hours=1 if match.re is _HOUR else 24)
    except (ValueError, OverflowError):
        return None
