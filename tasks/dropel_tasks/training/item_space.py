"""What a learner must know of a log's items."""

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.labels import Index
from dropel_tasks.data.offers import Offers
from dropel_tasks.data.rows import Rows


@dataclass(frozen=True, eq=False)
class ItemSpace:
    columns: Ints  # of the items' features that the policy reads, among the log's
    only: Index | None = None  # in a long log, the items that it may take, if not all

    def narrowed(self, offers: Offers | None) -> Offers | None:
        if offers is None or len(self.columns) == len(offers.categorical):
            return offers
        kinds = tuple(offers.categorical[at] for at in self.columns)
        return replace(offers, features=offers.features[..., self.columns], categorical=kinds)

    def allowed(self, rows: Rows) -> Mask:
        """Of a long log's slots."""
        assert rows.offers is not None and rows.offers.items is not None
        if self.only is None:
            return np.ones(rows.offers.slots, bool)
        return self.only.find_hashes(rows.offers.items) >= 0


@dataclass(frozen=True, eq=False)
class ItemCosts:
    """In a long log. An item that is not in the index costs nothing."""

    index: Index
    values: Floats

    def of(self, rows: Rows) -> Floats:
        assert rows.offers is not None and rows.offers.items is not None
        return np.append(self.values, 0.0)[self.index.find_hashes(rows.offers.items)]


def usual_items(rows: Rows) -> Floats:
    """(slots, features): the item that each place of a bandit format's lists holds most often."""
    assert rows.offers is not None
    features = rows.offers.features
    usual = np.full(features.shape[1:], np.nan)
    for slot in range(len(usual)):
        held = (
            features[:, slot] if rows.available is None else features[rows.available[:, slot], slot]
        )
        if len(held := held[:2000]):
            _, first, counts = np.unique(held.view("u4"), True, False, True, axis=0)
            usual[slot] = held[first[counts.argmax()]]
    return usual
