"""Typed tables: Parquet and Arrow files, and frames in memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from dropel_tasks.data import arrow
from dropel_tasks.data.formats.file import File
from dropel_tasks.data.formats.pieces import Batch, Options, Piece, Source, even_cuts
from dropel_tasks.data.frames import Frame, flatten, stated_categories
from dropel_tasks.data.limits import LARGE_SHARD_ROWS
from dropel_tasks.errors import Notice


@dataclass(frozen=True)
class _Blocks(Piece):
    """A run of rows in a file that is stored in blocks: row groups, or record batches."""

    file: File
    blocks: tuple[int, ...]  # the rows in each, from the first that this piece touches
    rows: int
    first_block: int = 0
    skip: int = 0  # rows of that block that belong to earlier pieces
    start: int = 0  # in the file
    size: int = 0

    def split(self, rows: int, columns: tuple[str, ...]) -> Sequence[Piece]:
        runs: list[list[int]] = []
        total = 0
        for size in self.blocks:
            if not runs or total + size > rows * 1.05:
                runs.append([])
                total = 0
            runs[-1].append(size)
            total += size
        pieces, block, start = [], 0, 0
        for run in runs:
            whole = replace(self, blocks=tuple(run), first_block=block)
            pieces += [
                replace(whole, rows=high - low, skip=low, start=start + low)
                for low, high in even_cuts(sum(run), int(rows * 1.05))
            ]
            block, start = block + len(run), start + sum(run)
        return pieces

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        found = {}
        if columns and self.rows:
            with self.file.open() as handle:
                table = self.own(self._batches(handle, columns))
            found = {name: table[name] for name in columns}
        elif columns:
            found = dict.fromkeys(columns, pa.nulls(0))
        return Batch(found, self.rows, self.file.name, "row", lambda row: self.start + row + 1)

    def own(self, batches: Iterable[pa.RecordBatch]) -> pa.Table:
        """This piece's rows, from the batches of its blocks."""
        skip, left, found = self.skip, self.rows, []
        for batch in batches:
            if skip < len(batch):
                found.append(batch.slice(skip, left))
                left -= len(found[-1])
            skip = max(skip - len(batch), 0)
            if not left:
                return flatten(pa.Table.from_batches(found))
        raise EOFError("it has fewer rows than it had when the run began")

    def _batches(self, handle: pa.NativeFile, columns: tuple[str, ...]) -> Iterable[pa.RecordBatch]:
        raise NotImplementedError


class ParquetRows(_Blocks):
    def _batches(self, handle: pa.NativeFile, columns: tuple[str, ...]) -> Iterable[pa.RecordBatch]:
        return self.groups(self.parquet(handle), columns)

    def parquet(self, handle: pa.NativeFile) -> Any:
        remote = self.file.filesystem is not None
        return open_parquet(handle, buffer_size=1 << 20, pre_buffer=remote and not self.skip)

    def groups(self, file: Any, columns: tuple[str, ...]) -> Iterable[pa.RecordBatch]:
        groups = range(self.first_block, self.first_block + len(self.blocks))
        return file.iter_batches(self.rows, list(groups), list(columns), use_threads=False)


class _Feather(_Blocks):
    def _batches(self, handle: pa.NativeFile, columns: tuple[str, ...]) -> Iterable[pa.RecordBatch]:
        if self.file.filesystem is None:  # only the pages of the wanted columns are touched
            handle = pa.memory_map(self.file.path)
        return _record_batches(handle, self.first_block, columns)


@dataclass(frozen=True)
class InMemory(Piece):
    name: str
    frame: Frame
    rows: int
    start: int = 0
    size: int = 0

    def split(self, rows: int, columns: tuple[str, ...]) -> Sequence[Piece]:
        arrays = [self.frame.stored(name) for name in columns]
        pieces = []
        for low, high in even_cuts(self.rows, rows):
            # A slice would be pickled with the whole of its parent, so each is copied.
            own = [a if high - low == len(a) else pa.concat_arrays([a[low:high]]) for a in arrays]
            frame = Frame(columns, tuple(own), high - low, "")
            pieces.append(InMemory(self.name, frame, high - low, low))
        return pieces

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        found = {name: self.frame.stored(name) for name in columns}
        return Batch(found, self.rows, self.name, "row", lambda row: self.start + row + 1)


def frame_source(frame: Frame, options: Options, name: str) -> Source:
    pieces = [InMemory(f"{name.lower()},", frame, frame.rows)]
    source = Source(name, frame.columns, pieces, {"format": frame.format}, options.spelling)
    return replace(source, categories=frame.categories)


def probe_parquet(file: File, options: Options, reader: type[ParquetRows] = ParquetRows) -> Source:
    with file.open() as handle:
        parquet = open_parquet(handle)
        blocks = [parquet.metadata.row_group(at).num_rows for at in range(parquet.num_row_groups)]
        names = _names(parquet.schema_arrow)
    piece = reader(file, tuple(blocks), sum(blocks))
    message = (
        f"{file.name} has a row group of {max(blocks, default=0):,} rows, which every shard must "
        "decode from its start. Row groups of a million rows or fewer are much faster."
    )
    notices = [Notice("slow_file", message)] * (max(blocks, default=0) > 4 * LARGE_SHARD_ROWS)
    source = Source(file.name, names, [piece], {"format": "parquet"}, options.spelling, {}, notices)
    return replace(source, categories=stated_categories(parquet.schema_arrow))


def probe_arrow(file: File, options: Options) -> Source:
    with file.open() as handle:
        names = _names(schema := _ipc_reader(handle).schema)
        blocks = [len(batch) for batch in _record_batches(handle, 0, names[:1])]
    piece = _Feather(file, tuple(blocks), sum(blocks))
    source = Source(file.name, names, [piece], {"format": "arrow"}, options.spelling)
    return replace(source, categories=stated_categories(schema))


def open_parquet(handle: pa.NativeFile, **options: Any) -> Any:
    from pyarrow.parquet import ParquetFile

    # In nanoseconds, the times that Spark and Hive write would wrap around after the year 2262.
    return ParquetFile(handle, coerce_int96_timestamp_unit="us", **options)


def _names(fields: Iterable[pa.Field]) -> tuple[str, ...]:
    return tuple(map(arrow.dotted, arrow.leaves(fields)))


def _ipc_reader(handle: pa.NativeFile, fields: list[int] | None = None) -> Any:
    is_file = handle.read_at(6, 0) == b"ARROW1"
    handle.seek(0)
    options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
    return (pa.ipc.open_file if is_file else pa.ipc.open_stream)(handle, options=options)


def _record_batches(
    handle: pa.NativeFile, first: int, columns: tuple[str, ...]
) -> Iterator[pa.RecordBatch]:
    schema = _ipc_reader(handle).schema
    fields = [at for at, field in enumerate(schema) if {*_names([field])} & {*columns}]
    reader = _ipc_reader(handle, fields)
    if isinstance(reader, pa.ipc.RecordBatchFileReader):
        batches = map(reader.get_batch, range(first, reader.num_record_batches))
    else:
        batches = (batch for at, batch in enumerate(reader) if at >= first)  # type: ignore
    for batch in batches:
        batch.validate(full=True)  # Arrow trusts a file's offsets, and would crash on bad ones
        yield batch
