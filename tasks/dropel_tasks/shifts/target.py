"""A target's contexts, read as rows of a log that have no action or reward."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Ints
from dropel_tasks.data import arrow
from dropel_tasks.data.labels import hash_labels
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.shard import ContextShard
from dropel_tasks.shifts.bands import Bands


@dataclass(frozen=True)
class TargetShard:
    contexts: ContextShard
    start: int  # its rows are numbered on from the log's last
    bands: Sequence[Bands] = ()

    @property
    def name(self) -> str:
        return f"target {self.contexts.name}"

    def read(self) -> Rows:
        """A cluster that has the same label in the log is the same cluster."""
        contexts, layout = self.contexts.read(), self.contexts.reading.layout
        index, table = contexts.index + self.start, contexts.table
        unit: Ints = index.astype(np.uint64)
        weight = None
        if table is not None and layout.cluster:
            unit = hash_labels(arrow.whole(table[layout.cluster]))
        if table is not None and layout.weight:
            weight = to_numbers(arrow.whole(table[layout.weight])).values
        features = contexts.features.copy() if self.bands else contexts.features
        for bands in self.bands:
            features[:, bands.feature] = bands.spread(features[:, bands.feature], index)
        given = (index, unit, features, 0 * index, 0.0 * index)
        return Rows(*given, weight=weight, available=contexts.available)


def count_distinct(shard: ContextShard, name: str) -> int:
    """The labels in a column that the shard keeps."""
    table = shard.read().table
    assert table is not None
    return len(np.unique(hash_labels(arrow.whole(table[name]))))
