"""A column of the log cut into segments: its commonest levels, or ranges of its numbers."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.labels import in_order, to_labels
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.ranges import SPELLINGS, ranges
from dropel_tasks.data.rows import Rows

MOST_LEVELS = 50


@dataclass(frozen=True)
class Partition:
    """Its last two segments are for other levels, and for a missing value."""

    column: str
    names: list[str]
    edges: Floats | None  # the largest number in each range; None for levels
    # A target's rows have features and no columns, so with one the segments are read from those.
    feature: int | None = None
    places: dict[float, int] = field(default_factory=dict)  # of levels, by the feature's value

    def members(self, rows: Rows) -> list[Ints]:
        """The places of each segment's rows."""
        codes = self._codes(rows)
        return [np.flatnonzero(codes == segment) for segment in range(len(self.names))]

    def by_feature(self, feature: int, probe: Rows) -> "Partition":
        values, first = np.unique(probe.features[:, feature], return_index=True)
        places = {}
        if self.edges is None:
            places = dict(zip(values.tolist(), self._codes(probe)[first].tolist(), strict=True))
        return replace(self, feature=feature, places=places)

    def _codes(self, rows: Rows) -> Ints:
        missing = len(self.names) - 1
        if self.feature is not None:
            values = rows.features[:, self.feature]
            if self.edges is not None:
                return np.where(np.isnan(values), missing, np.searchsorted(self.edges, values))
            distinct, inverse = np.unique(values, return_inverse=True)
            codes = np.array(
                [self.places.get(value, missing - 1) for value in distinct.tolist()], int
            )
            return np.where(np.isnan(values), missing, codes[inverse])
        assert rows.table is not None
        column = rows.table[self.column]
        if self.edges is None:
            places = {name: at for at, name in enumerate(self.names[:-2])}
            return to_labels(column).lookup(places, missing - 1, missing)
        values = to_numbers(column).values
        return np.where(np.isnan(values), missing, np.searchsorted(self.edges, values))


def members(
    partitions: Sequence[Partition], rows: Rows
) -> dict[int | None, Sequence[Ints | slice]]:
    """The rows of each segment, by column. The column None has one segment, of every row."""
    return {None: [slice(None)], **dict(enumerate(each.members(rows) for each in partitions))}


def make_partitions(
    probe: Rows,
    columns: Sequence[str],
    encoding: Encoding,
    categorical: Collection[str],
    by_features: bool,
) -> list[Partition]:
    assert probe.table is not None
    found = []
    for name in columns:
        counts, numbers = to_labels(probe.table[name]).counts(), to_numbers(probe.table[name])
        is_text = name in categorical or (name in encoding.names and encoding.kind(name) == "text")
        is_amount = len(numbers.kinds) == 1 and not np.any(numbers.unreadable) and not is_text
        names, edges = (
            in_order(sorted(counts, key=lambda key: (-counts[key], key))[:MOST_LEVELS]),
            None,
        )
        if is_amount and len(counts) > 12:
            known = numbers.values[~np.isnan(numbers.values)]
            names, edges = ranges(known, SPELLINGS[next(iter(numbers.kinds))])
        rest = [f"({one})" if one in names else one for one in ("(other)", "(missing)")]
        partition = Partition(name, [*names, *rest], edges)
        if by_features:
            partition = partition.by_feature(encoding.names.index(name), probe)
        found.append(partition)
    return found
