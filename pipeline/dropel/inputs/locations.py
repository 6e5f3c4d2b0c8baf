"""A file or folder, here or in a remote store."""

from __future__ import annotations

import os
import posixpath
import re
from dataclasses import dataclass, field, replace
from typing import Any

from dropel.support.redaction import redact
from dropel_tasks.data.formats.file import File, partitions_in


@dataclass(frozen=True)
class Location:
    name: str  # for people: as it was typed, without credentials
    path: str
    filesystem: Any = field(default=None, compare=False)  # pyarrow's; None if local
    uri: str = field(default="", repr=False)  # by which the store was opened, with its options

    def __truediv__(self, below: str) -> Location:
        name, path = posixpath.join(self.name, below), posixpath.join(self.path, below)
        return Location(name, path, self.filesystem, self.uri)

    @property
    def parent(self) -> Location | None:
        name = self.name.rstrip("/").rpartition("/")[0]
        if self.filesystem is not None:
            path = self.path.rstrip("/").rpartition("/")[0]
            return replace(self, name=name, path=path) if path else None
        path = os.path.dirname(self.path)
        if path == self.path:
            return None
        return Location(name if name and os.path.abspath(name) == path else path, path)

    @property
    def store(self) -> Any:
        from pyarrow import fs

        return self.filesystem or fs.LocalFileSystem()

    def exists(self) -> bool:
        if self.filesystem is None:
            return os.path.exists(self.path)
        try:
            return self.filesystem.get_file_info(self.path).type.name != "NotFound"
        except OSError as error:  # a reader may be confined to the log's own folder
            if re.search("denied|forbidden|permission|authoriz", str(error), re.IGNORECASE):
                return False
            raise

    def entries(self) -> list[Any]:
        """pyarrow's account of what is directly in this folder; nothing if it is none."""
        from pyarrow import fs

        if self.store.get_file_info(self.path).type != fs.FileType.Directory:
            return []
        return list(self.store.get_file_info(fs.FileSelector(self.path)))

    def read(self, size: int | None = None) -> bytes:
        with self.store.open_input_file(self.path) as handle:
            return bytes(handle.read(size))

    def elsewhere(self, address: str) -> Location:
        """An absolute address that a table here records, with this store's options if it can."""
        from pyarrow import fs

        if not re.match(r"(?!file:)\w\w+://", address):
            path = re.sub(r"^file:(//(localhost)?)?", "", address)
            return Location(path, path)
        scheme, _, rest = re.sub(r"^s3[an]:", "s3:", address).partition("://")
        if scheme in ("s3", "gs") and self.uri.startswith(f"{scheme}://"):
            return replace(self, name=redact(address), path=rest)
        host, _, path = rest.partition("/")
        filesystem, root = fs.FileSystem.from_uri(f"{scheme}://{host}/")
        return Location(redact(address), f"{root.rstrip('/')}/{path}", filesystem, address)

    def file(self, size: int, modified: int = 0) -> File:
        return File(self.name, self.path, size, modified, self.filesystem, partitions_in(self.name))
