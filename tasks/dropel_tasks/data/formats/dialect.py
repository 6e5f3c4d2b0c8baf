"""Works out a delimited file's delimiter, header and decimal mark from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from dropel_tasks.data.formats.pieces import Options
from dropel_tasks.data.formats.quoting import Record, Syntax
from dropel_tasks.data.formats.subheads import find_subheads
from dropel_tasks.data.labels import number_in
from dropel_tasks.data.limits import MAX_COLUMNS
from dropel_tasks.data.names import did_you_mean, fold, listing
from dropel_tasks.data.numbers import read_number
from dropel_tasks.data.spelling import MISSING, decimal_marks
from dropel_tasks.errors import InputError, Notice

_DELIMITERS = ("\t", ";", ",", "|", " ")
_LOOK = 200  # records
# What database shells draw around a table: rules, and a count such as (2 rows).
_RULE = re.compile(r"(?=.*---)[-+:| ]+")
COUNT = r"\([0-9]+ [^0-9(),;|\t\n]+\)|[0-9]+ rows? (?:selected|in set)[^\n]{0,20}"


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header: Record
    names: tuple[str, ...]  # of a row's fields
    sample: list[list[str]]  # the records below the header
    likely_decimal: str | None
    notices: list[Notice]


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
            for record in Syntax(delimiter, options.quoting or "standard").records(lines):
                if len(records) < 2 and _RULE.fullmatch(" ".join(record.cells)):
                    records[-1:] = [replace(r, next_line=record.next_line) for r in records]
                elif not (records and is_decoration(record.cells)):
                    records.append(record)
                if len(records) == _LOOK:
                    break
        if not records:
            continue
        at = 0 if options.header_line else find_header([r.cells for r in records], options.expected)
        records = records[at:]
        width = len(records[0].cells) + _has_row_names(records, lines)
        alike = (1 + sum(len(record.cells) == width for record in records[1:])) / len(records)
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
    place = f"{name} line {below[0].line + 1}" if below else name
    skipped, notices = find_subheads([r.cells for r in below], options.spelling.missing, place)
    if skipped:
        header, below = replace(header, next_line=below[skipped - 1].next_line), below[skipped:]
    sample = [record.cells for record in below]
    decimal = options.spelling.likely_decimal or likely_decimal(sample, delimiter)
    names = ("",) * _has_row_names(best[2], lines) + tuple(map(str.strip, header.cells))
    return Dialect(delimiter, header, names, sample, decimal, notices)


def is_decoration(cells: Sequence[str]) -> bool:
    text = " ".join(cells).strip()
    return bool(_RULE.fullmatch(text) or re.fullmatch(COUNT, text))


def _has_row_names(records: Sequence[Record], lines: Sequence[str]) -> bool:
    """R starts each row with its own name, in quotes, and gives that column no heading."""
    header, *rows = records
    longer = [row for row in rows if len(row.cells) == len(header.cells) + 1]
    return (
        2 * len(longer) > len(rows)
        and all(lines[record.line].startswith('"') for record in (header, *longer))
        and len({row.cells[0] for row in longer}) == len(longer)
        and any(row.cells[-1].strip() for row in longer)
    )


def require_header(
    header: Sequence[str], rows: Sequence[Sequence[str]], options: Options, place: str
) -> None:
    """Refuses a header that is like the rows below it, unless it names the columns asked for."""
    enough = min(len({*map(fold, options.expected)}), 2)  # one may be a label by chance
    if options.header_line or 0 < enough <= known_names(header, options.expected):
        return
    values, recurring = [], 0
    rows = [row for row in rows[:20] if len(row) == len(header)] or [header]
    for name, *cells in zip(*(map(str.strip, row) for row in (header, *rows)), strict=True):
        if name and name not in MISSING:
            if 2 * sum(map(_is_value, cells)) > len(cells):
                values.append(name)
            recurring += len(rows) > 1 and name in cells and not _is_value(name)
    numbered = [*map(str, range(len(values)))]  # as pandas names columns that have no names
    if values and (not all(map(_is_value, values)) or (len(values) > 1 and values == numbered)):
        return
    if values or (recurring > 1 and [*header] not in rows):
        raise InputError(
            f"{place} holds values ({listing(map(str.strip, header), 6)}) where the columns' names "
            "should be. Every file needs a header: add one, or export with one. If these are the "
            "names, say so with --header-line."
        )


def _is_value(cell: str) -> bool:
    return read_number(cell)[1] in ("number", "date") or bool(decimal_marks(cell))


def find_header(records: Sequence[Sequence[str]], expected: Sequence[str]) -> int:
    """The first record that names the most columns asked for, or else is as full as the rows."""
    known = [known_names(cells, expected) for cells in records[:50]]
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in records]
    usual = Counter(filled).most_common(1)[0][0]
    if max(known) > 0:
        naming = [at for at, count in enumerate(known) if count == max(known)]
        return next((at for at in naming if filled[at] * 2 > usual), naming[0])
    return next(at for at, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2)))


def pick_table(
    headers: Mapping[str, Sequence[str]], options: Options, name: str, holder: str
) -> tuple[str, list[Notice]]:
    """Of a file's tables, each in a `holder` such as a sheet: the one with the named columns."""
    if wanted := options.sheet:
        if chosen := [table for table in headers if fold(table) == fold(wanted)]:
            return wanted if wanted in chosen else chosen[0], []
        hint, has = did_you_mean(wanted, [*headers]), listing(headers) or "one, with no name"
        raise InputError(f"{name} has no {holder} '{wanted}'.{hint} It has: {has}.")
    known = {table: known_names(header, options.expected) for table, header in headers.items()}
    fitting = [table for table, count in known.items() if count == max(known.values())]
    found = f"{name} has tables in the {holder}s {listing(fitting)}"
    if len(fitting) > 1 and known[fitting[0]]:
        raise InputError(f"{found}. Pick one with --sheet.")
    several = Notice("several_sheets", f"{found}. The first was read; see --sheet.")
    return fitting[0], [several] * (len(fitting) > 1)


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
