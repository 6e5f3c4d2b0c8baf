"""The settings of `dropel simulate`."""

from __future__ import annotations

import datetime
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from dropel.settings.base import CommaList
from dropel.settings.execution import SUFFIXES, BackendSettings, Place, ending
from dropel_tasks.errors import InputError


class SimulateSettings(BackendSettings):
    scenario: Literal[
        "paper", "nonlinear", "rare-losses", "rare-clicks", "uneven-gain", "items", "item-clicks"
    ] = Field(
        "paper",
        description="The simulated world: paper, nonlinear, rare-losses, rare-clicks, "
        "uneven-gain, items or item-clicks.",
    )
    rows: int = Field(10_000, ge=1, le=100_000_000, description="How many rows, in all.")
    out: Place = Field(description="A .csv, .parquet or .jsonl file, or a new or empty folder.")
    seed: int = Field(0, ge=0, description="The same seed gives the same rows.")
    delta: CommaList[float] | None = Field(
        None, description="The radii at which to print true values. Default: some that suit."
    )
    divergence: Any = Field(
        "kl", description="Of the true values: kl, chi2, cressie-read:K or cvar."
    )
    file_format: Literal["parquet", "csv", "jsonl"] | None = Field(
        None, description="The format of the files in a folder. Default: parquet."
    )
    environments: int = Field(
        0, ge=0, le=100, description="Add a `site` column with this many sites, which differ."
    )
    days: int | None = Field(
        None, ge=1, le=3660, description="Spread the rows over this many date=YYYY-MM-DD folders."
    )
    start: datetime.date = Field(datetime.date(2026, 1, 1), description="The first of those days.")
    drop_day: int | None = Field(
        None, ge=1, description="Lower every reward on this day alone, counted from 1."
    )
    drop: float | None = Field(
        None,
        allow_inf_nan=False,
        description="By how much. Default: half the standard deviation of the rewards.",
    )

    @property
    def is_folder(self) -> bool:
        return ending(self.out).lower() not in SUFFIXES or self._is_local_folder

    @property
    def written_format(self) -> str:
        if self.is_folder:
            return self.file_format or "parquet"
        return SUFFIXES[ending(self.out).lower()]

    @property
    def _is_local_folder(self) -> bool:
        return isinstance(self.out, Path) and self.out.is_dir()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.is_folder and ending(self.out)[1:].isalpha() and not self._is_local_folder:
            raise InputError(
                f"--out ends in {ending(self.out)}, which simulate cannot write. "
                "Use .csv, .parquet or .jsonl, or a folder's name with no ending."
            )
        if self.file_format not in (None, self.written_format):
            raise InputError(f"--file-format is {self.file_format}, but --out is {self.out}.")
        if self.days is not None and not self.is_folder:
            raise InputError(f"--days writes folders, but --out names the file {self.out}.")
        if self.days is not None and self.days > self.rows:
            raise InputError(f"{self.rows} rows cannot fill {self.days} days. Raise --rows.")
        if self.drop_day is not None and self.drop_day > (self.days or 0):
            raise InputError(f"--drop-day {self.drop_day} needs --days of at least that many.")
        if self.drop is not None and self.drop_day is None:
            raise InputError("--drop needs --drop-day, to say when the rewards fall.")
        return self
