"""What a job gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from dropel.schema.base import JobResult
from dropel_tasks.stores.locations import Content, Location

_BAD_INPUT = 2
_EXIT_CODES = {None: 0, "pass": 0, "fail": 3, "undecided": 4}


@dataclass(frozen=True)
class Outcome:
    """A job sets `result` and `files`, which go beside result.json. The runner sets the rest."""

    result: JobResult
    files: Mapping[str, Content] = field(default_factory=dict)
    tasks: dict[str, Any] = field(default_factory=dict)
    folder: Path | Location | None = None
    reused: bool = False
    refused: bool = False  # a job that lists the input's faults found some

    @cached_property
    def document(self) -> dict[str, Any]:
        """What result.json holds."""
        return self.result.to_dict()

    @property
    def exit_code(self) -> int:
        return _BAD_INPUT if self.refused else _EXIT_CODES[self.result.verdict]
