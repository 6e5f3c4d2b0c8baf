"""Text files as bytes: compression, character encodings, and ranges that can be read alone."""

from __future__ import annotations

import codecs
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dropel_tasks.data.formats.file import File
from dropel_tasks.data.names import listing
from dropel_tasks.errors import InputError

HEAD_BYTES = 1 << 18
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh91AY": "bz2",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"\xfd7zXZ\x00": "xz",
    b"PK\x03\x04": "zip",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Text:
    """A text file. Offsets count the bytes of its stream, in which ASCII is always itself."""

    file: File
    compression: str | None
    encoding: str

    @property
    def stream_encoding(self) -> str:
        single_byte = self.encoding.startswith(("cp125", "iso8859", "mac-", "cp437", "cp850"))
        return self.encoding if single_byte else "utf-8"

    @property
    def seekable(self) -> bool:
        return self.compression is None and self.encoding == self.stream_encoding

    @contextmanager
    def open(self, start: int = 0) -> Iterator[Any]:
        with self.file.open() as handle:
            try:
                stream = _decompress(handle, self.compression, self.file.name)
                if self.encoding != self.stream_encoding:
                    stream = _Transcoder(stream, self.encoding)
                if self.seekable:
                    stream.seek(start)
                else:
                    while start and (passed := len(stream.read(min(start, 1 << 22)))):
                        start -= passed
                yield stream
            except (lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
                raise OSError(f"it is not whole {self.compression}: {error}") from None

    def head(self, size: int = HEAD_BYTES) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def read(self, start: int, stop: int) -> bytes:
        """A range of the stream, in UTF-8."""
        with self.open(start) as stream:
            data = stream.read(stop - start)
            if len(data) < stop - start:
                raise EOFError("it is shorter than it was when the run began")
        if self.stream_encoding == "utf-8" or data.isascii():
            return data
        return self.decode(data).encode()

    def buffer(self, start: int, stop: int) -> Any:
        """The same as `read`, but perhaps in Arrow's memory."""
        if self.compression is None and self.encoding == "utf-8":
            with self.open(start) as stream:
                if len(data := stream.read_buffer(stop - start)) == stop - start:
                    return data
        return self.read(start, stop)

    def decode(self, data: bytes) -> str:
        return data.decode(self.stream_encoding, "replace")


def sniff_text(file: File, encoding: str | None) -> Text:
    with file.open() as handle:
        magic = handle.read(10)
    if magic[:3] == b"BZh" and magic[3:4].isdigit():
        magic = b"BZh9" + magic[4:]
    compression = next((name for m, name in _COMPRESSIONS.items() if magic.startswith(m)), None)
    head = Text(file, compression, "utf-8").head(4096)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if marked is None and encoding is None:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
            marked = "utf-16-be" if even > odd else "utf-16-le"
    return Text(file, compression, marked or codecs.lookup(encoding or "utf-8").name)


def _decompress(handle: pa.NativeFile, compression: str | None, name: str) -> Any:
    if compression == "xz":
        return lzma.LZMAFile(handle)
    if compression != "zip":
        return pa.CompressedInputStream(handle, compression) if compression else handle
    try:
        archive = zipfile.ZipFile(handle)
        members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
        if len(members) == 1:
            return archive.open(members[0])
    except (RuntimeError, ValueError) as error:  # a password, or an unknown method
        raise OSError(str(error)) from None
    raise InputError(f"{name} holds {len(members)} files ({listing(members, 4)}). Unpack it.")


class _Transcoder(io.RawIOBase):
    def __init__(self, stream: Any, encoding: str) -> None:
        self._stream = stream
        self._decoder = codecs.getincrementaldecoder(encoding)()
        self._ready = bytearray()

    def read(self, size: int = -1) -> bytes:
        while len(self._ready) < size:
            data = self._stream.read(max(size, 1 << 12))
            self._ready += self._decoder.decode(data, final=not data).encode()
            if not data:
                break
        taken = bytes(self._ready[:size])
        del self._ready[:size]
        return taken
