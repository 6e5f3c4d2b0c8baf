"""A guess at the size of a job, made before any reader is imported."""

import glob
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from dropel.settings.catalog import JOBS

_BYTES_PER_ROW = 50
_ENOUGH_BYTES = 1 << 30
_RADII_OF_A_CURVE = 8


def guess_work(kind: str, settings: Any) -> float:
    """The rows on which evaluating one policy at one radius would take as long."""
    rows = guess_rows(settings.contexts if kind == "apply" else settings.log)
    if kind != "evaluate":
        return rows * JOBS[kind].effort
    radii = len(settings.delta) if settings.delta else _RADII_OF_A_CURVE
    return rows * settings.repeats * math.sqrt(max(len(settings.policies), 1) * radii)


def guess_rows(log: Any) -> float:
    """Infinite for a log that is remote, lies elsewhere, or is too large to go on counting."""
    if isinstance(log, list | tuple):
        return sum(map(guess_rows, log))
    if isinstance(log, Mapping):
        return max((len(column) for column in log.values() if _is_array(column)), default=0)
    if type(log).__module__.startswith(("deltalake.", "pyiceberg.")):
        return math.inf
    if not isinstance(log, str | os.PathLike):
        return len(log) if _is_array(log) else 0
    place = os.path.expanduser(os.fspath(log).removeprefix("file://"))
    if "://" in place or place.endswith(".metadata.json"):
        return math.inf
    total = 0
    for path in _files(place):
        with suppress(OSError):
            total += os.path.getsize(path)
        if total > _ENOUGH_BYTES:
            return math.inf
    return total / _BYTES_PER_ROW


def _is_array(value: Any) -> bool:
    return isinstance(value, list) or (
        hasattr(value, "__len__") and bool(getattr(value, "shape", 0))
    )


def _files(place: str) -> Iterator[str]:
    for match in [place] if os.path.lexists(place) else glob.iglob(place, recursive=True):
        if not os.path.isdir(match):
            yield match
        for folder, _, names in os.walk(match):
            yield from (os.path.join(folder, name) for name in names)
