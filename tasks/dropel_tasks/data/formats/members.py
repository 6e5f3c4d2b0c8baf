"""Reads a Parquet file as its Delta Lake or Iceberg table means it."""

from __future__ import annotations

import datetime
import zlib
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.formats.columnar import ParquetRows, open_parquet, probe_parquet
from dropel_tasks.data.formats.file import File, Member, Table, partitions_in
from dropel_tasks.data.formats.pieces import Batch, Options, Source

FIELD_ID = b"PARQUET:field_id"


class _MemberRows(ParquetRows):
    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        member = self.file.member
        assert member is not None
        wanted, found = {name: member.table.columns[name] for name in columns}, {}
        with self.file.open() as handle:
            parquet = self.parquet(handle)
            stored = _stored_names(parquet.schema_arrow, member.table)
            stored = {n: stored[n] for n in columns if n in stored and n not in member.values}
            if stored:
                table = self.own(self.groups(parquet, tuple(stored.values())))
            for name, column in wanted.items():
                if name in stored:
                    found[name] = _as_type(arrow.whole(table[stored[name]]), column.type)
                elif (value := member.values.get(name, column.default)) is not None:
                    found[name] = arrow.take(value, np.zeros(self.rows, np.int64))
                else:
                    found[name] = pa.nulls(self.rows, column.type)
        kept = np.flatnonzero(~_deleted(member, self.start, self.rows))
        if len(kept) < self.rows:
            found = {name: arrow.take(array, kept) for name, array in found.items()}
        first = self.start + 1
        return Batch(found, len(kept), self.file.name, "row", lambda row: first + int(kept[row]))


def probe_member(file: File, member: Member, options: Options) -> Source:
    table = member.table
    return replace(
        probe_parquet(file, options, _MemberRows),
        columns=tuple(table.columns),
        detected={"format": "parquet", "table": table.kind, "version": table.version},
        categories=(),  # the table states the types, whatever a file's writer noted
        ordered=False,
        partitions=partitions_in(table.name + "/"),
    )


def partition_text(value: object) -> str | None:
    """A partition's value as a folder's name would give it."""
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return None if value is None else str(value)


def _stored_names(schema: pa.Schema, table: Table) -> dict[str, str]:
    fields = list(arrow.leaves(schema))
    numbered = {
        int(number): arrow.dotted(path)
        for path in fields
        if (number := (path[-1].metadata or {}).get(FIELD_ID)) is not None
    }
    names = [arrow.dotted(path) for path in fields]
    named = {name.lower(): name for name in names} | {name: name for name in names}
    found = {}
    if not numbered and not any(column.names for column in table.columns.values()):
        raise OSError("it does not number its fields, and the table has no mapping of their names")
    for name, column in table.columns.items():
        if numbered and column.id is not None:
            found[name] = numbered.get(column.id)
        else:
            matches = (named.get(each) or named.get(each.lower()) for each in column.names)
            found[name] = next(filter(None, matches), None)
    return {name: stored for name, stored in found.items() if stored is not None}


def _as_type(array: pa.Array, kind: pa.DataType) -> pa.Array:
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if array.type == kind or not arrow.is_single(kind):
        return array
    return array.cast(kind, safe=not pa.types.is_timestamp(kind))


def _deleted(member: Member, start: int, rows: int) -> Mask:
    deleted = np.zeros(rows, bool)
    if member.deleted:
        bits = np.unpackbits(np.frombuffer(zlib.decompress(member.deleted), np.uint8))
        own = bits[start : start + rows]
        deleted[: len(own)] = own
    for file in member.delete_files:
        with file.open() as handle:
            parquet = open_parquet(handle, read_dictionary=["file_path"])
            for batch in parquet.iter_batches(columns=["file_path", "pos"], use_threads=False):
                codes, paths = arrow.distinct(batch["file_path"])
                is_own = np.array([path == member.location for path in paths.to_pylist()], bool)
                places = arrow.to_ints(batch["pos"])[is_own[codes]] - start
                deleted[places[(places >= 0) & (places < rows)]] = True
    return deleted
