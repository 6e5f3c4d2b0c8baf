"""Finds the files that paths, folders, globs and URIs name."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
import stat
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

from dropel.inputs.window import files_in_window
from dropel.redaction import redact
from dropel.settings.log import LogSettings
from dropel_tasks.errors import InputError
from dropel_tasks.logs.formats.file import File
from dropel_tasks.logs.names import did_you_mean, natural, shorten

_NOT_DATA = re.compile(
    r"[._]|~\$|(readme|license|thumbs\.db|desktop\.ini)(\.\w+)?$|.*\.(md|crc|ya?ml|html|pdf|png"
    r"|py|ipynb|lock|tmp|part|partial|inprogress)$",
    re.IGNORECASE,
)


def list_files(settings: LogSettings) -> list[File]:
    """The files of the log's time window, in the order of their rows; none for a table."""
    files = find_files(settings.log)
    return files_in_window(files, settings) if files else files


def find_files(log: Any) -> list[File]:
    given = list(log) if isinstance(log, list | tuple) else [log]
    if not given:
        raise InputError("The list of files is empty. Give at least one.")
    if not all(isinstance(each, str | os.PathLike) for each in given):
        return []
    files = [file for each in given for file in _expand(os.fspath(each))]
    seen = set()
    for file in files:
        if (key := (file.path, file.filesystem and file.name)) in seen:
            raise InputError(f"{file.name} is named twice, so its rows would count twice.")
        seen.add(key)
    return files


def _expand(text: str) -> list[File]:
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path.")
    if text.startswith("file://"):
        text = unquote(text.removeprefix("file://").removeprefix("localhost"))
    try:
        files = list(_remote(text) if re.match(r"\w\w+://", text) else _local(text))
    except InputError:
        raise
    except (OSError, ValueError, NotImplementedError) as error:
        cause = shorten(redact(getattr(error, "strerror", None) or str(error)), 300)
        where = getattr(error, "filename", None) or text
        raise InputError(f"{redact(where)} cannot be read: {cause}.") from None
    if not files:
        raise InputError(f"{redact(text)} holds no data file.")
    return sorted(files, key=lambda file: [natural(part) for part in file.name.split("/")])


def _local(text: str) -> Iterator[File]:
    path = os.path.expanduser(text)
    if os.path.isdir(path):
        names = _walk(path)
    elif os.path.exists(path):
        yield _local_file(path)
        return
    elif glob.has_magic(path):
        depth = len(_fixed_part(path.split("/")))
        matches = [m for m in glob.glob(path, recursive=True) if _is_data(m.split("/")[depth:])]
        if not matches:
            raise InputError(f"No file matches {text}.")
        found = (name for m in matches for name in (_walk(m) if os.path.isdir(m) else [m]))
        names = list(dict.fromkeys(found))
    else:
        folder, name = os.path.split(path)
        beside = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
        raise InputError(f"There is no file {shorten(text, 200)}.{did_you_mean(name, beside)}")
    yield from (file for file in map(_local_file, names) if file.size)


def _walk(folder: str, above: frozenset[str] = frozenset()) -> list[str]:
    if (real := os.path.realpath(folder)) in above:
        raise InputError(f"{folder} links to a folder that holds it. Remove the link.")
    names = []
    for entry in os.scandir(folder):
        if _is_data([entry.name]):
            names += _walk(entry.path, above | {real}) if entry.is_dir() else [entry.path]
    return names


def _local_file(name: str) -> File:
    status = os.stat(name)
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{name} is a pipe or a device, but a log is read twice. Save it first.")
    path = os.path.realpath(name)
    return File(name, path, status.st_size, status.st_mtime_ns, None, _partitions(name))


def _remote(uri: str) -> Iterator[File]:
    from pyarrow import fs

    address, mark, query = uri.partition("?")
    segments = address.split("/")
    fixed = _fixed_part(segments)
    pattern = segments[len(fixed) :]
    filesystem, root = fs.FileSystem.from_uri("/".join(fixed) + mark + query)
    infos = [filesystem.get_file_info(root)]
    if infos[0].type == fs.FileType.NotFound:
        raise InputError(f"There is nothing at {redact(uri)}.")
    if not infos[0].is_file:
        infos = filesystem.get_file_info(fs.FileSelector(root, recursive=True))
    for info in infos:
        below = [part for part in info.path.removeprefix(root.rstrip("/")).split("/") if part]
        if info.is_file and (info.size or not below) and _is_data(below) and _fits(below, pattern):
            name = redact("/".join(["/".join(fixed).rstrip("/"), *below]))
            yield File(
                name, info.path, info.size, info.mtime_ns or 0, filesystem, _partitions(name)
            )


def _fixed_part(segments: list[str]) -> list[str]:
    wild = (at for at, segment in enumerate(segments) if glob.has_magic(segment))
    return segments[: next(wild, len(segments))]


def _fits(segments: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether the pattern matches the path, or a folder above it."""
    if not pattern or not segments:
        return not any(pattern)
    if pattern[0] == "**":
        return _fits(segments, pattern[1:]) or _fits(segments[1:], pattern)
    return fnmatch.fnmatchcase(segments[0], pattern[0] or "*") and _fits(segments[1:], pattern[1:])


def _is_data(segments: Sequence[str]) -> bool:
    return not any(_NOT_DATA.match(part) and not re.match(r"\w+=", part) for part in segments)


def _partitions(name: str) -> dict[str, str | None]:
    pairs = (unquote(segment).partition("=") for segment in name.split("/")[:-1] if "=" in segment)
    return {key: None if text == "__HIVE_DEFAULT_PARTITION__" else text for key, _, text in pairs}
