"""One file of a log, here or in a remote store; and what its table, if any, says of it."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from dropel_tasks.data.names import shorten
from dropel_tasks.errors import InputError
from dropel_tasks.stores.faults import raise_if_passing
from dropel_tasks.stores.locations import Location
from dropel_tasks.stores.reading import open_remote

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class File:
    name: str  # for people: as it was typed, without credentials
    path: str
    size: int
    modified: int  # nanoseconds
    filesystem: Any = field(default=None, repr=False, compare=False)  # a client; None if local
    partitions: dict[str, str | None] = field(default_factory=dict)
    member: Member | None = field(default=None, repr=False, compare=False)  # if it is a table's
    token: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False, compare=False)
    is_named: bool = field(default=False, compare=False)  # by the user, and not found by listing

    @staticmethod
    def at(place: Location, size: int, modified: int = 0) -> File:
        name = place.name
        return File(name, place.path, size, modified, place.filesystem, partitions_in(name))

    @contextmanager
    def open(self) -> Iterator[pa.NativeFile]:
        """Also turns what is wrong with the file into an InputError."""
        import pyarrow as pa

        remote = (self.name, self.path, self.filesystem, self.token)
        try:
            with open_remote(*remote) if self.filesystem else pa.OSFile(self.path) as handle:
                yield handle
        except (OSError, EOFError, UnicodeError, pa.ArrowException) as error:
            if self.filesystem is None:
                raise_if_passing(self.name, error)
                if isinstance(error, FileNotFoundError):
                    error.filename = self.path  # a cluster may say which node lacks it
            cause = getattr(error, "strerror", None) or str(error)
            raise InputError(f"{self.name} cannot be read: {shorten(cause, 300)}") from None


@dataclass(frozen=True)
class Column:
    """A column of the table as it is now. Older files may name it otherwise, or lack it."""

    type: pa.DataType
    id: int | None  # by which it is found, in files that number their fields
    names: tuple[str, ...]  # by which it is found in the others
    default: pa.Array | None = None  # its one value in files that lack it


@dataclass(frozen=True)
class Table:
    name: str
    kind: str
    version: str
    identity: str  # tells apart two tables that stood in one place
    columns: dict[str, Column]


@dataclass(frozen=True)
class Member:
    """What a table records about one of its files."""

    table: Table
    values: dict[str, pa.Array] = field(default_factory=dict)  # one for all rows, by column
    periods: dict[str, tuple[float, float]] = field(default_factory=dict)  # first and last second
    deleted: bytes = b""  # a bit for each row, compressed
    delete_files: tuple[File, ...] = ()  # of the places of deleted rows, in this file and others
    location: str = ""  # this file, as those name it


def sas_catalogue(file: File) -> Location | None:
    """SAS keeps its value labels, by format, in a catalogue beside the data."""
    folder, name = os.path.split(file.path)
    paths = (f"{folder}/{stem}.sas7bcat" for stem in (name.partition(".")[0], "formats"))
    places = (Location(path, path, file.filesystem) for path in paths)
    return next((place for place in places if place.exists()), None)


def with_slashes(name: str) -> str:
    """A local path with / between its folders, which Windows takes as well as its own mark."""
    return name.replace(os.sep, "/")


def partitions_in(name: str) -> dict[str, str | None]:
    """The values that the folders of a path give, as in country=UK/."""
    folders = with_slashes(name).split("/")[:-1]
    pairs = (unquote(folder).partition("=") for folder in folders if "=" in folder)
    return {key: None if text == "__HIVE_DEFAULT_PARTITION__" else text for key, _, text in pairs}
