"""The current files of an Iceberg table, as `pyiceberg` finds them in its manifests."""

from __future__ import annotations

import datetime
import functools
import gzip
import io
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from posixpath import basename, dirname
from typing import Any

import pyarrow as pa

from dropel.inputs.strays import NAME_THE_VERSION
from dropel.support.redaction import redact
from dropel_tasks.data import arrow
from dropel_tasks.data.formats.file import Column, File, Member, Table, partitions_in
from dropel_tasks.data.formats.members import FIELD_ID, partition_text
from dropel_tasks.errors import InputError
from dropel_tasks.stores.addresses import address_of
from dropel_tasks.stores.clients import IcebergClient
from dropel_tasks.stores.locations import Location, locate

_NUMBERED = re.compile(r"v?(\d+)(-.*|\.gz)?\.metadata\.json(\.gz)?")
_STRANGERS = 10  # how many metadata files outside the newest one's history are looked at


def files_at(root: Location, version: Location | None, unlisted: list[str]) -> list[File]:
    """`version` is a metadata file; by default the newest.

    Data files that were written after the newest are added to `unlisted`: they are not committed,
    or their commit is recorded elsewhere, as when `write.metadata.path` has been set since.
    """
    from pyiceberg.catalog.noop import NoopCatalog
    from pyiceberg.io.pyarrow import PyArrowFile, PyArrowFileIO
    from pyiceberg.table import StaticTable
    from pyiceberg.table.metadata import TableMetadataUtil

    entries = [] if version else root.entries(recursive=True)
    version = version or _newest(root, entries)
    metadata = TableMetadataUtil.parse_obj(_document(version))
    home = _without_scheme(metadata.location).rstrip("/") + "/"
    kept_at = _without_scheme(metadata.properties.get("write.metadata.path", home + "metadata"))
    if kept_at.rstrip("/") != home + "metadata":  # the metadata file is no guide to the folder
        root = root.elsewhere(metadata.location)

    def located(address: str) -> Location:
        """A table records absolute paths. One that was copied is read from the copy."""
        path = _without_scheme(address)
        return root / path.removeprefix(home) if path.startswith(home) else root.elsewhere(address)

    class Manifest(PyArrowFile):
        def open(self, seekable: bool = True) -> Any:
            return io.BytesIO(located(self.location).read())

    class Store(PyArrowFileIO):
        def new_input(self, location: str) -> PyArrowFile:
            return Manifest(location, location, None)

    table = StaticTable(("table",), metadata, version.name, Store(), NoopCatalog("none"))
    files = _files(table, root.name, located)
    written = next((entry.mtime_ns for entry in entries if entry.path == version.path), None)
    later = {e.path for e in entries if e.extension == "parquet" and e.mtime_ns > written}
    if later := later - {file.path for file in files}:  # a copy's files have new times, too
        later -= {located(address).path for address in _ever_listed(table)}
    unlisted += [root.name.rstrip("/") + path.removeprefix(root.path) for path in sorted(later)]
    return files


def _ever_listed(table: Any) -> Iterator[str]:
    """The addresses of the files of every snapshot that can still be read."""
    seen = set()
    for snapshot in table.snapshots():
        with suppress(FileNotFoundError):
            for manifest in snapshot.manifests(table.io):
                if manifest.manifest_path not in seen:
                    seen.add(manifest.manifest_path)
                    entries = manifest.fetch_manifest_entry(table.io, discard_deleted=False)
                    yield from (entry.data_file.file_path for entry in entries)


def files_of_object(table: Any) -> list[File]:
    client = IcebergClient(table.io)

    def located(address: str) -> Location:
        if address_of(address):
            return Location(redact(address), address, client)
        return locate(re.sub(r"^file:(//(localhost)?)?", "", address))

    return _files(table, located(table.location()).name, located)


def _without_scheme(address: str) -> str:
    return re.sub(r"^\w\w+:/*|^/+", "", address)


def _document(file: Location) -> dict[str, Any]:
    data = file.read()
    return dict(json.loads(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data))


def _newest(root: Location, entries: list[Any]) -> Location:
    """Only a catalog knows for sure, so whatever leaves a doubt is refused."""
    numbers = {
        entry.path.removeprefix(root.path).lstrip("/"): int(match[1])
        for entry in sorted(entries, key=lambda entry: -(entry.mtime_ns or 0))
        if (match := _NUMBERED.fullmatch(entry.base_name))
    }
    last = max(numbers.values(), default=None)
    rivals = [name for name, number in numbers.items() if number == last]
    if len(rivals) == 1:
        newest = _document(root / rivals[0])
        history = {basename(e["metadata-file"]) for e in newest.get("metadata-log", ())}
        strangers = [name for name in numbers if basename(name) not in history]
        for name in [name for name in strangers if name not in rivals][:_STRANGERS]:
            other = _document(root / name)  # perhaps of a table that took this one's place
            is_later = other["last-updated-ms"] > newest["last-updated-ms"]
            rivals += [name] * (is_later and other.get("table-uuid") != newest.get("table-uuid"))
    if len(rivals) != 1 or dirname(rivals[0]) != "metadata":
        doubt = f" It may be {' or '.join(sorted(rivals)[:2])}." if rivals else ""
        raise InputError(
            f"{root.name} does not show which version of the Iceberg table is current.{doubt} "
            f"{NAME_THE_VERSION}"
        )
    return root / rivals[0]


def _files(iceberg: Any, name: str, located: Callable[[str], Location]) -> list[File]:
    metadata = iceberg.metadata
    columns = dict(_columns(metadata))
    names = {column.id: name for name, column in columns.items()}
    snapshot = metadata.current_snapshot()
    version = str(snapshot.snapshot_id if snapshot else "none")
    identity = f"{metadata.table_uuid} {iceberg.metadata_location.rpartition('/')[2]}"
    table, specs = Table(name, "Iceberg", version, identity, columns), metadata.specs()

    @functools.cache
    def typed(name: str, value: Any) -> pa.Array:
        return _one(value, columns[name].type)

    def parquet(entry: Any, holding: str) -> File:
        if entry.file_format.name != "PARQUET":
            raise ValueError(f"it keeps {holding} in {entry.file_format.name}, not in Parquet")
        return File.at(located(entry.file_path), entry.file_size_in_bytes)

    files = []
    for task in iceberg.scan().plan_files():
        values, periods, texts = {}, {}, {}
        for at, part in enumerate(specs[task.file.spec_id].fields):
            column, value = names.get(part.source_id), task.file.partition[at]
            unit = str(part.transform)
            if column and unit == "identity":
                values[column] = typed(column, value)
                texts[column] = partition_text(values[column][0].as_py())
            elif column and unit in ("year", "month", "day", "hour") and value is not None:
                start, end = _start(unit, value), _start(unit, value + 1)
                periods[column] = (start.timestamp(), end.timestamp() - 1e-6)
                if unit in ("day", "hour"):
                    texts[part.name] = partition_text(start if unit == "hour" else start.date())
        if any(entry.content.name != "POSITION_DELETES" for entry in task.delete_files):
            raise ValueError("it has equality deletes, which dropel cannot honour")
        deletes = tuple(parquet(entry, "deleted rows") for entry in task.delete_files)
        member = Member(table, values, periods, delete_files=deletes, location=task.file.file_path)
        files.append(replace(parquet(task.file, "rows"), partitions=texts, member=member))
    # A window goes by partitions only if every file has them, which those of older layouts lack.
    shared = set.intersection(*({*file.partitions} for file in files)) if files else set()
    above = partitions_in(name + "/")
    return [
        replace(file, partitions=above | {k: v for k, v in file.partitions.items() if k in shared})
        for file in files
    ]


def _columns(metadata: Any) -> Iterator[tuple[str, Column]]:
    from pyiceberg.io.pyarrow import schema_to_pyarrow

    schema = metadata.schema()
    known_as = dict(_mapped_names(metadata.name_mapping() or (), [""]))
    for path in arrow.leaves(schema_to_pyarrow(schema)):
        number, kind = int(path[-1].metadata[FIELD_ID]), path[-1].type
        kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
        kind = pa.string() if arrow.is_text(kind) else kind
        initial = schema.find_field(number).initial_default
        default = None if initial is None else _one(initial, kind)
        yield arrow.dotted(path), Column(kind, number, known_as.get(number, ()), default)


def _mapped_names(fields: Any, above: list[str]) -> Iterator[tuple[int, tuple[str, ...]]]:
    for field in fields:
        names = tuple(prefix + name for prefix in above for name in field.names)
        yield field.field_id, names
        yield from _mapped_names(field.fields, [name + "." for name in names])


def _one(value: Any, kind: pa.DataType) -> pa.Array:
    return pa.array([getattr(value, "bytes", value)], kind)  # a UUID is stored as its bytes


def _start(unit: str, count: int) -> datetime.datetime:
    """The start of the period that lies `count` after the first of 1970."""
    if unit in ("day", "hour"):
        first = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
        return first + datetime.timedelta(hours=count * (24 if unit == "day" else 1))
    years, months = divmod(count * (12 if unit == "year" else 1), 12)
    return datetime.datetime(1970 + years, months + 1, 1, tzinfo=datetime.UTC)
