"""CSV and TSV. Arrow parses a regular range; Python's csv module takes whatever else comes."""

from __future__ import annotations

import codecs
import csv
import io
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyarrow as pa

from dropel_tasks.errors import InputError
from dropel_tasks.logs import arrow
from dropel_tasks.logs.formats.cutting import Range, cut, line_ends, outside_quotes
from dropel_tasks.logs.formats.dialect import find_dialect, numeric_places, read_records
from dropel_tasks.logs.formats.pieces import Batch, Options, Piece, Source
from dropel_tasks.logs.formats.text import HEAD_BYTES, Text
from dropel_tasks.logs.limits import MAX_LINE_BYTES
from dropel_tasks.logs.problems import DROP_ADVICE, EXAMPLES, Place, Problem
from dropel_tasks.logs.spelling import MISSING


@dataclass(frozen=True)
class _Delimited(Piece):
    text: Text
    range: Range
    rows: int
    size: int
    delimiter: str
    header: tuple[str, ...]
    numeric: frozenset[str]  # columns that began with plain numbers
    quoted: bool
    decimal: str

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        # Quoted text is searched first, which takes bytes; Arrow's own buffers are read faster.
        data = self._bytes() if self.quoted else self.text.buffer(self.range.start, self.range.stop)
        typed = numeric & self.numeric
        table = None
        if columns and not (self.quoted and self._is_irregular(data)):
            table = self._parse(data, columns, numeric, typed)
            if table is None and typed:
                table = self._parse(data, columns, numeric, frozenset())
        if table is None or self._has_stray_rows(table, columns):
            return self._parse_slowly(bytes(data), columns)
        found = dict(zip(columns, table.columns, strict=True))
        if table.num_rows == self.rows and not self.quoted:
            line = self.range.line
            return Batch(found, self.rows, self.text.file.name, "line", lambda row: line + row)
        slow = cache(lambda: self._parse_slowly(self._bytes(), ()))
        name = self.text.file.name
        return Batch(found, table.num_rows, name, "line", lambda row: slow().locate(row))

    def _bytes(self) -> bytes:
        return self.text.read(self.range.start, self.range.stop)

    def _is_irregular(self, data: bytes) -> bool:
        """Arrow takes a quotation mark after a space for text, and an open one for closed."""
        if f'{self.delimiter} "'.encode() in data or b'\n "' in data or data.startswith(b' "'):
            return True
        return self._is_left_open(data)

    def _is_left_open(self, data: bytes) -> bool:
        return not len(outside_quotes(self.delimiter)(data, np.array([len(data)])))

    def _parse(
        self, data: bytes, columns: tuple[str, ...], numeric: frozenset[str], typed: frozenset[str]
    ) -> pa.Table:
        import pyarrow.csv as arrow_csv

        places = {str(self.header.index(name)): name for name in columns}
        kinds = dict.fromkeys(numeric, pa.string()) | dict.fromkeys(typed, pa.float64())
        labels = pa.dictionary(pa.int32(), pa.string())
        types = {at: kinds.get(name, labels) for at, name in places.items()}
        names = list(map(str, range(len(self.header))))
        block = max(1 << 20, 64 * self.size // self.rows)
        try:
            return arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(use_threads=False, block_size=block, column_names=names),
                arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=self.quoted),
                arrow_csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(places),
                    null_values=["", *(MISSING if typed else ())],
                    strings_can_be_null=False,
                    check_utf8=False,
                    decimal_point=self.decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None

    def _has_stray_rows(self, table: pa.Table, columns: tuple[str, ...]) -> bool:
        """Whether some row may be blank, or the header again, going by the columns read."""
        suspect = np.ones(table.num_rows, bool)
        pairs = sorted(
            zip(columns, table.columns, strict=True), key=lambda p: p[1].type != pa.float64()
        )
        for name, column in pairs:
            if column.type != pa.float64():
                codes, found = arrow.distinct(arrow.whole(column))
                texts = [text.strip(" \t\u00a0\x1a\ufeff") for text in found.to_pylist()]
                suspect &= np.array([text in ("", name) for text in texts], bool)[codes]
            elif column.null_count == 0:
                return False
            else:
                suspect &= ~arrow.present(arrow.whole(column))
            if not suspect.any():
                return False
        return True

    def _parse_slowly(self, data: bytes, columns: tuple[str, ...]) -> Batch:
        name, width = self.text.file.name, len(self.header)
        named = max((at + 1 for at, title in enumerate(self.header) if title), default=width)
        places = [self.header.index(column) for column in columns]
        cells: list[list[str | None]] = [[] for _ in columns]
        lines: list[int] = []
        ragged: list[Place] = []
        line = self.range.line
        try:
            for record in read_records(_lines(data.decode(errors="replace")), self.delimiter):
                row, line = record.cells, self.range.line + record.line
                if len(row) < named or "".join(row[width:]).strip():
                    ragged.append(
                        Place(name, "line", line, f"{len(row)} field{'s' * (len(row) != 1)}")
                    )
                elif row[0].strip(' \ufeff"') != self.header[0] or not self._is_header(row):
                    lines.append(line)
                    for column, place in zip(cells, places, strict=True):
                        column.append(row[place])
        except csv.Error as error:
            raise InputError(f"{name} cannot be read after line {line}: {error}.") from None
        if self._is_left_open(data):
            raise InputError(f"{name} line {line}: a quotation mark is opened and never closed.")
        finding = f"The header has {named} fields, but there are more or fewer"
        advice = (
            f"Is a value with '{self.delimiter}' unquoted, or the file cut short? {DROP_ADVICE}"
        )
        problem = Problem("ragged", None, finding, advice, len(ragged), tuple(ragged[:EXAMPLES]))
        found = dict(zip(columns, map(arrow.from_texts, cells), strict=True))
        return Batch(found, len(lines), name, "line", lines.__getitem__, [problem] * bool(ragged))

    def _is_header(self, row: list[str]) -> bool:
        """Files that were joined end to end repeat it."""
        return len(row) > 1 and all(map(str.__eq__, map(str.strip, row[1:]), self.header[1:]))


def probe_delimited(text: Text, options: Options) -> Source:
    head = text.head()
    if len(head) == HEAD_BYTES and len(line_ends(head)) < 3:
        head = text.head(MAX_LINE_BYTES + 1)
        if len(head) > MAX_LINE_BYTES and not len(line_ends(head)):
            limit = f"{MAX_LINE_BYTES >> 20} MB"
            raise InputError(f"{text.file.name} line 1 is longer than the limit of {limit}.")
    ends = line_ends(head).tolist()
    if len(head) not in (HEAD_BYTES, MAX_LINE_BYTES + 1):
        ends.append(len(head))
    head = head[: ends[min(len(ends) - 1, 400 + (options.header_line or 0))]]

    def lines_as(read: Text) -> list[str]:
        return _lines(read.decode(head.removeprefix(codecs.BOM_UTF8)))

    dialect = find_dialect(lines_as(text), options, text.file.name)
    below = dialect.header.next_line
    start = ends[min(below, len(ends)) - 1]
    cuts = cut(text, options, start, below + 1, outside_quotes(dialect.delimiter))
    if cuts.text != text:
        fixed = replace(options, delimiter=dialect.delimiter, header_line=dialect.header.line + 1)
        dialect = find_dialect(lines_as(cuts.text), fixed, text.file.name)
    header = tuple(cell.strip() for cell in dialect.header.cells)
    spelling = replace(options.spelling, likely_decimal=dialect.likely_decimal)
    numeric: frozenset[str] = frozenset()
    decimal = "," if spelling.mark == "," else "."
    if spelling.mark != "?" and spelling.missing == MISSING:
        numeric = frozenset(
            header[at] for at in numeric_places(dialect.sample, len(header), decimal)
        )
    shared = (dialect.delimiter, header, numeric, cuts.quoted, decimal)
    pieces = [_Delimited(cuts.text, r, r.records, r.stop - r.start, *shared) for r in cuts.ranges]
    detected = {
        "format": "csv",
        **cuts.detected,
        "delimiter": dialect.delimiter,
        "header_line": dialect.header.line + 1,
        "decimal": decimal,
    }
    return Source(text.file.name, header, pieces, detected, spelling, notices=cuts.notices)


def _lines(text: str) -> list[str]:
    return io.StringIO(text, newline="").readlines()
