"""Arrow's arrays of text as bytes and offsets, for parsers that work on many lines at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.arrow import take


def between(data: bytes | Ints, offsets: Ints) -> pa.Array:
    """The texts from each offset to the next, without a copy."""
    buffers = [None, pa.py_buffer(offsets.astype(np.int32, copy=False)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


def spans(data: bytes | Ints, starts: Ints, stops: Ints) -> pa.Array:
    """The texts in ranges that follow one another."""
    offsets = np.zeros(2 * len(starts) + 1, np.int32)
    offsets[1::2], offsets[2::2] = starts, stops
    return take(between(data, offsets), np.arange(1, len(offsets), 2, dtype=np.int32))


def starts_of(sizes: Ints) -> Ints:
    """Where each of several runs starts, and then where the last one ends."""
    return np.append(0, np.cumsum(sizes))


def offsets_of(array: pa.Array) -> Ints:
    if not len(array):
        return np.zeros(1, np.int32)
    return np.frombuffer(array.buffers()[1], np.int32, len(array) + 1, 4 * array.offset)


def lengths(texts: pa.Array) -> Ints:
    return np.diff(offsets_of(texts))


def bytes_of(texts: pa.Array) -> Ints:
    """Those that the offsets count."""
    return np.frombuffer(texts.buffers()[2] or b"", np.uint8, offsets_of(texts)[-1])


def initials(texts: pa.Array) -> Ints:
    """The first byte of each text that has one."""
    data = bytes_of(texts)
    return data.take(offsets_of(texts)[:-1], mode="clip") if len(data) else lengths(texts)


def among(texts: pa.Array, known: Sequence[str]) -> Mask:
    return arrow.to_mask(pc.is_in(texts, arrow.from_texts(known)))


def as_floats(texts: pa.Array) -> Floats:
    """Raises a ValueError unless all are numbers."""
    try:
        return arrow.to_floats(texts.cast(pa.float64()))
    except pa.ArrowInvalid:  # some versions take no + sign, or no number past a float's range
        return np.array([*map(float, texts.to_pylist())])
