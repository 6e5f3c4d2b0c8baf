"""The opening, with a baseline: whether to switch, the gain, what it survives, and who loses."""

from collections.abc import Iterator

from dropel.report.answer import meaning, threshold_sentences, unsupported
from dropel.report.shift import size_words, what_may_shift
from dropel.report.switching.confounding import hidden_cause
from dropel.report.switching.gains import Gains, span, verdict
from dropel.report.switching.segments import who_loses
from dropel.report.text import interval, number, radius, spread
from dropel.report.values import Values, level_words, with_radius_interval
from dropel.schema.gains import Gain
from dropel.verdict import Span, plain_gain
from dropel_tasks.wording import capital, count, prose_list, quoted

_OTHERS = {
    "gains": "a clear gain",
    "loses": "a clear loss",
    "could lose": "a possible loss",
    "not clear": "no clear gain",
    "the same": "no change",
    "no answer": "no answer",
}


def gain_answer(gains: Gains, policy: str) -> list[str]:
    """What follows the recommendation, about the `policy` that it names."""
    values = gains.values
    entry = next(one for one in gains.first if one.policy == policy)
    sentences = [*_about(gains, entry), _others(gains, policy), unsupported(values)]
    sentences += threshold_sentences(values, policy)
    shift = values.shift
    is_of_odds = shift and shift.confounding > 1 and not (values.asked or values.has_target)
    if entry.gain is not None and policy not in values.same and not is_of_odds:
        sentences.append(f"{meaning(values, values.asked)} {what_may_shift(values)}")
    return [sentence.strip() for sentence in sentences if sentence.strip()]


def _others(gains: Gains, policy: str) -> str:
    named: dict[str, list[str]] = {kind: [] for kind in _OTHERS}
    rest = [entry for entry in gains.first if entry.policy != policy]
    for entry in rest:
        named[gains.verdict(entry)].append(quoted(entry.policy))
    lists = [f"{_OTHERS[kind]} for {prose_list(own, 3)}" for kind, own in named.items() if own]
    where = gains.values.where(gains.first[0].delta)
    return f"The other policies, each judged alone {where}: {'; '.join(lists)}." * bool(rest)


def _about(gains: Gains, entry: Gain) -> Iterator[str]:
    values, policy = gains.values, entry.policy
    if policy in values.same:
        yield "The two never differ, so a switch gains exactly 0."
        return
    plain = plain_gain(values.result, entry)
    if plain is not None and plain.value is not None:
        yield _plain(values, entry, plain)
    if plain is None or verdict(plain, False) != "loses":  # else it has nothing to survive
        asked = gains.cells.get((policy, values.asked))
        is_bound = values.is_worst_case(values.asked)
        worst = _worst(values, asked) if asked and is_bound and asked.gain is not None else ""
        has_gain = entry.gain is not None and (values.asked or not is_bound)
        yield f"{worst} {_survival(gains, policy) if has_gain else ''}"
    if entry.gain is not None:
        yield who_loses(gains, entry)
        yield hidden_cause(gains.result, policy)


def _figure(values: Values, found: Span, sign: str = "+") -> str:
    bounds = f"{level_words(values.result)} {interval(found, sign)}"
    error = spread(found)
    return f"{number(found.value, error, sign)} ({'no interval' if error is None else bounds})"


def _plain(values: Values, entry: Gain, gain: Span) -> str:
    where = "in the target population" if values.has_target else "with no shift"
    if values.is_worst_case(0.0):
        where += f"{', with' if values.has_target else ' and'} no hidden cause"
    kind, name = verdict(gain, is_worst_case=False), quoted(entry.policy)
    if kind == "not clear":
        return f"{capital(where)}, the gain of {name} is {_figure(values, gain)}."
    move = "raises" if (kind == "gains") != values.result.is_cost else "lowers"
    size = _figure(values, gain.negated() if kind == "loses" else gain, "")
    base, start = values.cells.get((entry.baseline, 0.0)), ""
    if base and base.value is not None and not values.is_worst_case(0.0):
        start = f", from {number(base.value, spread(gain))}"
    return f"{capital(where)}, {name} {move} the {values.quantity} by {size}{start}."


def _worst(values: Values, entry: Gain) -> str:
    return f"{capital(values.where(entry.delta))}, the gain is {_figure(values, span(entry))}."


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
    said = f"{subject} survives {limit}{f', at which {words}' if words else ''}."
    if (real := values.real_shifts) and gains.result.gain_delta is None:
        within = sum(end.ci_low is None or one.delta < end.ci_low for one in real)
        said += f" That clearly covers {within} of {count(len(real), 'measured shift')}."
    return said
