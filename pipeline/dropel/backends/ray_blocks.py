"""Carries references to a Dataset's blocks beside a task's pickled arguments.

Ray cannot count a reference inside a pickle, and would keep its block until the driver ends.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

_carried: ContextVar[dict[str, Any]] = ContextVar("blocks")


@dataclass(frozen=True)
class Block:
    reference: Any

    def __reduce__(self) -> Any:
        key = self.reference.hex()
        _carried.get()[key] = self.reference
        return _arrived, (key,)


@contextmanager
def carrying(references: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Blocks that are pickled meanwhile put their references here; those unpickled take them."""
    token = _carried.set(references)
    try:
        yield references
    finally:
        _carried.reset(token)


def _arrived(key: str) -> Block:
    return Block(_carried.get()[key])
