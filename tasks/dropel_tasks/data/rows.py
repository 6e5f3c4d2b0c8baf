"""Validated, encoded rows: what every task works on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dropel_tasks.arrays import Floats, Ints, Mask, evenly
from dropel_tasks.data.offers import Offers

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class Rows:
    """Some rows of a log. Every array has one entry per row along its first axis."""

    index: Ints  # int64: the row's place in the whole log, from 0
    unit: Ints  # uint64: a stable hash of the row's cluster, or its index
    features: Floats  # (rows, features) float64; text as level codes; NaN if missing or unseen
    action: Ints  # position in the log's action labels
    reward: Floats  # float64, in the user's units; a cost is negated
    propensity: Floats | None = None  # of the logged action
    weight: Floats | None = None  # sampling weight
    available: Mask | None = None  # (rows, actions), where the set of actions varies
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)  # other inputs, of any type
    table: pa.Table | None = None  # the tidied columns that saved policies and groupings read
    frame: Any = None  # pandas: the columns that the user's code reads, as the user has them
    offers: Offers | None = None  # where actions have features; `action` is then a slot

    def __len__(self) -> int:
        return len(self.index)

    @property
    def row_weight(self) -> Floats:
        """The sampling weights, or ones."""
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def relative_weight(self) -> Floats:
        """The sampling weights over their mean."""
        return self.row_weight / self.row_weight.mean()

    @property
    def has_slots(self) -> bool:
        """Whether they are of a long log, in which `action` says nothing of the item."""
        return self.offers is not None and self.offers.items is not None

    def slots(self, actions: int) -> int:
        """The width of its (rows, actions) arrays, in a log of so many `actions`."""
        return actions if self.offers is None else self.offers.slots

    def take(self, which: Ints | Mask | slice) -> Rows:
        """The rows at some positions, under a mask, or in a slice of step one."""
        at: Any = which
        if not isinstance(which, slice) and which.dtype == bool:
            at = np.flatnonzero(which)

        def pick(value: Any) -> Any:
            if value is None:
                return None
            if isinstance(value, dict):
                return {name: pick(array) for name, array in value.items()}
            if hasattr(value, "iloc"):
                return value.iloc[at]
            return value[at] if isinstance(at, slice) else _take(value, at)

        return Rows(**{part.name: pick(getattr(self, part.name)) for part in fields(self)})

    def evenly(self, most: int) -> Rows:
        """At most so many of the rows, at equal steps."""
        return self.take(np.arange(len(self))[evenly(len(self), most)])

    @staticmethod
    def concat(parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        names = [part.name for part in fields(Rows)]
        return Rows(**{name: _join([getattr(part, name) for part in parts]) for name in names})


Selector = Callable[[Rows], Mask]
"""Picks a part of a log, such as the held-out rows. Must be picklable."""


def _take(value: Any, positions: Ints) -> Any:
    if isinstance(value, np.ndarray):
        return value.take(positions, axis=0)
    if isinstance(value, Offers):
        return value[positions]
    return value.take(positions) if value.num_columns else value


def _join(values: list[Any]) -> Any:
    first = values[0]
    if first is None:
        return None
    if isinstance(first, dict):
        return {name: _join([value[name] for value in values]) for name in first}
    if isinstance(first, np.ndarray):
        return np.concatenate(values)
    if isinstance(first, Offers):
        return Offers.concat(values)
    if hasattr(first, "iloc"):
        import pandas as pd

        return pd.concat(values, ignore_index=True)
    import pyarrow as pa

    return pa.concat_tables(values, promote_options="permissive")
