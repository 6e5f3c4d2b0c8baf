"""Knows a table's folder from a plain one. A table's files are those that its own log lists."""

from __future__ import annotations

import importlib.util
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from posixpath import dirname
from typing import Any
from urllib.parse import unquote

from dropel.inputs.strays import Strays
from dropel.support.redaction import redact
from dropel_tasks.data.formats.file import File
from dropel_tasks.data.names import shorten
from dropel_tasks.errors import InputError
from dropel_tasks.stores.faults import is_refusal, raise_if_passing, retrying_library
from dropel_tasks.stores.locations import Location

ICEBERG_METADATA = re.compile(r".*\.metadata\.json(\.gz)?")
# A metadata file as a catalog names it, which `write.metadata.path` may have put anywhere.
_OF_A_CATALOG = re.compile(r"\d{5}-[0-9a-f-]{36}(\.gz)?\.metadata\.json(\.gz)?")
# Each format, with what lies in a table's folder. A table that has two is the first one's.
_MARKS = {
    "Hudi": (".hoodie",),
    "Paimon": ("schema/schema-0",),
    "Lance": ("_versions", "_transactions"),
    "Delta Lake": ("_delta_log",),
    "Iceberg": ("metadata",),
    "Spark streaming": ("_spark_metadata",),
}
# These keep their log in a database, and show only in the names of their files.
_NAMED = {
    "Hive transactional": re.compile(r"/(base_0\d{6}|(delete_)?delta_0\d{6}_\d{7})(_v?\d+)*/"),
    "DuckLake": re.compile(r"/ducklake-[0-9a-f-]{36}(-delete)?\.\w+$"),
}
_LIBRARIES = {"Delta Lake": ("deltalake", "delta"), "Iceberg": ("pyiceberg", "iceberg")}
_Has = Callable[[Location, str], bool]  # whether a folder holds a mark


@dataclass(frozen=True)
class Within:
    """A place in a table's folder."""

    kind: str
    root: Location
    below: str  # empty for the folder itself


class Tables:
    """Looks at each folder once, and at each table, so that all paths see one version of it."""

    def __init__(self) -> None:
        self._holders: dict[tuple[str, str], tuple[str, Location] | None] = {}
        self._files: dict[tuple[str, str], dict[str, File]] = {}
        self._strays = Strays()
        self.unlisted: list[str] = []  # files that are newer than the version that was found

    def holding(self, place: Location, is_folder: bool, has: _Has | None = None) -> Within | None:
        """`has` answers from a listing that the caller holds."""
        if place.is_remote and not is_folder and has is None:
            has = _looked_up  # a file may have too many neighbours to list
        places = [place]
        if place.filesystem is None and (real := os.path.realpath(place.path)) != place.path:
            places.append(Location(real, real))  # a link may lead into a table, or out of one
        for each in places:
            if holder := self._holder(each if is_folder else each.parent, has):
                return Within(*holder, each.path.removeprefix(holder[1].path).strip("/"))
        if is_folder:
            return None
        if _OF_A_CATALOG.fullmatch(place.base_name) and place.parent:
            return Within("Iceberg", place.parent, place.base_name)
        self._strays.note(place)
        return None

    def files(self, within: Within, is_folder: bool, is_version: bool = False) -> list[File]:
        """The table's current files at or under this place, or all those of a metadata file."""
        kind, root, below = within.kind, within.root, within.below
        if is_version:
            return _current_files(kind, root, root / below, self.unlisted)
        if (key := (root.uri, root.path)) not in self._files:
            files = _current_files(kind, root, None, self.unlisted)
            self._files[key] = {file.path: file for file in files}
        current = self._files[key]
        if not below or (kind, below) == ("Iceberg", "data"):  # some may lie outside the folder
            return list(current.values())
        path = (root / below).path
        if is_folder:
            return [file for file in current.values() if file.path.startswith(path + "/")]
        return [current[path]] if path in current else []

    def _holder(self, folder: Location | None, has: _Has | None) -> tuple[str, Location] | None:
        if folder is None:
            return None
        if (key := (folder.uri, folder.path)) not in self._holders:
            kind = _kind(folder, has or _listed(folder))
            self._holders[key] = (kind, folder) if kind else self._holder(folder.parent, None)
        return self._holders[key]


def is_table_object(log: Any) -> bool:
    return _kind_of_object(log) is not None


def object_files(table: Any) -> list[File]:
    """Those of a DeltaTable, or of a table from an Iceberg catalog, at the version it holds."""
    from dropel.inputs import delta, iceberg

    kind = _kind_of_object(table) or ""
    reader = delta if kind == "Delta Lake" else iceberg
    with _refusing(f"The {kind} table"):
        return retrying_library(f"the {kind} table", lambda: reader.files_of_object(table))


def refuse_if_named_as_a_table(file: File) -> None:
    for kind, pattern in _NAMED.items():
        if pattern.search(file.path):
            raise _unsupported(f"{file.name} belongs to", kind)


def _kind_of_object(log: Any) -> str | None:
    bases = {(base.__module__, base.__name__) for base in type(log).__mro__}
    if ("deltalake.table", "DeltaTable") in bases:
        return "Delta Lake"
    return "Iceberg" if ("pyiceberg.table", "Table") in bases else None


def _looked_up(folder: Location, mark: str) -> bool:
    return (folder / mark).exists()


def _listed(folder: Location) -> _Has:
    """In a store, one listing takes the place of two requests for each mark."""
    if not folder.is_remote:
        return _looked_up
    try:
        names = set(folder.names())
    except PermissionError:  # a reader may be confined to the log's own folder
        names = set()
    return lambda _, mark: mark in names or (dirname(mark) in names and _looked_up(folder, mark))


def _kind(folder: Location, has: _Has) -> str | None:
    for kind, marks in _MARKS.items():
        if all(has(folder, mark) for mark in marks):
            names = (entry.base_name for entry in (folder / marks[0]).entries())
            if kind != "Iceberg" or any(map(ICEBERG_METADATA.fullmatch, names)):
                return kind
    return None


def _current_files(
    kind: str, root: Location, version: Location | None, unlisted: list[str]
) -> list[File]:
    from dropel.inputs import delta, iceberg

    if kind == "Spark streaming":
        with _refusing(f"The {kind} table {root.name}"):
            return list(_committed_by_spark(root))
    if kind not in _LIBRARIES:
        raise _unsupported(f"{root.name} is", kind)
    library, extra = _LIBRARIES[kind]
    if importlib.util.find_spec(library) is None:
        raise InputError(
            f"{root.name} is a table in the {kind} format, whose folder may hold rows that were "
            f"removed. To read it, install dropel's extra '{extra}', or: pip install {library}"
        )
    with _refusing(f"The {kind} table {root.name}"):
        if kind == "Delta Lake":
            return delta.files_at(root)
        return iceberg.files_at(root, version, unlisted)


def _committed_by_spark(root: Location) -> Iterator[File]:
    """A batch that failed and was repeated leaves files that the log does not list."""
    log = root / "_spark_metadata"
    batches = {
        int(match[1]): match[0]
        for entry in log.entries()
        if (match := re.fullmatch(r"(\d+)(\.compact)?", entry.base_name))
    }
    first = max((number for number, name in batches.items() if "." in name), default=0)
    for name in (name for number, name in batches.items() if number >= first):
        for added in map(json.loads, (log / name).read().splitlines()[1:]):
            *folders, file = unquote(added["path"]).split("/")
            while folders and "=" in folders[-1] and not root.path.endswith(f"/{folders[-1]}"):
                file = f"{folders.pop()}/{file}"
            if added["size"]:
                yield File.at(root / file, added["size"], added["modificationTime"] * 10**6)


def _unsupported(subject: str, kind: str) -> InputError:
    return InputError(
        f"{subject} a {kind} table, which dropel cannot read: its files may hold rows that were "
        "since changed or removed. Export its current rows to Parquet files in another folder, "
        "and give that."
    )


@contextmanager
def _refusing(title: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise_if_passing(title, error)
        if isinstance(error, OSError) and is_refusal(error):
            raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from None
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error)) or type(error).__name__
        cause = shorten(redact(" ".join(cause.split())), 300).rstrip(".")
        raise InputError(
            f"{title} cannot be read: {cause}. If the engine that wrote it reads it, export its "
            "current rows to Parquet files in another folder, and give that."
        ) from None
