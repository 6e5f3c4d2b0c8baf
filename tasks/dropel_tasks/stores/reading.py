"""Reads a remote file in few requests, however small the reads that are made of it."""

from __future__ import annotations

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from dropel_tasks.stores.faults import StoreError, retrying

if TYPE_CHECKING:
    import pyarrow as pa

WHOLE_BYTES = 4 << 20  # a file up to this size is fetched at once
_END_BYTES = 1 << 18  # headers and footers are read again and again
_MOST_AHEAD = 16 << 20
_MOST_KEPT = 64 << 20
_ENTRY_BYTES = 1024  # counted for each file that is kept, so that tiny ones are bounded too

Span = tuple[int, bytes]  # an offset, and the bytes from there on


class _Kept:
    """The sizes and the ends of the files that this process read last."""

    def __init__(self) -> None:
        self._files: dict[str, tuple[int, list[Span]]] = {}
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, token: str) -> tuple[int | None, list[Span]]:
        return self._files.get(token, (None, []))

    def put(self, token: str, size: int, ends: list[Span]) -> None:
        with self._lock:
            self._drop(token)
            self._files[token] = (size, ends)
            self._bytes += self._weight(ends)
            while self._bytes > _MOST_KEPT:
                self._drop(next(iter(self._files)))

    def _drop(self, token: str) -> None:
        if token in self._files:
            self._bytes -= self._weight(self._files.pop(token)[1])

    @staticmethod
    def _weight(ends: list[Span]) -> int:
        return _ENTRY_BYTES + sum(len(data) for _, data in ends)


_kept = _Kept()


@contextmanager
def open_remote(name: str, path: str, filesystem: Any, token: str = "") -> Iterator[pa.NativeFile]:
    """`token` names the file within one run, so that no run is served another's bytes."""
    import pyarrow as pa

    remote = _Remote(name, path, filesystem, token)
    if remote.size <= WHOLE_BYTES:
        yield pa.BufferReader(remote.read())
        return
    try:
        yield pa.PythonFile(remote, mode="r")
    finally:
        if remote.fault is not None:  # whatever the format's library has made of it
            raise remote.fault


class _Remote(io.RawIOBase):
    def __init__(self, name: str, path: str, filesystem: Any, token: str) -> None:
        self._name, self._path, self._filesystem, self._token = name, path, filesystem, token
        self._handle: Any = None
        size, self._ends = _kept.get(token)
        self.size: int = retrying(name, lambda: self._open().size()) if size is None else size
        self.fault: StoreError | None = None
        self._position = 0
        self._last: Span = (0, b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int = -1) -> bytes:
        stop = self.size if size < 0 else min(self._position + size, self.size)
        parts = []
        while self._position < stop:
            start, data = self._holding(self._position) or self._fetch(self._position, stop)
            parts.append(data[self._position - start : stop - start])
            self._position += len(parts[-1])
        return b"".join(parts)

    def _holding(self, offset: int) -> Span | None:
        spans = (*self._ends, self._last)
        return next((span for span in spans if 0 <= offset - span[0] < len(span[1])), None)

    def _fetch(self, start: int, stop: int) -> Span:
        if self.size <= WHOLE_BYTES:
            return self._keep(0, self.size)
        if stop <= _END_BYTES:
            return self._keep(0, _END_BYTES)
        if start >= self.size - _END_BYTES:
            return self._keep(self.size - _END_BYTES, self.size)
        # A reader that goes on where it stopped will go further: a decompressor asks for 64 KiB.
        before, data = self._last
        ahead = min(4 * len(data), _MOST_AHEAD) if before + len(data) == start else 0
        stop = max(stop, start + ahead, start + _END_BYTES // 4)
        self._last = self._get(start, min(stop, self.size))
        return self._last

    def _keep(self, start: int, stop: int) -> Span:
        self._ends = [*self._ends, self._get(start, stop)]
        if self._token:
            _kept.put(self._token, self.size, self._ends)
        return self._ends[-1]

    def _get(self, start: int, stop: int) -> Span:
        def request() -> bytes | None:
            handle = self._open()
            return handle.read_at(stop - start, start) if handle.size() == self.size else None

        try:
            data = retrying(self._name, request)
        except StoreError as fault:
            self.fault = fault
            raise
        if data is None or len(data) < stop - start:
            raise OSError("it changed while it was being read")
        return start, data

    def _open(self) -> Any:
        if self._handle is None:
            self._handle = self._filesystem.open_input_file(self._path)
        return self._handle
