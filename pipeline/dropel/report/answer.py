"""The sentences that open a result: what the numbers mean, for someone new to the method."""

from dropel.report.text import interval, number, radius, spread
from dropel.report.values import Values, level_words, with_interval, with_radius_interval
from dropel.schema.evaluation import Comparison, Estimate
from dropel_tasks.wording import capital, prose_list, quoted

_SPOKEN = 2
_CLEAR = ("better", "worse")


def answer(values: Values, policy: str | None = None) -> list[str]:
    """About `policy`, or else about the one whose worst case is best. The verdict comes first."""
    chosen = values.leader(policy)
    sentences = [_unsupported(values)]
    if chosen is not None:
        compared = values.compared(values.focus, policy)
        sentences += [
            _verdicts(values, compared),
            _ranking(values) if policy is None and len(compared) != 1 else "",
            " ".join([_value(values, chosen), _difference(values, compared, chosen.policy)]),
            _meaning(values),
            _crossing(values, chosen.policy),
            *_breakdowns(values, chosen.policy),
        ]
    return [sentence.strip() for sentence in sentences if sentence]


def _unsupported(values: Values) -> str:
    answered = {entry.policy for entry in values.at(values.focus)}
    names = [quoted(name) for name in values.policies if name not in answered]
    return (
        f"This log cannot say how {prose_list(names)} would do; see the warnings." if names else ""
    )


def _verdicts(values: Values, compared: list[Comparison]) -> str:
    if len(compared) <= _SPOKEN:
        return " ".join(_verdict(values, entry) for entry in compared)
    verdicts = [values.verdict(entry) for entry in compared]
    better = [quoted(entry.policy) for entry in compared if values.verdict(entry) == "better"]
    named = f" ({prose_list(better, 3)})" if better else ""
    return (
        f"{capital(_where(values))}, "
        f"{len(better) or 'none'} of {len(compared)} policies "
        f"{'are' if len(better) > 1 else 'is'} clearly better than "
        f"{quoted(compared[0].baseline)}{named}. Clearly worse: {verdicts.count('worse')}. "
        f"Too close to tell: {verdicts.count('not clear')}."
    )


def _verdict(values: Values, entry: Comparison) -> str:
    name, baseline = quoted(entry.policy), quoted(entry.baseline)
    unshifted = [
        other for other in values.compared(0.0, entry.policy) if other.baseline == entry.baseline
    ]
    now, then = values.verdict((unshifted or [entry])[0]), values.verdict(entry)
    worst = _where(values)
    if now == then:
        link = "and" if now in _CLEAR else "or"
        both = f"with no shift {link} " if values.focus and unshifted else ""
        if now in _CLEAR:
            return f"{name} is {now} than {baseline} {both}{worst}."
        return f"This log cannot tell {name} from {baseline} {both}{worst}."
    if now not in _CLEAR:
        return f"{name} is {then} than {baseline} {worst}; with no shift it is not clear."
    later = f"{then} {worst}" if then in _CLEAR else f"{worst} it is not clear"
    return f"{name} is {now} than {baseline} with no shift, but {later}."


def _where(values: Values) -> str:
    return f"in the worst case at δ = {radius(values.focus)}" if values.focus else "with no shift"


def _ranking(values: Values) -> str:
    ranked = values.at(values.focus)
    if len(ranked) < 2 or ranked[0].value == ranked[1].value:
        return ""
    first, second = ranked[:2]
    lows = [entry.ci_low for entry in (first, second) if entry.ci_low is not None]
    highs = [entry.ci_high for entry in (first, second) if entry.ci_high is not None]
    overlap = len(lows) == len(highs) == 2 and max(lows) <= min(highs)
    close = f", though its interval overlaps that of {quoted(second.policy)}" if overlap else ""
    what = f"worst case at δ = {radius(values.focus)}" if values.focus else "value"
    caution = " The best of so many tends to look better than it is." * (
        overlap and len(ranked) > 4
    )
    return (
        f"Of the {len(ranked)} policies, {quoted(first.policy)} has the best estimated "
        f"{what}{close}.{caution}"
    )


def _value(values: Values, entry: Estimate) -> str:
    name, result = quoted(entry.policy), values.result
    plain = values.cells.get((entry.policy, 0.0))
    opening = ""
    if plain and plain.value is not None:
        opening = (
            f"If the world stays as it was logged, {name} gives a {values.quantity} of "
            f"{with_interval(result, plain)}."
        )
    if not entry.delta:
        return opening
    shift = f"shifts by up to δ = {radius(entry.delta)}"
    subject = (
        f"{opening} If it {shift}, that"
        if opening
        else f"If the world {shift}, the {values.quantity} under {name}"
    )
    move = "rise" if values.result.is_cost else "fall"
    if entry.status != "at_floor":
        return f"{subject} could {move} to {with_interval(result, entry)} in the worst case."
    start = entry.floor_delta
    advice = f" Only a δ below {radius(start, 2)} says more." if start else ""
    return (
        f"{subject} could {move} to {number(entry.value)}: so large a shift can turn every "
        f"outcome into the worst one logged.{advice}"
    )


def _difference(values: Values, compared: list[Comparison], policy: str) -> str:
    entry = next((e for e in compared if len(compared) == 1 or e.policy == policy), None)
    if entry is None:
        return ""
    return (
        f"The {'worst case' if values.focus else 'value'} of {quoted(entry.policy)} "
        f"differs from that of {quoted(entry.baseline)} by "
        f"{number(entry.difference, spread(entry), '+')} "
        f"({level_words(values.result)} {interval(entry, '+')})."
    )


def _meaning(values: Values) -> str:
    if not values.focus:
        return ""
    cases = values.result.worst_cases
    words = next((case.plain_words for case in cases if case.delta == values.focus), "")
    example = " No δ was given, so this one is only an example; 'dropel calibrate' measures yours."
    return (
        "δ is how far the future may differ from the log. "
        + (f"{capital(words)}." if words else "")
        + example * values.result.curve
    ).strip()


def _crossing(values: Values, policy: str) -> str:
    """Only a change of place that noise does not explain is worth a sentence."""
    for entry in values.crossings:
        if policy in (entry.policy, entry.other) and entry.ci_low and entry.ci_high:
            before, after = map(quoted, values.order(entry))
            where = with_radius_interval(values.result, entry)
            return f"{before} has the better worst case up to δ = {where}, and {after} beyond it."
    return ""


def _breakdowns(values: Values, policy: str) -> list[str]:
    sentences = []
    for entry in values.breakdowns:
        if entry.policy != policy:
            continue
        name, level = quoted(policy), values.level_name(entry)
        if entry.status == "ok":
            sentences.append(
                f"{name} can take a shift of δ = {with_radius_interval(values.result, entry)} "
                f"before its worst case reaches {level}."
            )
        elif entry.status == "never":
            sentences.append(f"No shift of the logged outcomes makes {name} worse than {level}.")
        else:
            sentences.append(f"Even with no shift, the estimate for {name} does not beat {level}.")
    return sentences
