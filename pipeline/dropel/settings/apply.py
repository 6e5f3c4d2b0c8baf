"""The settings of `dropel apply`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from dropel.settings.execution import SUFFIXES, BackendSettings, Place, ending
from dropel.settings.log import Name, Names, OfferSettings, option
from dropel_tasks.errors import InputError


class ApplySettings(OfferSettings, BackendSettings):
    policy: Any = Field(
        description="A policy.json, or its folder; in Python, also a learned policy.",
        json_schema_extra={"metavar": "PATH"},
    )
    contexts: Any = Field(description="Files, folders, globs or URIs; in Python, also a table.")
    out: Place = Field(description="The .csv, .parquet or .jsonl file to write.")
    action: Name | None = option(
        "The column of the items' labels. Default: as in the log that was learned from.", "COL"
    )
    keep: Names = option("Columns to copy beside the actions, such as an identifier.", "A,B")
    seed: int = Field(0, description="Decides the draws of a random policy.")

    @property
    def written_format(self) -> str:
        return SUFFIXES[ending(self.out).lower()]

    @field_validator("out")
    @classmethod
    def _known_ending(cls, value: Path | str) -> Path | str:
        if ending(value).lower() not in SUFFIXES:
            raise InputError(f"--out is {value}. Name a .csv, .parquet or .jsonl file.")
        return value
