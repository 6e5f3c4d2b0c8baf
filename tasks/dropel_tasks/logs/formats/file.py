"""One file of a log, here or in a remote store."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dropel_tasks.errors import InputError
from dropel_tasks.logs.names import shorten

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class File:
    name: str  # for people: as it was typed, without credentials
    path: str
    size: int
    modified: int  # nanoseconds
    filesystem: Any = field(default=None, repr=False, compare=False)  # pyarrow's; None if local
    partitions: dict[str, str | None] = field(default_factory=dict)

    @contextmanager
    def open(self) -> Iterator[pa.NativeFile]:
        """Also turns what goes wrong while the file is being read into an InputError."""
        import pyarrow as pa

        opener = pa.OSFile if self.filesystem is None else self.filesystem.open_input_file
        try:
            with opener(self.path) as handle:
                yield handle
        except (OSError, EOFError, UnicodeError, pa.ArrowException) as error:
            raise InputError(f"{self.name} cannot be read: {shorten(str(error), 300)}") from None
