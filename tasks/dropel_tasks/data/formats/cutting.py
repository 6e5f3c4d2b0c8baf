"""Cuts a text file into ranges of whole records, in one quick pass that parses no field."""

from __future__ import annotations

import codecs
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dropel_tasks.arrays import Ints
from dropel_tasks.data.formats.pieces import Options, Piece
from dropel_tasks.data.formats.text import Text
from dropel_tasks.data.limits import MAX_LINE_BYTES, SHARD_BYTES
from dropel_tasks.errors import InputError, Notice

_BLOCK = 1 << 21
_LF, _CR = b"\n\r"

RecordEnds = Callable[[bytes, Ints, bool], Ints]
"""Which line ends also end a record, given a block that starts one and whether it is the last."""


class LongRecord(InputError):
    pass


@dataclass(frozen=True)
class Range:
    start: int
    stop: int
    line: int  # the number of its first line
    records: int


@dataclass(frozen=True)
class TextPiece(Piece):
    """A range of a text file, which each format parses in its own way."""

    text: Text
    range: Range
    rows: int
    size: int

    def raw(self) -> bytes:
        return self.text.read(self.range.start, self.range.stop)


@dataclass(frozen=True)
class Cuts:
    text: Text  # with the encoding that the whole file bears out
    ranges: list[Range]
    notices: list[Notice]
    quoted: bool

    @property
    def detected(self) -> dict[str, Any]:
        compression = {"compression": self.text.compression} if self.text.compression else {}
        return {"encoding": self.text.encoding, **compression}


def cut(
    text: Text, options: Options, start: int = 0, line: int = 1, ends: RecordEnds | None = None
) -> Cuts:
    """Cuts from offset `start`, which is the start of line `line`."""
    ranges: list[Range] = []
    opened, block, quoted = Range(start, start, line, 0), b"", False
    not_utf8, mixed = None, False  # the first line that is not UTF-8, and whether others are
    with text.open() as stream:
        if not _is_utf8(stream.read(start)):
            not_utf8 = 1
        while (fresh := stream.read(_BLOCK)) or block:
            block += fresh
            if not fresh and not block.endswith(b"\n"):
                block += b"\n"
                virtual = 1
            else:
                virtual = 0
            lines = line_ends(block)
            which = np.arange(len(lines)) if ends is None else ends(block, lines, not fresh)
            stops = lines[which]
            if not fresh and (not len(stops) or stops[-1] < len(block)):
                which, stops = np.append(which, len(lines) - 1), np.append(stops, len(block))
            used = int(stops[-1]) if len(stops) else 0
            if (int(stops[0]) if used else len(block)) > MAX_LINE_BYTES:
                raise LongRecord(
                    f"{text.file.name} line {line}: the record is longer than the limit of "
                    f"{MAX_LINE_BYTES >> 20} MB. Is a quote left open, or the format wrong?"
                )
            if not_utf8 is None and not block.isascii() and not _is_utf8(block[:used]):
                not_utf8 = line + _first_invalid_line(block)
                mixed = mixed or _is_mostly_utf8(block[:used])
            elif not_utf8 is None and not block.isascii():
                mixed = mixed or not block[:used].isascii()
            quoted = quoted or b'"' in block
            taken = 0
            while taken < len(stops):
                more = min(options.rows - opened.records, len(stops) - taken)
                taken += more
                stop = start + int(stops[taken - 1]) - (virtual if taken == len(stops) else 0)
                opened = replace(opened, stop=stop, records=opened.records + more)
                if opened.records == options.rows or stop - opened.start >= SHARD_BYTES:
                    ranges.append(opened)
                    opened = Range(stop, stop, line + int(which[taken - 1]) + 1, 0)
            start, block = start + used, block[used:]
            line += int(which[-1]) + 1 if used else 0
    ranges += [opened] if opened.records else []
    text, notices = _settle_encoding(text, options, not_utf8, mixed)
    if len(ranges) > 16 and not text.seekable:
        message = (
            f"{text.file.name} is large and {text.compression or text.encoding}, so every shard "
            "must unpack it from its start. Parquet, plain UTF-8 or smaller files are much faster."
        )
        notices.append(Notice("slow_file", message))
    return Cuts(text, ranges, notices, quoted)


def line_ends(block: bytes) -> Ints:
    """The offsets just past each LF, CRLF or lone CR. A final CR waits for the next block."""
    data = np.frombuffer(block, np.uint8)
    is_end = data == _LF
    if b"\r" in block:
        is_end[:-1] |= (data[:-1] == _CR) & ~is_end[1:]
    return np.flatnonzero(is_end) + 1


def _is_utf8(data: bytes) -> bool:
    return _first_invalid_line(data) < 0


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return beyond_ascii > 2 * text.count("\ufffd")


def _first_invalid_line(data: bytes) -> int:
    try:
        codecs.utf_8_decode(data, "strict", True)
    except UnicodeDecodeError as error:
        return data.count(b"\n", 0, error.start)
    return -1


def _settle_encoding(
    text: Text, options: Options, line: int | None, mixed: bool
) -> tuple[Text, list[Notice]]:
    if line is None or text.encoding != "utf-8":
        return text, []
    found = f"{text.file.name} line {line} is not UTF-8"
    if mixed or options.encoding or text.head(3) == codecs.BOM_UTF8:
        raise InputError(f"{found}. Correct it, or name the file's own encoding with --encoding.")
    message = f"{found}, so the file was read as cp1252. If labels look wrong, set --encoding."
    return replace(text, encoding="cp1252"), [Notice("encoding_guessed", message)]
