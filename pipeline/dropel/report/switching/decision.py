"""The verdict, in the sentence that every report opens with."""

from collections.abc import Sequence

from dropel.report.more_rows import more_rows
from dropel.report.switching.confounding import loss_may_be_undone
from dropel.report.text import radius
from dropel.report.values import Values
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import Gain, Recommendation
from dropel.verdict import Finding, Judged, Result, Verdict, judge
from dropel_tasks.wording import percent, prose_list, quoted


def recommend(result: Result, gains: Sequence[Gain] = ()) -> Recommendation | None:
    """`message` is the sentence. The arguments are those of `judge`."""
    if (verdict := judge(result, gains)) is None:
        return None
    values = Values(result)
    sentence, rows = _SENTENCES[verdict.advice](values, verdict)
    return Recommendation(
        verdict=verdict.advice,
        policy=verdict.policy,
        baseline=verdict.baseline,
        delta=values.asked,
        more_rows=rows,
        message=sentence,
    )


def _keep(values: Values, verdict: Verdict) -> tuple[str, None]:
    start, name = f"Don't switch from {quoted(verdict.baseline)}", quoted(verdict.policy)
    is_same = verdict.first.finding is Finding.SAME
    others = ", and no other is shown to gain" if verdict.candidates > (0 if is_same else 1) else ""
    if is_same:
        return f"{start}: {name} is the same policy{others}.", None
    loses = "could lose" if verdict.plain is None else "loses"
    loses = (loses if verdict.first.gain.ci_high else "gains nothing") + _here(values, verdict)
    if isinstance(values.result, Evaluation) and loss_may_be_undone(values.result, verdict.policy):
        loses += ", but only if the log misses no strong cause"
    return f"{start}: {_sure(values)}, {name} {loses}{others}.", None


def _undecided(values: Values, verdict: Verdict) -> tuple[str, int | None]:
    first, here, rows = verdict.first, _here(values, verdict), None
    is_above, is_below = (first.gain.ci_low or 0.0) > 0, (first.gain.ci_high or 0.0) < 0
    if first.finding is Finding.UNKNOWN:
        reason = "this run cannot say what that gains"
        reason += "; see the warnings" if values.result.warnings else ""
    elif first.finding is Finding.DOUBTED:
        seems = (
            "seems to gain" if is_above else "seems to lose" if is_below else "shows no clear gain"
        )
        reason = f"it {seems}{here}, but that figure may be unsound; see {_warnings(first)}"
    else:
        more, rows = more_rows(values.result, first.gain.value or 0.0, first.margin)
        unclear = "its gain could be luck" if is_above else "it may gain or lose"
        reason = f"{unclear}{here}, and {more}"
    return f"Not enough evidence to switch {_move(verdict)}: {reason}.", rows


def _switch(values: Values, verdict: Verdict) -> tuple[str, None]:
    holds = _here(values, verdict) or " if the future is like the log"
    if values.is_worst_case(values.asked):
        holds = f", even {values.where(values.asked)}"
    if _has_losers(values, verdict.policy):
        holds += ", though some groups lose"
    return f"Switch {_move(verdict)}: {_sure(values)} it gains{holds}.", None


def _conditional(values: Values, verdict: Verdict) -> tuple[str, int | None]:
    worst, where, shift, rows = verdict.worst, values.where(values.asked), values.shift, None
    if worst.finding is Finding.UNKNOWN:
        but = f"this run cannot say whether it does at δ = {radius(values.asked)}"
    elif (worst.gain.ci_high or 0.0) < 0:
        but = f"it could lose {where}"
    elif worst.finding is Finding.DOUBTED:
        but = f"its gain {where} may be unsound; see {_warnings(worst)}"
    else:
        more, rows = more_rows(values.result, worst.gain.value or 0.0, worst.margin)
        but = f"{where} that is not clear ({more})"
    provisos = []
    if values.asked or (shift and shift.reward_delta):
        provisos.append(
            f"the future will be much like the {'target' if values.has_target else 'log'}"
        )
    if shift and shift.confounding > 1:
        provisos.append("the log misses no strong cause")
    start = f"Switch {_move(verdict)} only if {' and '.join(provisos)}"
    return f"{start}: {_sure(values)} it gains then, but {but}.", rows


_SENTENCES = {
    "keep": _keep,
    "undecided": _undecided,
    "switch": _switch,
    "conditional": _conditional,
}


def _move(verdict: Verdict) -> str:
    among = f" (the best of {verdict.candidates})" if verdict.candidates > 1 else ""
    return f"from {quoted(verdict.baseline)} to {quoted(verdict.policy)}{among}"


def _sure(values: Values) -> str:
    return f"with {percent(values.result.confidence)} confidence"


def _here(values: Values, verdict: Verdict) -> str:
    """The worlds that the verdict's first gain is about, unless that is just the log's."""
    if verdict.plain is None:
        return f" {values.where(values.asked)}"
    return " in the target population" if values.has_target else ""


def _warnings(judged: Judged) -> str:
    return f"the warning{'s' if len(judged.doubts) > 1 else ''} {prose_list(judged.doubts, 3)}"


def _has_losers(values: Values, policy: str) -> bool:
    result = values.result
    if not isinstance(result, Evaluation):
        return False
    means = [part for part in result.segments if not values.is_worst_case(part.delta)]
    losing = {part.policy for part in means if (part.gain_ci_high or 0) < 0}
    return policy in losing | {group.policy for group in result.losers}
