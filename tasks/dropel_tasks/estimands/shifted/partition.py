"""A column of the log cut into segments: its commonest levels, or ranges of its numbers."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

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

    def codes(self, rows: Rows) -> Ints:
        assert rows.table is not None
        column, missing = rows.table[self.column], len(self.names) - 1
        if self.edges is None:
            places = {name: at for at, name in enumerate(self.names[:-2])}
            return to_labels(column).lookup(places, missing - 1, missing)
        values = to_numbers(column).values
        return np.where(np.isnan(values), missing, np.searchsorted(self.edges, values))


def make_partitions(
    probe: Rows, columns: Sequence[str], encoding: Encoding, categorical: Collection[str]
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
        found.append(Partition(name, [*names, *rest], edges))
    return found
