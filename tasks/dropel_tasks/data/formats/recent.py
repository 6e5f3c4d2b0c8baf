"""Keeps the text that a process parsed last, since a run reads each piece several times."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Generic, TypeVar

from dropel_tasks.data import arrow
from dropel_tasks.data.formats.pieces import Batch, Piece

T = TypeVar("T")
_MOST_BYTES = 96 << 20
_MOST_PIECES = 64


class Recent(Generic[T]):
    """Values by name. The oldest go when there are too many, or too many bytes."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[T, int]] = {}
        self._lock = threading.Lock()

    def get(self, token: str) -> T | None:
        return self._kept.get(token, (None, 0))[0]

    def keep(self, token: str, value: T, size: int) -> None:
        with self._lock:
            kept = self._kept
            kept[token] = (value, size)
            while len(kept) > _MOST_PIECES or sum(size for _, size in kept.values()) > _MOST_BYTES:
                del kept[next(iter(kept))]


_batches: Recent[tuple[Batch, frozenset[str]]] = Recent()


def read_again(
    piece: Piece, token: str, columns: tuple[str, ...], numeric: frozenset[str]
) -> Batch:
    """`token` names the piece within one run, so that no run is served another's rows."""
    if not piece.size:
        return piece.read(columns, numeric)
    batch, respelled = _batches.get(token) or (None, frozenset())
    if batch is not None and {*columns} == batch.columns.keys() and respelled <= numeric:
        return batch
    batch = piece.read(columns, numeric)
    found = {name: arrow.whole(column) for name, column in batch.columns.items()}
    batch = replace(batch, columns=found)
    respelled = frozenset(name for name in numeric if not arrow.is_text(found[name].type))
    _batches.keep(token, (batch, respelled), sum(column.nbytes for column in found.values()))
    return batch
