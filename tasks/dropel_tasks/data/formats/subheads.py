"""Finds the rows of units or descriptions that stand between a header and its table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

from dropel_tasks.data.compared import is_number_or_date
from dropel_tasks.data.names import listing
from dropel_tasks.data.numbers import NO_NUMBER, read_number
from dropel_tasks.errors import Notice

_MOST = 3  # such rows
_BRACKETED = re.compile(r"\(.*\)|\[.*\]|\{.*\}|[-–—]+")
Cells = Sequence[str]


def find_subheads(
    rows: Sequence[Cells], missing: Collection[str], place: str
) -> tuple[int, list[Notice]]:
    """How many of a table's first `rows` to skip. `place` names the first, for a warning."""
    rows = [["" if cell.strip() in missing else cell.strip() for cell in row] for row in rows]
    if len(rows) < 3 or _holds_a_value(rows[0]):
        return 0, []
    for count in range(min(_MOST, len(rows) - 2), 0, -1):
        below = [row for row in rows[count:] if len(row) == len(rows[0])]
        columns = [Counter(filter(None, cells)) for cells in zip(*below, strict=True)]
        verdicts = [_verdict(row, columns) for row in rows[:count]]
        shown = f"{place} ({listing(filter(None, rows[0]), 4)})"
        if {*verdicts} == {"units"}:
            more = f", with the {count - 1} below it" * (count > 1)
            message = f"{shown} holds units or notes, and was not read as a row{more}."
            return count, [Notice("units_row", message)]
        if verdicts == ["unlike"]:
            message = (
                f"{shown} is unlike the rows below it, but was read as one of them. If it holds "
                "units or notes, delete it."
            )
            return 0, [Notice("units_row", message)]
    return 0, []


def _verdict(row: Cells, columns: Sequence[Counter[str]]) -> str:
    """`units`; `unlike`, if it could still be a case; or `case`. `columns` count what is below."""
    if len(row) != len(columns) or _holds_a_value(row):
        return "case"
    filled = [(cell, below) for cell, below in zip(row, columns, strict=True) if cell]
    if not filled or any(cell in below and not _is_blank(cell) for cell, below in filled):
        return "case"
    if all(_BRACKETED.fullmatch(cell) for cell, _ in filled) and not any(
        _BRACKETED.fullmatch(cell) for below in columns for cell in below
    ):
        return "units"
    words = [(cell, below) for cell, below in filled if not _is_blank(cell)]
    over_numbers = sum(_are_values(below) for _, below in words)
    over_levels = sum(
        not _are_values(below) and min(below.values(), default=0) > 1 for _, below in words
    )
    # One word over numbers may be an item's unknown price, beside that item's own name.
    if over_numbers > 1 or (over_numbers and over_numbers + over_levels == len(words) and row[1:]):
        return "units"
    return "unlike" if over_numbers or over_levels == len(words) > 1 else "case"


def _is_blank(cell: str) -> bool:
    return cell.lower() in NO_NUMBER


def _holds_a_value(row: Cells) -> bool:
    return any(map(is_number_or_date, row))


def _are_values(cells: Collection[str]) -> bool:
    filled = [cell for cell in cells if not _is_blank(cell)]
    return bool(filled) and all(is_number_or_date(c) or read_number(c)[1] == "flag" for c in filled)
