"""Copies what describes a Delta table in a store to a local folder, for `deltalake` to open.

`deltalake` has a client of its own, which finds other credentials than pyarrow's, takes no options
from a URI, and retries in its own way. With a copy it never meets the store.
"""

from __future__ import annotations

import json
import re
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dropel_tasks.stores.locations import Location, locate

_LOG = "_delta_log"
_COMMIT_OR_CHECKPOINT = re.compile(r"(\d{20})\.(json|checkpoint\..*(json|parquet))")
_REQUESTS_AT_ONCE = 8
_LETTERS = "abcdefghijklmnopqrstuvwxyz"
_Z85 = "0123456789" + _LETTERS + _LETTERS.upper() + ".-:+=^!/*?&<>()[]{}@%$#"
_UUID_LETTERS = 20  # of a UUID in Z85


def open_log(root: Location, folder: Path) -> Any:
    """A DeltaTable of the log from its last checkpoint on."""
    from deltalake import DeltaTable

    log, copy = root / _LOG, folder / _LOG
    _fetch({copy / name: log / name for name in _recent(log)})
    sidecars = [name for file in copy.glob("*.checkpoint.*") for name in _sidecars(file)]
    _fetch({copy / "_sidecars" / name: log / "_sidecars" / name for name in sidecars})
    return DeltaTable(folder.as_uri())


def open_vectors(table: Any, root: Location, folder: Path) -> Any:
    """A DeltaTable of the files that have deleted rows, whose deletion vectors are local copies."""
    from deltalake import DeltaTable

    column = {"name": "unread", "type": "long", "nullable": True, "metadata": {}}
    schema = json.dumps({"type": "struct", "fields": [column]})
    about = {"id": "copy", "format": {"provider": "parquet", "options": {}}, "schemaString": schema}
    features = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    actions: list[dict[str, Any]] = [
        {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}},
        {"metaData": {**about, "partitionColumns": [], "configuration": {}}},
    ]
    added, copies = pa.table(table.get_add_actions()), dict[Location, Path]()
    has_vectors = "deletion_vector" in added.column_names
    wanted = ["path", "num_records", "deletion_vector"]
    for file in added.select(wanted).to_pylist() if has_vectors else ():
        if not (vector := file["deletion_vector"]):
            continue
        if vector["storageType"] != "i":  # which is in the log itself
            copy = copies.setdefault(_vector_file(vector, root), folder / f"{len(copies)}.bin")
            vector |= {"storageType": "p", "pathOrInlineDv": copy.as_uri()}
        unused = {"partitionValues": {}, "size": 0, "modificationTime": 0, "dataChange": True}
        stats = json.dumps({"numRecords": file["num_records"]})
        actions.append(
            {"add": {"path": file["path"], "deletionVector": vector, "stats": stats, **unused}}
        )
    _fetch({copy: source for source, copy in copies.items()})
    locate(folder / _LOG / f"{0:020}.json").write("\n".join(map(json.dumps, actions)), False)
    return DeltaTable(folder.as_uri())


def _fetch(sources: dict[Path, Location]) -> None:
    threads = ThreadPoolExecutor(_REQUESTS_AT_ONCE)
    try:
        list(threads.map(lambda copy: locate(copy).write(sources[copy], durable=False), sources))
    finally:
        threads.shutdown(cancel_futures=True)


def _recent(log: Location) -> list[str]:
    """The files from the checkpoint on that the writer has declared whole; all if there is none."""
    first = 0
    with suppress(FileNotFoundError, ValueError, KeyError):  # the protocol makes it a mere hint
        first = json.loads((log / "_last_checkpoint").read())["version"]
    names = list(filter(_COMMIT_OR_CHECKPOINT.fullmatch, log.names()))
    if not any(name.startswith(f"{first:020}.checkpoint.") for name in names):
        return names
    return [name for name in names if int(name[:20]) >= first]


def _sidecars(checkpoint: Path) -> list[str]:
    """The names of the files in which a checkpoint continues."""
    import pyarrow.parquet as pq

    if checkpoint.suffix == ".json":
        actions = list(map(json.loads, checkpoint.read_bytes().splitlines()))
    else:
        with pq.ParquetFile(checkpoint) as file:
            actions = file.read(["sidecar"]).drop_null().to_pylist()
    paths = (action["sidecar"]["path"] for action in actions if action.get("sidecar"))
    return [unquote(path).rpartition("/")[2] for path in paths]


def _vector_file(vector: dict[str, Any], root: Location) -> Location:
    text = vector["pathOrInlineDv"]
    if vector["storageType"] == "p":
        return root.elsewhere(unquote(text))
    folder, name = text[:-_UUID_LETTERS], _uuid_of(text[-_UUID_LETTERS:])
    return root / folder / f"deletion_vector_{name}.bin"


def _uuid_of(text: str) -> uuid.UUID:
    """In Z85, five letters are a number in base 85 that stands for four bytes."""
    groups = (reversed(text[at : at + 5]) for at in range(0, len(text), 5))
    numbers = (sum(_Z85.index(c) * 85**power for power, c in enumerate(g)) for g in groups)
    return uuid.UUID(bytes=b"".join(number.to_bytes(4) for number in numbers))
