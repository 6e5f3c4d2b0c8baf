"""Tables in memory: pandas, Arrow, whatever offers the Arrow interface, dicts and arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.data import arrow
from dropel_tasks.data.labels import spell
from dropel_tasks.data.names import shorten
from dropel_tasks.errors import InputError


@dataclass(frozen=True)
class Frame:
    """Named columns, each converted only if it is asked for."""

    columns: tuple[str, ...]
    data: tuple[Any, ...]
    rows: int
    format: str

    @staticmethod
    def of(table: Any, names: Sequence[str] | None = None) -> Frame:
        """`names` are those of a plain matrix's columns; x0, x1 and so on by default."""
        if isinstance(table, Frame):
            return table
        if is_pandas(table):
            named = [name for name in table.index.names if name and name not in table.columns]
            items = [*table.items(), *((n, table.index.get_level_values(n)) for n in named)]
            return _from_items(items, len(table), "pandas")
        if isinstance(table, Mapping):
            require_one_index(table)
            items = [item for name, values in table.items() for item in _spread(name, values)]
            return _from_items(items, len(items[0][1]) if items else 0, "arrays")
        if (arrow_table := _through_arrow(table)) is not None:
            flat = flatten(arrow_table)
            return Frame(tuple(flat.column_names), tuple(flat.columns), flat.num_rows, "arrow")
        if isinstance(table, list | tuple) and table and isinstance(table[0], Mapping):
            keys = dict.fromkeys(key for record in table for key in record)
            return Frame.of({key: [record.get(key) for record in table] for key in keys})
        if getattr(getattr(table, "dtype", None), "names", None):
            return Frame.of({name: table[name] for name in table.dtype.names})
        return _from_matrix(table, names)

    @property
    def categories(self) -> tuple[str, ...]:
        """The columns whose type is a category."""
        return tuple(
            name
            for name, values in zip(self.columns, self.data, strict=True)
            if isinstance(getattr(values, "type", None), pa.DictionaryType)
            or str(getattr(values, "dtype", ""))
            .lower()
            .startswith(("categor", "dictionary", "enum"))
        )

    def column(self, name: str) -> pa.Array:
        return usable(self.stored(name), name)

    def stored(self, name: str) -> pa.Array:
        return to_arrow(self.data[self.columns.index(name)])


def stated_categories(schema: pa.Schema) -> tuple[str, ...]:
    """Of a file. Parquet keeps categories of numbers only in a note that pandas leaves."""
    noted = []
    with suppress(ValueError, TypeError, KeyError):
        columns = schema.pandas_metadata["columns"]
        noted = [str(one["field_name"]) for one in columns if one["pandas_type"] == "categorical"]
    return (*noted, *(field.name for field in schema if pa.types.is_dictionary(field.type)))


def is_pandas(table: Any) -> bool:
    return hasattr(table, "iloc") and hasattr(table, "columns")


def flatten(table: pa.Table) -> pa.Table:
    """Turns the fields of structs into columns named parent.child."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def usable(array: pa.Array, name: str) -> pa.Array:
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if not arrow.is_single(array.type):
        raise InputError(
            f"The column '{shorten(name)}' holds {shorten(str(array.type))}, not single values. "
            "Give each element a column of its own."
        )
    if array.type == pa.float16():
        return array.cast(pa.float32())
    if pa.types.is_dictionary(array.type) and array.type.value_type == pa.string_view():
        return pa.DictionaryArray.from_arrays(array.indices, array.dictionary.cast(pa.string()))
    return array.cast(pa.large_string()) if array.type == pa.string_view() else array


def to_arrow(values: Any) -> pa.Array:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return arrow.whole(values)
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and not np.ma.isMaskedArray(values):
        native = np.float64 if dtype.itemsize > 8 else dtype.newbyteorder("=")
        return arrow.from_numpy(np.asarray(values, native))
    if str(getattr(getattr(dtype, "categories", None), "dtype", dtype)).startswith("interval"):
        values = [None if cell != cell else str(cell) for cell in values]  # the bins of pandas.cut
    try:
        return arrow.whole(pa.array(values, from_pandas=True))
    except (pa.ArrowException, TypeError, OverflowError, UnicodeError):  # mixed types
        import pandas as pd

        return arrow.from_texts([None if pd.isna(v) is True else spell(v) for v in values])


def _through_arrow(table: Any) -> pa.Table | None:
    if isinstance(table, pa.Table):
        return table
    if type(table).__name__ == "LazyFrame":
        table = table.collect()
    if hasattr(table, "__arrow_c_stream__") and getattr(table, "ndim", 2) == 2:
        try:
            return pa.RecordBatchReader.from_stream(table).read_all()
        except pa.ArrowException as error:
            raise InputError(f"The {type(table).__name__} is not a table: {error}") from None
    return table.to_table() if hasattr(table, "to_table") else None


def require_one_index(columns: Mapping[Any, Any]) -> None:
    """Rows pair up by position, where pandas would pair them by label."""
    indexed = [(name, values.index) for name, values in columns.items() if hasattr(values, "iloc")]
    for name, index in indexed[1:]:
        if is_reordered(index, indexed[0][1]):
            raise InputError(
                f"'{name}' has the index of '{indexed[0][0]}' in another order. Join them in a "
                "data frame first."
            )


def is_reordered(index: Any, other: Any) -> bool:
    return len(index) == len(other) and not index.equals(other) and index.isin(other).all()


def _spread(name: Any, values: Any) -> list[tuple[str, Any]]:
    values = values.toarray() if hasattr(values, "toarray") else values
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        raise InputError(f"'{name}' is {shorten(repr(values))}, but must hold one value per row.")
    if getattr(values, "ndim", 1) != 2:
        return [(name, values)]
    matrix = np.asarray(values)
    if matrix.shape[1] == 1:
        return [(name, matrix[:, 0])]
    return [(f"{name}{place}", matrix[:, place]) for place in range(matrix.shape[1])]


def _from_items(items: list[tuple[Any, Any]], rows: int, format: str) -> Frame:
    for name, values in items:
        if len(values) != rows:
            raise InputError(
                f"'{name}' has {len(values):,} rows, but '{items[0][0]}' has {rows:,}."
            )
    return Frame(tuple(str(name) for name, _ in items), tuple(v for _, v in items), rows, format)


def _from_matrix(table: Any, names: Sequence[str] | None) -> Frame:
    matrix = table.toarray() if hasattr(table, "toarray") else table
    matrix = np.asarray(matrix, object if isinstance(table, list | tuple) else None)
    if matrix.ndim != 2:
        shape = f" of shape {matrix.shape}" if matrix.ndim else ""
        raise InputError(
            "Expected a data frame, an Arrow table, a dict of columns or an array of shape "
            f"(rows, columns), but got {type(table).__name__}{shape}."
            + " Give the file's path instead."
            * hasattr(table, "read")
        )
    if names is None:
        names = [f"x{place}" for place in range(matrix.shape[1])]
    if len(names) != matrix.shape[1]:
        raise InputError(
            f"The array has {matrix.shape[1]} columns, but there are {len(names)} features: "
            f"{', '.join(names)}."
        )
    return _from_items(list(zip(names, matrix.T, strict=True)), len(matrix), "arrays")
