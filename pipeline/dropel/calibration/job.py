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
from dropel_tasks.logs.layout import Layout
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
        if reason := findings.too_small(found.counts[group].rows, found.effective[group], settings):
            results[group] = reason
        elif round(found.count(found.against(group)).effective) < settings.min_rows:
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
    entries = [
        Group(found.names[one], found.counts[one].rows, found.effective[one], results[one])
        for one in groups
    ]
    document, notices = findings.describe(entries, settings, found.period)
    if len(compared_features(log, settings)) < len(log.schema.encoding.names):
        message = f"'{settings.by}' defines the groups, so it was not compared as a feature."
        notices.append(Notice("by_is_feature", message))
    if lost := log.schema.rows - found.count(groups).rows:
        message = f"{lost:,} rows have no value of '{settings.by}', and were left out."
        message += " If a word such as NA is a label, pass --missing-values ''."
        notices.append(Notice("no_environment", message))
    return document | tested[0], notices + tested[1]


def _to_target(log: Log, settings: CalibrateSettings, backend: Backend) -> Findings:
    if not log.schema.encoding.names:
        raise InputError("--target compares features, but there are none. Name some: --features.")
    # These describe the log's own files; how values are spelled is taken to be the same.
    reading = settings.model_copy(update=dict.fromkeys(("format", "sheet", "header_line")))
    layout = log.shards[0].reading.layout
    target = open_contexts(
        settings.target, reading, backend, log.schema.encoding,
        weight=layout.weight, cluster=layout.cluster, drop_bad_rows=settings.drop_bad_rows,
    )  # fmt: skip
    shifts = sample_target(log, target, settings, backend)
    (effective,) = shifts.effective_sizes([1])
    result = backend.get(shifts.submit("target", 1, [0]))
    group = Group("target", target.rows, effective, result)
    document, notices = findings.describe([group], settings, None)
    own = target.shards[0].reading.layout
    document["target_columns"] = {"weight": own.weight, "cluster": own.cluster}
    return document, [*target.notices, *_lacking(layout, own), *notices]


def _lacking(log: Layout, target: Layout) -> list[Notice]:
    notices = []
    if log.weight and not target.weight:
        message = (
            f"The log's rows are weighted by '{log.weight}', but the target has no such column, so "
            "its rows count equally. If it was sampled as the log was, add the column: otherwise "
            "the weighting itself is measured as a shift."
        )
        notices.append(Notice("unweighted_target", message))
    if log.cluster and not target.cluster:
        message = (
            f"The log's rows are clustered by '{log.cluster}', but the target has no such column, "
            "so its rows count as independent. If they share units too, add the column: otherwise "
            "the interval is too narrow, and chance may be measured as a shift."
        )
        notices.append(Notice("unclustered_target", message))
    return notices
