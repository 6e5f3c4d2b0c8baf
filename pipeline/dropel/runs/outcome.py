"""What a job gives back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dropel.runs.gates import EXIT_CODES, PASS, verdict

_BAD_INPUT = 2


@dataclass(frozen=True)
class Outcome:
    """A job sets `document` and `files`, which go beside result.json. The runner sets the rest."""

    document: dict[str, Any]
    files: dict[str, str | bytes | Path] = field(default_factory=dict)
    tasks: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None
    reused: bool = False
    refused: bool = False  # a job that lists the input's faults found some

    @property
    def exit_code(self) -> int:
        return _BAD_INPUT if self.refused else EXIT_CODES[verdict(self.document) or PASS]
