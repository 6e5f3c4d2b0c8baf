"""The ways in which delimited text protects a delimiter or a line end within a value."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Ints
from dropel_tasks.data.limits import MAX_LINE_BYTES

QUOTINGS = ("standard", "backslash", "none", "backslash-only")  # in order of preference
_QUOTE, _SPACE, _LF, _CR = b'" \n\r'


@dataclass(frozen=True)
class Record:
    cells: list[str]
    line: int  # of its start, from 0
    next_line: int


@dataclass(frozen=True)
class Syntax:
    delimiter: str
    quoting: str = "standard"

    @property
    def quotes(self) -> bool:
        return self.quoting in ("standard", "backslash")

    @property
    def escapes(self) -> bool:
        return self.quoting.startswith("backslash")

    def records(self, lines: Iterable[str]) -> Iterator[Record]:
        """The records that are not blank."""
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
        reader = csv.reader(
            (self.for_parser(line.encode()).decode() for line in lines) if self.escapes else lines,
            delimiter=self.delimiter,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if self.quotes else csv.QUOTE_NONE,
            escapechar="\\" if self.escapes else None,
        )
        line = 0
        for cells in reader:
            if "".join(cells).strip(" \t\u00a0\x1a"):
                yield Record(cells, line, reader.line_num)
            line = reader.line_num

    def for_parser(self, data: bytes) -> bytes:
        r"""Doubles a backslash that protects nothing, so that \N does not become N."""
        return re.sub(self._escape + rb"|\\", lambda match: match[0].ljust(2, b"\\"), data)

    def masked(self, block: bytes) -> bytes:
        """With as many bytes, but none of them an escape."""
        return re.sub(self._escape, b"__", block) if self.escapes else block

    def quote_places(self, masked: bytes) -> Ints:
        """The marks that open or close a field: not those in the middle of one, as in 5" disk."""
        if not self.quotes or b'"' not in masked:
            return np.zeros(0, np.int64)
        openers = (ord(self.delimiter), _LF, _CR)
        data = np.frombuffer(masked, np.uint8)
        quotes = np.flatnonzero(data == _QUOTE)
        opening = quotes[0::2]
        if np.isin(data[opening[opening > 0] - 1], (*openers, _QUOTE)).all():
            return quotes
        kept: list[int] = []
        for at in quotes.tolist():
            before = at - 1
            while before >= 0 and masked[before] == _SPACE and _SPACE not in openers:
                before -= 1
            doubled = bool(kept) and kept[-1] == at - 1
            if len(kept) % 2 or doubled or before < 0 or masked[before] in openers:
                kept.append(at)
        return np.array(kept, np.int64)

    @property
    def _escape(self) -> bytes:
        return rb'\\[\\"\r\n' + re.escape(self.delimiter).encode() + b"]"
