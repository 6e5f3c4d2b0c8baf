"""Runs one job: picks the backend, finishes the result document, and stores it."""

from __future__ import annotations

import importlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dropel.backends import Progress, open_backend
from dropel.settings.base import Settings
from dropel.settings.execution import ExecutionSettings

FORMAT_VERSION = 1
JOBS = {
    "evaluate": "dropel.evaluation.job",
    "learn": "dropel.learning.job",
    "calibrate": "dropel.calibration.job",
    "check": "dropel.inputs.check",
    "apply": "dropel.learning.apply",
    "simulate": "dropel.simulation.job",
    "history": "dropel.runs.history",
}


@dataclass(frozen=True)
class Outcome:
    """What a job gives. A job sets `document` and `files`; the runner sets the rest."""

    document: dict[str, Any]
    files: dict[str, str | bytes | Path] = field(default_factory=dict)
    tasks: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None
    reused: bool = False
    exit_code: int = 0


def run_job(
    kind: str, settings: Settings, progress: Callable[[Progress], None] | None = None
) -> Outcome:
    with open_backend() as backend:
        backend.progress = progress
        outcome = importlib.import_module(JOBS[kind]).run(settings, backend)
    shown = {
        k: v for k, v in settings.describe().items() if k not in ExecutionSettings.model_fields
    }
    document = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        **outcome.document,
        "settings": shown,
    }
    out = getattr(settings, "out", None)
    if out is None or kind in ("apply", "simulate"):
        return Outcome(document, outcome.files)
    out.mkdir(parents=True, exist_ok=True)
    for name, content in {"result.json": json.dumps(document), **outcome.files}.items():
        data = content.read_bytes() if isinstance(content, Path) else content
        (out / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return Outcome(document, outcome.files, folder=out)
