"""The jobs that exist, as the command line, the config files and the Python API name them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from dropel_tasks.errors import InputError

if TYPE_CHECKING:
    from pydantic.fields import FieldInfo

    from dropel.settings.base import Settings

SINGULAR = {"policies": "policy", "gates": "gate"}


@dataclass(frozen=True)
class Job:
    name: str
    summary: str
    arguments: tuple[str, ...]
    example: str
    module: str  # the one with its `run(settings, backend)`
    effort: float  # for each row, beside evaluating one policy at one radius; 0 if it has no tasks
    fits_models: bool = False  # such a job has checkpoints, and its stored runs are reused
    out_is_file: bool = False  # and not a folder for the result

    @property
    def model(self) -> "type[Settings]":
        module = import_module(f"dropel.settings.{self.name}")
        return getattr(module, f"{self.name.capitalize()}Settings")

    def parse(self, options: Mapping[str, Any]) -> "Settings":
        _refuse_decimal_comma(options.get("delta"))
        return self.model.parse(self.by_field(options))

    def by_field(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """`options`, with the names of repeatable flags changed to those of their settings."""
        renamed = dict(options)
        for field, flag in SINGULAR.items():
            if flag in renamed and field in self.model.model_fields:
                if field in renamed:
                    raise InputError(f"Both '{flag}' and '{field}' are given. Keep one of them.")
                renamed[field] = renamed.pop(flag)
        return renamed


def _refuse_decimal_comma(delta: Any) -> None:
    """Commas separate radii, so 0,05 would be read as 0 and 5."""
    parts = delta if isinstance(delta, list) else [delta]
    text = ",".join(part for part in parts if isinstance(part, str))
    if re.search(r",\s*0\d", text):
        raise InputError(
            f"delta is {text[:80]!r}, which looks like a decimal comma. Write decimals with a "
            "point, and separate radii with commas, as in 0,0.05."
        )


def hint(field: "FieldInfo", name: str, default: Any = None) -> Any:
    """What a setting declares for the command line: its `flag`, `metavar`, `repeat` or `cli`."""
    hints = field.json_schema_extra
    return hints.get(name, default) if isinstance(hints, dict) else default


def annotation_parts(field: "FieldInfo") -> list[Any]:
    """Every type, literal and validator that a setting's annotation mentions."""
    parts = [field.annotation, *field.metadata]
    for part in parts:
        parts.extend(get_args(part))
    return parts


def is_path(field: "FieldInfo") -> bool:
    named = hint(field, "metavar") in ("PATH", "FILE", "DIR", "CONTEXTS", "TABLE")
    return named or any(part is Path for part in annotation_parts(field))


_COLUMNS = "--action arm --reward outcome --features age,sex"

JOBS = {
    job.name: job
    for job in (
        Job(
            "evaluate",
            "Estimate the worst-case value of policies, with intervals.",
            ("log",),
            f"log.csv {_COLUMNS}\n"
            "--policy new=always:b --policy old=logged --baseline old --delta 0,0.1",
            "dropel.jobs.evaluate",
            effort=1.0,
            fits_models=True,
        ),
        Job(
            "learn",
            "Learn the policy with the best worst-case value.",
            ("log",),
            f"log.csv {_COLUMNS}\n--delta 0.1 --out learned",
            "dropel.jobs.learning.job",
            effort=10.0,
            fits_models=True,
        ),
        Job(
            "apply",
            "Choose an action for each context with a saved policy.",
            ("policy", "contexts"),
            "learned/policy.json contexts.csv --out actions.csv",
            "dropel.jobs.learning.apply",
            effort=0.1,
            out_is_file=True,
        ),
        Job(
            "calibrate",
            "Forecast the next site or period from past ones, and choose delta.",
            ("log",),
            f"log.csv {_COLUMNS}\n--by country",
            "dropel.jobs.calibration.job",
            effort=5.0,
            fits_models=True,
        ),
        Job(
            "check",
            "Show what a log holds and what is wrong with it.",
            ("log",),
            "log.csv",
            "dropel.jobs.check",
            effort=0.1,
        ),
        Job(
            "simulate",
            "Write a log whose true values are known.",
            ("scenario",),
            "paper --rows 10000 --out log.csv",
            "dropel.jobs.simulation.job",
            effort=0.0,
            out_is_file=True,
        ),
        Job(
            "history",
            "List a job's values over its stored runs.",
            ("runs",),
            "runs --out trend",
            "dropel.runs.history",
            effort=0.0,
        ),
    )
}
