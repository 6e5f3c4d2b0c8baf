"""The items on offer in some decisions, as the columns that were read for them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.catalogue import Catalogue, ItemEncoder
from dropel_tasks.data.labels import Index, hash_labels, spell
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.originals import Form
from dropel_tasks.data.screening import Part, Screening

Columns = dict[str, pa.Array]


@dataclass(frozen=True)
class Pairs:
    """The (decision, item) pairs that one part of a log holds. Parts may differ in their types."""

    columns: Columns
    originals: Columns  # for the user's code
    row: Ints  # the decision's place among them all
    slot: Ints

    def __len__(self) -> int:
        return len(self.row)

    @staticmethod
    def of(screening: Screening, layout: Layout, forms: dict[str, Form], row: Ints) -> Pairs:
        """Without the pairs whose `row` is negative, and with no slots yet."""
        originals = {
            name: form.read(
                screening.written(name), layout.originals[name], screening.spelling(name)
            )
            for name, form in forms.items()
        }
        return Pairs(screening.columns, originals, row, row).take(row >= 0)

    def take(self, kept: Mask) -> Pairs:
        if kept.all():
            return self
        mask = arrow.from_numpy(kept)
        columns, originals = (
            {name: column.filter(mask) for name, column in each.items()}
            for each in (self.columns, self.originals)
        )
        return Pairs(columns, originals, self.row[kept], self.slot[kept])


@dataclass(frozen=True)
class ItemColumns:
    """With no `parts`, slot j holds the catalogue's item j in every row."""

    parts: Sequence[Pairs]
    sizes: Ints  # (rows,): how many slots each decision fills
    slots: int
    key: str | None = None  # the column of the items' labels
    catalogue: Catalogue | None = None
    first: int = 0  # with no key, an item's label is its place, counted from this

    @staticmethod
    def shared(rows: int, slots: int, catalogue: Catalogue | None = None) -> ItemColumns:
        """Where every decision fills the same slots."""
        return ItemColumns((), np.full(rows, slots), slots, None, catalogue)

    @staticmethod
    def of(
        parts: Sequence[Pairs], rows: int, key: str | None, catalogue: Catalogue | None
    ) -> ItemColumns:
        """Items with no labels fill a decision's slots in the order of the log.

        Others go by their labels' hashes. A log may list the chosen item first, and whatever
        breaks a tie by the slot would then copy the log's choice.
        """
        row = np.concatenate([np.zeros(0, np.int64), *(part.row for part in parts)])
        rank: Ints = row.astype(np.uint64)
        half = np.uint64(32)
        if key is not None and parts:
            hashes = np.concatenate([hash_labels(part.columns[key]) for part in parts])
            rank = rank << half | hashes >> half
        order, sizes = np.argsort(rank, kind="stable"), np.bincount(row, minlength=rows)
        slot = np.empty(len(row), np.int64)
        slot[order] = np.arange(len(row)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        slots = np.split(slot, np.cumsum([len(part) for part in parts], dtype=int))
        placed = [replace(part, slot=own) for part, own in zip(parts, slots, strict=False)]
        return ItemColumns(placed, sizes, int(sizes.max(initial=1)), key, catalogue)

    def take(self, kept: Mask, slots: int) -> ItemColumns:
        place, parts = np.cumsum(kept) - 1, [part.take(kept[part.row]) for part in self.parts]
        parts = [replace(part, row=place[part.row]) for part in parts]
        return replace(self, parts=parts, sizes=self.sizes[kept], slots=slots)

    @property
    def filled(self) -> Mask:
        return np.arange(self.slots) < self.sizes[:, None]

    def spread(self, read: Callable[[Pairs], Any], empty: Any, *shape: int) -> Any:
        """From what is `read` of each pair to (rows, slots, *shape), in the type of `empty`."""
        out = np.full((len(self.sizes), self.slots, *shape), empty)
        for part in filter(len, self.parts):
            out[part.row, part.slot] = read(part)
        return out

    def numbers(self, name: str) -> Floats:
        return self.spread(lambda part: to_numbers(part.columns[name]).values, 0.0)

    def hashes(self, name: str) -> Ints:
        return self.spread(lambda part: hash_labels(part.columns[name]), np.uint64(0))

    def features(self, encoder: ItemEncoder) -> Floats:
        """As `Offers.features`."""
        if not self.parts:
            return encoder.encode({}, np.arange(self.slots), self.slots)

        def encode(part: Pairs) -> Floats:
            labels = {encoder.key or "": self.labels(part)}
            return encoder.encode(part.columns | labels, self.places(part), len(part))

        return self.spread(encode, np.float32(np.nan), len(encoder.encoding.names))

    def places(self, part: Pairs) -> Ints | None:
        """Its items' rows in the catalogue."""
        if self.catalogue is None:
            return None
        return self.catalogue.index.find(self.labels(part))

    def labels(self, part: Pairs) -> pa.Array:
        return part.columns[self.key] if self.key else arrow.from_numpy(self.first + part.slot)

    def column(self, name: str, slots: Ints) -> pa.Array:
        """A column at one slot of each decision. It is text if the parts' types differ."""
        parts = [part.take(part.slot == slots[part.row]) for part in self.parts]
        columns = [arrow.plain(part.columns[name]) for part in parts if len(part)]
        if len({arrow.plain(p.columns[name][:0]).type for p in self.parts}) > 1:
            columns = [arrow.from_texts([*map(spell, column.to_pylist())]) for column in columns]
        order = np.argsort(np.concatenate([part.row for part in parts]))
        return pa.concat_arrays(columns).take(arrow.from_numpy(order))


def gather(
    parts: Iterable[Part],
    layout: Layout,
    decisions: Ints,
    check: bool = True,
    forms: dict[str, Form] | None = None,
) -> ItemColumns:
    """From the rows of a long log, the items of the `decisions` that have these hashes."""
    index, pairs = Index.of(decisions), []
    for part in parts:
        screening = Screening(part, layout, check)
        row = index.find(screening.columns[layout.decision or ""])
        pairs.append(Pairs.of(screening, layout, forms or {}, row))
    return ItemColumns.of(pairs, len(decisions), layout.action, layout.catalogue)
