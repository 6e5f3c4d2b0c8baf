"""Bounds the work of reading an xlsx file, before it is opened.

The reader allots every cell up to the farthest one, so a sheet is measured first, and the empty
rows and columns of a sparse one are closed up.
"""

from __future__ import annotations

import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO

from dropel_tasks.data.formats.file import File
from dropel_tasks.data.limits import MAX_SHEET_BYTES, MAX_SHEET_CELLS
from dropel_tasks.errors import InputError

SAVE = "Save it as xlsx with no password, or as CSV."
_REFERENCE = re.compile(rb"""(\sr\s*=\s*["'])([A-Za-z]{0,9})([0-9]{1,12})(?=[^<>]*>)""")
_IDLE_CELLS = 1_000_000  # more than this in empty rows and columns are worth closing up


@dataclass(frozen=True)
class Workbook:
    data: IO[bytes]
    row_numbers: Sequence[int] = ()  # as the user sees them, if rows were closed up

    def row_number(self, place: int) -> int:
        return self.row_numbers[place] if place < len(self.row_numbers) else place + 1


def open_workbook(file: File) -> Workbook:
    if file.size > MAX_SHEET_BYTES:
        raise _too_large(file.name)
    with file.open() as handle:
        data = io.BytesIO(handle.read(file.size))
    try:
        return _bounded(data, file.name)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise InputError(
            f"{file.name} is damaged, locked, or in the old xls format. {SAVE}"
        ) from None


def _too_large(name: str) -> InputError:
    limit = f"{MAX_SHEET_BYTES >> 20} MB"
    return InputError(f"{name} unpacks to more than the limit of {limit}. Save it as CSV.")


def _bounded(data: IO[bytes], name: str) -> Workbook:
    archive = zipfile.ZipFile(data)
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"{name} is a workbook of a kind other than xlsx. {SAVE}")
    if sum(member.file_size for member in archive.infolist()) > MAX_SHEET_BYTES:
        raise _too_large(name)
    used = {m: _used(archive, m) for m in archive.namelist() if "sheet" in m.lower()}
    used = {member: found for member, found in used.items() if all(found)}
    # One numbering of rows for all sheets, which spares matching their files to their names.
    numbers = sorted({number for rows, _ in used.values() for number in rows})
    places = {number: place for place, number in enumerate(numbers, 1)}
    idle = 0
    for rows, columns in used.values():
        height, width = places[max(rows)], len(columns)
        if height * width > MAX_SHEET_CELLS:
            raise InputError(
                f"{name} has a sheet of {height:,} rows by {width:,} columns; the limit is "
                f"{MAX_SHEET_CELLS:,} cells. Save it as CSV."
            )
        idle += max(rows) * max(columns) - height * width
    if idle <= _IDLE_CELLS:
        return Workbook(data)
    closed = io.BytesIO()
    with zipfile.ZipFile(closed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for member in dict.fromkeys(archive.namelist()):
            blocks = _blocks(archive, member)
            with copy.open(member, "w") as out:
                out.writelines(
                    _moved(blocks, places, used[member][1]) if member in used else blocks
                )
    return Workbook(closed, numbers)


def _blocks(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    """They end where a tag does."""
    with archive.open(member) as stream:
        held: list[bytes] = []
        while block := stream.read(1 << 20):
            if end := block.rfind(b">") + 1:
                yield b"".join([*held, block[:end]])
                held = []
            held.append(block[end:])
        yield b"".join(held)


def _used(archive: zipfile.ZipFile, member: str) -> tuple[set[int], set[int]]:
    """The numbers of a sheet's rows and columns."""
    rows: set[int] = set()
    columns: set[bytes] = set()
    for block in _blocks(archive, member):
        found = _REFERENCE.findall(block)
        rows.update(map(int, {row for _, _, row in found}))
        columns.update(column for _, column, _ in found)
    return rows, {*map(_column_number, columns - {b""})}


def _moved(blocks: Iterator[bytes], rows: dict[int, int], columns: set[int]) -> Iterator[bytes]:
    letters = {old: _column_letters(new) for new, old in enumerate([0, *sorted(columns)])}

    def move(match: re.Match[bytes]) -> bytes:
        return b"%b%b%d" % (match[1], letters[_column_number(match[2])], rows[int(match[3])])

    return (_REFERENCE.sub(move, block) for block in blocks)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**at for at, letter in enumerate(reversed(letters.upper())))


def _column_letters(number: int) -> bytes:
    return _column_letters((number - 1) // 26) + bytes([65 + (number - 1) % 26]) if number else b""
