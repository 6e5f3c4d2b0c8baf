"""Conditions on rows, such as `country in (UK, IT) and age >= 50`. Parsed, never run as code."""

from __future__ import annotations

import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Ints, Mask
from dropel_tasks.data.compared import Compared, Origin, is_number_or_date
from dropel_tasks.data.dates import counted_seconds
from dropel_tasks.data.labels import is_missing, spell
from dropel_tasks.data.limits import MAX_NESTING
from dropel_tasks.data.names import fold, shorten
from dropel_tasks.data.numbers import read_number
from dropel_tasks.errors import InputError

_TOKEN = re.compile(
    r"""\s*(?:(?P<quoted>'[^']*'|"[^"]*"|`[^`]*`)|(?P<sign><=|>=|<>|[=!]=|&&?|\|\|?|[=<>(),\[\]])"""
    r"""|(?P<word>[^\s'"`=!<>(),\[\]&|]+))"""
)
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
Origins = Mapping[str, Origin]


@dataclass(frozen=True)
class Condition:
    """As in SQL, a comparison with a missing value is neither true nor false."""

    test: str  # and, or, not; or, of a column: in, missing, during, <, <=, >, >=
    column: str = ""
    values: tuple[str, ...] = ()
    parts: tuple[Condition, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        inner = [name for part in self.parts for name in part.columns]
        return tuple(dict.fromkeys(inner)) if self.parts else (self.column,)

    @property
    def spelled(self) -> frozenset[str]:
        """The columns whose spelling matters, since they are not merely compared by size."""
        own = [] if self.parts or self.test in (*ORDERS, "during") else [self.column]
        return frozenset(own).union(*(part.spelled for part in self.parts))

    @property
    def times(self) -> tuple[str, ...]:
        """The column that a time window selects by."""
        return tuple(part.column for part in self.parts if part.test == "during")

    def labels(self, column: str) -> frozenset[str]:
        """The values that it names for a column, which are labels there even if they read NA."""
        own = self.values if self.test == "in" and fold(self.column) == fold(column) else ()
        return frozenset(own).union(*(part.labels(column) for part in self.parts))

    def holds(self, columns: Mapping[str, pa.Array], origins: Origins | None = None) -> Mask:
        """`origins` say how the columns were written, and so how to read the values here."""
        return self._truth(columns, origins or {}) == 1

    def is_undecided(self, columns: Mapping[str, pa.Array], origins: Origins | None = None) -> Mask:
        return self._truth(columns, origins or {}) == 0

    def _truth(self, columns: Mapping[str, pa.Array], origins: Origins) -> Ints:
        """1 for true, -1 for false and 0 for unknown."""
        truths = (part._truth(columns, origins) for part in self.parts)
        if self.test == "not":
            return -next(truths)
        if self.parts:
            return reduce(np.minimum if self.test == "and" else np.maximum, truths)
        column = columns[self.column]
        if self.test == "missing":
            return np.where(is_missing(column), 1, -1)
        compared = Compared(self.column, column, origins.get(self.column, Origin()))
        if self.test == "during":
            return self._during(compared)
        if self.test in ORDERS:
            return self._order(compared)
        return np.where(is_missing(column), 0, np.where(compared.equals(self.values), 1, -1))

    def _during(self, compared: Compared) -> Ints:
        column, numbers = compared.column, compared.numbers
        seconds, odd = numbers.values, numbers.unreadable
        if numbers.kinds - {"date"}:
            seconds, in_days = counted_seconds(numbers.values)
            odd = np.isnan(seconds) & ~np.isnan(numbers.values) if odd is None else odd
        else:
            in_days = compared.holds_days
        if odd is not None and odd.any():
            found = shorten(spell(column[int(np.argmax(odd))].as_py()) or "")
            raise InputError(
                f"--time-column '{self.column}' must hold dates or times, such as 2024-01-31, "
                "2024-01-31T06:00Z, 20240131, or the seconds or milliseconds from 1970 to a time "
                f"between 1980 and 2100, but holds '{found}'."
            )
        start, end = (read_number(text)[0] for text in self.values)
        if in_days:  # days of the calendar, in whatever zone the window is
            start, end = (read_number(text[:19])[0] for text in self.values)
            if start % 86_400 or end % 86_400:
                raise InputError(
                    f"--time-column '{self.column}' holds days with no time. Give --window in "
                    "whole days."
                )
        return np.where((start <= seconds) & (seconds < end), 1, -1)

    def _order(self, compared: Compared) -> Ints:
        column, numbers = compared.column, compared.numbers
        shown = f"{self.column} {self.test} {self.values[0]}"
        if numbers.unreadable is not None:
            found = shorten(str(column[int(np.argmax(numbers.unreadable))].as_py()))
            raise InputError(f"'{shown}' needs numbers or dates, but the column holds '{found}'.")
        [value] = compared.respell(self.values)
        if numbers.kinds and ("date" in numbers.kinds) != (read_number(value)[1] == "date"):
            form = "dates, such as 2024-01-31" if "date" in numbers.kinds else "numbers"
            raise InputError(f"'{shown}' compares a date with a number. The column holds {form}.")
        cells, bound = compared.on_scale_of(value)
        return np.where(np.isnan(cells), 0, np.where(ORDERS[self.test](cells, bound), 1, -1))


def parse_where(text: str) -> Condition:
    parser = _Parser(text)
    condition = parser.either(0)
    if parser.tokens:
        raise parser.fault("'and', 'or' or the end")
    return condition


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[re.Match[str]] = []
        at, end = 0, len(text.rstrip())
        while at < end:
            if (token := _TOKEN.match(text, at)) is None:
                raise InputError(f"--where cannot read {shorten(text[at:].strip())}. Check quotes.")
            self.tokens.append(token)
            at = token.end()
        self.tokens.reverse()

    def fault(self, expected: str) -> InputError:
        found = f"'{shorten(self.tokens[-1][0].strip())}'" if self.tokens else "the end"
        return InputError(
            f"--where {shorten(self.text, 100)}: expected {expected}, but found {found}. Write "
            "conditions like: age >= 50 and country in (UK, 'New Zealand') and x is not missing"
        )

    def take(self, *words: str) -> str | None:
        if self.tokens and self.tokens[-1][0].strip().lower() in words:
            return self.tokens.pop()[0].strip().lower()
        return None

    def need(self, *words: str) -> None:
        if not self.take(*words):
            raise self.fault(f"'{words[0]}'")

    def name(self, what: str) -> str:
        if not self.tokens or self.tokens[-1]["sign"]:
            raise self.fault(what)
        token = self.tokens.pop()
        return token["word"] or token["quoted"][1:-1].strip()

    def either(self, depth: int) -> Condition:
        groups = [[self.single(depth)]]
        while word := self.take("and", "&", "&&", "or", "|", "||"):
            if word in ("or", "|", "||"):
                groups.append([])
            groups[-1].append(self.single(depth))
        return Condition("or", parts=tuple(Condition("and", parts=tuple(g)) for g in groups))

    def single(self, depth: int) -> Condition:
        if depth > MAX_NESTING:
            raise InputError(f"--where is nested more than {MAX_NESTING} deep.")
        if self.take("not"):
            return Condition("not", parts=(self.single(depth + 1),))
        if self.take("("):
            inner = self.either(depth + 1)
            self.need(")")
            return inner
        column = self.name("a column")
        if sign := self.take(*ORDERS):
            value = self.name("a number or a date")
            if not is_number_or_date(value):
                raise InputError(f"--where: '{sign}' needs a number or a date, not '{value}'.")
            return Condition(sign, column, (value,))
        if sign := self.take("=", "==", "!=", "<>"):
            negated, condition = sign[0] != "=", Condition("in", column, (self.name("a value"),))
        elif self.take("is"):
            negated, condition = bool(self.take("not")), Condition("missing", column)
            self.need("missing", "null")
        else:
            negated = bool(self.take("not"))
            if not self.take("in"):
                raise self.fault("one of = != < <= > >= in is")
            self.need("(", "[")
            values = [self.name("a value")]
            while self.take(","):
                values.append(self.name("a value"))
            self.need(")", "]")
            condition = Condition("in", column, tuple(values))
        return Condition("not", parts=(condition,)) if negated else condition
