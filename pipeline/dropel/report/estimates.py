"""The tables and curves of values, comparisons and breakdown radii."""

from collections.abc import Sequence

from dropel.report.answer import level_name
from dropel.report.blocks import Block, Curves, Document, Mark, Point, Row, Section, Series, Table
from dropel.report.text import interval, number, quoted, radius, spread
from dropel.report.values import Values, level_words

_BRIEF_ROWS = 40


def dot(entry: Document, key: str) -> Mark:
    return Mark("dot", entry[key], entry.get("ci_low"), entry.get("ci_high"))


def brief_tables(values: Values) -> list[Table]:
    """Every estimate, or when they would not fit on a screen, no shift and the radius in focus."""
    radii, note = values.radii, ""
    if len(values.cells) > _BRIEF_ROWS and len(radii) > 2:
        radii = sorted({radii[0], values.focus})
        note = f"{len(radii)} of {len(values.radii)} radii; the JSON and the report have them all."
    return [
        _estimates(values, radii, f"Worst-case {values.quantity}", note=note),
        _comparisons(values, radii, drawn=False),
        _breakdowns(values),
    ]


def value_sections(values: Values) -> list[Section]:
    compared: list[Block] = []
    if values.document.get("comparisons"):
        few = len(values.document["comparisons"]) <= 12
        compared = [
            "Each policy's worst case minus the baseline's worst case at the same δ. The "
            "difference is clear when its interval leaves out zero, which is the dashed line.",
            _comparisons(values, values.radii if few else [values.focus], drawn=True),
        ]
    limits: list[Block] = [
        table for table in (_breakdowns(values), _crossings(values)) if table.rows
    ]
    return [
        Section("How the value holds up as the world shifts", _curve_blocks(values)),
        Section("Against the baseline", compared),
        Section("How much shift each policy can take", limits),
    ]


def curves(values: Values) -> Curves:
    breakdowns = values.document.get("breakdowns", [])
    against = "threshold" if any(b["against"] == "threshold" for b in breakdowns) else "baseline"
    breakdowns = [entry for entry in breakdowns if entry["against"] == against]
    series = []
    for policy in values.policies:
        entries = [values.cells.get((policy, delta)) for delta in values.radii]
        points = [
            Point(entry["delta"], entry["value"], entry["ci_low"], entry["ci_high"])
            for entry in entries
            if entry and entry["value"] is not None
        ]
        flags = [
            Point(entry["delta"], entry["level"])
            for entry in breakdowns
            if entry["policy"] == policy
            and entry["status"] == "ok"
            and values.radii[0] <= entry["delta"] <= values.radii[-1]
        ]
        if points:
            series.append(Series(policy, points, flags))
    return Curves(
        series,
        x_label="size of the shift, δ (square-root scale)",
        y_label=f"worst-case {values.quantity}",
        level=breakdowns[0]["level"] if breakdowns else None,
        level_name=level_name(breakdowns[0]) if breakdowns else "",
        flag_name="breakdown radius",
        note=f"Bands are {level_words(values.document)}s.",
    )


def _curve_blocks(values: Values) -> list[Block]:
    blocks: list[Block] = [
        "δ is how far the world may move from the one in the log: who turns up, and how they "
        "respond. At δ = 0 nothing moves. The value at any other δ is the worst that such a move "
        "could do. The interval is a separate doubt, which comes from the log's limited size."
    ]
    blocks.append(_at_focus(values))
    if len(values.radii) > 1:
        blocks += [curves(values), _estimates(values, values.radii, "Every estimate", folded=True)]
    return blocks


def _value_cells(values: Values, entry: Document) -> list[str]:
    return [number(entry["value"], spread(entry)), interval(entry), values.status(entry)]


def _at_focus(values: Values) -> Table:
    rows = []
    for entry in values.at(values.focus):
        plain = values.cells.get((entry["policy"], 0.0)) if values.focus else None
        unshifted = number(plain["value"], spread(plain)) if plain else ""
        marks = [dot(entry, "value"), *([Mark("ring", plain["value"])] if plain else [])]
        rows.append(Row([entry["policy"], unshifted, *_value_cells(values, entry)], marks))
    heading = "Worst case" if values.focus else "Value"
    return Table(
        f"At δ = {radius(values.focus)}" + (", best first" if len(rows) > 1 else ""),
        ["Policy", "No shift", heading, level_words(values.document), "Note"],
        rows,
        words=(0, 4),
        key=[("dot", heading.lower()), ("ring", "no shift")],
    )


def _estimates(
    values: Values, radii: Sequence[float], title: str, note: str = "", folded: bool = False
) -> Table:
    rows = [
        Row([policy, radius(delta), *_value_cells(values, entry)])
        for (policy, delta), entry in values.cells.items()
        if delta in radii
    ]
    columns = ["Policy", "δ", "Value", level_words(values.document), "Note"]
    return Table(title, columns, rows, words=(0, 4), note=note, folded=folded)


def _comparisons(values: Values, radii: Sequence[float], drawn: bool) -> Table:
    entries = [c for c in values.document.get("comparisons", []) if c["delta"] in radii]
    baselines = list(dict.fromkeys(entry["baseline"] for entry in entries))
    rows = [
        Row(
            [
                entry["policy"],
                entry["baseline"] if len(baselines) > 1 else "",
                radius(entry["delta"]),
                number(entry["difference"], spread(entry), "+"),
                interval(entry, "+"),
                values.verdict(entry),
            ],
            [dot(entry, "difference")] if drawn else [],
        )
        for entry in entries
    ]
    return Table(
        f"Difference from {quoted(baselines[0])}" if len(baselines) == 1 else "Differences",
        ["Policy", "Against", "δ", "Difference", level_words(values.document), "Verdict"],
        rows,
        words=(0, 1, 5),
        reference=0.0,
    )


def _breakdowns(values: Values) -> Table:
    outcomes = {"already_below": "not beaten at δ = 0", "never": "never reached"}
    rows = [
        Row(
            [
                entry["policy"],
                f"{entry['against']} {number(entry['level'])}",
                number(entry["delta"], spread(entry)),
                interval(entry),
                outcomes.get(entry["status"], ""),
            ]
        )
        for entry in values.document.get("breakdowns", [])
    ]
    return Table(
        "Breakdown radius: the δ at which the worst case reaches a level",
        ["Policy", "Level", "δ", level_words(values.document), "Note"],
        rows,
        words=(0, 1, 4),
    )


def _crossings(values: Values) -> Table:
    rows = []
    for entry in values.document.get("crossings", []):
        before = entry["better_before"]
        after = entry["other"] if before == entry["policy"] else entry["policy"]
        rows.append(Row([before, after, number(entry["delta"], spread(entry)), interval(entry)]))
    return Table(
        "Where two policies change places",
        ["Better before", "Better after", "δ", level_words(values.document)],
        rows,
        words=(0, 1),
        folded=len(rows) > 10,
    )
