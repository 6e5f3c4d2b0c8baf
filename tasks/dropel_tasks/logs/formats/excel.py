"""Workbooks in xlsx. A sheet is read whole, once."""

from __future__ import annotations

import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Ints
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.logs import arrow
from dropel_tasks.logs.formats.dialect import check_width, find_header, known_names, likely_decimal
from dropel_tasks.logs.formats.file import File
from dropel_tasks.logs.formats.pieces import Batch, Options, Piece, Source
from dropel_tasks.logs.labels import spell
from dropel_tasks.logs.limits import MAX_SHEET_BYTES, MAX_SHEET_CELLS
from dropel_tasks.logs.names import did_you_mean, fold, listing, shorten
from dropel_tasks.logs.spelling import Spelling

_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,9})([0-9]{1,12})""")
_SAVE = "Save it as xlsx with no password, or as CSV."


@dataclass(frozen=True)
class _Sheet(Piece):
    name: str
    columns: dict[str, pa.Array]
    numbers: Ints  # of the rows, as the sheet shows them
    rows: int
    size: int = 0

    def split(self, rows: int, columns: tuple[str, ...]) -> Sequence[Piece]:
        return [replace(self, columns={name: self.columns[name] for name in columns})]

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        return Batch(self.columns, self.rows, self.name, "row", lambda row: int(self.numbers[row]))


@dataclass(frozen=True)
class _Table:
    sheet: str
    line: int
    header: list[str]
    rows: list[tuple[int, list[Any]]]


def probe_excel(file: File, options: Options) -> Source:
    if file.size > MAX_SHEET_BYTES:
        raise _too_large(file.name)
    with file.open() as handle:
        data = io.BytesIO(handle.read(file.size))
    _check_size(data, file.name)
    sheets = _sheets(data, file.name, options.sheet)
    tables = [table for sheet in sheets.items() if (table := _table(*sheet, options))]
    if not tables:
        raise InputError(f"{file.name} is empty: it has no header and no rows.")
    known = [known_names(table.header, options.expected) for table in tables]
    fitting = [table for table, count in zip(tables, known, strict=True) if count == max(known)]
    table, notices = fitting[0], []
    if len(fitting) > 1:
        found = f"{file.name} has tables in the sheets {listing(t.sheet for t in fitting)}"
        if max(known):
            raise InputError(f"{found}. Pick one with --sheet.")
        notices.append(Notice("several_sheets", f"{found}. The first was read; see --sheet."))
    check_width(len(table.header), file.name)
    typed = [[cell for cell in row if isinstance(cell, str)] for _, row in table.rows[:200]]
    decimal = options.spelling.likely_decimal or likely_decimal(typed, "\t")
    spelling = replace(options.spelling, likely_decimal=decimal)
    cells = (
        _column([row[at] for _, row in table.rows], spelling) for at in range(len(table.header))
    )
    numbers = np.array([number for number, _ in table.rows], np.int64)
    piece = _Sheet(file.name, dict(zip(table.header, cells, strict=True)), numbers, len(numbers))
    detected = {"format": "xlsx", "sheet": table.sheet, "header_line": table.line}
    return Source(file.name, tuple(table.header), [piece], detected, spelling, {}, notices)


def _too_large(name: str) -> InputError:
    limit = f"{MAX_SHEET_BYTES >> 20} MB"
    return InputError(f"{name} unpacks to more than the limit of {limit}. Save it as CSV.")


def _check_size(data: IO[bytes], name: str) -> None:
    """The reader allots every cell up to the farthest one, so that is measured first."""
    try:
        archive = zipfile.ZipFile(data)
        members = archive.infolist()
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{name} is a workbook of a kind other than xlsx. {_SAVE}")
        if sum(member.file_size for member in members) > MAX_SHEET_BYTES:
            raise _too_large(name)
        for member in members:
            if "sheet" in member.filename.lower():
                with archive.open(member) as stream:
                    rows, columns = _extent(stream)
                if rows * columns > MAX_SHEET_CELLS:
                    raise InputError(
                        f"{name} has a sheet of {rows:,} rows by {columns:,} columns; the limit is "
                        f"{MAX_SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
                    )
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise InputError(f"{name} is damaged, locked, or in the old xls format. {_SAVE}") from None


def _extent(stream: IO[bytes]) -> tuple[int, int]:
    rows, letters, tail = 0, {b""}, b""
    while block := stream.read(1 << 20):
        found = _REFERENCE.findall(tail + block)
        rows = max([rows, *(int(row) for row in {row for _, row in found})])
        letters |= {column for column, _ in found}
        tail = block[-64:]
    last = max(letters, key=lambda column: (len(column), column.upper())).upper()
    return rows, sum((letter - 64) * 26**at for at, letter in enumerate(reversed(last)))


def _sheets(data: IO[bytes], name: str, wanted: str | None) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineWorkbook

    data.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(data)
        names = [sheet for sheet in book.sheet_names if not wanted or fold(sheet) == fold(wanted)]
        sheets = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in the reader is not an Exception
        raise InputError(f"{name} cannot be read: {shorten(str(error), 200)}. {_SAVE}") from None
    if wanted and not sheets:
        hint = did_you_mean(wanted, book.sheet_names)
        raise InputError(
            f"{name} has no sheet '{wanted}'.{hint} It has: {listing(book.sheet_names)}."
        )
    return sheets


def _table(sheet: str, cells: list[list[Any]], options: Options) -> _Table | None:
    numbered = list(enumerate(cells, 1))[(options.header_line or 1) - 1 :]
    rows = [(number, row) for number, row in numbered if any(map(spell, row))]
    if not rows:
        return None
    first = [[spell(cell) or "" for cell in row] for _, row in rows[:200]]
    at = 0 if options.header_line else find_header(first, options.expected)
    below = [(number, row) for number, row in rows[at + 1 :] if row != rows[at][1]]
    return _Table(sheet, rows[at][0], first[at], below)


def _column(cells: list[Any], spelling: Spelling) -> pa.Array:
    if all(type(cell) in (float, int) or cell == "" for cell in cells):
        return arrow.from_numpy(np.array([np.nan if c == "" else c for c in cells], np.float64))
    if not spelling.plain_numbers:  # true numbers among the text must be spelled as the text is
        mark = "," if spelling.mark == "," else "."
        cells = [f"{c:.16e}".replace(".", mark) if type(c) is float and c % 1 else c for c in cells]
    return arrow.from_texts([spell(cell) for cell in cells])
