"""The opening, with a baseline: whether a switch gains, what that survives, and who loses."""

from collections import Counter
from collections.abc import Iterator

from dropel.report.answer import floors, meaning, threshold_sentences, unsupported, value_sentence
from dropel.report.shift import size_words, what_may_shift
from dropel.report.switching.confounding import hidden_cause, observed_causes
from dropel.report.switching.gains import SPOKEN, Gains, Span, span, verdict
from dropel.report.switching.segments import who_loses
from dropel.report.text import interval, number, radius, spread
from dropel.report.values import Values, level_words, with_radius_interval
from dropel.schema.gains import Gain
from dropel_tasks.wording import capital, prose_list, quoted


def gain_answer(gains: Gains) -> list[str]:
    values = gains.values
    sentences = [_overview(gains)]
    for entry in gains.spoken:
        sentences += _about(gains, entry)
    sentences += [observed_causes(gains.result), unsupported(values)]
    sentences.append(f"{meaning(values)} {what_may_shift(values)}")
    if chosen := values.leader(gains.first[0].policy) or values.leader():
        sentences += [value_sentence(values, chosen), floors(values)]
        sentences += threshold_sentences(values, chosen.policy)
    return [sentence.strip() for sentence in sentences if sentence.strip()]


def _overview(gains: Gains) -> str:
    if len(gains.first) <= SPOKEN:
        return ""
    tally = Counter(map(gains.verdict, gains.first))
    winners = [quoted(entry.policy) for entry in gains.first if gains.verdict(entry) == "gains"]
    named = f" ({prose_list(winners, 3)})" if winners else ""
    rest = {
        "loses": "Clearly lose",
        "could lose": "Could lose",
        "not clear": "Too close to tell",
        "the same": f"The same as {quoted(gains.baseline)}",
        "no answer": "No answer",
    }
    counts = "".join(f" {rest[kind]}: {tally[kind]}." for kind in tally if kind in rest)
    caution = " The best of so many tends to look better than it is." * (len(gains.first) > 4)
    return (
        f"{capital(gains.values.where(gains.first[0].delta))}, {len(winners) or 'none'} of "
        f"{len(gains.first)} policies clearly {'gain' if len(winners) > 1 else 'gains'} over "
        f"{quoted(gains.baseline)}{named}.{counts}{caution}"
    )


def _about(gains: Gains, entry: Gain) -> Iterator[str]:
    values, policy = gains.values, entry.policy
    name, baseline = quoted(policy), quoted(entry.baseline)
    if policy in gains.values.same:
        yield f"{name} and {baseline} are the same: they never differ, so a switch gains exactly 0."
        return
    switch = f"switching from {baseline} to {name}"
    if entry.gain is None:
        where = f" {values.where(entry.delta)}" if entry.delta else ""
        yield f"This run cannot say what {switch} gains{where}; see the warnings."
        return
    ordinary = gains.unconfounded(policy) if values.is_worst_case(0.0) else None
    later = gains.cells.get((policy, values.focus))
    shifted = [later] if later and later is not entry and not values.result.curve else []
    if ordinary is not None:
        start = "in the target population, with" if values.has_target else "with no shift and"
        yield _plain(values, switch, ordinary, f"{start} no hidden cause")
        shifted.insert(0, entry)
    elif values.is_worst_case(entry.delta):
        yield _worst(values, switch, entry)
    else:
        yield _plain(values, switch, span(entry), values.where(0.0))
    if (ordinary is not None and verdict(ordinary, False) == "loses") or (
        gains.verdict(entry) == "loses"
    ):
        shifted = []  # what loses already has nothing to survive
    worst = [_worst(values, "it", one) for one in shifted if one.gain is not None]
    if ordinary is None:
        yield " ".join([_survival(gains, policy), *worst])
    else:  # the gain that survives a shift is the one that the hidden causes left
        yield " ".join([*worst[:1], _survival(gains, policy), *worst[1:]])
    yield who_loses(gains, entry)
    yield hidden_cause(gains.result, policy)


def _figure(values: Values, found: Span, sign: str = "+") -> str:
    bounds = f"{level_words(values.result)} {interval(found, sign)}"
    error = spread(found)
    return f"{number(found.value, error, sign)} ({'no interval' if error is None else bounds})"


def _plain(values: Values, switch: str, gain: Span, where: str) -> str:
    kind = verdict(gain, is_worst_case=False)
    if kind == "not clear":
        return (
            f"This log cannot tell whether {switch} gains: {where}, the gain is "
            f"{_figure(values, gain)}."
        )
    move = "rises" if (kind == "gains") != values.result.is_cost else "falls"
    if kind == "loses":
        gain = gain.negated()
    return (
        f"{capital(switch)} {kind}: {where}, the {values.quantity} {move} by "
        f"{_figure(values, gain, '')}."
    )


def _worst(values: Values, switch: str, entry: Gain) -> str:
    outcome = {"gains": "still gains" if switch == "it" else "gains", "could lose": "could lose"}
    kind = verdict(span(entry), is_worst_case=True)
    return (
        f"{capital(values.where(entry.delta))}, {switch} {outcome.get(kind, 'may gain or lose')}: "
        f"the least gain is {_figure(values, span(entry))}."
    )


def _survival(gains: Gains, policy: str) -> str:
    values = gains.values
    end = next((one for one in gains.result.gain_breakdowns if one.policy == policy), None)
    if end is None or end.status == "already_below":
        return ""
    if end.status == "unsupported":
        return "This run cannot say how large a shift that survives; see the warnings."
    if end.status == "ok" and not end.ci_low and end.ci_high is None:
        return "This log cannot tell how large a shift the gain survives."
    subject = "The gain" if end.ci_low != 0 else "If the gain is real, it"
    if end.status == "ok":
        reach, limit = end.delta, f"a shift of up to δ = {with_radius_interval(values.result, end)}"
    elif end.status == "beyond" and not end.ci_low:
        reach, limit = None, "every shift that was tried"
    elif end.status == "beyond":
        reach, limit = end.ci_low, f"a shift of at least δ = {radius(end.ci_low, 2)}"
    elif end.ci_low:
        reach = end.ci_low
        limit = f"any shift by the estimate, and clearly up to δ = {radius(reach, 2)}"
    else:
        reach, limit = None, "any shift"
    words = size_words(values, reach) if reach else ""
    return f"{subject} survives {limit}{f': enough that {words}' if words else ''}."
