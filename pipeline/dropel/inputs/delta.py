"""The current files of a Delta Lake table, as `deltalake` finds them in its log."""

from __future__ import annotations

import functools
import os
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, quote, unquote, urlsplit

import numpy as np
import pyarrow as pa

from dropel.support.redaction import redact
from dropel_tasks.data import arrow
from dropel_tasks.data.formats.file import Column, File, Member, Table, partitions_in
from dropel_tasks.data.formats.members import partition_text
from dropel_tasks.stores.faults import retrying_library
from dropel_tasks.stores.locations import Location

_HONOURED = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}


def files_at(root: Location) -> list[File]:
    from deltalake import DeltaTable

    if root.filesystem is None:
        return _files(DeltaTable(Path(root.path).as_uri()), root)
    address, options = _for_deltalake(root)
    return retrying_library(
        root.name, lambda: _files(DeltaTable(address, storage_options=options), root)
    )


def files_of_object(table: Any) -> list[File]:
    address = table.table_uri.rstrip("/")
    if address.startswith("file://"):
        path = unquote(address.removeprefix("file://"))
        return _files(table, Location(path, os.path.abspath(path)))
    from deltalake.fs import DeltaStorageHandler
    from pyarrow.fs import PyFileSystem

    store = PyFileSystem(DeltaStorageHandler(table.table_uri, table._storage_options))
    return _files(table, Location(redact(address), "", store))


def _for_deltalake(root: Location) -> tuple[str, dict[str, str]]:
    """`deltalake` has its own client for stores, which takes no options from a URI."""
    uri = urlsplit(root.uri)
    if uri.scheme not in ("s3", "gs"):
        return root.name, {}
    query = dict(parse_qsl(uri.query))
    endpoint = query.get("endpoint_override")
    if endpoint and "://" not in endpoint:
        endpoint = f"{query.get('scheme', 'https')}://{endpoint}"
    if uri.scheme == "gs" and endpoint:
        raise ValueError("deltalake cannot be given the URI's endpoint_override")
    options = {
        "aws_access_key_id": uri.username and unquote(uri.username),
        "aws_secret_access_key": uri.password and unquote(uri.password),
        "aws_region": query.get("region") or getattr(root.filesystem, "region", None),
        "aws_endpoint_url": endpoint,
        "allow_http": "true" if endpoint and endpoint.startswith("http:") else None,
    }
    given = {key: value for key, value in options.items() if value and uri.scheme == "s3"}
    return f"{uri.scheme}://{quote(root.path)}", given


def _files(delta: Any, root: Location) -> list[File]:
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
        path = unquote(path.removeprefix(delta.table_uri))
        return root.elsewhere(path) if urlsplit(path).scheme or path[0] == "/" else root / path

    added = pa.table(delta.get_add_actions())
    wanted = {"path", "size_bytes", "partition", "deletion_vector"} & {*added.column_names}
    actions = added.select(sorted(wanted)).to_pylist()
    deleted = {}
    if "deletionVectors" in (protocol.reader_features or ()):
        for batch in pa.RecordBatchReader.from_stream(delta.deletion_vectors()):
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
        return str(field.metadata[f"delta.columnMapping.{key}".encode()].decode())

    name = ".".join(f.name if mapping == "none" else noted(f, "physicalName") for f in path)
    return Column(path[-1].type, int(noted(path[-1], "id")) if mapping == "id" else None, (name,))
