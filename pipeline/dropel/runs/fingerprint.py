"""One digest of everything that a result depends on: settings, input files and versions."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from dropel.runs.folders import digest
from dropel.runs.versions import versions
from dropel.settings.base import Settings, plain
from dropel.settings.execution import ExecutionSettings

# Up to this size the content is hashed. A larger log is known by its files' sizes and times.
HASHED_BYTES = 256 * 1024 * 1024
_PLACEMENT = set(ExecutionSettings.model_fields) - {"gates"}


@dataclass(frozen=True)
class Fingerprint:
    run: str
    input: str
    files: int
    bytes: int


def fingerprint_of(kind: str, settings: Settings, dated: bool) -> Fingerprint | None:
    """None if the result depends on objects or code, whose changes nothing would show.

    `dated` says that the user gave `as_of`. Otherwise only the window's bounds count.
    """
    values = {name: value for name, value in settings if name not in _PLACEMENT}
    opaque: list[Any] = []
    shown = plain(values, opaque)
    if opaque or any(text.startswith("python:") for text in _texts(shown)):
        return None
    if not dated:
        shown.pop("as_of", None)
    if getattr(settings, "window", None) is not None:
        shown["window"] = repr(settings.window_bounds())  # type: ignore[attr-defined]
    try:
        files = _stamps(settings)
    except OSError:  # the job says what is wrong with the file
        return None
    if files is None:
        return None
    return Fingerprint(
        _hash([kind, shown, files, versions()]),
        _hash(files),
        len(files),
        sum(size for _, size, _ in files),
    )


def _stamps(settings: Any) -> list[tuple[str, int, Any]] | None:
    from dropel.inputs import list_files

    found = list(list_files(settings))
    if getattr(settings, "target", None) is not None:
        found += list_files(settings.model_copy(update={"log": settings.target, "window": None}))
    by_content = sum(file.size for file in found) <= HASHED_BYTES
    stamps = []
    for file in found:
        path = str(file.path).removeprefix("file://")
        if "://" in path:
            if file.modified is None:
                return None
            stamps.append((path, file.size, str(file.modified)))
        elif not os.path.isfile(path):  # a pipe can be read only once
            return None
        else:
            stamps.append(_local_stamp(path, by_content))
    return stamps + [_local_stamp(path, by_content=True) for path in _side_files(settings)]


def _local_stamp(path: str, by_content: bool) -> tuple[str, int, Any]:
    status = os.stat(path)
    # Copying tools can preserve the modification time, but not the change time.
    times = (status.st_mtime_ns, status.st_ctime_ns)
    return path, status.st_size, digest(path) if by_content else times


def _side_files(settings: Any) -> Iterator[str]:
    """Saved policies, and the calibration that gives the radius."""
    for text in _texts(plain(getattr(settings, "policies", None))):
        if text.startswith("file:"):
            yield os.path.expanduser(text.removeprefix("file:"))
    if (calibration := getattr(settings, "delta_from", None)) is not None:
        inside = os.path.join(calibration, "result.json")
        yield inside if os.path.isdir(calibration) else os.fspath(calibration)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
