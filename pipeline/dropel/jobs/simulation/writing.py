"""Writes a stream of tables to one file, holding only a few of them at a time."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

T = TypeVar("T")
Block = Callable[[], pa.Table]


def in_order(calls: Sequence[Callable[[], T]], threads: int) -> Iterator[T]:
    """Threads are enough here, since NumPy and Arrow release the interpreter's lock."""
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[T]] = deque()
        for call in calls:
            pending.append(pool.submit(call))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def write_blocks(path: Path, blocks: Sequence[Block], file_format: str, threads: int = 1) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if file_format == "parquet":
        _write_parquet(path, in_order(blocks, threads))
        return

    def encoder(number: int) -> Callable[[], pa.Buffer]:
        if file_format == "csv":
            return lambda: _csv(blocks[number](), header=number == 0)
        return lambda: _json_lines(blocks[number]())

    with path.open("wb") as file:
        for text in in_order([encoder(number) for number in range(len(blocks))], threads):
            file.write(text)


def _write_parquet(path: Path, tables: Iterator[pa.Table]) -> None:
    import pyarrow.parquet as pq

    first = next(tables)
    # Random floats neither repeat nor compress, so trying would only cost time.
    labels = [field.name for field in first.schema if not pa.types.is_floating(field.type)]
    with pq.ParquetWriter(path, first.schema, use_dictionary=labels, compression="none") as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _csv(table: pa.Table, header: bool) -> pa.Buffer:
    from pyarrow import csv

    sink = pa.BufferOutputStream()
    if header:
        sink.write((",".join(table.column_names) + "\n").encode())
    csv.write_csv(table, sink, csv.WriteOptions(include_header=False, quoting_style="none"))
    return sink.getvalue()


def _json_lines(table: pa.Table) -> pa.Buffer:
    """For the simulator's own names and levels, none of which needs escaping."""
    import pyarrow.compute as pc

    pieces = []
    for place, name in enumerate(table.column_names):
        column = table[name].combine_chunks()
        quote = '"' if pa.types.is_string(column.type) else ""
        values = column.cast(pa.string()).fill_null("null")
        pieces += [f'{"," if place else "{"}"{name}":{quote}', values, quote]
    lines = pc.binary_join_element_wise(*pieces, "}\n", "")
    return lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()]
