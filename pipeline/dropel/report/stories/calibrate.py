from dataclasses import replace

from dropel.report.blocks import Block, Mark, Row, Section, Story, Table
from dropel.report.details import repeat_section
from dropel.report.stories.forecast import Forecasts
from dropel.report.subject import subject_section
from dropel.report.text import interval, number, radius, spread
from dropel.report.values import divergence_words, level_words, log_words
from dropel.schema.calibration import Calibration, Environment, HeldOut, TargetColumns
from dropel_tasks.wording import count, quoted

_DASHES = "The dashed line is the suggested δ."
_HELD_OUT = (
    "For each held-out group, δ and both estimates come from the other groups' rows. The bound "
    "held if the policy did no worse there than its worst case."
)
_MODELLED = (
    " The policy is one model of how the actions were logged, the same in every row of this "
    "table. So Actual is its estimated value there, and not the mean that was logged."
)


def tell(result: Calibration) -> Story:
    shifts, tests = _shifts(result), _backtests(result)
    left = [Row([entry.environment, _rows(entry), entry.reason]) for entry in result.not_measured]
    unmeasured = Table("Not measured", ["Group", "Rows", "Why"], left, words=(0, 2), folded=True)
    suggestion, verdicts = _suggestion(result), _verdicts(result)
    subtitle = f"{log_words(result)}; shifts measured by {divergence_words(result.divergence)}"
    measured: list[Block] = [_DASHES, shifts, unmeasured] if shifts.rows else [unmeasured]
    tested: list[Block] = [_HELD_OUT, *tests] if tests else []
    closing = [subject_section(result), repeat_section(result)]
    if not result.forecasts:
        sections = [Section("Measured shifts", measured), Section("Backtest", tested), *closing]
        title = "Choosing δ: the shifts that really occur"
        return Story(title, subtitle, [*suggestion, *verdicts], [shifts, *tests], sections)
    forecasts = Forecasts(result)
    lead, answer = forecasts.lead, forecasts.answer()
    if lead.suggested_bound is None and (lead.bound is None or result.suggestion):
        answer.append(suggestion[0])
    return Story(
        f"Forecast: mean {result.objective.column} by {result.by}",
        subtitle,
        answer,
        [*forecasts.brief(), replace(shifts, note=" ".join([shifts.note, *verdicts]))],
        [
            *forecasts.sections(),
            Section("Measured shifts", [*suggestion, *measured]),
            Section("Backtest of the suggested δ", [*verdicts, *tested]),
            *closing,
        ],
        [lead.policy, *filter(None, [lead.baseline])],
        forecasts.decision[0],
    )


def _rows(entry: Environment) -> str:
    is_plain = entry.effective_rows in (None, entry.rows)
    return f"{entry.rows:,}" + ("" if is_plain else f" (worth {entry.effective_rows:,})")


def _target_note(columns: TargetColumns | None) -> str:
    named = {"weighted": columns.weight, "clustered": columns.cluster} if columns else {}
    uses = [f"{verb} by its own {quoted(column)}" for verb, column in named.items() if column]
    return f"The target is {' and '.join(uses)}." * bool(uses)


def _suggestion(result: Calibration) -> list[str]:
    found, delta = result.suggestion, result.suggested_delta
    if found is None:
        hint = " With a --policy, calibrate forecasts from groups of any size."
        hint *= bool(result.by and not result.forecasts)
        return [f"No shift could be measured, so no δ is suggested; see the warnings.{hint}"]
    if not delta:
        return [
            "No shift was detected: none stands out from noise, so the suggested δ is 0. One as "
            f"large as {radius(found.ci_high)} could have gone unseen."
        ]
    where = f": that of {quoted(found.environment)}" if result.by else ""
    least = "at least " * found.lower_bound
    words = found.plain_words
    sentences = [
        f"Suggested δ: {least}{radius(delta)} ({level_words(result)} {interval(found)}). "
        f"It is {found.rule}{where}.",
        f"δ says how far the future may differ from the log: {words}.",
    ]
    if found.cover and len(result.shifts) > 2:
        sentences.append(f"It should cover about {found.cover:.0%} of new environments like these.")
    return sentences


def _verdicts(result: Calibration) -> list[str]:
    noun = "period" if result.period else "environment"
    rosy = "too low" if result.is_cost else "too high"
    return [
        f"Backtest of the suggested δ for {quoted(total.policy)}: the bound held in "
        f"{total.held} of {count(total.environments, noun)}. The ordinary estimate was {rosy} in "
        f"{total.too_hopeful}, and by more than noise in {total.clearly_too_hopeful}."
        f"{_looseness(result, total.policy)}"
        if total.environments
        else f"No held-out {noun} can say how {quoted(total.policy)} does there."
        for total in result.backtest_summary
    ]


def _looseness(result: Calibration, policy: str) -> str:
    judged = [one for one in result.backtest if one.policy == policy and one.held is not None]
    needed = [one.needed_delta for one in judged if one.needed_delta is not None]
    if not needed or len(needed) < len(judged):
        return ""
    return f" δ = {radius(max(needed), 2)} would have been enough in all of them."


def _shifts(result: Calibration) -> Table:
    entries = result.shifts
    if not result.period:
        entries = sorted(entries, key=lambda entry: -entry.delta)
    rows = [
        Row(
            [
                entry.environment,
                _rows(entry),
                number(entry.delta, spread(entry)),
                interval(entry),
                *(
                    number(part.delta, spread(entry)) if part and entry.rewards else ""
                    for part in (entry.contexts, entry.rewards)
                ),
                "lower bound" * entry.lower_bound,
            ],
            [Mark("dot", entry.delta, entry.ci_low, entry.ci_high)],
        )
        for entry in entries
    ]
    against = "the earlier ones" if result.period else "the rest"
    noun = result.by if result.period in (None, "each") else result.period
    title = f"Each {noun} against {against}" if result.by else "Target against log"
    return Table(
        title,
        [result.by or "", "Rows", "δ", level_words(result), "Contexts", "Rewards", ""],
        rows,
        words=(0, 6),
        note="Contexts: the mix of cases differs. "
        "Rewards: the same case and action pay differently."
        if result.by
        else _target_note(result.target_columns),
        reference=result.suggested_delta,
    )


def _backtests(result: Calibration) -> list[Table]:
    columns = [result.by or "", "δ", "Worst case", "Ordinary", "Actual", "Bound", "δ needed"]
    return [
        Table(
            f"Backtest of {quoted(total.policy)}: mean {result.objective.column}",
            columns,
            [_held_out(row) for row in result.backtest if row.policy == total.policy],
            words=(0, 5),
            key=[("dot", "actual"), ("ring", "worst case from the others")],
            note="δ needed: the least at which the others' worst case reaches the actual value."
            + _MODELLED * total.modelled,
            folded=at > 0,
        )
        for at, total in enumerate(result.backtest_summary)
    ]


def _held_out(entry: HeldOut) -> Row:
    values = [number(one, spread(entry)) for one in (entry.robust, entry.ordinary, entry.actual)]
    verdict = {True: "held", False: "missed, within noise", None: "unsupported"}[entry.held]
    verdict = "FAILED" if entry.clearly_failed else verdict
    marks = [
        Mark("dot", entry.actual, entry.ci_low, entry.ci_high),
        Mark("ring", entry.robust),
    ]
    cells = [entry.environment, radius(entry.delta), *values, verdict]
    return Row([*cells, radius(entry.needed_delta)], marks)
