"""Settings of `dropel history`."""

from pydantic import Field

from dropel.settings.base import CommaList, Settings
from dropel.settings.execution import OptionalPlace, Place


class HistorySettings(Settings):
    runs: Place = Field(description="The folder or URI that the job was given as --runs.")
    policy: str | None = Field(None, description="List only this policy.")
    delta: CommaList[float] | None = Field(None, description="List only these radii.")
    out: OptionalPlace = Field(
        None, description="The folder for result.json, history.csv and a page with the trend."
    )
