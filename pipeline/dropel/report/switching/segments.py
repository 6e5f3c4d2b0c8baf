"""Values and gains by segment, and the groups that lose."""

from collections.abc import Iterator, Sequence

from dropel.report.blocks import Block, Mark, Point, Row, Section, Table
from dropel.report.estimates import BRIEF_ROWS, falling
from dropel.report.switching.gains import Gains, span, verdict
from dropel.report.text import interval, number, radius, spread
from dropel.report.values import level_words
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import Gain, Segment
from dropel.verdict import Span, plain_gain
from dropel_tasks.wording import percent, prose_list, quoted

_TOGETHER = "The intervals of all segments hold together, so each is wider than it would be alone."
_NEARLY_ALL = 0.9  # of the log: such a group says no more than the gain itself
_SEARCHING = ("ldr", "cdr")
_FINDINGS = {
    "loses": "clearly loses for",
    "could lose": "could lose for",
    "not clear": "shows no clear gain for",
    "the same": "changes nothing for",
    "no answer": "has no answer for",
}


def who_loses(gains: Gains, overall: Gain) -> str:
    result, policy = gains.result, overall.policy
    sentences = [
        f"One group loses under {quoted(policy)}: {loser.group} ({percent(loser.share)} of the "
        f"log), whose gain is {number(loser.gain, spread(loser), '+')} "
        f"({level_words(result)} {interval(loser, '+')})."
        for loser in result.losers
        if loser.policy == policy and (loser.share or 0.0) < _NEARLY_ALL
    ]
    was_sought = result.settings.get("estimator") in _SEARCHING and not gains.values.has_target
    was_sought &= result.settings.get("features") != []
    plain = plain_gain(result, overall)
    was_sought &= all(loser.policy != policy for loser in result.losers)
    if was_sought and not (plain and verdict(plain, False) == "loses"):
        sentences = [f"A search found no group that clearly loses under {quoted(policy)}."]
    return " ".join([*sentences, *_by_segment(gains, overall)])


def _by_segment(gains: Gains, overall: Gain) -> Iterator[str]:
    """At the least radius; and at the one in focus, if it was asked for and differs."""
    values = gains.values
    first = _findings(gains, overall.policy, overall.delta)
    if first:
        where = f", {values.where(overall.delta)}" if values.is_worst_case(overall.delta) else ""
        yield f"By segment{where}, it {first}."
    shifted = gains.cells.get((overall.policy, gains.focus))
    if shifted and gains.verdict(shifted) == "gains":
        later = _findings(gains, overall.policy, gains.focus)
        if later and later.replace("could lose", "clearly loses") != first:
            yield f"If each segment shifts by δ = {radius(gains.focus)}, it {later}."


def _findings(gains: Gains, policy: str, delta: float) -> str:
    named: dict[str, list[str]] = {}
    for entry in gains.result.segments:
        if (entry.policy, entry.delta) == (policy, delta):
            named.setdefault(gains.verdict(entry), []).append(quoted(_name(entry)))
    parts = []
    for kind, words in _FINDINGS.items():
        if names := named.get(kind):
            is_loss = "lose" in kind
            who = prose_list(names, 3) if is_loss or len(names) < 3 else f"{len(names)} segments"
            every = "every segment" if is_loss else "any segment"
            parts.append(f"{words} {every if len(named) == 1 else who}")
    if "gains" in named:
        parts.append(f"clearly gains for {'the rest' if parts else 'every segment'}")
    return "; it ".join(parts)


def loser_table(result: Evaluation) -> Table:
    rows = [
        Row(
            [
                loser.policy,
                loser.group,
                percent(loser.share),
                number(loser.gain, spread(loser), "+"),
                interval(loser, "+"),
            ]
        )
        for loser in result.losers
    ]
    return Table(
        "Groups that lose, with no shift",
        ["Policy", "Group", "Share", "Gain", level_words(result)],
        rows,
        words=(0, 1),
        note="Each was found on half of the log, and confirmed and measured on the other half.",
    )


def brief_segment_table(gains: Gains) -> Table:
    """At the least radius, and the one in focus too if they fit on a screen."""
    entries = _telling(gains)
    least = min((entry.delta for entry in entries), default=0.0)
    shown = [entry for entry in entries if entry.delta in (least, gains.focus)]
    if len(shown) > BRIEF_ROWS:
        shown = [entry for entry in entries if entry.delta == least][:BRIEF_ROWS]
    note = _TOGETHER
    if len(shown) < len(entries):
        note += f" {len(shown)} of {len(entries):,} rows; the JSON and the report have them all."
    return _table(gains, shown, _title(gains), of_gains=bool(gains.cells), note=note)


def segment_section(gains: Gains) -> Section:
    entries, blocks = _telling(gains), list[Block]([loser_table(gains.result)])
    if entries:
        blocks.append(f"Each segment has its own worst case, within itself. {_TOGETHER}")
        least = min(entry.delta for entry in entries)
        for delta in sorted({least, gains.focus}):
            chosen = [entry for entry in entries if entry.delta == delta]
            if all(_figure(entry, bool(gains.cells)) is None for entry in chosen):
                continue
            title = f"{_title(gains)}, at δ = {radius(delta)}"
            blocks.append(_table(gains, chosen, title, bool(gains.cells), drawn=True))
        if gains.cells and len(gains.radii) > len(gains.main_radii):
            blocks.append(_table(gains, entries, "Every segment's gain", True, folded=True))
        every = gains.result.segments
        blocks.append(_table(gains, every, "Every segment's value", False, folded=True))
    return Section("Who gains and who loses" if gains.cells else "By segment", blocks, "segments")


def _telling(gains: Gains) -> list[Segment]:
    """The baseline gains nothing over itself."""
    baseline = gains.baseline if gains.cells else None
    return [entry for entry in gains.result.segments if entry.policy != baseline]


def _title(gains: Gains) -> str:
    what = f"gain over {quoted(gains.baseline)}" if gains.cells else gains.values.quantity
    return f"Worst-case {what} by segment"


def _name(entry: Segment) -> str:
    return f"{entry.column}: {entry.level}"


def _figure(entry: Segment, of_gains: bool) -> float | None:
    return entry.gain if of_gains else entry.value


def _table(
    gains: Gains,
    entries: Sequence[Segment],
    title: str,
    of_gains: bool,
    note: str = "",
    drawn: bool = False,
    folded: bool = False,
) -> Table:
    has_several = len({entry.policy for entry in entries}) > 1 or len(gains.first) > 1
    rows, sign = [], "+" * of_gains
    starts = {(e.column, e.level, e.policy): e for e in gains.result.segments if not e.delta}
    for entry in entries:
        figure, ends = _figure(entry, of_gains), span(entry) if of_gains else entry
        cells = [
            _name(entry),
            percent(entry.share),
            entry.policy if has_several else "",
            "" if drawn else radius(entry.delta),
            number(figure, spread(ends), sign),
            interval(ends, sign),
            gains.verdict(entry) if of_gains else "",
        ]
        marks = []
        if drawn and figure is not None:
            start = starts.setdefault((entry.column, entry.level, entry.policy), entry)
            marks = _marks(start, entry, of_gains, 1 if of_gains else gains.values.sign)
        rows.append(Row(cells, marks))
    heading = "Gain" if of_gains else "Value"
    return Table(
        title,
        ["Segment", "Share", "Policy", "δ", heading, level_words(gains.result), "Verdict"],
        rows,
        words=(0, 2, 6),
        note=note,
        reference=0.0 if of_gains else None,
        key=[("dot", "worst case"), ("ring", "at δ = 0")] if entries and entries[0].delta else [],
        folded=folded,
    )


def _marks(start: Segment, entry: Segment, of_gains: bool, sign: int) -> list[Mark]:
    spans = [span(e) if of_gains else Span(e.value, e.ci_low, e.ci_high) for e in (start, entry)]
    first, last = falling([Point(0, s.value or 0.0, s.ci_low, s.ci_high) for s in spans], sign)
    is_loss = of_gains and (last.high or 0) < 0
    ring = [Mark("ring", first.y)] * (start is not entry)
    return [Mark("dot", last.y, last.low, last.high, stressed=is_loss), *ring]
