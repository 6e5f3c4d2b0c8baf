"""The settings of `dropel check`."""

from __future__ import annotations

from pydantic import Field

from dropel.settings.execution import ExecutionSettings
from dropel.settings.log import LogSettings, Policies


class CheckSettings(LogSettings, ExecutionSettings):
    policies: Policies = Field(
        {},
        description="A policy whose overlap with the log is to be shown. Repeatable.",
        json_schema_extra={"metavar": "[NAME=]SPEC"},
    )
