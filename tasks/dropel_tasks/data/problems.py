"""What is wrong with a log's rows: counted in full, with the first few places of each kind."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from dropel_tasks.errors import InputError
from dropel_tasks.wording import count, shorten

EXAMPLES = 3
DROP_ADVICE = "Correct them, or leave them out with --drop-bad-rows, which can bias the answer."


@dataclass(frozen=True)
class Place:
    file: str
    unit: str  # line, or row where there are no lines
    number: int  # from 1
    value: str | None = None

    def __str__(self) -> str:
        found = "" if self.value is None else f" ('{shorten(self.value)}')"
        return f"{self.file} {self.unit} {self.number}{found}"


@dataclass(frozen=True)
class Problem:
    code: str
    column: str | None
    finding: str  # a clause that "in 3 rows" can follow
    advice: str
    count: int
    places: tuple[Place, ...]
    droppable: bool = True

    @property
    def message(self) -> str:
        more = ", ..." if self.count > len(self.places) else "."
        places = ", ".join(map(str, self.places))
        return f"{self.finding} in {count(self.count, 'row')}: {places}{more} {self.advice}"


def merge_problems(problems: Iterable[Problem]) -> list[Problem]:
    merged: dict[tuple[str, str], Problem] = {}
    for problem in problems:
        key = (problem.code, problem.finding)
        if (first := merged.get(key)) is not None:
            places = (first.places + problem.places)[:EXAMPLES]
            problem = replace(first, count=first.count + problem.count, places=places)
        merged[key] = problem
    return list(merged.values())


def mixed_units(units: Mapping[str, Mapping[str, Place]]) -> list[Problem]:
    """`units` has, for each column, the first place of each unit in the whole log."""
    advice = (
        "Convert the amounts to one unit, or select one with --where. If they are names and not "
        "amounts, list the column in --categorical."
    )
    return [
        Problem(
            "mixed_units",
            name,
            f"The column '{name}' mixes the units {' and '.join(found)}, first",
            advice,
            len(found),
            tuple(found.values()),
            droppable=False,
        )
        for name, found in units.items()
        if len(found) > 1
    ]


def refuse(problems: Iterable[Problem]) -> None:
    messages = [problem.message for problem in problems]
    if len(messages) > 20:
        messages[20:] = [f"There are {len(messages) - 20} more problems; dropel check lists all."]
    if messages:
        raise InputError("\n".join(messages))
