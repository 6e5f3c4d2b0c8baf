"""Where a job runs, and what becomes of its result."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dropel.settings.base import Settings
from dropel_tasks.errors import InputError
from dropel_tasks.stores.addresses import address_of, without_file_scheme

SUFFIXES = {".csv": "csv", ".parquet": "parquet", ".pq": "parquet", ".jsonl": "jsonl"}


def _place(value: Any) -> Any:
    if not isinstance(value, str | os.PathLike) or address_of(value):
        return value
    if value == "":  # as from an unset shell variable; Path would make it the current folder
        raise ValueError("the path is empty. Give one, or '.' for the current folder.")
    if re.match(r"(?!file://)\w\w+:/", text := os.fspath(value)):
        raise ValueError("a URI needs its '://', which Path makes ':/'. Give it as text.")
    return Path(os.path.expanduser(without_file_scheme(text)))


# A local place becomes a Path, and a URI stays text.
Place = Annotated[Path | str, BeforeValidator(_place)]
OptionalPlace = Annotated[Path | str | None, BeforeValidator(_place)]


def ending(place: Path | str) -> str:
    address = address_of(place)
    return Path(address.path if address else place).suffix


class BackendSettings(Settings):
    """For jobs that write one file, such as `apply`. None of these can change a result."""

    backend: Literal["auto", "ray", "processes", "serial"] = Field(
        "auto", description="Where tasks run. auto picks by the address and the size of the log."
    )
    address: str | None = Field(
        None, description="The Ray cluster to join: HOST:PORT, ray://HOST:PORT or auto."
    )
    workers: int | None = Field(
        None,
        ge=1,
        description="How many tasks run at once. Default: one for each core.",
    )
    events: OptionalPlace = Field(
        None, description="Append the run's events to this file as JSON lines; - is standard error."
    )

    @model_validator(mode="after")
    def _address_needs_ray(self) -> Self:
        if self.address is not None and self.backend not in ("auto", "ray"):
            raise InputError(
                f"An address names a Ray cluster, but the backend is '{self.backend}'. "
                "Use --backend ray, or leave out --address."
            )
        return self


class ExecutionSettings(BackendSettings):
    """For jobs whose result is a folder."""

    out: OptionalPlace = Field(
        None, description="The folder or URI for result.json and report.html."
    )
    runs: OptionalPlace = Field(
        None,
        description="Keep every run under this folder or URI, with a history.",
    )
    fresh: bool = Field(False, description="Do the work again, even if this run is stored.")
    gates: list[str] = Field(
        [],
        description="A condition that sets the exit code, such as 'new gains > 0 at 0.05', "
        "'new > 2.0 at 0.05' or 'new beats baseline'. Repeatable.",
        json_schema_extra={"metavar": "CONDITION", "flag": "--gate", "repeat": True},
    )
    prometheus: OptionalPlace = Field(
        None, description="Write the result to this file in Prometheus's text format."
    )

    @field_validator("gates", mode="before")
    @classmethod
    def _one_gate_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value
