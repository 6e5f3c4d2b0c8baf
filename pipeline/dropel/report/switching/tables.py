"""The tables and the curve of gains."""

import math
from collections.abc import Sequence

from dropel.report.axes import COLOURS
from dropel.report.blocks import Block, Curves, Point, Row, Section, Series, Table
from dropel.report.estimates import (
    BRIEF_ROWS,
    DRAWN_ROWS,
    dot,
    drawn_up_to,
    falling,
    over_radii,
    reach_cells,
)
from dropel.report.switching.gains import Gains
from dropel.report.switching.segments import loser_table
from dropel.report.text import interval, number, radius, spread
from dropel.report.values import level_words
from dropel_tasks.wording import quoted


def brief_gain_tables(gains: Gains) -> list[Table]:
    """Of one policy, the sentences give the rest."""
    most = DRAWN_ROWS if gains.result.curve else BRIEF_ROWS
    radii = gains.radii if len(gains.cells) <= most else gains.main_radii
    more = [_breakdowns(gains), loser_table(gains.result)] if len(gains.first) > 1 else []
    return [_gains(gains, radii), *more]


def gain_section(gains: Gains) -> Section:
    if not gains.cells:
        return Section("", [])
    is_few, curves = len(gains.cells) <= DRAWN_ROWS, gain_curves(gains)
    main: list[Block] = [curves, _gains(gains, gains.radii if is_few else gains.main_radii)]
    blocks: list[Block] = [
        *(main if len(curves.series) <= len(COLOURS) else main[::-1]),
        f"Each policy and {quoted(gains.baseline)} meet the same world: at each δ, the one that "
        "is worst for the switch. Where the two policies agree, no shift can hurt. A positive gain "
        "is better, and it is clear when its interval leaves out zero, which is the dashed line.",
        _breakdowns(gains),
    ]
    if not is_few and len(gains.radii) > len(gains.main_radii):
        blocks.append(_gains(gains, gains.radii, folded=True))
    return Section("What a switch gains", blocks, chart="gains")


def gain_curves(gains: Gains) -> Curves:
    """As far as the radii that matter: those asked for, real, or undoing a gain."""
    result, values = gains.result, gains.values
    # A run with no shift has not checked the tails, so it draws none.
    drawn = result.gain_curves if result.gain_curves and gains.radii[-1] else result.gains
    entries = sorted(drawn, key=lambda entry: entry.delta)
    ends = {end.policy: end for end in result.gain_breakdowns}
    reaches = [
        math.inf if end.status in ("never", "beyond") else end.ci_high or end.delta
        for end in ends.values()
    ]
    real = [one.delta for one in values.real_shifts]
    last = drawn_up_to([entry.delta for entry in entries], [values.asked, *real, *reaches])
    series = []
    for policy in values.policies:
        points = [
            Point(e.delta, e.gain, e.ci_low, e.ci_high)
            for e in entries
            if (e.policy, e.status) == (policy, "ok") and e.gain is not None and e.delta <= last
        ]
        if len(points) > 1:
            at = end.delta if (end := ends.get(policy)) and end.status == "ok" else None
            flags = [Point(at, 0.0)] if at and points[0].x <= at <= points[-1].x else []
            series.append(Series(policy, falling(points), flags))
    return over_radii(
        values,
        series,
        f"worst-case gain over {quoted(gains.baseline)}{values.proviso}",
        level=0.0,
        level_name="no gain",
        flag_name="the δ that undoes the gain",
    )


def _gains(gains: Gains, radii: Sequence[float], folded: bool = False) -> Table:
    rows = [
        Row(
            [
                policy,
                radius(delta),
                number(entry.gain, spread(entry), "+"),
                interval(entry, "+"),
                gains.verdict(entry),
            ],
            [dot(entry.gain, entry)] if len(radii) == 1 and not folded else [],
        )
        for policy in gains.values.policies
        for delta in radii
        if (entry := gains.cells.get((policy, delta)))
    ]
    title = f"Worst-case gain over {quoted(gains.baseline)}{gains.values.proviso}"
    return Table(
        "Every gain" if folded else title + ", as a cost saved" * gains.result.is_cost,
        ["Policy", "δ", "Gain", level_words(gains.result), "Verdict"],
        rows,
        words=(0, 4),
        note=f"{len(radii)} of {len(gains.radii)} radii." * (len(radii) < len(gains.radii)),
        reference=0.0,
        folded=folded,
    )


def _breakdowns(gains: Gains) -> Table:
    ends = [end for end in gains.result.gain_breakdowns if end.policy not in gains.values.same]
    return Table(
        "The δ at which the worst-case gain reaches 0",
        ["Policy", "δ", level_words(gains.result), "Note"],
        [Row([end.policy, *reach_cells(end)]) for end in ends],
        words=(0, 3),
        folded=not 1 < len(ends) <= DRAWN_ROWS,
    )
