"""Items with features, as models and policies see them.

The items on offer in a row fill its *slots*. `Rows.action` is then the chosen slot, and
`Rows.available` marks the slots that are filled. So an array of (rows, actions) costs rows × items
offered, however large the catalogue is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints


@dataclass(frozen=True)
class Offers:
    # float32, encoded as `Rows.features` are: (rows, slots, features); or (slots, features) where
    # each slot holds the same item in every row.
    features: Floats
    categorical: tuple[bool, ...]
    # (rows, slots): the hash of each item's label, where a slot's number says nothing of the item
    items: Ints | None = None

    @staticmethod
    def of_labels(actions: int) -> Offers:
        """Actions of which nothing is known but which is which."""
        return Offers(np.arange(actions, dtype=np.float32)[:, None], (True,))

    @property
    def is_shared(self) -> bool:
        return self.features.ndim == 2

    @property
    def slots(self) -> int:
        return int(self.features.shape[-2])

    def at(self, row: Ints, slot: Ints) -> Floats:
        """(pairs, features), in float64."""
        return (self.features[slot] if self.is_shared else self.features[row, slot]).astype(float)

    def __getitem__(self, at: Ints | slice) -> Offers:
        if self.is_shared:
            return self
        items = None if self.items is None else self.items[at]
        return replace(self, features=self.features[at], items=items)

    @staticmethod
    def concat(parts: Sequence[Offers]) -> Offers:
        first = parts[0]
        if first.is_shared:
            return first
        items = [part.items for part in parts if part.items is not None]
        features = np.concatenate([part.features for part in parts])
        return replace(first, features=features, items=np.concatenate(items) if items else None)
