"""The calibrate job: the shifts that really occur, a radius that covers them, and its backtest."""

from dropel.backends import Backend
from dropel.inputs import Log, open_log
from dropel.jobs.calibration import findings
from dropel.jobs.calibration.backtest import backtest
from dropel.jobs.calibration.findings import Group
from dropel.jobs.calibration.shifts import (
    compared_features,
    find_environments,
    sample_environments,
    sample_target,
)
from dropel.jobs.outcome import Outcome
from dropel.jobs.target import open_target
from dropel.schema.calibration import Calibration, TargetColumns
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.errors import Notice
from dropel_tasks.shifts.measure import Shift


def run(settings: CalibrateSettings, backend: Backend) -> Outcome:
    keep = [] if settings.by is None else [settings.by]
    log = open_log(settings, backend, settings.tested, settings.per_action, keep)
    result = (_by_column if keep else _to_target)(log, settings, backend)
    result.warnings = [*log.notices, *result.warnings]
    return Outcome(result)


def _by_column(log: Log, settings: CalibrateSettings, backend: Backend) -> Calibration:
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
    tested = None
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
    result = findings.describe(log, entries, settings, found.period)
    if len(compared_features(log, settings)) < len(log.schema.encoding.names):
        message = f"'{settings.by}' defines the groups, so it was not compared as a feature."
        result.warnings.append(Notice("by_is_feature", message))
    if lost := log.schema.rows - found.count(groups).rows:
        message = f"{lost:,} rows have no value of '{settings.by}', and were left out."
        message += " If a word such as NA is a label, pass --missing-values ''."
        result.warnings.append(Notice("no_environment", message))
    if tested is not None:
        result.backtest, result.backtest_summary, doubts = tested
        result.warnings += doubts
    return result


def _to_target(log: Log, settings: CalibrateSettings, backend: Backend) -> Calibration:
    target = open_target(log, settings, backend)
    shifts = sample_target(log, target, settings, backend)
    (effective,) = shifts.effective_sizes([1])
    shift = backend.get(shifts.submit("target", 1, [0]))
    result = findings.describe(
        log, [Group("target", target.rows, effective, shift)], settings, None
    )
    own = target.shards[0].reading.layout
    result.target_columns = TargetColumns(weight=own.weight, cluster=own.cluster)
    result.warnings = [*target.notices, *result.warnings]
    return result
