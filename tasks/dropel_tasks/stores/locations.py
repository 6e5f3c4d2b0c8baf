"""A file or folder, here or in a remote store.

Every method raises OSError for what is absent or forbidden, and StoreError for a lasting fault.
"""

from __future__ import annotations

import os
import posixpath
import re
import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, TypeVar
from urllib.parse import unquote

from dropel_tasks.errors import InputError
from dropel_tasks.stores.addresses import Address, address_of, without_file_scheme
from dropel_tasks.stores.clients import connect
from dropel_tasks.stores.faults import retrying
from dropel_tasks.stores.reading import open_remote
from dropel_tasks.stores.writing import replacing_here, replacing_remote, upload

T = TypeVar("T")


@dataclass(frozen=True)
class Location:
    name: str  # for people: as it was typed, without credentials
    path: str
    filesystem: Any = field(default=None, compare=False, repr=False)  # a client; None if local
    uri: str = field(default="", repr=False)  # by which the store was opened, with its options

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, below: str) -> Location:
        name, path = posixpath.join(self.name, below), posixpath.join(self.path, below)
        return Location(name, path, self.filesystem, self.uri)

    @property
    def is_remote(self) -> bool:
        return self.filesystem is not None

    @property
    def base_name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> Location | None:
        name = self.name.rstrip("/").rpartition("/")[0]
        if self.is_remote:
            path = self.path.rstrip("/").rpartition("/")[0]
            return replace(self, name=name, path=path) if path else None
        path = os.path.dirname(self.path)
        if path == self.path:
            return None
        return Location(name if name and os.path.abspath(name) == path else path, path)

    def elsewhere(self, address: str) -> Location:
        """An absolute address that a table here records, with this store's options if it can."""
        if (remote := address_of(address)) is None:
            path = re.sub(r"^file:(//(localhost)?)?", "", address)
            return Location(path, path)
        scheme, _, top = remote.store.partition("://")
        if not self.uri.startswith(f"{scheme}://"):
            return open_store(remote) / remote.path
        if scheme in ("s3", "gs"):  # one client serves every bucket
            return replace(self, name=remote.name, path=top + remote.path)
        _, mark, options = self.uri.partition("?")
        return open_store(replace(remote, store=remote.store + mark + options)) / remote.path

    def info(self) -> Any:
        """pyarrow's account of what is here."""
        return self._ask(lambda store: store.get_file_info(self.path))

    def exists(self) -> bool:
        if not self.is_remote:
            return os.path.exists(self.path)
        try:
            return self.info().type.name != "NotFound"
        except PermissionError:  # a reader may be confined to the log's own folder
            return False

    def or_inside(self, name: str) -> Location:
        """This file; or if this is a folder, the file of that name in it."""
        if not self.is_remote:
            return self / name if os.path.isdir(self.path) else self
        with suppress(OSError):  # which reading it will report
            return self / name if self.info().type.name == "Directory" else self
        return self

    def entries(self, recursive: bool = False) -> list[Any]:
        """pyarrow's account of what is in this folder; nothing if it is none."""
        from pyarrow import fs

        selector = fs.FileSelector(self.path, allow_not_found=True, recursive=recursive)
        try:
            return list(self._ask(lambda store: store.get_file_info(selector)))
        except NotADirectoryError:
            return []

    def names(self) -> list[str]:
        """Of what is directly in this folder."""
        if self.is_remote:
            return sorted({entry.base_name for entry in self.entries()})
        return sorted(os.listdir(self.path)) if os.path.isdir(self.path) else []

    def open(self) -> AbstractContextManager[Any]:
        if self.is_remote:
            return open_remote(self.name, self.path, self.filesystem)
        return open(self.path, "rb")

    def read(self, size: int | None = None) -> bytes:
        with self.open() as file:
            return bytes(file.read(min(size, file.size()) if size and self.is_remote else size))

    def replacing(self, durable: bool = False) -> AbstractContextManager[BinaryIO]:
        """A file that takes this one's place if the block ends without an error.

        Without `durable`, a local one survives a killed process, but maybe no power cut.
        """
        if self.is_remote:
            return replacing_remote(self.name, self.path, self.filesystem)
        return replacing_here(Path(self.path), durable)

    def write(self, content: Content, durable: bool = True) -> None:
        """A Path or a Location is a file to copy."""
        if self.is_remote and isinstance(content, Path):
            return upload(str(content), self.name, self.path, self.filesystem)
        with self.replacing(durable) as file:
            if isinstance(content, str | bytes):
                file.write(content.encode() if isinstance(content, str) else content)
            else:
                with locate(content).open() as source:
                    shutil.copyfileobj(source, file)

    def remove_file(self) -> None:
        with suppress(FileNotFoundError):
            self._ask(lambda store: store.delete_file(self.path))

    def remove_folder(self) -> None:
        with suppress(FileNotFoundError):
            self._ask(lambda store: store.delete_dir(self.path))

    def _ask(self, request: Callable[[Any], T]) -> T:
        from pyarrow import fs

        if self.is_remote:
            return retrying(self.name, lambda: request(self.filesystem.arrow))
        return request(fs.LocalFileSystem())


Place = str | os.PathLike[str] | Location
Content = str | bytes | Path | Location


def locate(place: Place) -> Location:
    """A path or a URI. Percent signs in a URI are escapes only if that finds something."""
    if isinstance(place, Location):
        return place
    if (address := address_of(place)) is None:
        name = os.path.expanduser(without_file_scheme(os.fspath(place)))
        return Location(name, str(Path(name).absolute()))  # abspath would undo "link/.."
    top, path = open_store(address), address.path.strip("/")
    if path != unquote(path) and not (top / path).exists() and (top / unquote(path)).exists():
        path = unquote(path)
    return top / path if path else top


def open_store(address: Address) -> Location:
    try:
        client, top = retrying(address.name, lambda: connect(address.store))
    except OSError as error:
        cause = str(error.strerror).replace(address.store, address.store_name).rstrip(".")
        raise InputError(f"The URI {address.name} cannot be opened: {cause}.") from None
    return Location(address.store_name, top.rstrip("/") or top, client, address.store)
