"""A run's events as JSON lines, for a log collector."""

from __future__ import annotations

import json
import os
import sys
import uuid
from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dropel.jobs.outcome import Outcome
from dropel.schema.evaluation import ValuedResult
from dropel.support.places import writable
from dropel.support.redaction import redact_all
from dropel_tasks.errors import InputError, RunError
from dropel_tasks.stores.faults import naming
from dropel_tasks.stores.locations import Location

FORMAT_VERSION = 1
_UPLOADED_AFTER = ("started", "waiting", "finished", "failed")


class EventLog:
    """A store cannot append. There the place is a folder, and each run writes a file of its own."""

    def __init__(self, path: Path | str | None) -> None:
        self._run = uuid.uuid4().hex[:12]
        self._name = str(path)
        self._to_terminal = path is not None and str(path) == "-"
        self._file: int | None = None
        self._remote: Location | None = None
        self._lines: list[str] = []
        if isinstance(path, str):
            name = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{self._run}.jsonl"
            self._remote = writable(path, is_folder=True) / name
        elif path is not None and not self._to_terminal:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
            except OSError as error:
                raise InputError(f"Cannot write events to {path}: {error.strerror}.") from None

    def emit(self, event: str, level: str = "info", **details: Any) -> None:
        if self._file is None and self._remote is None and not self._to_terminal:
            return
        entry = {
            "format_version": FORMAT_VERSION,
            "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "level": level,
            "run": self._run,
            "event": event,
            **redact_all(details),
        }
        # The failure of a run matters more than that of its record.
        with suppress(OSError, RunError) if event == "failed" else nullcontext():
            self._write(event, json.dumps(entry) + "\n")

    def _write(self, event: str, line: str) -> None:
        if self._remote is not None:
            self._lines.append(line)
            if event in _UPLOADED_AFTER:
                self._remote.write("".join(self._lines))
        elif self._file is None:
            sys.stderr.write(line)
        else:
            with naming(self._name):
                os.write(self._file, line.encode())  # one append, so two runs' lines never mix

    def conclude(self, outcome: Outcome, seconds: float) -> None:
        result = outcome.result
        for estimate in result.estimates if isinstance(result, ValuedResult) else []:
            self.emit("estimate", **estimate.to_dict())
        for warning in result.warnings:
            self.emit("warning", "warning", **warning.to_dict())
        for gate in result.gates:
            level = "info" if gate.status == "pass" and not gate.warnings else "warning"
            self.emit("gate", level, **gate.to_dict(exclude=["checks"]))
        self.emit(
            "finished",
            exit_code=outcome.exit_code,
            seconds=seconds,
            reused=outcome.reused,
            folder=outcome.folder and str(outcome.folder),
        )

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None
