"""The calibrate job: the shifts that really occur, a radius that covers them, and its backtest."""

from typing import Any

from dropel.backends import Backend
from dropel.calibration import findings
from dropel.calibration.backtest import backtest
from dropel.calibration.findings import Group
from dropel.calibration.shifts import (
    compared_features,
    find_environments,
    sample_environments,
    sample_target,
)
from dropel.evaluation.document import describe_log
from dropel.inputs import Log, open_contexts, open_log
from dropel.runs.outcome import Outcome
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.shifts.measure import Shift

Findings = tuple[dict[str, Any], list[Notice]]


def run(settings: CalibrateSettings, backend: Backend) -> Outcome:
    keep = [] if settings.by is None else [settings.by]
    log = open_log(settings, backend, settings.tested, settings.per_action, keep)
    found, notices = (_by_column if keep else _to_target)(log, settings, backend)
    warnings = [notice.to_dict() for notice in (*log.notices, *notices)]
    return Outcome({**describe_log(log, settings), **found, "warnings": warnings})


def _by_column(log: Log, settings: CalibrateSettings, backend: Backend) -> Findings:
    found = find_environments(log, settings, backend)
    groups = range(len(found.names))
    results: dict[int, Shift | str] = {}
    for group in groups:
        # Only a large group's others are counted, since the small ones may be very many.
        if found.counts[group] < settings.min_rows:
            results[group] = findings.too_small(settings)
        elif found.rows(found.against(group)) < settings.min_rows:
            results[group] = findings.NOTHING_EARLIER if found.period else findings.NO_OTHERS
    measured = [group for group in groups if group not in results]
    tested: Findings = {}, []
    if measured:
        shifts = sample_environments(log, found, measured, settings, backend)
        futures = {
            one: shifts.submit(found.names[one], one, found.against(one)) for one in measured
        }
        results |= {group: backend.get(future) for group, future in futures.items()}
        if settings.tested:
            sizes = {one: got for one, got in results.items() if isinstance(got, Shift)}
            tested = backtest(log, found, shifts, sizes, settings)
    entries = [Group(found.names[one], found.counts[one], results[one]) for one in groups]
    document, notices = findings.describe(entries, settings, found.period)
    if len(compared_features(log, settings)) < len(log.schema.encoding.names):
        message = f"'{settings.by}' defines the groups, so it was not compared as a feature."
        notices.append(Notice("by_is_feature", message))
    if lost := log.schema.rows - sum(found.counts):
        message = f"{lost:,} rows have no value of '{settings.by}', and were left out."
        notices.append(Notice("no_environment", message))
    return document | tested[0], notices + tested[1]


def _to_target(log: Log, settings: CalibrateSettings, backend: Backend) -> Findings:
    if not log.schema.encoding.names:
        raise InputError("--target compares features, but there are none. Name some: --features.")
    # These describe the log's own files; how values are spelled is taken to be the same.
    reading = settings.model_copy(update=dict.fromkeys(("format", "sheet", "header_line")))
    target = open_contexts(settings.target, reading, backend, log.schema.encoding)
    result: Shift | str
    if target.rows < settings.min_rows:
        result = findings.too_small(settings)
    elif log.schema.rows < settings.min_rows:
        result = findings.NO_OTHERS
    else:
        result = backend.get(sample_target(log, target, settings, backend).submit("target", 1, [0]))
    document, notices = findings.describe([Group("target", target.rows, result)], settings, None)
    return document, [*target.notices, *notices]
