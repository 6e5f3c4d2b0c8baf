"""Turns what a job found into the result that is shown and stored."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence

from dropel.jobs.outcome import Outcome
from dropel.report.learning.answer import advise
from dropel.report.switching.decision import recommend
from dropel.runs.gates import Gate
from dropel.schema.base import JobResult
from dropel.schema.evaluation import Evaluation, ValuedResult
from dropel.schema.learning import Learning
from dropel.settings.base import Settings
from dropel.settings.execution import ExecutionSettings
from dropel.support.redaction import redact_all
from dropel_tasks.errors import Notice


def finish(found: JobResult, settings: Settings, gates: Sequence[Gate]) -> JobResult:
    """Leaves out where the job ran and where it is stored, so that every backend gives one text."""
    placement = ExecutionSettings.model_fields
    shown = {name: value for name, value in settings.describe().items() if name not in placement}
    result = found.model_copy(update={"settings": shown})
    if gates and isinstance(result, ValuedResult):
        misuses = filter(None, (gate.wrong_direction(result) for gate in gates))
        result.warnings = [*result.warnings, *misuses]
        result.gates = [gate.judge(result) for gate in gates]
    if isinstance(result, Evaluation) and (advice := recommend(result)):
        result.recommendation = advice
    if isinstance(result, Learning) and (advice := advise(result)):
        result.recommendation = advice
    return redact_all(result)


def with_warning(outcome: Outcome, notice: Notice) -> Outcome:
    result = outcome.result.model_copy()
    result.warnings = [*result.warnings, redact_all(notice)]
    return dataclasses.replace(outcome, result=result)


def with_report(outcome: Outcome) -> Outcome:
    from dropel.report import render

    try:
        page = render(outcome.result)
    except Exception as error:  # a fault in the page must not cost the user the result
        if os.environ.get("DROPEL_DEBUG"):
            raise
        page = "<!doctype html><title>No report</title>The result is in result.json."
        message = f"report.html could not be drawn ({error!r}). result.json is complete."
        outcome = with_warning(outcome, Notice("no_report", message))
    return dataclasses.replace(outcome, files={**outcome.files, "report.html": page})
