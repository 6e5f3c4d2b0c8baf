"""The tables and curves of values, comparisons and breakdown radii."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dropel.report.blocks import Block, Curves, Mark, Point, Row, Section, Series, Table, Tick
from dropel.report.shift import what_may_shift
from dropel.report.text import interval, number, radius, radius_interval, spread
from dropel.report.values import Values, level_words
from dropel.schema.base import Interval
from dropel.schema.evaluation import Breakdown, Estimate
from dropel.schema.gains import GainBreakdown
from dropel_tasks.wording import capital, quoted

BRIEF_ROWS = 40
DRAWN_ROWS = 12
REACHED = {
    "already_below": "reached from the start",
    "never": "never reached",
    "beyond": "not reached as far as was tried",
    "unsupported": "unsupported",
}
_STATUSES = {
    "at_floor": "At the floor: the worst case is simply the worst outcome logged for the policy.",
    "fallback": "Fell back: the usual estimator found no possible value, so a simpler one served.",
}


def dot(value: float | None, entry: Interval) -> Mark:
    return Mark("dot", value, entry.ci_low, entry.ci_high)


def brief_tables(values: Values, radii: Sequence[float] = ()) -> list[Table]:
    """Every estimate, or when they would not fit on a screen, no shift and the radius in focus."""
    is_long = len(values.cells) > BRIEF_ROWS
    radii = radii or (sorted({values.radii[0], values.focus}) if is_long else values.radii)
    note = f"{len(radii)} of {len(values.radii)} radii; the JSON and the report have them all."
    title = f"Worst-case {values.quantity}{values.proviso}"
    return [
        _estimates(values, radii, title, note=note * (len(radii) < len(values.radii))),
        # Beside gains, a second comparison with the baseline would confuse.
        *([] if values.gains else [_comparisons(values, radii)]),
        _breakdowns(values, leave_out="baseline" if values.gains else None),
    ]


def value_sections(values: Values) -> list[Section]:
    few = len(values.result.comparisons) <= DRAWN_ROWS
    floors = replace(
        _comparisons(values, values.radii if few else [values.focus]),
        note=f"A policy's {values.edge} is its own worst case. Each is reached in another world, "
        f"so the difference says which policy has the {values.safer}, and is no bound on what a "
        "switch gains. It is clear when its interval leaves out zero, the dashed line.",
    )
    tables = [floors, _breakdowns(values), _crossings(values)]
    if values.gains:
        tables = [replace(table, folded=True) for table in tables]
    return [Section("How each policy's own value holds up", [*_curve_blocks(values), *tables])]


def falling(points: Sequence[Point], sign: int = 1) -> list[Point]:
    """A larger set holds the smaller, so no part of a band is drawn better than an earlier one."""
    worse = min if sign > 0 else max
    kept = list(points[:1])
    for point in points[1:]:
        last = kept[-1]
        low, high = (
            now if now is None or before is None else worse(now, before)
            for now, before in ((point.low, last.low), (point.high, last.high))
        )
        kept.append(Point(point.x, worse(point.y, last.y), low, high))
    return kept


def drawn_up_to(ladder: Sequence[float], wanted: Sequence[float | None]) -> float:
    """The first rung past all that are wanted, but for the first two, which make no curve."""
    rungs, reach = sorted({*ladder}), max(filter(None, wanted), default=0.0)
    return next((rung for rung in rungs[2:] if rung >= reach), math.inf)


def over_radii(values: Values, series: Sequence[Series], y_label: str, **level: Any) -> Curves:
    part = f", in the {values.shift.kind}" if values.shift and values.shift.kind != "joint" else ""
    return Curves(
        series,
        x_label="size of the shift, δ (square-root scale)",
        y_label=y_label,
        x_marks=[Tick(one.delta, one.environment) for one in values.real_shifts],
        x_marks_name=f"a real shift{part}",
        note=f"Bands are {level_words(values.result)}s, cut where they would be better than at a "
        "smaller δ. Lines only join the marked estimates. Warnings cover the δ in the tables.",
        **level,
    )


def curves(values: Values) -> Curves:
    kinds = ["threshold"] if values.gains else ["threshold", "baseline"]
    against = next(
        (kind for kind in kinds if any(b.against == kind for b in values.breakdowns)), ""
    )
    breakdowns = [entry for entry in values.breakdowns if entry.against == against]
    series = []
    for policy in values.policies:
        points = falling(_points(values, policy), values.sign)
        flags = [
            Point(entry.delta, entry.level)
            for entry in breakdowns
            if entry.policy == policy
            and entry.status == "ok"
            and entry.delta is not None
            and entry.level is not None
            and values.radii[0] <= entry.delta <= values.radii[-1]
        ]
        if points:
            series.append(Series(policy, points, flags))
    return over_radii(
        values,
        series,
        f"worst-case {values.quantity}",
        level=breakdowns[0].level if breakdowns else None,
        level_name=values.level_name(breakdowns[0]) if breakdowns else "",
        flag_name="the δ that reaches it",
    )


def _points(values: Values, policy: str) -> list[Point]:
    points: list[Point] = []
    for delta in values.radii:
        entry = values.cells.get((policy, delta))
        if entry is None or entry.value is None:
            continue
        floor, start = entry.value, entry.floor_delta
        if points and start and points[-1].x < start < delta and points[-1].y != floor:
            # A straight line to this radius would hide how early the floor is reached.
            last = points[-1]
            near, far = (
                (last.low, entry.ci_low) if values.result.is_cost else (last.high, entry.ci_high)
            )
            along = (start**0.5 - last.x**0.5) / (delta**0.5 - last.x**0.5)
            edge = None if near is None or far is None else near + along * (far - near)
            points.append(
                Point(start, floor, *((edge, floor) if values.result.is_cost else (floor, edge)))
            )
        points.append(Point(delta, entry.value, entry.ci_low, entry.ci_high))
    return points


def _curve_blocks(values: Values) -> list[Block]:
    blocks: list[Block] = [
        f"{what_may_shift(values)} The value at a δ above 0 is the worst that a shift of that "
        "size could do: a bound, not a forecast. The interval is a separate doubt, which comes "
        "from the log's limited size."
    ]
    blocks.append(_at_focus(values))
    if len(values.radii) > 1:
        blocks += [curves(values), _estimates(values, values.radii, "Every estimate", folded=True)]
    return blocks


def _value_cells(values: Values, entry: Estimate) -> list[str]:
    return [number(entry.value, spread(entry)), interval(entry), values.status(entry)]


def _at_focus(values: Values) -> Table:
    rows = []
    for entry in values.at(values.focus):
        plain = values.cells.get((entry.policy, 0.0)) if values.focus else None
        unshifted = number(plain.value, spread(plain)) if plain else ""
        marks = [dot(entry.value, entry), *([Mark("ring", plain.value)] if plain else [])]
        *figures, status = _value_cells(values, entry)
        rows.append(Row([entry.policy, *figures, unshifted, status], marks))
    statuses = {entry.status for entry in values.at(values.focus)}
    heading = "Worst case" if values.is_worst_case(values.focus) else "Value"
    start = "At δ = 0" if values.is_worst_case(0.0) else "No shift"
    return Table(
        f"At δ = {radius(values.focus)}" + (", best first" if len(rows) > 1 else ""),
        ["Policy", heading, level_words(values.result), start, "Note"],
        rows,
        words=(0, 4),
        note=" ".join(words for status, words in _STATUSES.items() if status in statuses),
        key=[("dot", heading.lower()), ("ring", start.lower())] if values.focus else [],
    )


def _estimates(
    values: Values, radii: Sequence[float], title: str, note: str = "", folded: bool = False
) -> Table:
    rows = [
        Row([policy, radius(delta), *_value_cells(values, entry)])
        for policy in values.policies
        for delta in radii
        if (entry := values.cells.get((policy, delta)))
    ]
    columns = ["Policy", "δ", "Value", level_words(values.result), "Note"]
    return Table(title, columns, rows, words=(0, 4), note=note, folded=folded)


def _comparisons(values: Values, radii: Sequence[float]) -> Table:
    entries = [c for c in values.result.comparisons if c.delta in radii]
    baselines = list(dict.fromkeys(entry.baseline for entry in entries))
    entries.sort(key=lambda c: (values.policies.index(c.policy), c.baseline, c.delta))
    rows = [
        Row(
            [
                entry.policy,
                entry.baseline if len(baselines) > 1 else "",
                radius(entry.delta),
                number(entry.difference, spread(entry), "+"),
                interval(entry, "+"),
                values.verdict(entry),
            ],
            [dot(entry.difference, entry)],
        )
        for entry in entries
    ]
    rival = f"that of {quoted(baselines[0])}" if len(baselines) == 1 else "another's"
    what = values.edge if any(values.is_worst_case(c.delta) for c in entries) else "mean"
    return Table(
        f"Each policy's own {what} minus {rival}",
        ["Policy", "Against", "δ", "Difference", level_words(values.result), "Verdict"],
        rows,
        words=(0, 1, 5),
        reference=0.0,
    )


def reach_cells(entry: Breakdown | GainBreakdown) -> list[str]:
    """A breakdown radius, its interval, and why there is none."""
    return [
        radius(entry.delta, 2) if entry.delta is not None else "",
        radius_interval(entry) if entry.ci_low is not None else "",
        REACHED.get(entry.status, ""),
    ]


def _breakdowns(values: Values, leave_out: str | None = None) -> Table:
    rows = [
        Row(
            [
                entry.policy,
                f"{number(entry.level)} ({entry.against})",
                *reach_cells(entry),
            ]
        )
        for entry in values.breakdowns
        if entry.against != leave_out
    ]
    return Table(
        "Breakdown radius: the δ at which the worst case reaches a level",
        ["Policy", "Level", "δ", level_words(values.result), "Note"],
        rows,
        words=(0, 1, 4),
        folded=len(rows) > DRAWN_ROWS,
    )


def _crossings(values: Values) -> Table:
    rows = [
        Row([*values.order(entry), radius(entry.delta, 2), radius_interval(entry)])
        for entry in values.crossings
    ]
    return Table(
        "Where two policies change places",
        [f"{capital(values.safer)} before", "After", "δ", level_words(values.result)],
        rows,
        words=(0, 1),
        folded=len(rows) > 10,
    )
