"""Turns what the user calls a log into validated shards."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dropel.inputs.files import list_files

if TYPE_CHECKING:
    from dropel.inputs.contexts import ContextTable
    from dropel.inputs.log import Log, open_log

__all__ = ["ContextTable", "Log", "list_files", "open_log"]
_HOMES = {"Log": "log", "open_log": "log", "ContextTable": "contexts"}


def __getattr__(name: str) -> Any:
    """A stored run is found by listing files, which should not wait for pyarrow."""
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
