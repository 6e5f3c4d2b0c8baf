"""The tables and the curve of gains."""

from collections.abc import Sequence

from dropel.report.blocks import Block, Curves, Point, Row, Section, Series, Table
from dropel.report.estimates import BRIEF_ROWS, dot
from dropel.report.switching.gains import SPOKEN, Gains
from dropel.report.switching.segments import loser_table
from dropel.report.text import interval, number, radius, radius_interval, spread
from dropel.report.values import level_words
from dropel_tasks.wording import quoted

_DRAWN_ROWS = 12
_ENDS = {
    "already_below": "no gain at δ = 0",
    "never": "never reached",
    "beyond": "not reached at any δ that was tried",
    "unsupported": "unsupported",
}


def brief_gain_tables(gains: Gains) -> list[Table]:
    """Of a few policies, the sentences give the rest."""
    radii = gains.radii if len(gains.cells) <= BRIEF_ROWS else _main_radii(gains)
    more = [_breakdowns(gains), loser_table(gains.result)] if len(gains.first) > SPOKEN else []
    return [_gains(gains, radii), *more]


def gain_section(gains: Gains) -> Section:
    if not gains.cells:
        return Section("", [])
    is_few = len(gains.cells) <= _DRAWN_ROWS
    blocks: list[Block] = [
        f"Each policy and {quoted(gains.baseline)} meet the same world: at each δ, the one that "
        "is worst for the switch. Where the two policies agree, no shift can hurt. A positive gain "
        "is better, and it is clear when its interval leaves out zero, which is the dashed line.",
        _gains(gains, gains.radii if is_few else _main_radii(gains), drawn=True),
        gain_curves(gains),
        _breakdowns(gains),
    ]
    if not is_few and len(gains.radii) > 2:
        blocks.append(_gains(gains, gains.radii, folded=True))
    return Section("What a switch gains", blocks, chart="gains")


def gain_curves(gains: Gains) -> Curves:
    series = []
    for policy in gains.values.policies:
        entries = filter(None, (gains.cells.get((policy, delta)) for delta in gains.radii))
        points = [
            Point(e.delta, e.gain, e.ci_low, e.ci_high) for e in entries if e.gain is not None
        ]
        if len(points) < 2 or policy in gains.values.same:
            continue
        flags = [
            Point(end.delta, 0.0)
            for end in gains.result.gain_breakdowns
            if (end.policy, end.status) == (policy, "ok")
            and end.delta is not None
            and points[0].x <= end.delta <= points[-1].x
        ]
        series.append(Series(policy, points, flags))
    return Curves(
        series,
        x_label="size of the shift, δ (square-root scale)",
        y_label=f"worst-case gain over {quoted(gains.baseline)}",
        level=0.0,
        level_name="no gain",
        flag_name="the δ that undoes the gain",
        note=f"Bands are {level_words(gains.result)}s. Lines only join the marked estimates.",
    )


def _main_radii(gains: Gains) -> list[float]:
    return sorted({gains.radii[0], gains.values.focus})


def _gains(
    gains: Gains, radii: Sequence[float], drawn: bool = False, folded: bool = False
) -> Table:
    rows = [
        Row(
            [
                policy,
                radius(delta),
                number(entry.gain, spread(entry), "+"),
                interval(entry, "+"),
                gains.verdict(entry),
            ],
            [dot(entry.gain, entry)] if drawn else [],
        )
        for policy in gains.values.policies
        for delta in radii
        if (entry := gains.cells.get((policy, delta)))
    ]
    title = f"Worst-case gain over {quoted(gains.baseline)}{gains.values.proviso}"
    is_partial = not drawn and len(radii) < len(gains.radii)
    return Table(
        "Every gain" if folded else title + ", as a cost saved" * gains.result.is_cost,
        ["Policy", "δ", "Gain", level_words(gains.result), "Verdict"],
        rows,
        words=(0, 4),
        note="The JSON and the report have the other radii." * is_partial,
        reference=0.0,
        folded=folded,
    )


def _breakdowns(gains: Gains) -> Table:
    rows = [
        Row(
            [
                end.policy,
                radius(end.delta, 2) if end.delta is not None else "",
                radius_interval(end) if end.ci_low is not None else "",
                _ENDS.get(end.status, ""),
            ]
        )
        for end in gains.result.gain_breakdowns
        if end.policy not in gains.values.same
    ]
    return Table(
        "The δ at which the worst-case gain reaches 0",
        ["Policy", "δ", level_words(gains.result), "Note"],
        rows,
        words=(0, 3),
        folded=len(rows) > _DRAWN_ROWS,
    )
