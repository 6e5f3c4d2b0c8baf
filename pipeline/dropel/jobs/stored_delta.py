"""Takes the radius from a stored result of `calibrate`."""

import json
import math
import os
from pathlib import Path
from typing import Any, Literal

from pydantic import TypeAdapter

from dropel.schema.base import FORMAT_VERSION, Record
from dropel.schema.calibration import MeasuredShift
from dropel.schema.evaluation import RealShift
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.stores.locations import Location, locate

_MOST_BYTES = 50_000_000
_ADVICE = "Give the result.json (or its folder) from 'dropel calibrate --out DIR'."


class _Suggestion(Record):
    lower_bound: bool = False


class _Stored(Record):
    """The part of a `Calibration` that is needed, so that a file trimmed to it serves too.

    The values are checked by hand, since each fault has its own advice.
    """

    kind: Literal["calibrate"]
    format_version: Any = None
    divergence: Any = None
    suggested_delta: Any = None
    suggestion: _Suggestion | None = None
    shifts: Any = None


def read_suggested_delta(path: str | Path, divergence: object) -> float:
    """`path` is result.json or its folder. A radius means nothing in another divergence."""
    file = _file(path)
    stored = _read(file)
    if (version := stored.format_version) != FORMAT_VERSION:
        raise InputError(
            f"--delta-from: {file} has format version {version!r}, but this dropel reads version "
            f"{FORMAT_VERSION}. Upgrade dropel, or calibrate again."
        )
    if (measured := stored.divergence) != str(divergence):
        raise InputError(
            f"--delta-from: {file} measures shifts in {measured}, but this run uses {divergence}. "
            "Use the same --divergence in both."
        )
    delta = stored.suggested_delta
    if delta is None:
        raise InputError(f"--delta-from: {file} suggests none; its warnings say why. Use --delta.")
    if type(delta) not in (int, float) or not 0 <= delta < 1e308:
        raise InputError(
            f"--delta-from: {file} is damaged: it suggests {delta!r:.40}. Calibrate again."
        )
    return float(delta)


def suggestion_notices(path: str | Path | None) -> list[Notice]:
    """The doubt that goes with a radius which `read_suggested_delta` has accepted."""
    suggestion = None if path is None else _read(_file(path)).suggestion
    if suggestion is None or not suggestion.lower_bound:
        return []
    message = (
        "The δ from --delta-from is only a lower bound: calibrate could not see the whole shift. "
        "The worst case may be worse than this, so look at larger δ too."
    )
    return [Notice("lower_bound", message)]


def read_real_shifts(path: str | Path, kind: str) -> list[RealShift]:
    """Those of a calibration, to draw; of each, the part that a set of this `kind` can move."""
    try:
        shifts = TypeAdapter(list[MeasuredShift]).validate_python(_read(_file(path)).shifts)
    except ValueError:  # a file that was trimmed to its suggestion
        return []
    parts = [(one.environment, one if kind == "joint" else getattr(one, kind)) for one in shifts]
    return [
        RealShift(environment=name, delta=part.delta)
        for name, part in parts
        if part is not None and 0 <= part.delta < math.inf
    ]


def _file(path: str | Path) -> Location:
    return locate(path).or_inside("result.json")


def _read(file: Location) -> _Stored:
    try:
        if not (file.is_remote or os.path.isfile(file.path)):
            raise FileNotFoundError
        text = file.read(_MOST_BYTES + 1)
        return _Stored.model_validate(json.loads(text) if len(text) <= _MOST_BYTES else None)
    except FileNotFoundError:
        raise InputError(f"--delta-from: there is no file {file}. {_ADVICE}") from None
    except OSError as error:
        raise InputError(f"--delta-from: cannot read {file}: {error.strerror}. {_ADVICE}") from None
    except (ValueError, RecursionError):
        raise InputError(f"--delta-from: {file} is not a result of calibrate. {_ADVICE}") from None
