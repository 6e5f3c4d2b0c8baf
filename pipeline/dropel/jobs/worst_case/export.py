"""Writes every row's weight in the worst cases, one shard at a time."""

import atexit
import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data import arrow
from dropel_tasks.stores.faults import naming


def write_weights(
    parts: Iterable[tuple[Ints, Floats]], columns: Sequence[str], file_format: str
) -> Path:
    """Returns a temporary file, which lasts as long as the process."""
    from pyarrow import csv, parquet

    handle, name = tempfile.mkstemp(f".{file_format}", "dropel-weights-")
    os.close(handle)
    atexit.register(Path(name).unlink, missing_ok=True)
    schema = pa.schema([("row", pa.int64()), *((column, pa.float64()) for column in columns)])
    open_writer = csv.CSVWriter if file_format == "csv" else parquet.ParquetWriter
    with naming(name), open_writer(name, schema) as writer:
        for index, weights in parts:
            arrays = [arrow.from_numpy(values) for values in (index, *weights)]
            writer.write_table(pa.Table.from_arrays(arrays, schema=schema))
    return Path(name)
