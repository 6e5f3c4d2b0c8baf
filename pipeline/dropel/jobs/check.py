"""`dropel check`: what a log holds and what is wrong with it, with no fitting."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from dropel.backends import Backend
from dropel.inputs.actions import settle_actions
from dropel.inputs.features import kind_of, settle_features
from dropel.inputs.items import survey_log
from dropel.inputs.log import Log, build_log, describe, require_rows
from dropel.inputs.plan import Plan, plan_reading
from dropel.inputs.suggest import suggest_command
from dropel.inputs.surveying import Surveyed, survey
from dropel.jobs.outcome import Outcome
from dropel.schema.base import Sense
from dropel.schema.check import Check, Column, ObjectiveRange, Place, Problem, RoughOverlap
from dropel.schema.reading import Input
from dropel.settings.check import CheckSettings
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.limits import MAX_FEATURES, SPARSE_FEATURES
from dropel_tasks.data.names import listing
from dropel_tasks.data.problems import Problem as FoundProblem
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.survey import ColumnSurvey
from dropel_tasks.errors import EmptyWindowError, InputError, Notice
from dropel_tasks.models.convention import can_be_checked, check_convention, sample_assignments
from dropel_tasks.policies.overlap import Overlap, measure_overlap
from dropel_tasks.wording import percent


def run(settings: CheckSettings, backend: Backend) -> Outcome:
    policies = settings.policies or {"uniform": "uniform"}
    plan = plan_reading(settings, backend, policies, {}, (), complete=False)
    whole, notices = _survey_every_column(plan, backend)
    surveyed, offered = whole, None
    if plan.layout.uses:
        plan, surveyed, offered = survey_log(plan, backend)
    total, layout = surveyed.total, surveyed.layout
    problems = [*map(_problem, surveyed.fatal)]
    reported = {(problem.code, problem.column) for problem in problems}
    for problem in whole.total.problems:  # in columns that nothing uses yet
        if problem.code == "ambiguous" and (problem.code, problem.column) not in reported:
            notices.append(Notice(problem.code, problem.message))

    read, found = describe(settings, plan, surveyed, None), plan.notices
    counts: dict[str, int] = {}
    reward, overlap = None, []
    try:
        if not problems:
            require_rows(surveyed, settings, plan)
        if total.rows and layout.action:
            actions = settle_actions(total, layout, plan.roles)
            counts = dict(zip(actions.names, actions.counts, strict=True))
        if total.rows and layout.reward:
            outcome = total.columns[layout.reward]
            sense: Sense = "cost" if layout.is_cost else "reward"
            reward = ObjectiveRange(
                column=layout.reward, sense=sense, low=outcome.low, high=outcome.high
            )
        if total.rows and surveyed is not whole:
            features = settle_features(total, layout, surveyed.runs, backend)
            problems += map(_problem, features.problems)
            found = [*found, *features.notices]
            if layout.action and layout.reward and not (offered and problems):
                log = build_log(settings, plan, surveyed, offered, features, {}, backend)
                read, found = log.description, log.notices
                found = [*found, *_convention(log, backend)]
                overlap = _overlap(log, backend)
    except EmptyWindowError:
        raise
    except InputError as error:
        problems.append(
            Problem(code="unusable", column=None, count=None, message=str(error), places=[])
        )
    result = Check(
        rows=total.rows,
        input=Input.model_validate(read),
        columns=_columns(whole, plan),
        actions=list(counts),
        action_counts=counts,
        reward=reward,
        overlap=overlap,
        problems=problems,
        **suggest_command(settings, plan, whole, [a for a in counts if counts[a]], backend),
        warnings=[*found, *notices, *_thin(total.rows, {} if layout.chosen else counts, overlap)],
    )
    return Outcome(result, refused=bool(problems))


def _problem(found: FoundProblem) -> Problem:
    places = [
        Place.model_validate({"file": place.file, place.unit: place.number, "value": place.value})
        for place in found.places
    ]
    return Problem(
        code=found.code,
        column=found.column,
        count=found.count,
        message=found.message,
        places=places,
    )


def _survey_every_column(plan: Plan, backend: Backend) -> tuple[Surveyed, list[Notice]]:
    sources, notices = plan.sources, []
    counts = Counter(name.strip() for name in sources.header.columns)
    if twice := [name for name, count in counts.items() if name and count > 1]:
        message = f"Several columns are named {listing(twice)}, so none of them can be used."
        notices.append(Notice("duplicate_column", message))
    names = [name for name in sources.header.columns if name and counts[name.strip()] == 1]
    if plan.roles and sources.each[0].sparse:
        own = [plan.layout.action, plan.layout.reward, plan.layout.propensity, plan.layout.weight]
        names = [*filter(None, own), *plan.features[:SPARSE_FEATURES]]
    if len(names) > MAX_FEATURES:
        message = f"Only the first {MAX_FEATURES:,} of {len(names):,} columns are described."
        notices.append(Notice("many_columns", message))
    layout = Layout(features=tuple(names[:MAX_FEATURES]), where=plan.layout.where, lenient=True)
    each = [replace(source, sparse=True) for source in sources.each]
    return survey(replace(sources, each=each), layout, backend), notices


def _columns(whole: Surveyed, plan: Plan) -> list[Column]:
    header, layout = plan.sources.header, plan.layout
    uses = {header.find(name): use for name, use in layout.uses.items()}
    return [
        _profile(name, _use(uses.get(name)), column) for name, column in whole.total.columns.items()
    ]


def _use(use: str | None) -> str | None:
    return use and use.removeprefix("--").removeprefix("a ").removeprefix("the ")


def _profile(name: str, use: str | None, column: ColumnSurvey) -> Column:
    kind = kind_of(column)
    ranged = kind != "text" and column.numbers > 0
    tally = column.tally if kind == "text" else None
    return Column(
        name=name,
        use=use,
        type=kind,
        missing=column.missing,
        low=column.low if ranged else None,
        high=column.high if ranged else None,
        levels=len(tally.counts) if tally and tally.exact else None,
    )


def _overlap(log: Log, backend: Backend) -> list[RoughOverlap]:
    policies = {name: policy for name, policy in log.policies.items() if not policy.is_logged}
    shares = np.array(log.schema.action_counts) / log.schema.rows
    sums = dict.fromkeys(policies, Overlap())
    tasks = (
        backend.submit(f"overlap: {shard.name}", measure_overlap, shard, policies, shares)
        for shard in log.shards
    )
    for each in backend.stream(tasks):
        sums = {name: total + each[name] for name, total in sums.items()}
    return [
        RoughOverlap(
            policy=name,
            propensity="logged" if log.schema.has_propensity else "action shares",
            matched_rows=found.matched,
            effective_sample_size=found.total * found.total / (found.squares or 1),
            largest_weight=found.largest,
            mean_weight=found.total / found.weight,
            outside={label: weight / found.weight for label, weight in found.outside.items()},
        )
        for name, found in sums.items()
    ]


def _convention(log: Log, backend: Backend) -> list[Notice]:
    if not can_be_checked(log.schema):
        return []
    parts = [
        backend.submit(f"sample: {shard.name}", sample_assignments, shard, log.schema.rows)
        for shard in log.shards
    ]
    rows = backend.submit("sample: gather", Rows.concat, parts)
    return backend.get(backend.submit("sample: propensities", check_convention, rows, log.schema))


def _thin(rows: int, counts: dict[str, int], overlap: list[RoughOverlap]) -> list[Notice]:
    notices = []
    if rare := [action for action, count in counts.items() if count < 10]:
        message = f"Fewer than 10 rows take the action {listing(rare)}: too few to judge it by."
        notices.append(Notice("rare_action", message))
    for entry in overlap:
        name, effective = entry.policy, entry.effective_sample_size
        if outside := entry.outside:
            weight = sum(share or 0.0 for share in outside.values())
            message = (
                f"The policy '{name}' puts {percent(weight)} of its mass on what "
                f"the log never holds: {listing(outside, 4)}."
            )
            notices.append(Notice("unlogged_action", message, name))
        elif effective is not None and effective < min(100, rows / 10):
            message = f"The policy '{name}' rests on about {effective:.0f} effective rows."
            notices.append(Notice("low_overlap", message, name))
    return notices
