"""The sentences that open a result: what the numbers mean, for someone new to the method."""

from dropel.report.blocks import Document
from dropel.report.text import count, interval, listing, number, quoted, radius, spread
from dropel.report.values import Values, level_words, with_interval

_SPOKEN = 2


def answer(values: Values, policy: str | None = None) -> list[str]:
    """About `policy`, or else about the one whose worst case is best."""
    ranked = values.at(values.focus)
    chosen = next((entry for entry in ranked if policy in (None, entry["policy"])), None)
    sentences = [_unsupported(values)]
    if chosen is not None:
        sentences += [
            (_ranking(values, ranked) if policy is None else "") + _value(values, chosen),
            _meaning(values),
            _comparisons(values, policy),
            *_breakdowns(values, chosen["policy"]),
        ]
    return [sentence for sentence in sentences if sentence]


def _unsupported(values: Values) -> str:
    answered = {entry["policy"] for entry in values.at(values.focus)}
    names = [quoted(name) for name in values.policies if name not in answered]
    return f"This log cannot say how {listing(names)} would do; see the warnings." if names else ""


def _ranking(values: Values, ranked: list[Document]) -> str:
    if len(ranked) < 2 or ranked[0]["value"] == ranked[1]["value"]:
        return ""
    what = f"worst case at δ = {radius(values.focus)}" if values.focus else "value"
    first, second = ranked[:2]
    bounds = [entry[end] for entry in (first, second) for end in ("ci_low", "ci_high")]
    overlap = None not in bounds and max(bounds[::2]) <= min(bounds[1::2])
    close = f", though its interval overlaps that of {quoted(second['policy'])}" if overlap else ""
    name = quoted(first["policy"])
    return f"Of the {len(ranked)} policies, {name} has the best estimated {what}{close}. "


def _value(values: Values, entry: Document) -> str:
    name, document = quoted(entry["policy"]), values.document
    plain = values.cells.get((entry["policy"], 0.0))
    opening = ""
    if plain and plain["value"] is not None:
        opening = (
            f"If the world stays as it was logged, {name} gives a {values.quantity} of "
            f"{with_interval(document, plain)}."
        )
    if not entry["delta"]:
        return opening
    shift = f"shifts by up to δ = {radius(entry['delta'])}"
    subject = (
        f"{opening} If the world {shift}, that"
        if opening
        else f"If the world {shift}, the {values.quantity} under {name}"
    )
    move = "rise" if values.is_cost else "fall"
    if entry["status"] != "at_floor":
        return f"{subject} could {move} to {with_interval(document, entry)} at worst."
    start = entry.get("floor_delta")
    advice = f" Only a δ below {radius(start)} says more." if start else ""
    return f"{subject} could {move} to {number(entry['value'])}, the worst in the log.{advice}"


def _meaning(values: Values) -> str:
    cases = values.document.get("worst_cases", [])
    words = next((case["plain_words"] for case in cases if case["delta"] == values.focus), "")
    if not words or not values.focus:
        return ""
    return words[0].upper() + words[1:].rstrip(".") + "."


def _comparisons(values: Values, policy: str | None) -> str:
    compared = [
        entry
        for entry in values.document.get("comparisons", [])
        if entry["delta"] == values.focus
        and entry["difference"] is not None
        and policy in (None, entry["policy"])
    ]
    where = "In the worst case" if values.focus else "On average"
    if len(compared) <= _SPOKEN:
        return " ".join(f"{where}, {_compared(values, entry)}" for entry in compared)
    verdicts = [values.verdict(entry) for entry in compared]
    better = [quoted(entry["policy"]) for entry in compared if values.verdict(entry) == "better"]
    named = f" ({listing(better, 3)})" if better else ""
    return (
        f"{where}, against {quoted(compared[0]['baseline'])}: "
        f"{count(len(better), 'policy is', 'policies are')} better{named}, "
        f"{verdicts.count('worse')} worse, and {verdicts.count('not clear')} too close to tell."
    )


def _compared(values: Values, entry: Document) -> str:
    name, baseline = quoted(entry["policy"]), quoted(entry["baseline"])
    verdict = values.verdict(entry)
    claim = (
        f"{name} is {verdict} than {baseline}"
        if verdict in ("better", "worse")
        else f"this log cannot tell {name} from {baseline}"
    )
    difference = number(entry["difference"], spread(entry), "+")
    bounds = f"{level_words(values.document)} {interval(entry, '+')}"
    return f"{claim}: the difference is {difference} ({bounds})."


def level_name(entry: Document) -> str:
    level = number(entry["level"])
    if entry["against"] == "threshold":
        return f"the threshold of {level}"
    return f"the baseline's value with no shift, {level}"


def _breakdowns(values: Values, policy: str) -> list[str]:
    sentences = []
    for entry in values.document.get("breakdowns", []):
        if entry["policy"] != policy:
            continue
        name, level = quoted(policy), level_name(entry)
        if entry["status"] == "ok":
            sentences.append(
                f"It takes a shift of δ = {with_interval(values.document, entry, 'delta')} "
                f"to bring {name} to {level}."
            )
        elif entry["status"] == "never":
            sentences.append(f"No shift of the logged outcomes makes {name} worse than {level}.")
        else:
            sentences.append(f"Even with no shift, {name} does not beat {level}.")
    return sentences
