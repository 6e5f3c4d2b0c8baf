"""What the formats with one record to a line or block share."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from dropel_tasks.data import arrow
from dropel_tasks.data.formats.pieces import Batch
from dropel_tasks.data.limits import MAX_NESTING
from dropel_tasks.data.problems import DROP_ADVICE, Place, Problem, merge_problems


class BadRecord(Exception):
    """Its text is a clause that says what is wrong, and is the same for all records so wrong."""

    def __init__(self, finding: str, value: object = None, droppable: bool = True) -> None:
        super().__init__(finding)
        self.value = None if value is None else str(value)[:100]
        self.droppable = droppable


class Collector:
    """Gathers records, or what was wrong with them, into a batch of text columns."""

    def __init__(self, file: str, columns: Iterable[str]) -> None:
        self.file = file
        self.cells: dict[str, list[str | None]] = {name: [] for name in columns}
        self.lines: list[int] = []
        self.problems: list[Problem] = []
        self.skipped = 0

    def add(self, line: int, record: Mapping[str, Any]) -> None:
        self.lines.append(line)
        for name, cells in self.cells.items():
            value = record.get(name)
            cells.append(None if value is None else str(value))

    def reject(self, line: int, fault: BadRecord) -> None:
        place = Place(self.file, "line", line, fault.value)
        advice = DROP_ADVICE if fault.droppable else "Correct or remove them."
        problem = Problem("bad_record", None, str(fault), advice, 1, (place,), fault.droppable)
        self.problems = merge_problems([*self.problems, problem])

    def batch(self) -> Batch:
        columns = {name: arrow.from_texts(cells) for name, cells in self.cells.items()}
        rows, locate = len(self.lines), self.lines.__getitem__
        return Batch(columns, rows, self.file, "line", locate, self.problems, self.skipped)


def numbered_lines(data: bytes, first: int) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(data.splitlines(), first):
        yield number, line.decode(errors="replace").strip(" \t\ufeff\x1a")


def parse_object(line: str) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except RecursionError:
        raise too_deep() from None
    except ValueError:
        raise BadRecord("The line is not valid JSON", line) from None
    if not isinstance(record, dict):
        raise BadRecord("The line is not a JSON object", line)
    return record


def too_deep() -> BadRecord:
    return BadRecord(f"The JSON is nested past the limit of {MAX_NESTING} levels", droppable=False)
