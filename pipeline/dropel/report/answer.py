"""The sentences that open a result: what the numbers mean, for someone new to the method."""

from dropel.report.shift import size_words
from dropel.report.text import interval, number, radius, spread
from dropel.report.values import Values, level_words, with_interval, with_radius_interval
from dropel.schema.evaluation import Breakdown, Comparison, Estimate
from dropel_tasks.wording import capital, prose_list, quoted

_SPOKEN = 2
_UNCLEAR = ("not clear", "no answer")


def answer(values: Values, policy: str | None = None) -> list[str]:
    """About `policy`, or else about the one whose worst case is best. The verdict comes first."""
    chosen = values.leader(policy)
    sentences = [unsupported(values)]
    if chosen is not None:
        compared = values.compared(values.focus, policy)
        sentences += [
            _verdicts(values, compared),
            _ranking(values) if policy is None and len(compared) != 1 else "",
            " ".join(
                [value_sentence(values, chosen), _difference(values, compared, chosen.policy)]
            ),
            meaning(values, values.focus),
            _crossing(values, chosen.policy),
            *_breakdowns(values, chosen.policy, values.breakdowns),
        ]
    return [sentence.strip() for sentence in sentences if sentence]


def unsupported(values: Values) -> str:
    answered = {entry.policy for entry in values.at(values.focus)}
    names = [quoted(name) for name in values.policies if name not in answered]
    return (
        f"This log cannot say how {prose_list(names)} would do; see the warnings." if names else ""
    )


def _caveat(values: Values) -> str:
    return (
        f"Each {values.edge} lies in its policy's own worst world, so their difference is no bound "
        "on what a switch gains."
    )


def _verdicts(values: Values, compared: list[Comparison]) -> str:
    if len(compared) <= _SPOKEN:
        return " ".join(_verdict(values, entry) for entry in compared)
    verdicts = [values.verdict(entry) for entry in compared]
    what = values.edge if values.is_worst_case(values.focus) else "mean"
    good, bad = ("lower", "higher") if values.result.is_cost else ("higher", "lower")
    ahead = [quoted(e.policy) for e in compared if values.verdict(e) == f"{good} {what}"]
    named = f" ({prose_list(ahead, 3)})" if ahead else ""
    return (
        f"{capital(values.where(values.focus))}, {len(ahead) or 'none'} of {len(compared)} "
        f"policies {'have' if len(ahead) > 1 else 'has'} a clearly {good} {what} than "
        f"{quoted(compared[0].baseline)}{named}. Clearly {bad}: {verdicts.count(f'{bad} {what}')}. "
        f"Too close to tell: {verdicts.count('not clear')}."
    )


def _verdict(values: Values, entry: Comparison) -> str:
    name, baseline = quoted(entry.policy), quoted(entry.baseline)
    unshifted = [
        other for other in values.compared(0.0, entry.policy) if other.baseline == entry.baseline
    ]
    then = values.verdict(entry)
    there = f"at δ = {radius(entry.delta)}" if entry.delta else values.where(0.0)
    if not (entry.delta and unshifted):
        if then not in _UNCLEAR:
            return f"{name} has a {then} than {baseline} {there}."
        what = values.edge if values.is_worst_case(entry.delta) else "mean"
        return f"This log cannot tell the {what} of {name} from that of {baseline} {there}."
    now, here = values.verdict(unshifted[0]), values.where(0.0)
    if now in _UNCLEAR and then in _UNCLEAR:
        return f"This log cannot tell {name} from {baseline} {here} or {values.where(entry.delta)}."
    if now in _UNCLEAR:
        return f"{name} has a {then} than {baseline} {there}; {here} it is not clear."
    if then in _UNCLEAR:
        later = f"but which has the {values.safer} {there} is not clear"
    else:
        later = f"{'and' if now.split()[0] == then.split()[0] else 'but'} a {then} {there}"
    return f"{name} has a {now} than {baseline} {here}, {later}."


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
    if not values.focus and values.is_worst_case(0.0):
        what = "worst case"
    caution = " The best of so many tends to look better than it is." * (
        overlap and len(ranked) > 4
    )
    return (
        f"Of the {len(ranked)} policies, {quoted(first.policy)} has the best estimated "
        f"{what}{close}.{caution}"
    )


def value_sentence(values: Values, entry: Estimate) -> str:
    name, result = quoted(entry.policy), values.result
    plain = values.cells.get((entry.policy, 0.0))
    opening = ""
    if plain and plain.value is not None:
        here = values.where(0.0)
        here = "if the world stays as it was logged" if here == "with no shift" else here
        opening = (
            f"{capital(here)}, {name} gives a {values.quantity} of {with_interval(result, plain)}."
        )
    if not entry.delta:
        return opening
    shift = f"shifts by up to δ = {radius(entry.delta)}"
    subject = (
        f"{opening} If {'the world' if values.shift else 'it'} {shift}, that"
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
    is_worst = values.is_worst_case(values.focus)
    return (
        f"The {values.edge if is_worst else 'value'} of {quoted(entry.policy)} "
        f"differs from that of {quoted(entry.baseline)} by "
        f"{number(entry.difference, spread(entry), '+')} "
        f"({level_words(values.result)} {interval(entry, '+')}). {_caveat(values) * is_worst}"
    )


def meaning(values: Values, delta: float) -> str:
    if not (delta or values.gains):
        return ""
    words = next(
        (case.plain_words for case in values.result.worst_cases if case.delta == delta), ""
    )
    if delta and values.shift and (size := size_words(values, delta)):
        words = f"at δ = {radius(delta)}, {size}"
    origin = "the target" if values.has_target else "the log"
    example = " No δ was given, so this one is only an example; 'dropel calibrate' measures yours."
    return (
        f"δ is how far the future may differ from {origin}. "
        + (f"{capital(words)}." if words else "")
        + example * (values.result.curve and delta > 0)
    ).strip()


def _crossing(values: Values, policy: str) -> str:
    """Only a change of place that noise does not explain is worth a sentence."""
    for entry in values.crossings:
        if policy in (entry.policy, entry.other) and entry.ci_low and entry.ci_high:
            before, after = map(quoted, values.order(entry))
            where = with_radius_interval(values.result, entry)
            return f"{before} has the {values.safer} up to δ = {where}, and {after} beyond it."
    return ""


def threshold_sentences(values: Values, policy: str) -> list[str]:
    return _breakdowns(values, policy, [b for b in values.breakdowns if b.against == "threshold"])


def _breakdowns(values: Values, policy: str, entries: list[Breakdown]) -> list[str]:
    sentences = []
    for entry in entries:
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
        elif entry.status == "beyond":
            sentences.append(f"No shift that was tried makes {name} worse than {level}.")
        elif entry.status == "already_below":
            start = values.where(0.0)
            sentences.append(f"Even {start}, the estimate for {name} does not beat {level}.")
    return sentences
