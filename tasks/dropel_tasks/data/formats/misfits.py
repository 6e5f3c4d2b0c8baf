"""Cuts delimited text under the quoting that leaves the fewest of its lines out of shape."""

from __future__ import annotations

import io
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Ints, Mask
from dropel_tasks.data.formats.cutting import Cuts, LongRecord, cut
from dropel_tasks.data.formats.pieces import Options
from dropel_tasks.data.formats.quoting import QUOTINGS, Syntax
from dropel_tasks.data.formats.text import Text
from dropel_tasks.errors import InputError

_ALWAYS_QUOTED = ",; "  # tabs and bars are often written with no quoting at all


class _NoBetter(Exception):
    pass


def cut_records(
    text: Text, options: Options, start: int, line: int, delimiter: str, width: int
) -> tuple[Syntax, Cuts]:
    """`width` is the number of fields in a row."""
    best = first = _Trial(Syntax(delimiter, options.quoting or QUOTINGS[0]), width, line)
    found: Cuts | LongRecord
    try:
        found = cut(text, options, start, line, best.ends)
    except LongRecord as error:
        found, best.misfits = error, np.inf
    for quoting in () if options.quoting else QUOTINGS[1:]:
        syntax = Syntax(delimiter, quoting)
        usual = syntax.quotes or delimiter not in _ALWAYS_QUOTED
        if best.misfits and usual and (first.has_backslash or not syntax.escapes):
            with suppress(_NoBetter, LongRecord):
                trial = _Trial(syntax, width, line, best.misfits)
                found, best = cut(text, options, start, line, trial.ends), trial
    if isinstance(found, LongRecord):
        raise found
    if best.joined and not options.quoting:
        raise InputError(
            f"{text.file.name} line {best.joined[0]}: a quotation mark opens a value that runs on "
            f"to line {best.joined[1]}, but those lines look like rows of their own. If the file's "
            f"quotation marks are plain text, give --quoting none; if they do enclose values, "
            f"--quoting {best.syntax.quoting}."
        )
    return best.syntax, found


@dataclass
class _Trial:
    """Finds where records end under one syntax, and counts the lines that speak against it."""

    syntax: Syntax
    width: int
    line: int
    to_beat: float = np.inf
    misfits: float = 0
    has_backslash: bool = False
    joined: tuple[int, int] | None = None  # the first rows that quotes made one: from, to

    def ends(self, block: bytes, lines: Ints, is_last: bool) -> Ints:
        which, has_backslash = np.arange(len(lines)), b"\\" in block
        self.has_backslash |= has_backslash
        if has_backslash or b'"' in block:
            masked = self.syntax.masked(block)
            quotes = self.syntax.quote_places(masked)
            is_escaped = np.frombuffer(masked, np.uint8)[lines - 1] == ord("_")
            which = np.flatnonzero((np.searchsorted(quotes, lines) % 2 == 0) & ~is_escaped)
            has_rival = self.has_backslash or self.syntax.delimiter not in _ALWAYS_QUOTED
            if len(which) and (has_rival or len(which) < len(lines)):
                self._count(block, masked, quotes, lines, which)
            if is_last:  # a quotation mark that is left open
                self.misfits += len(lines) - (which[-1] + 1 if len(which) else 0)
        if self.misfits >= self.to_beat:
            raise _NoBetter
        self.line += int(which[-1]) + 1 if len(which) else 0
        return which

    def _count(self, block: bytes, masked: bytes, quotes: Ints, lines: Ints, which: Ints) -> None:
        stops, spans = lines[which], np.diff(which, prepend=-1)
        raw, data = np.frombuffer(block, np.uint8), np.frombuffer(masked, np.uint8)
        marks = np.flatnonzero(data == ord(self.syntax.delimiter))
        fields = _within(marks[np.searchsorted(quotes, marks) % 2 == 0], stops) + 1
        disputed = _within(np.flatnonzero((raw == ord('"')) | (raw == ord("\\"))), stops) > 0
        misquoted = _within(self._misplaced(masked, quotes), stops) > 0
        wrong = disputed & ((fields != self.width) | misquoted)
        is_full = _within(marks, lines) + 1 == self.width
        full = _within(np.flatnonzero(is_full), which + 1)
        for at in np.flatnonzero((spans > 1) & (full + misquoted > 1)).tolist():
            first, last = int(which[at] - spans[at]) + 1, int(which[at])
            record = masked[stops[at - 1] if at else 0 : stops[at]]
            if b'"' in record and (misquoted[at] or self._holds_rows(record)):
                wrong[at] = True
                self.joined = self.joined or (self.line + first, self.line + last)
        self.misfits += int(spans[wrong].sum())
        if self.syntax.quotes and self.width > 2 and self.syntax.delimiter not in _ALWAYS_QUOTED:
            hides_a_row = (spans > 1) & (_within(marks, stops) + 1 - fields >= self.width - 1)
            self.misfits += int((hides_a_row & ~wrong).sum())

    def _misplaced(self, masked: bytes, quotes: Ints) -> Ints:
        """Closing marks with text after them; or, where marks are text, fields within a pair."""
        mark = re.escape(self.syntax.delimiter).encode()
        if not self.syntax.quotes:
            enclosed = rb'"(?<![^%b\r\n]")(?:[^"%b\r\n]|"")*+"(?=[%b\r\n])' % (mark, mark, mark)
            return np.array([match.start() for match in re.finditer(enclosed, masked)], np.int64)
        closing = quotes[1::2][quotes[1::2] < len(masked) - 1]
        after = np.frombuffer(masked, np.uint8)[closing + 1]
        odd: Mask = ~np.isin(after, [*b'"\r\n', ord(self.syntax.delimiter)])
        padded = re.compile(rb" *[%b\r\n]" % mark)
        return np.array([at for at in closing[odd] if not padded.match(masked, at + 1)], np.int64)

    def _holds_rows(self, record: bytes) -> bool:
        """Whether several of its lines have a row's fields, with digits where the record has."""
        delimiter = self.syntax.delimiter
        if delimiter == "\t" and self.width > 2:  # no prose holds just so many tabs by chance
            return True
        lines = io.StringIO(record.decode(errors="replace"), newline="").readlines()
        cells = [cell for each in self.syntax.records(lines) for cell in each.cells][: self.width]
        places = [at for at, cell in enumerate(cells) if re.fullmatch(r".*\d.*", cell)]
        rows = [row for line in lines if len(row := line.split(delimiter)) == self.width]
        return not places or sum(any(re.search(r"\d", r[at]) for at in places) for r in rows) > 1


def _within(places: Ints, stops: Ints) -> Ints:
    """How many of the places lie in each stretch."""
    return np.diff(np.searchsorted(places, stops), prepend=0)
