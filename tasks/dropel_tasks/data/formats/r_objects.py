"""The tables among the objects that rdata parses from an .rds or .rda file.

Only their columns are converted, so models and functions that were saved beside them do no harm.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.data import arrow
from dropel_tasks.errors import InputError

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


@dataclass(frozen=True)
class RObject:
    parsed: Any  # rdata's
    encoding: str  # of text that is not marked with one

    def at(self, parsed: Any) -> RObject:
        return replace(self, parsed=parsed.referenced_object or parsed)

    @property
    def type(self) -> str:
        return str(self.parsed.info.type.name)

    def pairs(self, cell: Any) -> Iterator[tuple[str, RObject]]:
        """The names and values in a pairlist."""
        while cell is not None and cell.info.type.name == "LIST":
            yield self._text(self.at(cell.tag).parsed.value) or "", self.at(cell.value[0])
            cell = cell.value[1]

    def attribute(self, name: str) -> RObject | None:
        return next((own for key, own in self.pairs(self.parsed.attributes) if key == name), None)

    def listed(self, name: str) -> list[Any]:
        """The values of an attribute; none if it is absent."""
        own = self.attribute(name)
        return own.vector().to_pylist() if own else []

    def _text(self, char: Any) -> str | None:
        from rdata.conversion import convert_char

        text = convert_char(char, default_encoding=self.encoding)
        return text.decode(self.encoding) if isinstance(text, bytes) else text

    def vector(self) -> pa.Array:
        """Its values, whatever its class. NA is null."""
        values = self.parsed.value
        if self.type == "STR":
            return arrow.from_texts([self._text(char) for char in values])
        if self.type not in ("LGL", "INT", "REAL"):
            return pa.nulls(0)
        data = np.ma.getdata(values)
        return arrow.from_numpy(
            data.astype(data.dtype.newbyteorder("=")), ~np.ma.getmaskarray(values)
        )

    @property
    def is_table(self) -> bool:
        return "data.frame" in self.listed("class") or bool(self._matrix_names())

    def _matrix_names(self) -> list[str]:
        names = self.attribute("dimnames")
        if names is None or len(self.listed("dim")) != 2:
            return []
        return self.at(names.parsed.value[1]).vector().to_pylist()

    @property
    def names(self) -> list[str]:
        return [name or "" for name in self._matrix_names() or self.listed("names")]

    def members(self) -> list[tuple[str, RObject]]:
        """Of a list, by name or else by place."""
        values = [self.at(value) for value in self.parsed.value]
        names = self.listed("names") or [None] * len(values)
        return [(name or str(at + 1), values[at]) for at, name in enumerate(names)]

    def read(self) -> tuple[list[tuple[str, pa.Array]], dict[str, dict[Any, str]]]:
        """A table's columns, and the value labels that haven keeps with them."""
        parts = list(self._columns(""))
        rows = max((len(array) for _, array, _ in parts if array is not None), default=0)
        nested = pa.nulls(rows, pa.list_(pa.string()))  # which is refused only if it is used
        columns = [(name, nested if array is None else array) for name, array, _ in parts]
        return columns, {name: labels for name, _, labels in parts}

    def _columns(self, name: str) -> Iterator[tuple[str, pa.Array | None, dict[Any, str]]]:
        """A column that is itself a table or a matrix gives the columns `parent.child`."""
        prefix = f"{name}." if name else ""
        if "data.frame" in self.listed("class"):
            for own, column in self.members():
                yield from column._columns(prefix + own)
        elif self.type not in ("STR", "LGL", "INT", "REAL") or len(self.listed("dim")) > 2:
            yield name, None, {}
        elif len(shape := self.listed("dim")) == 2 and (shape[1] != 1 or not name):
            rows, values = int(shape[0]), self.vector()
            numbered = [str(at + 1) for at in range(int(shape[1]))]
            for at, own in enumerate(self._matrix_names() or numbered):
                yield f"{prefix}{own}", pa.concat_arrays([values.slice(at * rows, rows)]), {}
        else:
            named = self.attribute("labels")
            pairs = zip(self.listed("labels"), named.listed("names"), strict=False) if named else ()
            yield name, self._column(), dict(pairs)

    def _column(self) -> pa.Array:
        classes, values = self.listed("class"), self.vector()
        if "factor" in classes:
            codes = arrow.to_ints(values, null=0) - 1
            levels = self.listed("levels")
            if codes.max(initial=-1) >= len(levels):
                raise ValueError("a factor has a code with no level")
            return arrow.coded(codes, levels)
        if "integer64" in classes:  # bit64 keeps them in the bits of doubles
            whole = arrow.to_floats(values).view(np.int64)
            return arrow.from_numpy(whole, whole != np.iinfo(np.int64).min)
        if "Date" in classes:
            return _counted(values, 1, pa.int64()).cast(pa.int32()).view(pa.date32())
        if "POSIXct" in classes:
            zone = next(iter(self.listed("tzone")), None)
            return _counted(values, 1e6, pa.timestamp("us", _known_zone(zone)))
        if "difftime" in classes:
            return _counted(values, 1e6 * _SECONDS[self.listed("units")[0]], pa.duration("us"))
        # SPSS's own missing values, which haven may keep as they are.
        absent = np.isin(values.to_numpy(zero_copy_only=False), self.listed("na_values"))
        if span := self.listed("na_range"):
            numbers = arrow.to_floats(values)
            absent |= (span[0] <= numbers) & (numbers <= span[1])
        return arrow.nulled(values, absent)


def _counted(values: pa.Array, per_unit: float, kind: pa.DataType) -> pa.Array:
    """Times that R keeps as doubles, in whole units of `kind`."""
    numbers = arrow.to_floats(values) * per_unit
    numbers = np.floor(numbers) if per_unit == 1 else np.round(numbers)
    known = np.isfinite(numbers)
    return arrow.from_numpy(np.where(known, numbers, 0).astype(np.int64), known).view(kind)


def _known_zone(zone: str | None) -> str:
    import zoneinfo

    return zone if zone and zone in zoneinfo.available_timezones() else "UTC"


def tables(data: bytes, format: str, encoding: str | None, name: str) -> dict[str, RObject]:
    """By name. Those in a plain list are `list$name`; an .rds file's one object has no name."""
    from rdata.parser import parse_data

    parsed = parse_data(data, extension=f".{format}")
    top = RObject(parsed.object, encoding or parsed.extra.encoding or "utf-8")
    found = {}
    for own, saved in top.pairs(parsed.object) if format == "rda" else [("", top)]:
        if saved.is_table:
            found[own] = saved
        elif saved.type == "VEC" and not saved.listed("class"):
            prefix = f"{own}$" if own else ""
            found |= {prefix + key: member for key, member in saved.members() if member.is_table}
    if not found:
        raise InputError(
            f"{name} holds no data frame. In R, save the log itself: "
            "saveRDS(as.data.frame(log), 'log.rds')."
        )
    return found
