"""Presents a bandit format as a long log: events that are numbered, and a row for each item."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.data import arrow
from dropel_tasks.data.formats.pieces import Batch, Piece

EVENT = "_event"  # the column that ties the two together


@dataclass(frozen=True)
class _Wrapped(Piece):
    piece: Piece
    number: int  # among the log's pieces
    rows: int
    size: int

    def events(self, count: int) -> np.ndarray:
        return (self.number << 32) + np.arange(count)


class Numbered(_Wrapped):
    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        batch = self.piece.read(tuple(name for name in columns if name != EVENT), numeric)
        numbers = arrow.from_numpy(self.events(batch.rows))
        return replace(batch, columns={**batch.columns, EVENT: numbers})


@dataclass(frozen=True)
class ByItem(_Wrapped):
    is_labelled: bool  # whether to pass over events with no label, as a log's reading does

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        lists = [name for name in columns if name != EVENT]
        batch = self.piece.read(("offered", *["action"] * self.is_labelled, *lists), numeric)
        sizes = arrow.to_floats(arrow.whole(batch.columns["offered"])).astype(int)
        event = np.repeat(np.arange(batch.rows), sizes)
        found = {name: arrow.whole(batch.columns[name]).flatten() for name in lists}
        found[EVENT] = arrow.from_numpy(self.events(batch.rows)[event])
        return Batch(found, len(event), batch.file, batch.unit, lambda at: batch.locate(event[at]))
