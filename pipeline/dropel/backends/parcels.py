"""Values on their way between processes: pickled, with their arrays kept apart and uncopied."""

from __future__ import annotations

import functools
import io
import mmap
import os
import pickle
import site
import sys
import sysconfig
import tempfile
from dataclasses import dataclass
from importlib.machinery import PathFinder
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from dropel_tasks.stores.faults import naming

SPILL_BYTES = 16 * 1024
_ALIGNMENT = 64
_MAP_BYTES = 1024 * 1024  # a map holds a file descriptor, so small files are read instead


@dataclass(frozen=True)
class Parcel:
    head: Any
    buffers: tuple[Any, ...]

    def open(self) -> Any:
        return pickle.loads(self.head, buffers=self.buffers)

    def copy(self) -> Parcel:
        """A parcel that owns its memory, and opens to arrays that can be written to."""
        return Parcel(self.head, tuple(bytearray(buffer) for buffer in self.buffers))


@dataclass(frozen=True)
class Spilled:
    """A parcel in a file of the run's private folder."""

    path: str
    spans: tuple[tuple[int, int], ...]

    def open(self) -> Any:
        with open(self.path, "rb") as file:
            if self.spans[-1][1] < _MAP_BYTES:
                whole = memoryview(bytearray(file.read()))
            else:
                whole = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        head, *buffers = (whole[start:end] for start, end in self.spans)
        return Parcel(head, tuple(buffers)).open()


def pack(value: Any, search_path: tuple[str, ...] | None = None) -> Parcel:
    """Pickles a value. Given the receiver's path, users' modules that are not on it go along."""
    head = io.BytesIO()
    buffers: list[pickle.PickleBuffer] = []
    pickler = _Pickler(head, protocol=5, buffer_callback=buffers.append)
    pickler.search_path, pickler.enclosed = search_path, []
    try:
        pickler.dump(value)
    finally:
        for module in pickler.enclosed:
            cloudpickle.unregister_pickle_by_value(module)
    return Parcel(head.getvalue(), tuple(pickle.PickleBuffer(buffer.raw()) for buffer in buffers))


def spill(parcel: Parcel, folder: str) -> Parcel | Spilled:
    """Moves a parcel to a file, unless it is small."""
    parts = [memoryview(part) for part in (parcel.head, *parcel.buffers)]
    if sum(part.nbytes for part in parts) < SPILL_BYTES:
        return parcel.copy()
    descriptor, path = tempfile.mkstemp(dir=folder)
    spans = []
    with naming(path), open(descriptor, "wb") as file:
        for part in parts:
            file.write(bytes(-file.tell() % _ALIGNMENT))
            start = file.tell()
            spans.append((start, start + file.write(part)))
    return Spilled(path, tuple(spans))


class _Pickler(cloudpickle.Pickler):
    search_path: tuple[str, ...] | None
    enclosed: list[ModuleType]

    def reducer_override(self, obj: Any) -> Any:
        if self.search_path is not None and isinstance(obj, type | FunctionType | ModuleType):
            name = obj.__name__ if isinstance(obj, ModuleType) else obj.__module__
            module = sys.modules.get(name)
            if (
                module is not None
                and _out_of_reach(module, self.search_path)
                and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
            ):
                cloudpickle.register_pickle_by_value(module)
                self.enclosed.append(module)
        return super().reducer_override(obj)


@functools.lru_cache(maxsize=1024)
def _out_of_reach(module: ModuleType, search_path: tuple[str, ...]) -> bool:
    """Whether a module is the user's own, and cannot be imported from the path."""
    package = module.__name__.partition(".")[0]
    file = getattr(module, "__file__", None) or ""
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    if (
        package in ("dropel", "dropel_tasks", "__main__")
        or not file.endswith(".py")
        or file.startswith(installed)
        or "site-packages" in file
    ):
        return False
    spec = PathFinder.find_spec(package, list(search_path))
    places = [] if spec is None else spec.submodule_search_locations or [spec.origin or ""]
    return not os.path.abspath(file).startswith(tuple(map(os.path.abspath, places)))
