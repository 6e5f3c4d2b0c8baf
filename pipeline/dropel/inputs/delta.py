"""The current files of a Delta Lake table, as `deltalake` finds them in its log."""

from __future__ import annotations

import functools
import os
import tempfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np
import pyarrow as pa

from dropel.inputs import delta_copy
from dropel.support.redaction import redact
from dropel_tasks.data import arrow
from dropel_tasks.data.formats.file import Column, File, Member, Table, partitions_in
from dropel_tasks.data.formats.members import partition_text
from dropel_tasks.stores.locations import Location

_HONOURED = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}


def files_at(root: Location) -> list[File]:
    from deltalake import DeltaTable

    if root.filesystem is None:
        return _files(DeltaTable(Path(root.path).as_uri()), root)
    with tempfile.TemporaryDirectory(prefix="dropel-") as folder:
        table = delta_copy.open_log(root, Path(folder, "log"))
        return _files(table, root, delta_copy.open_vectors(table, root, Path(folder, "vectors")))


def files_of_object(table: Any) -> list[File]:
    address = table.table_uri.rstrip("/")
    if address.startswith("file://"):
        path = unquote(address.removeprefix("file://"))
        return _files(table, Location(path, os.path.abspath(path)))
    from deltalake.fs import DeltaStorageHandler
    from pyarrow.fs import PyFileSystem

    store = PyFileSystem(DeltaStorageHandler(table.table_uri, table._storage_options))
    return _files(table, Location(redact(address), "", store))


def _files(delta: Any, root: Location, vectors: Any = None) -> list[File]:
    """`vectors` is the table to ask for the deleted rows, if it is another."""
    vectors = delta if vectors is None else vectors
    protocol, about = delta.protocol(), delta.metadata()
    if unknown := sorted({*(protocol.reader_features or ())} - _HONOURED):
        raise ValueError(f"it needs {', '.join(unknown)}, which dropel cannot honour")
    if protocol.min_reader_version > 3:
        raise ValueError(f"it needs a reader of version {protocol.min_reader_version}")
    mapping = about.configuration.get("delta.columnMapping.mode", "none").lower()
    schema = pa.schema(delta.schema().to_arrow())
    columns = {arrow.dotted(path): _column(path, mapping) for path in arrow.leaves(schema)}
    table = Table(root.name, "Delta Lake", str(delta.version()), str(about.id), columns)

    @functools.cache
    def typed(name: str, value: Any) -> pa.Array:
        return pa.array([value], columns[name].type)

    def located(path: str) -> Location:
        path = unquote(path.removeprefix(vectors.table_uri))
        return root.elsewhere(path) if urlsplit(path).scheme or path[0] == "/" else root / path

    added = pa.table(delta.get_add_actions())
    wanted = {"path", "size_bytes", "partition", "deletion_vector"} & {*added.column_names}
    actions = added.select(sorted(wanted)).to_pylist()
    deleted = {}
    if "deletionVectors" in (protocol.reader_features or ()):
        for batch in pa.RecordBatchReader.from_stream(vectors.deletion_vectors()):
            for path, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
                bits = np.packbits(~arrow.to_mask(kept.values))
                deleted[located(path.as_py()).path] = zlib.compress(bits.tobytes())
    files = []
    for action in actions:
        place = located(action["path"])
        if action.get("deletion_vector") and place.path not in deleted:
            raise ValueError(f"the deleted rows of {place.name} cannot be found")
        values = {name: action["partition"][name] for name in about.partition_columns}
        arrays = {name: typed(name, value) for name, value in values.items()}
        texts = {name: partition_text(value) for name, value in values.items()}
        files.append(
            replace(
                File.at(place, action["size_bytes"]),
                partitions=partitions_in(root.name + "/") | texts,
                member=Member(table, arrays, deleted=deleted.get(place.path, b"")),
            )
        )
    return files


def _column(path: tuple[pa.Field, ...], mapping: str) -> Column:
    def noted(field: pa.Field, key: str) -> str:
        """The parts of a VARIANT have no notes, and keep their names in the files."""
        return str((field.metadata or {}).get(f"delta.columnMapping.{key}".encode(), b"").decode())

    names = (f.name if mapping == "none" else noted(f, "physicalName") or f.name for f in path)
    number = noted(path[-1], "id") if mapping == "id" else ""
    return Column(path[-1].type, int(number) if number else None, (".".join(names),))
