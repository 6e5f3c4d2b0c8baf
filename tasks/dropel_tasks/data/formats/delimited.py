"""CSV and TSV. Arrow parses a regular range; Python's csv module takes whatever else comes."""

from __future__ import annotations

import codecs
import csv
import io
import re
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyarrow as pa

from dropel_tasks.data import arrow
from dropel_tasks.data.formats.cutting import TextPiece, line_ends
from dropel_tasks.data.formats.dialect import (
    COUNT,
    Dialect,
    find_dialect,
    is_decoration,
    numeric_places,
    require_header,
)
from dropel_tasks.data.formats.misfits import cut_records
from dropel_tasks.data.formats.pieces import Batch, Options, Source
from dropel_tasks.data.formats.quoting import Syntax
from dropel_tasks.data.formats.text import HEAD_BYTES, Text
from dropel_tasks.data.limits import MAX_LINE_BYTES
from dropel_tasks.data.names import shorten
from dropel_tasks.data.problems import DROP_ADVICE, EXAMPLES, Place, Problem
from dropel_tasks.data.spelling import MISSING
from dropel_tasks.errors import InputError

_LAST_COUNT = re.compile(rf"(?:^|[\r\n])(?:{COUNT})\s*$".encode())


@dataclass(frozen=True)
class _Delimited(TextPiece):
    syntax: Syntax
    header: tuple[str, ...]
    numeric: frozenset[str]  # columns that began with plain numbers
    quoted: bool  # whether a value may be in quotes, or hold an escape
    decimal: str

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        # Quoted text is searched first, which takes bytes; Arrow's own buffers are read faster.
        data = self.raw() if self.quoted else self.text.buffer(self.range.start, self.range.stop)
        typed = numeric & self.numeric
        table = None
        ends_in_count = _LAST_COUNT.search(bytes(data[max(len(data) - 80, 0) :]))
        if columns and not ends_in_count and not (self.quoted and self._is_irregular(data)):
            ready = self.syntax.for_parser(data) if self.syntax.escapes else data
            table = self._parse(ready, columns, numeric, typed)
            if table is None and typed:
                table = self._parse(ready, columns, numeric, frozenset())
        if table is None or self._has_stray_rows(table, columns):
            return self._parse_slowly(bytes(data), columns)
        found = dict(zip(columns, table.columns, strict=True))
        if table.num_rows == self.rows and not self.quoted:
            line = self.range.line
            return Batch(found, self.rows, self.text.file.name, "line", lambda row: line + row)
        slow = cache(lambda: self._parse_slowly(self.raw(), ()))
        name = self.text.file.name
        return Batch(found, table.num_rows, name, "line", lambda row: slow().locate(row))

    def _is_irregular(self, data: bytes) -> bool:
        """Arrow takes a quotation mark after a space for text, and an open one for closed."""
        if (
            f'{self.syntax.delimiter} "'.encode() in data
            or b'\n "' in data
            or data.startswith(b' "')
        ):
            return True
        return self._is_left_open(data)

    def _is_left_open(self, data: bytes) -> bool:
        return len(self.syntax.quote_places(self.syntax.masked(data))) % 2 == 1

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
                arrow_csv.ParseOptions(
                    delimiter=self.syntax.delimiter,
                    quote_char=self.syntax.quotes and '"',
                    escape_char=self.syntax.escapes and "\\",
                    newlines_in_values=self.quoted,
                ),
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
        line, advice = self.range.line, ""
        try:
            for record in self.syntax.records(_lines(data.decode(errors="replace"))):
                row, line = record.cells, self.range.line + record.line
                could_be_row = len(row) == width and row[-1] and (width > 1 or "row" not in row[0])
                if not could_be_row and is_decoration(row):
                    continue
                if len(row) < named or "".join(row[width:]).strip():
                    advice = advice or self._why_ragged(row, named)
                    ragged.append(
                        Place(name, "line", line, f"{len(row)} field{'s' * (len(row) != 1)}")
                    )
                elif not self._is_header(row):
                    lines.append(line)
                    for column, place in zip(cells, places, strict=True):
                        column.append(row[place])
        except csv.Error as error:
            raise InputError(f"{name} cannot be read after line {line}: {error}.") from None
        if self._is_left_open(data):
            raise InputError(
                f"{name} line {line}: a quotation mark is opened and never closed. Close it, or "
                "give --quoting none if the file's quotation marks are plain text."
            )
        finding = f"The header has {named} fields, but there are more or fewer"
        advice = f"{advice} {DROP_ADVICE}"
        problem = Problem("ragged", None, finding, advice, len(ragged), tuple(ragged[:EXAMPLES]))
        found = dict(zip(columns, map(arrow.from_texts, cells), strict=True))
        return Batch(found, len(lines), name, "line", lines.__getitem__, [problem] * bool(ragged))

    def _why_ragged(self, row: list[str], named: int) -> str:
        mark = self.syntax.delimiter
        if len(row) > named:
            return f"Is a value with {mark!r} unquoted?"
        if any(mark in cell for cell in row) and len(mark.join(row).split(mark)) == named:
            return "Quotation marks join two fields. If they are plain text, give --quoting none."
        return (
            f"The first reads '{shorten(mark.join(row))}'. Is it a note and no row, is a value "
            "with a line break unquoted, or is the file cut short?"
        )

    def _is_header(self, row: list[str]) -> bool:
        """Files that were joined end to end repeat it."""
        if row[0].strip(' \ufeff"') != self.header[0]:
            return False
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
    syntax, cuts = cut_records(
        text, options, start, below + 1, dialect.delimiter, len(dialect.names)
    )
    if cuts.text != text or syntax.quoting != "standard":
        fixed = replace(options, delimiter=dialect.delimiter, header_line=dialect.header.line + 1)
        dialect = find_dialect(
            lines_as(cuts.text), replace(fixed, quoting=syntax.quoting), text.file.name
        )
    header = dialect.names
    _check_header(dialect, options, f"{text.file.name} line {dialect.header.line + 1}")
    spelling = replace(options.spelling, likely_decimal=dialect.likely_decimal)
    numeric: frozenset[str] = frozenset()
    decimal = "," if spelling.mark == "," else "."
    if spelling.mark != "?" and spelling.missing == MISSING:
        numeric = frozenset(
            header[at] for at in numeric_places(dialect.sample, len(header), decimal)
        )
    shared = (syntax, header, numeric, syntax.escapes or (syntax.quotes and cuts.quoted), decimal)
    pieces = [_Delimited(cuts.text, r, r.records, r.stop - r.start, *shared) for r in cuts.ranges]
    detected = {
        "format": "csv",
        **cuts.detected,
        "delimiter": dialect.delimiter,
        "header_line": dialect.header.line + 1,
        "decimal": decimal,
        **({} if syntax.quoting == "standard" else {"quoting": syntax.quoting}),
        **({"row_names": True} if len(header) > len(dialect.header.cells) else {}),
    }
    notices = [*cuts.notices, *dialect.notices]
    return Source(text.file.name, header, pieces, detected, spelling, notices=notices)


def _check_header(dialect: Dialect, options: Options, place: str) -> None:
    require_header(dialect.names, dialect.sample, options, place)
    width = len(dialect.names)
    if len(dialect.sample) > 1 and all(len(r) == width + 1 and r[-1] for r in dialect.sample):
        raise InputError(
            f"{place} names {width} columns, but the rows below it have {width + 1} fields. If the "
            "first is a row name, as R's write.table writes it, start the header with a name for "
            f"it, or write with row.names = FALSE. Otherwise, is a value with "
            f"{dialect.delimiter!r} unquoted?"
        )


def _lines(text: str) -> list[str]:
    return io.StringIO(text, newline="").readlines()
