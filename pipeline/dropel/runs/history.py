"""A job's values over its runs. The run folders are the record; history.csv is made from them."""

from __future__ import annotations

import csv
import io
import math
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from dropel.jobs.outcome import Outcome
from dropel.runs.folders import RECORD, Record, read_record
from dropel.schema.base import JobResult
from dropel.schema.calibration import Calibration
from dropel.schema.evaluation import ValuedResult
from dropel.schema.history import History, HistoryRow
from dropel.schema.reading import FittedResult
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.spreadsheets import as_text
from dropel_tasks.stores.locations import Location, locate
from dropel_tasks.wording import visible

if TYPE_CHECKING:
    from dropel.backends import Backend
    from dropel.settings.history import HistorySettings

FORMAT_VERSION = 1
TABLE = "history.csv"
_READERS = 8  # a store answers many small requests at once as quickly as one
_OF_ESTIMATE = (
    *("policy", "estimator", "divergence", "delta"),
    *("value", "std_error", "ci_low", "ci_high", "status"),
)
_ADDED = ("gate_warnings",)  # after format_version in the table, so that no column moves


def values_of(result: JobResult) -> list[dict[str, Any]]:
    """What run.json keeps for the history. A job with no estimates still gets a row."""
    doubts = sorted({code for gate in result.gates for code in gate.warnings})
    shared = {
        "rows": getattr(result, "rows", None),
        "sense": result.objective.sense if isinstance(result, FittedResult) else None,
        "gates": result.verdict,
        "gate_warnings": " ".join(doubts) or None,
    }
    if isinstance(result, ValuedResult):
        return [shared | one.model_dump(include={*_OF_ESTIMATE}) for one in result.estimates]
    delta = result.suggested_delta if isinstance(result, Calibration) else None
    return [shared | dict.fromkeys(_OF_ESTIMATE) | {"delta": delta}]


def read_history(
    root: Location, known: dict[str, Record] | None = None
) -> tuple[list[HistoryRow], list[Notice]]:
    """`known` keeps the records, by folder, from one call to the next. They never change."""
    known = {} if known is None else known
    names = [name for name in root.names() if not name.startswith(".") and name != TABLE]
    with ThreadPoolExecutor(_READERS) as pool:
        asked = {name: pool.submit(read_record, root / name) for name in names if name not in known}
    rows: list[HistoryRow] = []
    notices, listed = [], set()
    for name in names:
        try:
            record = known[name] = known.get(name) or asked[name].result()
            if record.get("once") and record["fingerprint"] in listed:
                continue
            about = {key: record[key] for key in ("kind", "as_of", "finished")}
            rows += [_row({"run": name, **about, **values}) for values in record["values"]]
            listed |= {record["fingerprint"]} if record.get("once") else set()
        except (FileNotFoundError, NotADirectoryError):  # no run, or one that is not yet whole
            continue
        except (OSError, ValueError, KeyError, TypeError) as error:
            reason = f"its {RECORD} is damaged" if isinstance(error, ValidationError) else error
            notices.append(Notice("unreadable_run", f"The run {name} is left out: {reason}."))
    return sorted(rows, key=lambda row: (row.as_of, row.finished)), notices


def write_table(root: Location) -> None:
    """With no lock, this may replace a newer table. So it looks again after each write."""
    known: dict[str, Record] = {}
    written = None
    while (rows := read_history(root, known)[0]) != written:
        (root / TABLE).write(as_csv(rows))
        written = rows


def _row(stored: dict[str, Any]) -> HistoryRow:
    """Every row has the same columns, whichever release stored it."""
    return HistoryRow.model_validate({key: stored.get(key) for key in HistoryRow.model_fields})


def as_csv(rows: list[HistoryRow]) -> str:
    text, first = io.StringIO(), [key for key in HistoryRow.model_fields if key not in _ADDED]
    writer = csv.DictWriter(text, [*first, "format_version", *_ADDED], lineterminator="\n")
    writer.writeheader()
    for row in rows:
        # The csv module leaves a carriage return unquoted, where it would start a new row.
        texts = {key: as_text(visible(cell)) for key, cell in row if isinstance(cell, str)}
        writer.writerow({**dict(row), **texts, "format_version": FORMAT_VERSION})
    return text.getvalue()


def run(settings: HistorySettings, backend: Backend) -> Outcome:
    root = locate(settings.runs)
    try:
        every, notices = read_history(root)
    except OSError as error:
        raise InputError(f"Cannot read the runs in {root}: {error.strerror or error}") from None
    if not every:
        reason = notices[0].message if notices else "Give a job --runs to fill it."
        raise InputError(f"There are no runs in {root}. {reason}")
    rows = [row for row in every if _wanted(row, settings)]
    if not rows:
        policies = sorted({row.policy for row in every if row.policy is not None})
        radii = sorted({row.delta for row in every if row.delta is not None})
        raise InputError(
            f"No run in {root} has that policy and δ. The policies are {policies}, "
            f"and the radii are {radii}."
        )
    result = History(runs=len({row.run for row in rows}), history=rows, warnings=notices)
    return Outcome(result, {TABLE: as_csv(rows)})


def _wanted(row: HistoryRow, settings: HistorySettings) -> bool:
    if settings.policy not in (None, row.policy):
        return False
    if not settings.delta:
        return True
    return row.delta is not None and any(math.isclose(row.delta, d) for d in settings.delta)
