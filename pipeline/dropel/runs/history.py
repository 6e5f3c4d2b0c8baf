"""A job's values over its runs. The run folders are the record; history.csv is made from them."""

from __future__ import annotations

import csv
import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dropel.report.text import visible
from dropel.runs.folders import RECORD, read_record
from dropel.runs.gates import gate_warnings, verdict
from dropel.runs.outcome import Outcome
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.spreadsheets import as_text

if TYPE_CHECKING:
    from dropel.backends import Backend
    from dropel.settings.history import HistorySettings

FORMAT_VERSION = 1
TABLE = "history.csv"
_OF_ESTIMATE = (
    *("policy", "estimator", "divergence", "delta"),
    *("value", "std_error", "ci_low", "ci_high", "status"),
)
COLUMNS = ("run", "kind", "as_of", "finished", "rows", "sense", *_OF_ESTIMATE, "gates")
_ADDED = ("gate_warnings",)  # after format_version in the table, so that no column moves


@dataclass(frozen=True)
class History:
    rows: list[dict[str, Any]]
    notices: list[Notice]


def values_of(document: dict[str, Any]) -> list[dict[str, Any]]:
    """What a run adds to the history. A job with no estimates still gets a row."""
    shared = {
        "rows": document.get("rows"),
        "sense": (document.get("objective") or {}).get("sense"),
        "gates": verdict(document),
        "gate_warnings": " ".join(gate_warnings(document)) or None,
    }
    estimates = document.get("estimates") or [{"delta": document.get("suggested_delta")}]
    return [{**shared, **{key: row.get(key) for key in _OF_ESTIMATE}} for row in estimates]


def read_history(root: Path) -> History:
    rows: list[dict[str, Any]] = []
    notices = []
    for folder in sorted(path.parent for path in root.glob(f"[!.]*/{RECORD}")):
        try:
            record = read_record(folder)
            about = {key: record[key] for key in ("kind", "as_of", "finished")}
            found = [{"run": folder.name, **about, **values} for values in record["values"]]
        except (OSError, ValueError, KeyError, TypeError) as error:
            notices.append(Notice("unreadable_run", f"The run {folder.name} is left out: {error}."))
        else:
            rows += [{column: row.get(column) for column in COLUMNS + _ADDED} for row in found]
    return History(sorted(rows, key=lambda row: (row["as_of"], row["finished"])), notices)


def as_csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, [*COLUMNS, "format_version", *_ADDED], lineterminator="\n")
    writer.writeheader()
    for row in rows:
        # The csv module leaves a carriage return unquoted, where it would start a new row.
        texts = {key: as_text(visible(cell)) for key, cell in row.items() if isinstance(cell, str)}
        writer.writerow({**row, **texts, "format_version": FORMAT_VERSION})
    return text.getvalue()


def run(settings: HistorySettings, backend: Backend) -> Outcome:
    history = read_history(settings.runs)
    if not history.rows:
        reason = history.notices[0].message if history.notices else "Give a job --runs to fill it."
        raise InputError(f"There are no runs in {settings.runs}. {reason}")
    rows = [row for row in history.rows if _wanted(row, settings)]
    if not rows:
        policies = sorted({row["policy"] for row in history.rows} - {None})
        radii = sorted({row["delta"] for row in history.rows} - {None})
        raise InputError(
            f"No run in {settings.runs} has that policy and δ. The policies are {policies}, "
            f"and the radii are {radii}."
        )
    document = {
        "runs": len({row["run"] for row in rows}),
        "history": rows,
        "warnings": [notice.to_dict() for notice in history.notices],
    }
    return Outcome(document, {TABLE: as_csv(rows)})


def _wanted(row: dict[str, Any], settings: HistorySettings) -> bool:
    if settings.policy not in (None, row["policy"]):
        return False
    if not settings.delta:
        return True
    return row["delta"] is not None and any(math.isclose(row["delta"], d) for d in settings.delta)
