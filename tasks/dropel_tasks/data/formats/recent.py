"""Keeps the text that a process parsed last, since a run reads each piece several times."""

from __future__ import annotations

import threading
from dataclasses import replace

from dropel_tasks.data import arrow
from dropel_tasks.data.formats.pieces import Batch, Piece

_MOST_BYTES = 96 << 20
_MOST_PIECES = 64
_kept: dict[str, tuple[Batch, frozenset[str], int]] = {}
_lock = threading.Lock()


def read_again(
    piece: Piece, token: str, columns: tuple[str, ...], numeric: frozenset[str]
) -> Batch:
    """`token` names the piece within one run, so that no run is served another's rows."""
    if not piece.size:
        return piece.read(columns, numeric)
    batch, respelled, _ = _kept.get(token, (None, frozenset(), 0))
    if batch is not None and {*columns} == batch.columns.keys() and respelled <= numeric:
        return batch
    batch = piece.read(columns, numeric)
    found = {name: arrow.whole(column) for name, column in batch.columns.items()}
    batch = replace(batch, columns=found)
    respelled = frozenset(name for name in numeric if not arrow.is_text(found[name].type))
    with _lock:
        _kept[token] = (batch, respelled, sum(column.nbytes for column in found.values()))
        while len(_kept) > _MOST_PIECES or sum(size for *_, size in _kept.values()) > _MOST_BYTES:
            del _kept[next(iter(_kept))]
    return batch
