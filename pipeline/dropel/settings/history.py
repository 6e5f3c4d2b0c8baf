"""Settings of `dropel history`."""

from pathlib import Path

from pydantic import Field

from dropel.settings.base import CommaList, Settings
from dropel.settings.execution import LocalPath


class HistorySettings(Settings):
    runs: Path = Field(description="The folder that the job was given as --runs.")
    policy: str | None = Field(None, description="List only this policy.")
    delta: CommaList[float] | None = Field(None, description="List only these radii.")
    out: LocalPath = Field(
        None, description="The folder for result.json, history.csv and a page with the trend."
    )
