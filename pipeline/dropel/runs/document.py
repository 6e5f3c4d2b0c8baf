"""Turns what a job found into the result that is shown and stored."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any

from dropel.redaction import redact_all
from dropel.runs.gates import Gate
from dropel.runs.outcome import Outcome
from dropel.settings.base import Settings
from dropel.settings.execution import ExecutionSettings
from dropel_tasks.errors import Notice

FORMAT_VERSION = 1


def finish(kind: str, found: dict[str, Any], settings: Settings, gates: Sequence[Gate]) -> Any:
    """Leaves out where the job ran and where it is stored, so that every backend gives one text."""
    placement = ExecutionSettings.model_fields
    shown = {name: value for name, value in settings.describe().items() if name not in placement}
    document = _strict({"format_version": FORMAT_VERSION, "kind": kind, **found})
    document.setdefault("warnings", [])
    if gates:
        misuses = filter(None, (gate.wrong_direction(document) for gate in gates))
        document["warnings"] += [notice.to_dict() for notice in misuses]
        document["gates"] = [gate.judge(document) for gate in gates]
    return redact_all({**document, "settings": shown})


def with_warning(outcome: Outcome, notice: Notice) -> Outcome:
    warnings = [*outcome.document.get("warnings", []), redact_all(notice.to_dict())]
    return dataclasses.replace(outcome, document={**outcome.document, "warnings": warnings})


def with_report(outcome: Outcome) -> Outcome:
    from dropel.report import render

    try:
        page = render(outcome.document)
    except Exception as error:  # a fault in the page must not cost the user the result
        if os.environ.get("DROPEL_DEBUG"):
            raise
        page = "<!doctype html><title>No report</title>The result is in result.json."
        message = f"report.html could not be drawn ({error!r}). result.json is complete."
        outcome = with_warning(outcome, Notice("no_report", message))
    return dataclasses.replace(outcome, files={**outcome.files, "report.html": page})


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
