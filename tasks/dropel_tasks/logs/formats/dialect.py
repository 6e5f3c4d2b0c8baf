"""Works out a delimited file's delimiter, header and decimal mark from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from dropel_tasks.errors import InputError
from dropel_tasks.logs.formats.pieces import Options
from dropel_tasks.logs.labels import number_in
from dropel_tasks.logs.limits import MAX_COLUMNS, MAX_LINE_BYTES
from dropel_tasks.logs.names import fold
from dropel_tasks.logs.spelling import MISSING, decimal_marks

_DELIMITERS = ("\t", ";", ",", "|", " ")
_LOOK = 200  # records


@dataclass(frozen=True)
class Record:
    cells: list[str]
    line: int  # of its start, from 0
    next_line: int


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header: Record
    sample: list[list[str]]  # the records below the header
    likely_decimal: str | None


def read_records(lines: Sequence[str], delimiter: str) -> Iterator[Record]:
    """The records that are not blank."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 0
    for cells in reader:
        if "".join(cells).strip(" \t\u00a0\x1a"):
            yield Record(cells, line, reader.line_num)
        line = reader.line_num


def find_dialect(lines: list[str], options: Options, name: str) -> Dialect:
    declared = re.fullmatch(r'"?sep=([\t -~])"?\s*', lines[0]) if lines else None
    if declared:  # Excel's way to name the delimiter
        lines = ["\n", *lines[1:]]
    if options.header_line is not None:
        lines = ["\n"] * min(options.header_line - 1, len(lines)) + lines[options.header_line - 1 :]
    given = options.delimiter or (declared[1] if declared else None)
    best: tuple[tuple[float, ...], str, list[Record]] | None = None
    for delimiter in [given] if given else _DELIMITERS:
        if best and not any(delimiter in line for line in lines[:_LOOK]):
            continue
        records: list[Record] = []
        with suppress(csv.Error):
            for _, record in zip(range(_LOOK), read_records(lines, delimiter), strict=False):
                records.append(record)
        if not records:
            continue
        at = 0 if options.header_line else find_header([r.cells for r in records], options.expected)
        records = records[at:]
        width = len(records[0].cells)
        alike = sum(len(record.cells) == width for record in records) / len(records)
        known = known_names(records[0].cells, options.expected)
        score = (known, delimiter != " " and width > 1 and alike > 0.5, -at, alike * (width > 1))
        if delimiter == " " and not given and known < 2 and (alike < 1 or at or width < 3):
            continue
        if best is None or score > best[0]:
            best = (score, delimiter, records)
    if best is None:
        raise InputError(f"{name} is empty: it has no header and no rows.")
    _, delimiter, (header, *below) = best
    check_width(len(header.cells), name)
    sample = [record.cells for record in below]
    decimal = options.spelling.likely_decimal or likely_decimal(sample, delimiter)
    return Dialect(delimiter, header, sample, decimal)


def find_header(records: Sequence[Sequence[str]], expected: Sequence[str]) -> int:
    """The first record that names the most columns asked for, or else is as full as the rows."""
    known = [known_names(cells, expected) for cells in records[:50]]
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in records]
    usual = Counter(filled).most_common(1)[0][0]
    if max(known) > 0:
        naming = [at for at, count in enumerate(known) if count == max(known)]
        return next((at for at in naming if filled[at] * 2 > usual), naming[0])
    return next(at for at, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2)))


def check_width(columns: int, name: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{name} has {columns:,} columns; the limit is {MAX_COLUMNS:,}.")


def numeric_places(sample: Sequence[Sequence[str]], width: int, decimal: str) -> set[int]:
    def is_plain(cell: str) -> bool:
        grouped = decimal == "," and "." in cell
        return not grouped and number_in(cell.replace(decimal, ".")) is not None

    blank = {"", *MISSING}
    rows = [cells for cells in sample[:20] if len(cells) == width]
    return {
        place
        for place in range(width)
        if all(cells[place] in blank or is_plain(cells[place]) for cells in rows)
    }


def known_names(cells: Sequence[str], expected: Sequence[str]) -> int:
    return len({*map(fold, cells)} & {*map(fold, expected)}) if expected else 0


def likely_decimal(sample: Sequence[Sequence[str]], delimiter: str) -> str | None:
    marked = [cell.strip() for cells in sample for cell in cells if "," in cell or "." in cell]
    with_comma = [cell for cell in marked if "," in cell]
    shown = set()
    for cell in with_comma[:500] + marked[:100]:
        if len(marks := decimal_marks(cell)) == 1:
            shown |= marks
    if len(shown) == 1:
        return shown.pop()
    return "?" if delimiter == ";" or (shown and delimiter != ",") else None
