"""The current files of an Iceberg table, as `pyiceberg` finds them in its manifests."""

from __future__ import annotations

import datetime
import functools
import gzip
import io
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from dropel.support.redaction import redact
from dropel_tasks.data import arrow
from dropel_tasks.data.formats.file import Column, File, Member, Table, partitions_in
from dropel_tasks.data.formats.members import FIELD_ID, partition_text
from dropel_tasks.errors import InputError
from dropel_tasks.stores.locations import Location

_NUMBERED = re.compile(r"v?(\d+)(-.*|\.gz)?\.metadata\.json(\.gz)?")
_STRANGERS = 10  # how many metadata files outside the newest one's history are looked at


def files_at(root: Location, version: Location | None) -> list[File]:
    """`version` is a metadata file; by default the newest."""
    from pyiceberg.catalog.noop import NoopCatalog
    from pyiceberg.io.pyarrow import PyArrowFile, PyArrowFileIO
    from pyiceberg.table import StaticTable
    from pyiceberg.table.metadata import TableMetadataUtil

    version = version or _newest(root)
    metadata = TableMetadataUtil.parse_obj(_document(version))
    home = _without_scheme(metadata.location).rstrip("/") + "/"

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
    return _files(table, root.name, located)


def files_of_object(table: Any) -> list[File]:
    from pyiceberg.io.pyarrow import PyArrowFileIO

    store = PyArrowFileIO(table.io.properties)  # with the catalog's credentials

    def located(address: str) -> Location:
        scheme, host, path = store.parse_location(address, store.properties)
        if scheme == "file":
            return Location(path, path)
        return Location(redact(address), path, store.fs_by_scheme(scheme, host))

    return _files(table, located(table.location()).name, located)


def _without_scheme(address: str) -> str:
    return re.sub(r"^\w\w+:/*|^/+", "", address)


def _document(file: Location) -> dict[str, Any]:
    data = file.read()
    return dict(json.loads(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data))


def _newest(root: Location) -> Location:
    """Only a catalog knows for sure, so whatever leaves a doubt is refused."""
    folder = root / "metadata"
    entries = sorted(folder.entries(), key=lambda entry: -(entry.mtime_ns or 0))
    numbers = {e.base_name: int(m[1]) for e in entries if (m := _NUMBERED.fullmatch(e.base_name))}
    last = max(numbers.values(), default=None)
    rivals = [name for name, number in numbers.items() if number == last]
    if len(rivals) == 1:
        newest = _document(folder / rivals[0])
        history = {e["metadata-file"].rpartition("/")[2] for e in newest.get("metadata-log", ())}
        for name in [name for name in numbers if name not in {*history, *rivals}][:_STRANGERS]:
            other = _document(folder / name)  # perhaps of a table that took this one's place
            is_later = other["last-updated-ms"] > newest["last-updated-ms"]
            rivals += [name] * (is_later and other.get("table-uuid") != newest.get("table-uuid"))
    if len(rivals) != 1:
        found = f"It may be {' or '.join(sorted(rivals)[:2])}" if rivals else "None has a number"
        raise InputError(
            f"{folder.name} does not show which version of the Iceberg table is current. {found}. "
            "Give the path of the metadata file that its catalog names, or in Python the table "
            "that the catalog loads."
        )
    return folder / rivals[0]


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
