"""The calibrate job: the shifts that really occur, and what policies will do after the next."""

from dropel.backends import Backend
from dropel.inference.crossfit import CrossFit
from dropel.inference.questions import Question, Subject
from dropel.inputs import ContextTable, Log, open_log
from dropel.jobs.asking import fit_folds
from dropel.jobs.calibration import findings
from dropel.jobs.calibration.adjustment import Explained, explain
from dropel.jobs.calibration.backtest import backtest
from dropel.jobs.calibration.environments import Environments
from dropel.jobs.calibration.estimates import estimate_environments
from dropel.jobs.calibration.findings import Group
from dropel.jobs.calibration.forecasts import Forecaster, Forecasting
from dropel.jobs.calibration.pooled import pool
from dropel.jobs.calibration.shifts import (
    compared_features,
    find_environments,
    sample_environments,
    sample_target,
)
from dropel.jobs.outcome import Outcome
from dropel.jobs.target import add_target, open_target
from dropel.schema.calibration import Calibration, TargetColumns
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.estimands.by_environment import MOST_ENVIRONMENTS
from dropel_tasks.models.convention import check_convention
from dropel_tasks.models.leaks import find_leaks
from dropel_tasks.shifts.measure import Shift


def run(settings: CalibrateSettings, backend: Backend) -> Outcome:
    keep = [] if settings.by is None else [settings.by]
    log = open_log(settings, backend, settings.tested, settings.per_action, keep)
    result = (_by_column if keep else _to_target)(log, settings, backend)
    result.warnings = [*log.notices, *result.warnings]
    return Outcome(result)


def _by_column(log: Log, settings: CalibrateSettings, backend: Backend) -> Calibration:
    is_feature = len(compared_features(log, settings)) < len(log.schema.encoding.names)
    if is_feature and settings.target is not None:
        raise InputError(
            f"'{settings.by}' is a feature, but the target is a new environment, whose value of it "
            "the log lacks. Leave it out of --features."
        )
    target = None if settings.target is None else open_target(log, settings, backend)
    found, past = find_environments(log, settings, backend)
    groups, results = range(len(found.names)), _unmeasurable(found, settings)
    if measured := [group for group in groups if group not in results]:
        shifts = sample_environments(log, found, measured, settings, backend)
        futures = {
            one: shifts.submit(found.names[one], one, found.against(one)) for one in measured
        }
        results |= {group: backend.get(future) for group, future in futures.items()}
    entries = [
        Group(found.names[one], found.counts[one].rows, found.effective[one], results[one])
        for one in groups
    ]
    result = findings.describe(log, entries, settings, found.period)
    if is_feature:
        message = f"'{settings.by}' defines the groups, so it was not compared as a feature."
        result.warnings.append(Notice("by_is_feature", message))
    if lost := log.schema.rows - found.count(groups).rows:
        message = f"{lost:,} rows have no value of '{settings.by}', and were left out."
        message += " If a word such as null is a label, pass --missing-values ''."
        result.warnings.append(Notice("no_environment", message))
    if settings.tested:
        fits = fit_folds(log, settings, backend)
        _add_forecasts(result, log, fits, past, target, settings)
        if measured:
            sizes = {one: got for one, got in results.items() if isinstance(got, Shift)}
            tested = backtest(log, fits, found, shifts, sizes, settings)
            result.backtest, result.backtest_summary, doubts = tested
            result.warnings += doubts
    return result


def _unmeasurable(found: Environments, settings: CalibrateSettings) -> dict[int, Shift | str]:
    """Why each such group has no shift. Refuses more groups than anything can be done with."""
    fewer = "a longer --period" if found.period else "a coarser column"
    if settings.tested and len(found.names) > MOST_ENVIRONMENTS:
        raise InputError(
            f"--by {settings.by} gives {len(found.names):,} groups, and the limit for a forecast "
            f"is {MOST_ENVIRONMENTS:,}. Use {fewer}, or --where."
        )
    reasons: dict[int, Shift | str] = {}
    large: list[int] = []
    for group, (count, effective) in enumerate(zip(found.counts, found.effective, strict=True)):
        if reason := findings.too_small(count.rows, effective, settings):
            reasons[group] = reason
        # Only a few groups' others are counted, since each count visits them all.
        elif (
            len(large) <= findings.MOST_MEASURED
            and round(found.count(found.against(group)).effective) < settings.min_rows
        ):
            reasons[group] = findings.NOTHING_EARLIER if found.period else findings.NO_OTHERS
        else:
            large.append(group)
    if len(large) <= findings.MOST_MEASURED:
        return reasons
    if not settings.tested:
        raise InputError(
            f"--by {settings.by} gives {len(large):,} groups to measure, and the limit is "
            f"{findings.MOST_MEASURED}. Use {fewer}, --where, or a higher --min-rows; or add "
            "--policy, whose forecast uses them all."
        )
    return reasons | dict.fromkeys(large, findings.TOO_MANY)


def _add_forecasts(
    result: Calibration, log: Log, fits: CrossFit, found: Environments,
    target: ContextTable | None, settings: CalibrateSettings,
) -> None:  # fmt: skip
    policies, schema = log.policies, log.schema
    checks = [
        fits.submit("sample: propensities", check_convention, fits.probe, schema),
        fits.submit("sample: leaks", find_leaks, fits.probe, schema.encoding.names, schema.items),
    ]
    if target is not None:
        add_target(fits, target)
        result.target_columns, result.target_rows = _columns(target), target.rows
        result.warnings += target.notices
    answers = pool(fits, policies, settings, target)
    subjects, notices = [*map(Subject, policies), *answers.inquiry.gains], answers.notices()
    estimates = estimate_environments(
        fits, found, policies, subjects, settings, given_contexts=target is not None
    )
    explained = {}
    answered = [subject for subject in subjects if answers.estimate(Question(subject))]
    if target is not None and answered:
        explained = explain(log, fits, target, found, policies, answered, settings)
    run = Forecasting(found, answers, schema, settings, result.suggested_delta)
    result.forecasts, result.environment_estimates = [], []
    result.forecast_period = found.period
    for subject, observed in estimates.observed.items():
        given = (observed, explained.get(subject, Explained()))
        entry, own, doubts = Forecaster(run, subject, *given).forecast()
        result.forecasts.append(entry)
        result.environment_estimates.extend(own)
        notices += doubts
    result.warnings += [*(one for check in checks for one in fits.backend.get(check))]
    result.warnings += dict.fromkeys(notices)


def _columns(target: ContextTable) -> TargetColumns:
    own = target.shards[0].reading.layout
    return TargetColumns(weight=own.weight, cluster=own.cluster)


def _to_target(log: Log, settings: CalibrateSettings, backend: Backend) -> Calibration:
    target = open_target(log, settings, backend)
    shifts = sample_target(log, target, settings, backend)
    (effective,) = shifts.effective_sizes([1])
    shift = backend.get(shifts.submit("target", 1, [0]))
    result = findings.describe(
        log, [Group("target", target.rows, effective, shift)], settings, None
    )
    result.target_columns = _columns(target)
    result.warnings = [*target.notices, *result.warnings]
    return result
