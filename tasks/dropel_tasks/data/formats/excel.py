"""Workbooks in xlsx. A sheet is read whole, once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Ints
from dropel_tasks.data import arrow
from dropel_tasks.data.formats.dialect import (
    check_width,
    find_header,
    likely_decimal,
    pick_table,
    require_header,
)
from dropel_tasks.data.formats.file import File
from dropel_tasks.data.formats.pieces import Batch, Options, Piece, Source
from dropel_tasks.data.formats.subheads import find_subheads
from dropel_tasks.data.formats.workbook import SAVE, Workbook, open_workbook
from dropel_tasks.data.labels import spell
from dropel_tasks.data.names import did_you_mean, fold, listing, shorten
from dropel_tasks.data.spelling import Spelling
from dropel_tasks.errors import InputError, Notice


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
    stray: list[int]  # rows with nothing under any of the header's names


def probe_excel(file: File, options: Options) -> Source:
    book = open_workbook(file)
    sheets = _sheets(book.data, file.name, options.sheet)
    tables = [table for sheet in sheets.items() if (table := _table(*sheet, book, options))]
    if not tables:
        raise InputError(f"{file.name} is empty: it has no header and no rows.")
    headers = {table.sheet: table.header for table in tables}
    chosen, notices = pick_table(headers, options, file.name, "sheet")
    table = next(table for table in tables if table.sheet == chosen)
    check_width(len(table.header), file.name)
    sample = [[spell(cell) or "" for cell in row] for _, row in table.rows[:200]]
    place = f"{file.name} row {table.rows[0][0]}" if table.rows else file.name
    skipped, of_units = find_subheads(sample, options.spelling.missing, place)
    table, notices = replace(table, rows=table.rows[skipped:]), [*notices, *of_units]
    require_header(table.header, sample[skipped:], options, f"{file.name} row {table.line}")
    if table.stray:
        message = (
            f"{file.name} has cells outside its table, in row {listing(map(str, table.stray), 3)}. "
            "With nothing under any column's name, these were not read as rows."
        )
        notices.append(Notice("stray_cells", message))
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
        raise InputError(f"{name} cannot be read: {shorten(str(error), 200)}. {SAVE}") from None
    if wanted and not sheets:
        hint = did_you_mean(wanted, book.sheet_names)
        raise InputError(
            f"{name} has no sheet '{wanted}'.{hint} It has: {listing(book.sheet_names)}."
        )
    return sheets


def _table(sheet: str, cells: list[list[Any]], book: Workbook, options: Options) -> _Table | None:
    numbered = ((book.row_number(place), row) for place, row in enumerate(cells))
    rows = [
        (n, row) for n, row in numbered if n >= (options.header_line or 1) and any(map(spell, row))
    ]
    if not rows:
        return None
    first = [[spell(cell) or "" for cell in row] for _, row in rows[:200]]
    at = 0 if options.header_line else find_header(first, options.expected)
    below = [(number, row) for number, row in rows[at + 1 :] if row != rows[at][1]]
    named = [place for place, name in enumerate(first[at]) if name]
    stray = {n for n, row in below if not any(spell(row[place]) for place in named)}
    below = [(number, row) for number, row in below if number not in stray]
    return _Table(sheet, rows[at][0], first[at], below, sorted(stray))


def _column(cells: list[Any], spelling: Spelling) -> pa.Array:
    if all(type(cell) in (float, int) or cell == "" for cell in cells):
        return arrow.from_numpy(np.array([np.nan if c == "" else c for c in cells], np.float64))
    if not spelling.plain_numbers:  # true numbers among the text must be spelled as the text is
        mark = "," if spelling.mark == "," else "."
        cells = [f"{c:.16e}".replace(".", mark) if type(c) is float and c % 1 else c for c in cells]
    return arrow.from_texts([spell(cell) for cell in cells])
