"""A shard whose rows carry the items that they had on offer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.catalogue import Catalogue, ItemEncoder
from dropel_tasks.data.item_columns import ItemColumns, gather
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.limits import MAX_ACTIONS
from dropel_tasks.data.offers import Offers
from dropel_tasks.data.originals import Form
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.screening import Part
from dropel_tasks.data.shard import DECISION, Shard

Answerer = Callable[[Rows, ItemColumns], Floats]
"""Gives (rows, slots) for `Rows.arrays`, from columns that the rows will not keep."""


@dataclass(frozen=True, eq=False)
class Offering:
    """How to find what was on offer. All the shards of a log share it."""

    slots: int
    catalogue: Catalogue | None
    layout: Layout | None = None  # of the rows of items; None if each slot is one of the catalogue
    check: bool = True
    forms: dict[str, Form] = field(default_factory=dict)
    first: int = 0  # the label of the first place in a bandit format's lists

    def read(self, parts: Sequence[Part], decisions: Ints) -> ItemColumns:
        """`decisions` are hashes; without a layout, only their number matters."""
        if self.layout is None:
            shared = ItemColumns.shared(len(decisions), self.slots, self.catalogue)
            return replace(shared, first=self.first)
        items = gather(parts, self.layout, decisions, self.check, self.forms)
        return replace(
            items, slots=max(items.slots, self.slots), first=self.first, catalogue=self.catalogue
        )


@dataclass(frozen=True, kw_only=True)
class ItemShard(Shard):
    offering: Offering
    encoder: ItemEncoder | None  # None if only policies read the items
    answerers: dict[str, Answerer]  # by name in `Rows.arrays`
    item_parts: tuple[Part, ...] = ()
    # It holds the decisions with more items than the first, and at most the second. The rare ones
    # that are far longer than the rest have shards of their own, so as not to widen every row.
    band: tuple[int, int] = (0, MAX_ACTIONS)

    @property
    def is_usual(self) -> bool:
        return not self.band[0]

    def read(self) -> Rows:
        rows, layout, hashes = super().read(), self.offering.layout, None
        items = self.offering.read(self.item_parts, rows.arrays.pop(DECISION, rows.index))
        if layout is not None and layout.chosen:
            kept = (self.band[0] < items.sizes) & (items.sizes <= self.band[1])
            rows, items = rows.take(kept), items.take(kept, self.band[1])
            is_chosen = items.numbers(layout.chosen) == 1
            if (is_chosen.sum(axis=1) != 1).any():
                raise self._changed()
            rows = replace(rows, action=is_chosen.argmax(axis=1), available=items.filled)
            hashes = items.hashes(items.key or "")
        answers = {key: answer(rows, items) for key, answer in self.answerers.items()}
        rows = replace(rows, arrays=rows.arrays | answers)
        if self.encoder is None:
            return rows
        offers = Offers(items.features(self.encoder), self.encoder.encoding.categorical, hashes)
        return replace(rows, offers=offers)
