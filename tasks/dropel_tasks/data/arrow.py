"""Moves arrays between Arrow and NumPy by their buffers.

pyarrow's own converters import pandas, which costs every worker half a second.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints, Mask

_NUMPY = {
    pa.from_numpy_dtype(kind): np.dtype(kind)
    for kind in ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")
}


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks == 0:
        return pa.nulls(0, column.type)
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or kind == pa.string_view()


def value_type(array: pa.Array) -> pa.DataType:
    """Whether or not the values are in a dictionary. Every kind of text is a string."""
    return plain(array[:0]).type


def holds_text(array: pa.Array) -> bool:
    return is_text(value_type(array))


def is_single(kind: pa.DataType) -> bool:
    """Whether each value is one number, time or label. Nothing else is ever read."""
    if isinstance(kind, pa.BaseExtensionType):
        return is_single(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return not isinstance(kind.value_type, pa.BaseExtensionType) and is_single(kind.value_type)
    return not (kind.num_fields or pa.types.is_nested(kind) or pa.types.is_interval(kind))


def leaves(fields: Iterable[pa.Field], *above: pa.Field) -> Iterator[tuple[pa.Field, ...]]:
    """Each field that is no struct, after the structs that hold it."""
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from leaves(field.type, *above, field)
        else:
            yield (*above, field)


def dotted(path: Iterable[pa.Field]) -> str:
    return ".".join(field.name for field in path)


def present(array: pa.Array) -> Mask:
    if array.null_count in (0, len(array)):
        return np.full(len(array), array.null_count == 0)
    return _bits(array.buffers()[0], array)


def to_mask(array: pa.Array) -> Mask:
    """A boolean array, with nulls as False."""
    return _bits(array.buffers()[1], array) & present(array) if len(array) else np.zeros(0, bool)


def to_floats(array: pa.Array) -> Floats:
    """Numbers as float64, with nulls as NaN."""
    if array.type not in _NUMPY:
        array = array.cast(pa.float64(), safe=False)
    return _values(array, np.float64, np.nan)


def to_ints(array: pa.Array, null: int = -1) -> Ints:
    return _values(array, np.int64, null)


def from_numpy(values: Floats | Ints | Mask, valid: Mask | None = None) -> pa.Array:
    data: Any = np.ascontiguousarray(values)
    if values.dtype == bool:
        data = np.packbits(data, bitorder="little")
    bitmap = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [bitmap, pa.py_buffer(data)])


def from_texts(texts: Sequence[str | None]) -> pa.Array:
    encoded = [b"" if text is None else text.encode(errors="replace") for text in texts]
    offsets = np.zeros(len(encoded) + 1, np.int32)
    np.cumsum(np.fromiter(map(len, encoded), np.int32, len(encoded)), out=offsets[1:])
    valid = np.packbits(np.array([text is not None for text in texts], bool), bitorder="little")
    buffers = [pa.py_buffer(part) for part in (valid, offsets, b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def coded(codes: Ints, texts: Sequence[str | None]) -> pa.Array:
    """The column `texts[codes]`, null where the code is negative or its text is None."""
    valid = np.array([*(text is not None for text in texts), False])[codes]
    indices = from_numpy(np.maximum(codes, 0).astype(np.int32), None if valid.all() else valid)
    dictionary = from_texts([text or "" for text in texts] or [""])
    return pa.DictionaryArray.from_arrays(indices, dictionary, safe=False)


def distinct(array: pa.Array) -> tuple[Ints, pa.Array]:
    """Each row's place among the values that occur (-1 if null), and those values."""
    if pa.types.is_null(array.type):
        return np.full(len(array), -1), from_texts([])
    if pa.types.is_signed_integer(array.type) and len(array) and not array.null_count:
        values = to_ints(array)
        if values.min() >= 0 and values.max() < len(array):  # as most actions are; no hashing
            used = np.bincount(values) > 0
            return (np.cumsum(used) - 1)[values], from_numpy(np.flatnonzero(used))
    if not pa.types.is_dictionary(array.type):
        encoded = array.dictionary_encode()
        return to_ints(encoded.indices), encoded.dictionary
    codes = to_ints(array.indices)
    used = np.bincount(codes + 1, minlength=len(array.dictionary) + 1)[1:] > 0
    if used.all():
        return codes, array.dictionary
    places = np.append(np.cumsum(used) - 1, -1)
    return places[codes], array.dictionary.filter(from_numpy(used))


def take(array: pa.Array, places: Ints) -> pa.Array:
    return array.take(from_numpy(places))


def nulled(array: pa.Array, absent: Mask) -> pa.Array:
    """With nulls in the rows that are `absent`."""
    return array.take(from_numpy(np.arange(len(array)), ~absent)) if absent.any() else array


def matching(texts: pa.Array, pattern: str) -> Mask:
    import pyarrow.compute as pc

    return to_mask(pc.match_substring_regex(texts, pattern))


def plain(array: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary.take(array.indices)
    return array.cast(pa.string()) if is_text(array.type) else array


def _bits(buffer: pa.Buffer, array: pa.Array) -> Mask:
    bits = np.unpackbits(np.frombuffer(buffer, np.uint8), None, array.offset + len(array), "little")
    return bits[array.offset :].view(bool)


def _values(array: pa.Array, dtype: Any, null: float) -> Any:
    if array.null_count == len(array):
        return np.full(len(array), null, dtype)
    stored = _NUMPY[array.type]
    values = np.frombuffer(array.buffers()[1], stored, len(array), array.offset * stored.itemsize)
    values = values.astype(dtype, copy=False)
    return np.where(present(array), values, null) if array.null_count else values
