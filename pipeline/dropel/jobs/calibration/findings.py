"""Measured shifts as a result: their entries, the suggested radius, and the warnings."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from dropel.inputs import Log
from dropel.jobs.document import describe_log
from dropel.jobs.worst_case.words import plain_words
from dropel.schema.calibration import Calibration, MeasuredShift, ShiftPart, Suggestion, Unmeasured
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.errors import Notice
from dropel_tasks.shifts.evidence import shortfall
from dropel_tasks.shifts.measure import Estimate, Shift
from dropel_tasks.wording import prose_list, quoted

MOST_MEASURED = 200
NOTHING_EARLIER = "too few rows come before it"
TOO_MANY = f"over {MOST_MEASURED} groups are large enough, which is too many"
NO_OTHERS = "too few rows are left to compare it with"

_MOST_OUTSIDE = 0.02
_MOST_LISTED = 1000
_MOST_NAMED, _MOST_NAMED_BESIDE_FORECASTS = 20, 3
_ENOUGH_ENVIRONMENTS = 4


@dataclass(frozen=True)
class Group:
    name: str
    rows: int
    effective: float
    result: Shift | str  # or why it was not measured


def too_small(rows: int, effective: float, settings: CalibrateSettings) -> str:
    """Why a group cannot be measured, or nothing."""
    lack = shortfall(rows, effective, settings.min_rows)
    return lack and f"it has {lack}"


def passed_over(count: int, cover: float) -> int:
    """How many of the largest shifts to ignore. A new one is as likely to take any rank."""
    return max(count - math.ceil(cover * (count + 1) - 1e-9), 0)


def describe(
    log: Log, groups: list[Group], settings: CalibrateSettings, period: str | None
) -> Calibration:
    is_target, ball = settings.by is None, settings.ball
    measured = [(group, group.result) for group in groups if isinstance(group.result, Shift)]
    left = sorted((one for one in groups if isinstance(one.result, str)), key=lambda one: -one.rows)
    outside = [group.name for group, shift in measured if shift.outside > _MOST_OUTSIDE]
    shifts = [
        MeasuredShift(
            **_about(group),
            **dict(_part(shift.whole)),
            contexts=_part(shift.contexts),
            rewards=None if shift.rewards is None else _part(shift.rewards),
            lower_bound=is_target or group.name in outside or ball.name == "cvar",
        )
        for group, shift in measured
    ]
    above = passed_over(len(shifts), settings.cover)
    chosen = suggestion = None
    if shifts:
        chosen = sorted(shifts, key=lambda entry: -entry.delta)[above]
        suggestion = Suggestion(
            rule=_rule(len(shifts), above, period, is_target),
            cover=None if is_target or period else 1 - (above + 1) / (len(shifts) + 1),
            environment=chosen.environment,
            ci_low=chosen.ci_low,
            ci_high=chosen.ci_high,
            lower_bound=chosen.lower_bound,
            plain_words=plain_words(ball, chosen.delta) if chosen.delta else None,
        )
    return Calibration(
        **describe_log(log, settings),
        divergence=ball.name,
        by=settings.by,
        period=period,
        shifts=shifts,
        not_measured=[
            Unmeasured(**_about(one), reason=str(one.result)) for one in left[:_MOST_LISTED]
        ],
        suggested_delta=chosen.delta if chosen else None,
        suggestion=suggestion,
        warnings=[
            *_unmeasured(left, bool(shifts), bool(settings.tested)),
            *_caveats(len(shifts), outside, settings),
        ],
    )


def _about(group: Group) -> dict[str, Any]:
    return {"environment": group.name, "rows": group.rows, "effective_rows": round(group.effective)}


def _part(estimate: Estimate) -> ShiftPart:
    return ShiftPart(delta=estimate.value, ci_low=estimate.low, ci_high=estimate.high)


def _rule(count: int, above: int, period: str | None, is_target: bool) -> str:
    if is_target:
        return "the shift of the target's contexts from the log's"
    what = "a period from the earlier ones" if period else "an environment from the rest of the log"
    but = f" but {above}" * bool(above)
    return f"the largest{but} of the {count} measured shifts of {what}"


def _unmeasured(groups: list[Group], any_measured: bool, has_forecasts: bool) -> list[Notice]:
    reasons: dict[str, list[str]] = defaultdict(list)
    for group in groups:
        if not (any_measured and group.result == NOTHING_EARLIER):
            reasons[str(group.result)].append(quoted(group.name))
    effect = "The suggested δ may not cover such groups." if any_measured else "No δ is suggested."
    effect += " The forecasts use them all the same." * has_forecasts
    most = _MOST_NAMED_BESIDE_FORECASTS if has_forecasts else _MOST_NAMED
    return [
        Notice(
            "small_group",
            f"No shift was measured for {prose_list(names, most)}: "
            f"{'for each, ' * (len(names) > 1 and reason != TOO_MANY)}{reason}. {effect} "
            f"{_advice(reason)}",
        )
        for reason, names in reasons.items()
    ]


def _advice(reason: str) -> str:
    if reason == TOO_MANY:
        return "To measure the largest, raise --min-rows."
    lower = ", or a lower --min-rows for a rougher measure" * ("--min-rows" in reason)
    return f"Use larger groups or more data{lower}."


def _caveats(measured: int, outside: list[str], settings: CalibrateSettings) -> list[Notice]:
    notices = []
    if outside:
        message = (
            f"Over {_MOST_OUTSIDE:.0%} of the rows of {prose_list([*map(quoted, outside)], 8)} are "
            "unlike nearly all that they are compared with, so the shift is a lower bound. "
            "If it is very large, look for a feature that reveals the group. Rewards were compared "
            "only under actions that the others took in such contexts too."
        )
        notices.append(Notice("shift_outside_support", message))
    if measured and settings.ball.name == "cvar":
        message = (
            "A CVaR radius depends on the most over-represented case, which no sample shows. These "
            "shifts are those of the most over-represented tenth, and so are lower bounds."
        )
        notices.append(Notice("lower_bound", message))
    if measured and settings.by is None:
        message = (
            "The target has no outcomes, so only its contexts were compared. If rewards differ "
            "there too, the shift is larger: take this δ as a lower bound."
        )
        notices.append(Notice("lower_bound", message))
    elif 0 < measured < _ENOUGH_ENVIRONMENTS:
        message = (
            f"Only {measured} shift{' was' if measured == 1 else 's were'} measured, so the next "
            "may well be larger than the suggested δ. Look at the values for larger δ too."
        )
        notices.append(Notice("few_environments", message))
    return notices
