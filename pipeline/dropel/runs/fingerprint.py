"""One digest of everything that a result depends on: settings, input files and versions."""

from __future__ import annotations

import hashlib
import json
import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dropel.redaction import redact_all
from dropel.runs.folders import RESULT, digest
from dropel.runs.versions import versions
from dropel.settings.base import plain
from dropel.settings.execution import ExecutionSettings
from dropel.settings.log import split_spec
from dropel_tasks.errors import InputError

# Up to this size the content is hashed. A larger log is known by its files' sizes and times.
HASHED_BYTES = 256 * 1024 * 1024
_PLACEMENT = set(ExecutionSettings.model_fields) - {"gates"}
_Stamp = tuple[str, int, Any]


@dataclass(frozen=True)
class Fingerprint:
    run: str
    input: str
    files: int
    bytes: int


def fingerprint_of(kind: str, settings: Any) -> Fingerprint | None:
    """None if the result depends on objects or on users' code, whose changes nothing would show."""
    opaque: list[Any] = []
    shown = plain({name: value for name, value in settings if name not in _PLACEMENT}, opaque)
    if opaque or _runs_code(settings):
        return None
    for name in ("log", "target"):  # new credentials are no new input
        shown[name] = redact_all(shown.get(name))
    if settings.window is not None:  # the same command a minute later is the same run
        shown["as_of"] = plain(settings.window_bounds())
    try:
        stamps = _stamps(settings)
    except (OSError, InputError):  # the job says what is wrong
        return None
    if not stamps:
        return None
    size = sum(size for _, size, _ in stamps)
    return Fingerprint(_hash([kind, shown, stamps, versions()]), _hash(stamps), len(stamps), size)


def _runs_code(settings: Any) -> bool:
    models = (settings.propensity_model, settings.outcome_model)
    return any(_specs(settings, "python")) or any(str(m).startswith("python:") for m in models)


def _stamps(settings: Any) -> list[_Stamp] | None:
    from dropel.inputs.files import find_files, list_files

    files = list_files(settings)
    if files and getattr(settings, "target", None) is not None:
        files += find_files(settings.target)
    if not files or any(file.filesystem is not None and not file.modified for file in files):
        return None
    by_content = sum(file.size for file in files) <= HASHED_BYTES
    stamps = [
        _local_stamp(file.name, file.path, by_content)
        if file.filesystem is None
        else (file.name, file.size, file.modified)
        for file in files
    ]
    return stamps + [_local_stamp(path, path, True) for path in _side_files(settings)]


def _local_stamp(name: str, path: str, by_content: bool) -> _Stamp:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise OSError(f"{name} can be read only once")
    # Copying tools can preserve the modification time, but not the change time.
    times = (status.st_mtime_ns, status.st_ctime_ns)
    return name, status.st_size, digest(path) if by_content else times


def _side_files(settings: Any) -> Iterator[str]:
    """Saved policies, and the calibration that gives the radius."""
    named = [(path, "policy.json") for path in _specs(settings, "file")]
    if getattr(settings, "delta_from", None) is not None:
        named.append((settings.delta_from, RESULT))
    for given, inside in named:
        path = os.path.expanduser(given)
        yield os.path.join(path, inside) if os.path.isdir(path) else path


def _specs(settings: Any, wanted: str) -> list[str]:
    specs = (
        split_spec(spec)
        for spec in getattr(settings, "policies", {}).values()
        if isinstance(spec, str)
    )
    return [rest for kind, rest in specs if kind == wanted]


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
