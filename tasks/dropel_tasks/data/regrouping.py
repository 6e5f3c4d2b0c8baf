"""Sorts the rows of a long log by the run that their decision belongs to, in temporary files.

Where a decision's rows lie far apart, as in a log sorted by item, each run would otherwise read
most of the others, and the work would grow as the square of the log.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dropel_tasks.data import arrow
from dropel_tasks.data.decisions import Census, Joined
from dropel_tasks.data.formats.pieces import Batch, Piece
from dropel_tasks.data.labels import Index
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.screening import Part, Screening
from dropel_tasks.data.value_labels import ValueLabels
from dropel_tasks.errors import RunError


@dataclass(frozen=True)
class _Regrouped(Piece):
    """One batch of a temporary Arrow file. Its values are as the log wrote them."""

    path: str
    batch: int
    rows: int
    labels: dict[str, ValueLabels | None]
    size: int = 0

    def value_labels(self, column: str | None) -> ValueLabels | None:
        return self.labels.get(column or "")

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        with pa.OSFile(self.path) as file:
            batch = pa.ipc.open_file(file).get_batch(self.batch)
        found = {name: batch[name] for name in columns}
        return Batch(found, self.rows, self.path, "row", lambda row: row + 1)


def regroup(
    parts: Sequence[Part], layout: Layout, census: Census, joined: Joined, run: int, folder: str
) -> list[tuple[int, Part]]:
    """One run's good rows as new parts, each with the run that its decisions belong to."""
    index, regrouped = Index.of(census.decisions), []
    for part in parts:
        screening = Screening(part, layout)
        owner = joined.owners[run][index.find(screening.columns[layout.decision or ""])]
        order = np.argsort(owner, kind="stable")[(owner < 0).sum() :]
        names = tuple(dict.fromkeys(part.names[name] for name in layout.uses if name in part.names))
        # Read again with no text parsed, since a feature may yet turn out to hold names.
        written = part.piece.read(names, frozenset()).columns
        rows = arrow.from_numpy(screening.positions[order])
        columns = [arrow.plain(arrow.whole(written[name])).take(rows) for name in names]
        batch = pa.RecordBatch.from_arrays(columns, names)
        owners, starts, sizes = np.unique(owner[order], return_index=True, return_counts=True)
        path = _write([*map(batch.slice, starts, sizes)], batch.schema, folder)
        labels = {name: part.piece.value_labels(name) for name in names}
        for at, (own, size) in enumerate(zip(owners.tolist(), sizes.tolist(), strict=True)):
            regrouped.append((own, replace(part, piece=_Regrouped(path, at, size, labels))))
    return regrouped


def _write(batches: Sequence[pa.RecordBatch], schema: pa.Schema, folder: str) -> str:
    try:
        descriptor, path = tempfile.mkstemp(dir=folder)
        with os.fdopen(descriptor, "wb") as file, pa.ipc.new_file(file, schema) as writer:
            for batch in batches:
                writer.write_batch(batch)
    except OSError as error:
        raise RunError(
            f"Cannot write a sorted copy of the log in {folder}: {error.strerror or error}. Set "
            "TMPDIR to a folder with room, or sort the log by its decisions."
        ) from None
    return path
