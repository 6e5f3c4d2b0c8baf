"""Presents the events of a bandit format as a table, with a column for each named feature."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Ints
from dropel_tasks.data import arrow
from dropel_tasks.data.formats import dsjson, vowpal
from dropel_tasks.data.formats.cutting import Range, cut
from dropel_tasks.data.formats.pieces import Batch, Options, Piece, Roles, Source
from dropel_tasks.data.formats.records import BadRecord, Collector, Event, numbered_lines
from dropel_tasks.data.formats.text import Text
from dropel_tasks.data.labels import spell
from dropel_tasks.data.names import fold

_PARSERS = {
    "vw": vowpal.parse_cb,
    "vw-eval": vowpal.parse_eval,
    "vw-adf": vowpal.parse_adf,
    "dsjson": dsjson.parse_event,
}
_FIELDS = ("action", "reward", "cost", "probability", "weight", "offered", "listed")
_BLANK_LINE = re.compile(rb"(?:\n|\r(?!\n))[ \t]*(?:\r?\n|\r(?!\n))")
_EVENTS = 50_000  # in a piece
_VOCABULARY = 4_096  # feature names that a file offers as columns
_COUNTED = 500_000  # feature names held while they are counted


@dataclass(frozen=True)
class _Events(Piece):
    text: Text
    range: Range
    rows: int
    size: int
    format: str

    def events(
        self, collector: Collector, with_features: bool, labelled: bool = True
    ) -> Iterator[Event]:
        lines = numbered_lines(self.text.read(self.range.start, self.range.stop), self.range.line)
        records = vowpal.blocks if self.format == "vw-adf" else vowpal.single_lines
        for number, record in records(lines):
            try:
                event = _PARSERS[self.format](record, with_features)
            except BadRecord as fault:
                collector.reject(number, fault)
                continue
            if labelled and event.action is None:
                collector.skipped += 1
            else:
                collector.lines.append(number)
                yield event

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        collector = Collector(self.text.file.name, ())
        fields = [name for name in columns if name in (*_FIELDS, "policy")]
        cells: dict[str, dict[int, float | str]] = {name: {} for name in columns}
        labelled = bool({*fields} - {"offered", "listed"})  # contexts alone need no label
        for row, event in enumerate(self.events(collector, len(fields) < len(columns), labelled)):
            for name in fields:
                cells[name][row] = getattr(event, name)
            for name in event.features.keys() & cells.keys():
                cells[name][row] = event.features[name]
        absent = np.nan if self.format == "dsjson" else 0.0
        found = {name: _column(own, len(collector.lines), absent) for name, own in cells.items()}
        return replace(collector.batch(), columns=found)


def probe_events(text: Text, options: Options, format: str) -> Source:
    start = text.decode(text.head()).lstrip("\ufeff")
    vowpal.refuse_other_kinds(start, text.file.name)
    kind = "vw-eval" if format == "vw" and vowpal.is_eval(start) else format
    own = {"policy_column": "policy"} if kind == "vw-eval" else {}
    ends = _blank_lines if format == "vw-adf" else None
    cuts = cut(text, replace(options, rows=min(options.rows, _EVENTS)), ends=ends)
    pieces = [_Events(cuts.text, r, r.records, r.stop - r.start, kind) for r in cuts.ranges]
    expected = {fold(name) for name in options.expected if "^" in name}
    counts: Counter[str] = Counter()
    for piece in pieces if options.every_column or expected else ():
        for event in piece.events(Collector("", ()), True):
            counts.update(event.features.keys())
            if len(counts) > _COUNTED:
                counts = Counter(dict(counts.most_common(_COUNTED // 4)))
    names = sorted(counts, key=lambda name: (-counts[name], name))
    names[_VOCABULARY:] = [name for name in names[_VOCABULARY:] if fold(name) in expected]
    roles = Roles(
        "action",
        "reward",
        "probability",
        tuple(names),
        first_action=int(format == "vw"),
        weight="weight" if format == "dsjson" else None,
        offered="offered",
        listed="listed" if format == "vw" else None,
        counts=tuple(counts[name] for name in names),
    )
    spelling = replace(options.spelling, likely_decimal=".")
    detected = {"format": format, **cuts.detected, **own}
    columns = (*_FIELDS, *own.values(), *names)
    return Source(
        text.file.name, columns, pieces, detected, spelling, {}, cuts.notices, roles, True
    )


def _blank_lines(block: bytes, lines: Ints, is_last: bool) -> Ints:
    return np.flatnonzero(np.isin(lines, [match.end() for match in _BLANK_LINE.finditer(block)]))


def _column(cells: dict[int, float | str], rows: int, absent: float) -> pa.Array:
    if {*map(type, cells.values())} <= {float, int}:
        values = np.full(rows, absent)
        values[list(cells)] = list(cells.values())
        return arrow.from_numpy(values)
    return arrow.from_texts([spell(cells.get(row)) for row in range(rows)])
