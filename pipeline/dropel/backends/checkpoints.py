"""Finished fits, kept so that a killed run can resume.

A checkpoint is an .npz archive: `index` holds JSON that describes the value, and the other entries
are its arrays. Nothing is pickled, and only dataclasses of dropel_tasks are ever rebuilt.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import importlib
import io
import json
from collections import Counter
from contextlib import suppress
from typing import Any

from dropel_tasks.stores.faults import StoreError
from dropel_tasks.stores.locations import Place, locate

FORMAT_VERSION = 1


class Checkpoints:
    """The checkpoints of one run, by task label."""

    def __init__(self, folder: Place) -> None:
        self.folder = locate(folder)
        self._seen: Counter[str] = Counter()

    def name_for(self, label: str) -> str:
        """Two tasks with one label must not take each other's results."""
        self._seen[label] += 1
        return hashlib.sha256(f"{self._seen[label]} {label}".encode()).hexdigest()[:24] + ".npz"

    def save(self, name: str, data: bytes) -> None:
        # A twin of this run may finish and clear the folder, and a full disk is reported later.
        with suppress(OSError):
            (self.folder / name).write(data, durable=False)

    def load(self, name: str) -> Any:
        """The stored value, or None."""
        try:
            return decode((self.folder / name).read()) if name in self._stored else None
        except StoreError:
            raise
        except Exception:  # whatever is wrong with the file, fitting again is right
            return None

    @functools.cached_property
    def _stored(self) -> set[str]:
        return set(self.folder.names())


class _Unstorable(Exception):
    pass


def encode(value: Any) -> bytes | None:
    """The value as a checkpoint, or None if it holds something else, such as a user's model."""
    import numpy as np

    arrays: dict[str, Any] = {}

    def keep(array: Any) -> str:
        name = f"array{len(arrays)}"
        arrays[name] = array
        return name

    def describe(part: Any) -> Any:
        kind = type(part)
        if part is None or kind in (bool, int, float, str):
            return part
        if (kind is np.ndarray or isinstance(part, np.generic)) and not part.dtype.hasobject:
            return {"array" if kind is np.ndarray else "scalar": keep(np.asarray(part))}
        if kind is bytes:
            return {"bytes": keep(np.frombuffer(part, np.uint8))}
        if kind in (list, tuple):
            return {kind.__name__: [describe(item) for item in part]}
        if kind is dict:
            return {"dict": [[describe(key), describe(item)] for key, item in part.items()]}
        if dataclasses.is_dataclass(kind) and kind.__module__.startswith("dropel_tasks."):
            given = [field.name for field in dataclasses.fields(part) if field.init]
            fields = {name: describe(getattr(part, name)) for name in given}
            return {"record": [kind.__module__, kind.__qualname__, fields]}
        raise _Unstorable

    try:
        index = json.dumps({"format_version": FORMAT_VERSION, "value": describe(value)})
    except _Unstorable:
        return None
    archive = io.BytesIO()
    np.savez(archive, index=np.frombuffer(index.encode(), np.uint8), **arrays)
    return archive.getvalue()


def decode(data: bytes) -> Any:
    import numpy as np

    archive = np.load(io.BytesIO(data), allow_pickle=False)
    index = json.loads(archive["index"].tobytes())
    if index["format_version"] != FORMAT_VERSION:
        raise ValueError(f"checkpoint format {index['format_version']} is not {FORMAT_VERSION}")

    def build(part: Any) -> Any:
        if not isinstance(part, dict):
            return part
        match next(iter(part.items())):
            case "array", name:
                return archive[name]
            case "scalar", name:
                return archive[name][()]
            case "bytes", name:
                return archive[name].tobytes()
            case "list", items:
                return [build(item) for item in items]
            case "tuple", items:
                return tuple(build(item) for item in items)
            case "dict", pairs:
                return {build(key): build(item) for key, item in pairs}
            case "record", [module, name, fields]:
                return _record_type(module, name)(**{k: build(v) for k, v in fields.items()})
        raise ValueError(f"unknown entry {list(part)} in a checkpoint")

    return build(index["value"])


def _record_type(module: str, name: str) -> type:
    if module.startswith("dropel_tasks."):
        kind = getattr(importlib.import_module(module), name)
        if isinstance(kind, type) and dataclasses.is_dataclass(kind) and kind.__module__ == module:
            return kind
    raise ValueError(f"{module}.{name} may not appear in a checkpoint")
