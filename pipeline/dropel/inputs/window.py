"""The time window: by partition where the folders are dated, and otherwise row by row."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta

from dropel.settings.log import LogSettings
from dropel_tasks.data.formats.file import File
from dropel_tasks.data.names import fold, listing
from dropel_tasks.errors import EmptyWindowError, InputError, Notice

_DAY = re.compile(r"((?:19|2\d)\d\d)[-/_.]?(\d\d)[-/_.]?(\d\d)")
_HOUR = re.compile(_DAY.pattern + r"[-T_ ]?(\d\d)(?::00(?::00(?:\.0+)?)?Z?)?")
Span = tuple[datetime, datetime]


def files_in_window(files: list[File], settings: LogSettings) -> list[File]:
    bounds = settings.window_bounds()
    if bounds is None or (spans := _spans(files, settings)) is None:
        return files
    kept = []
    for file, span in zip(files, spans, strict=True):
        # A partition's day is a day of the calendar, in whatever zone --as-of is.
        zone = bounds[0].tzinfo if span[1] - span[0] > timedelta(hours=1) else UTC
        start, end = (moment.replace(tzinfo=zone) for moment in span)
        if bounds[0] <= start and end <= bounds[1]:
            kept.append(file)
        elif start < bounds[1] and bounds[0] < end:
            raise InputError(
                f"The window {describe_window(bounds)} takes only part of {file.name}. Give "
                "--window in whole days, or name a column of times with --time-column."
            )
    if not kept:
        first, last = min(spans)[0], max(spans)[0]
        raise empty_window(bounds, f"The partitions run from {_shown(first)} to {_shown(last)}.")
    return kept


def window_column(files: Sequence[File], settings: LogSettings) -> str | None:
    """The column to select rows by, unless the choice of files has settled the window."""
    bounds = settings.window_bounds()
    if bounds is None or (files and _spans(files, settings) is not None):
        return None
    if settings.time_column is None:
        raise InputError(
            "--window needs to know when each row happened. Name a column with --time-column, or "
            "keep the files in folders such as date=2024-01-31."
        )
    return settings.time_column


def window_gaps(files: Sequence[File], settings: LogSettings) -> list[Notice]:
    """`files` are those in the window."""
    bounds = settings.window_bounds()
    if bounds is None or not (spans := _spans(files, settings)):
        return []
    step = min(end - start for start, end in spans)
    found, expected = len(set(spans)), (bounds[1] - bounds[0]) // step
    unit = "days" if step.days else "hours"
    message = (
        f"Only {found} of the {expected} {unit} {describe_window(bounds)} have a partition; the "
        f"last is {_shown(max(spans)[0])}. Has the whole log arrived?"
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


def _spans(files: Sequence[File], settings: LogSettings) -> list[Span] | None:
    """The time that each file covers, or None if the folders do not say."""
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
    return list(filter(None, spans))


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
