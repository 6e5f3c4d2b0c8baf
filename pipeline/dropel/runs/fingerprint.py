"""One digest of everything that a result depends on: settings, input files and versions."""

from __future__ import annotations

import hashlib
import json
import os
import stat
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dropel.runs.folders import RESULT, digest
from dropel.settings.base import plain
from dropel.settings.catalog import is_path
from dropel.settings.execution import ExecutionSettings
from dropel.settings.unused import is_given, unused_options
from dropel.support.redaction import redact_all
from dropel.support.versions import versions
from dropel_tasks.errors import InputError
from dropel_tasks.stores.addresses import address_of
from dropel_tasks.stores.locations import locate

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
    stored = (name for name, value in _given(settings) if _is_uri(value))
    for name in ("log", "target", *stored):  # new credentials are no new input
        shown[name] = redact_all(shown.get(name))
    if settings.window is not None:  # the same command a minute later is the same run
        shown["as_of"] = plain(settings.window_bounds())
    shown["folds are given"] = is_given(settings, "folds")
    if idle := unused_options(kind, settings):  # a default that is spelt out may draw a warning
        shown["unused"] = [notice.message for notice in idle]
    try:
        stamps = _stamps(settings)
    except (OSError, InputError):  # the job says what is wrong
        return None
    if not stamps:
        return None
    size = sum(size for _, size, _ in stamps)
    return Fingerprint(_hash([kind, shown, stamps, versions()]), _hash(stamps), len(stamps), size)


def _runs_code(settings: Any) -> bool:
    return any(_after("python", value) for _, value in _given(settings))


def _stamps(settings: Any) -> list[_Stamp] | None:
    from dropel.inputs.files import find_files, list_files
    from dropel_tasks.data.formats.file import sas_catalogue

    files = [*list_files(settings)]
    if not files:
        return None
    documents = []
    for name, value in _given(settings):
        if name == "delta_from":
            documents.append(locate(value).or_inside(RESULT))
        elif isinstance(value, os.PathLike) or (
            isinstance(value, str) and is_path(type(settings).model_fields[name])
        ):
            files += find_files(value)
        elif saved := _after("file", value):
            documents.append(locate(saved).or_inside("policy.json"))
    catalogues = (sas_catalogue(file) for file in files if ".sas7bdat" in file.name.lower())
    documents += dict.fromkeys(filter(None, catalogues))
    # A table never rewrites a file, so its version says all.
    stamps: list[_Stamp] = [
        (file.name, file.size, (file.member.table.identity, file.member.table.version))
        for file in files
        if file.member is not None
    ]
    files = [file for file in files if file.member is None]
    if any(file.filesystem is not None and not file.modified for file in files):
        return None
    by_content = sum(file.size for file in files) <= HASHED_BYTES
    stamps += [
        _local_stamp(file.name, file.path, by_content)
        if file.filesystem is None
        else (file.name, file.size, file.modified)
        for file in files
    ]
    return stamps + [
        (each.name, each.info().size, digest(each))
        if each.is_remote
        else _local_stamp(each.name, each.path, True)
        for each in documents
    ]


def _local_stamp(name: str, path: str, by_content: bool) -> _Stamp:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise OSError(f"{name} can be read only once")
    # Copying tools can preserve the modification time, but not the change time.
    times = (status.st_mtime_ns, status.st_ctime_ns)
    return name, status.st_size, digest(Path(path)) if by_content else times


def _given(settings: Any) -> Iterator[tuple[str, Any]]:
    """Each value, however nested, of every setting but the log and the places for results.

    No list of settings is kept here, so one that is added later is covered too.
    """

    def leaves(value: Any) -> Iterator[Any]:
        if isinstance(value, Mapping | list | tuple):
            for item in value.values() if isinstance(value, Mapping) else value:
                yield from leaves(item)
        elif value is not None:
            yield value

    for name, value in settings:
        if name != "log" and name not in _PLACEMENT:
            yield from ((name, leaf) for leaf in leaves(value))


def _after(kind: str, value: Any) -> str:
    """What follows the colon in a spec of this kind, read as `split_spec` reads it."""
    head, _, rest = value.partition(":") if isinstance(value, str) else ("", "", "")
    return rest.strip() if head.strip().lower() == kind else ""


def _is_uri(value: Any) -> bool:
    return address_of(_after("file", value) or value) is not None


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
