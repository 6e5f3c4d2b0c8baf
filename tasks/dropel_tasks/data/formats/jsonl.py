"""JSON Lines. Arrow parses a range whose types are steady; Python takes any other."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.data.formats.cutting import TextPiece, cut, line_ends
from dropel_tasks.data.formats.dialect import check_width
from dropel_tasks.data.formats.pieces import Batch, Options, Source
from dropel_tasks.data.formats.records import (
    BadRecord,
    Collector,
    numbered_lines,
    parse_object,
    too_deep,
)
from dropel_tasks.data.formats.text import HEAD_BYTES, Text
from dropel_tasks.data.frames import flatten
from dropel_tasks.data.limits import MAX_NESTING
from dropel_tasks.data.names import Header, fold
from dropel_tasks.data.problems import refuse
from dropel_tasks.errors import InputError

Path = tuple[str, ...]
Fields = dict[Path, frozenset[type]]  # the types that each field was seen to hold
_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}


@dataclass(frozen=True)
class _JsonLines(TextPiece):
    fields: Fields
    names: frozenset[str]  # the columns; any other spelling of a key belongs to one of them

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        data = self.raw()
        wanted = {path: kinds for path, kinds in self.fields.items() if ".".join(path) in columns}
        for path, kinds in wanted.items():
            if kinds == {int} and ".".join(path) in numeric:
                wanted[path] = frozenset({float})
        table = _parse(data, wanted, "ignore") if len(wanted) == len(columns) > 0 else None
        if table is None or table.num_rows != self.rows or self._is_respelled(data, table, wanted):
            return self._parse_slowly(data, columns)
        table, slow = flatten(table), cache(lambda: self._parse_slowly(self.raw(), ()))
        found = {name: table[name] for name in columns}
        return Batch(found, self.rows, self.text.file.name, "line", lambda row: slow().locate(row))

    def _is_respelled(self, data: bytes, table: pa.Table, wanted: Fields) -> bool:
        """Whether a value that seems to be missing may stand under another spelling of its key."""
        table = flatten(table)
        gaps = {
            fold(name)
            for name in table.column_names
            if table[name].null_count and data.count(f'"{name}":'.encode()) != self.rows
        }
        if not gaps:
            return False
        if (whole := _parse(data, wanted, "infer")) is None:
            return True
        keys = Counter(name for name in flatten(whole).column_names if fold(name) in gaps)
        return any(count > 1 or name not in self.names for name, count in keys.items())

    def _parse_slowly(self, data: bytes, columns: tuple[str, ...]) -> Batch:
        collector = Collector(self.text.file.name, columns)
        lists: set[str] = set()
        by_fold = {fold(name): name for name in columns}
        column_of = cache(lambda key: None if key in self.names else by_fold.get(fold(key)))
        for number, line in numbered_lines(data, self.range.line):
            try:
                if line:
                    record = {".".join(path): v for path, v in _leaves(parse_object(line), ())}
                    for key in list(record):
                        if (column := column_of(key)) and record.get(column) is None:
                            record[column] = record[key]
                    lists.update(name for name in columns if isinstance(record.get(name), list))
                    collector.add(number, record)
            except BadRecord as fault:
                collector.reject(number, fault)
        batch = collector.batch()
        nested = dict.fromkeys(lists, pa.nulls(batch.rows, pa.list_(pa.null())))
        return replace(batch, columns={**batch.columns, **nested})


def probe_jsonl(text: Text, options: Options) -> Source:
    name = text.file.name
    cuts = cut(text, options)
    fields: Fields = {}
    apart: set[str] = set()
    head = cuts.text.head()
    _note_fields(cuts.text.decode(head).encode(), fields, apart, name)
    header = Header(_columns(fields, apart), name)
    lacking = any(header.find(column) is None for column in options.expected)
    if len(head) == HEAD_BYTES and (options.every_column or lacking or not fields):
        for each in cuts.ranges:
            data = cuts.text.read(each.start, each.stop)
            if _parse(data, fields, "error") is None:
                _note_fields(data, fields, apart, name)
    columns = _columns(fields, apart)
    shared = (fields, frozenset(columns))
    pieces = [_JsonLines(cuts.text, r, r.records, r.stop - r.start, *shared) for r in cuts.ranges]
    if not fields:
        refuse(pieces[0].read((), frozenset()).problems if pieces else [])
        raise InputError(f"{name} holds no JSON object with a field.")
    detected = {"format": "jsonl", **cuts.detected}
    source = Source(name, columns, pieces, detected, options.spelling, notices=cuts.notices)
    return replace(source, sparse=True)


def _leaves(record: dict[str, Any], above: Path) -> Iterable[tuple[Path, Any]]:
    if len(above) > MAX_NESTING:
        raise too_deep()
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*above, key))
        else:
            yield (*above, key), value


def _columns(fields: Fields, apart: set[str]) -> tuple[str, ...]:
    """Keys that differ only in case or spacing are one column, unless some record has both."""
    first: dict[str, str] = {}
    for name in map(".".join, fields):
        first.setdefault(name if fold(name) in apart else fold(name), name)
    return tuple(first.values())


def _note_fields(data: bytes, fields: Fields, apart: set[str], name: str) -> None:
    shapes = set()
    for _, line in numbered_lines(data, 1):
        with suppress(BadRecord):  # reading will report it
            leaves = dict(_leaves(parse_object(line), ()))
            for path, value in leaves.items():
                if type(value) not in fields.setdefault(path, frozenset()) and value is not None:
                    fields[path] |= {type(value)}
            if (shape := hash(tuple(leaves))) not in shapes:
                shapes.add(shape)
                counts = Counter(fold(".".join(path)) for path in leaves)
                apart.update(key for key, count in counts.items() if count > 1)
        check_width(len(fields), name)


def _parse(data: bytes, fields: Fields, other_fields: str) -> pa.Table | None:
    import pyarrow.json as arrow_json

    if b"[" in data or data.count(b"{") > data.count(b"\n") + 1:
        raw = np.frombuffer(data, np.uint8)
        openers = np.flatnonzero((raw == ord("{")) | (raw == ord("[")))
        per_line = np.diff(np.searchsorted(openers, [0, *line_ends(data), len(data)]))
        if per_line.max() > MAX_NESTING:  # Arrow's parser has no limit of its own on depth
            return None
    try:
        parse = arrow_json.ParseOptions(pa.schema(_arrow_fields(fields)), False, other_fields)
        read = arrow_json.ReadOptions(use_threads=False, block_size=1 << 22)
        table = arrow_json.read_json(pa.BufferReader(data), read, parse)
        table.validate(full=True)
        return table
    except (pa.ArrowException, LookupError, UnicodeError):
        return None


def _arrow_fields(fields: Fields) -> list[pa.Field]:
    """Raises KeyError if a field's values have no one Arrow type."""
    nested: dict[str, Fields] = {}
    found = []
    for (key, *rest), kinds in fields.items():
        if rest:
            nested.setdefault(key, {})[tuple(rest)] = kinds
        elif len(kinds) > 1 and kinds != {int, float}:
            raise KeyError(key)
        else:
            found.append(pa.field(key, _TYPES[float if float in kinds else next(iter(kinds), str)]))
    if any(field.name in nested for field in found):
        raise KeyError("a field is an object in some records only")
    return found + [pa.field(key, pa.struct(_arrow_fields(inner))) for key, inner in nested.items()]
