from collections import defaultdict
from itertools import groupby

from dropel.report.blocks import Curves, Point, Row, Section, Series, Story, Table
from dropel.report.text import interval, number, radius, spread
from dropel.schema.history import History, HistoryRow
from dropel_tasks.wording import count, quoted

_GATES = {"pass": "passed", "fail": "FAILED", "undecided": "undecided"}
_BRIEF_ROWS = 40


def tell(result: History) -> Story:
    entries = result.history
    latest = entries[-_BRIEF_ROWS:]
    cut = f"The last {len(latest)} of {len(entries)} rows." if latest != entries else ""
    return Story(
        "Values over time",
        count(result.runs, "run"),
        _answer(entries),
        [_table("", latest, note=cut)],
        [
            Section("Trend", [trend(result)] if entries else []),
            Section("Runs", [_table("Newest first", _newest_first(entries))]),
        ],
    )


def trend(result: History) -> Curves:
    runs = {entry.run: entry for entry in result.history}
    place = {run: at for at, run in enumerate(runs)}
    points: dict[str, list[Point]] = defaultdict(list)
    failures: dict[str, list[Point]] = defaultdict(list)
    for entry in result.history:
        if entry.value is not None:
            name, at = f"{entry.policy}, δ = {radius(entry.delta)}", place[entry.run]
            points[name].append(Point(at, entry.value, entry.ci_low, entry.ci_high))
            failures[name] += [Point(at, entry.value)] * (entry.gates == "fail")
    series = [Series(name, points[name], failures[name]) for name in points]
    days = [_when(entry)[:10] for entry in runs.values()]
    is_daily = len(set(days)) == len(days)
    return Curves(
        series,
        x_label="run",
        y_label="worst-case value",
        x_names=days if is_daily else [_when(entry)[5:] for entry in runs.values()],
        flag_name="a gate failed in this run",
        note="Bands are confidence intervals.",
    )


def _newest_first(entries: list[HistoryRow]) -> list[HistoryRow]:
    runs = [list(rows) for _, rows in groupby(entries, key=lambda entry: entry.run)]
    return [entry for rows in reversed(runs) for entry in rows]


def _when(entry: HistoryRow) -> str:
    return (entry.as_of or entry.finished)[:16].replace("T", " ").removesuffix(" 00:00")


def _answer(entries: list[HistoryRow]) -> list[str]:
    if not entries:
        return ["No stored run has a value to show."]
    runs = {entry.run: entry for entry in entries}
    newest = [entry for entry in entries if entry.run == entries[-1].run]
    last = max(newest, key=lambda entry: entry.delta or 0)
    finding = f"the suggested δ is {radius(last.delta)}"
    if last.policy is not None:
        finding = f"{quoted(last.policy)} at δ = {radius(last.delta)} has " + (
            "no value"
            if last.value is None
            else f"the value {number(last.value, spread(last))} (interval {interval(last)})"
        )
    sentences = [f"In the latest run, of {_when(last)}, {finding}."]
    gated = [entry for entry in runs.values() if entry.gates]
    if gated:
        failed = [entry for entry in gated if entry.gates == "fail"]
        when = f", most recently on {_when(failed[-1])}" if failed else ""
        verdict = f"A gate failed in {len(failed)} of {count(len(gated), 'run')}{when}."
        if undecided := sum(entry.gates == "undecided" for entry in gated):
            verdict += f" In {undecided}, there was too little evidence to decide."
        sentences.insert(0, verdict)
    return sentences


def _table(title: str, entries: list[HistoryRow], note: str = "") -> Table:
    rows = [
        Row(
            [
                _when(entry),
                entry.policy or "",
                radius(entry.delta),
                number(entry.value, spread(entry)) if entry.policy else "",
                interval(entry) if entry.policy else "",
                "" if entry.status == "ok" else (entry.status or "").replace("_", " "),
                _GATES.get(entry.gates or "", "") + ", with warnings" * bool(entry.gate_warnings),
            ]
        )
        for entry in entries
    ]
    columns = ["Run (UTC)", "Policy", "δ", "Value", "Interval", "Note", "Gates"]
    return Table(title, columns, rows, words=(0, 1, 5, 6), note=note)
