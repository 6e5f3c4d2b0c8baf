"""The actions that a saved policy may choose from, in each of some decisions.

Each action on offer fills a *slot*. Labels are the simple case: slot j holds label j in every
decision, and nothing else is known of it. Items come from a catalogue, which likewise fills the
same slots throughout, or from rows of their own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.catalogue import Catalogue, ItemEncoder
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.frames import Frame
from dropel_tasks.data.item_columns import ItemColumns
from dropel_tasks.data.labels import Index, hash_labels, label_key
from dropel_tasks.data.names import listing, shorten
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.errors import InputError

_LEAST_BAND = 16


@dataclass(frozen=True, eq=False)
class ChoiceSets:
    """Its arrays are (decisions, slots)."""

    items: ItemColumns
    contexts: Frame  # a row for each decision
    index: Ints  # each decision's place among all, by which its action is drawn
    offered: Mask | None = None  # None if every slot that is filled is on offer
    labels: tuple[Any, ...] = ()  # of the slots, where the actions are labels and nothing more
    known: Catalogue | None = None  # a policy's own items, for the columns that `items` lacks

    @staticmethod
    def of_labels(labels: tuple[Any, ...], contexts: Frame, offered: Mask | None) -> ChoiceSets:
        items = ItemColumns.shared(contexts.rows, len(labels))
        return ChoiceSets(items, contexts, np.arange(contexts.rows), offered, labels)

    @staticmethod
    def of_catalogue(catalogue: Catalogue, contexts: Frame, offered: Mask | None) -> ChoiceSets:
        items = ItemColumns.shared(contexts.rows, len(catalogue), catalogue)
        sets = ChoiceSets(items, contexts, np.arange(contexts.rows), offered)
        if not (has_some := sets.available.any(axis=1)).all():
            raise InputError(f"No item is available in row {has_some.argmin() + 1:,}.")
        return sets

    @cached_property
    def available(self) -> Mask:
        if self.offered is None:
            return self.items.filled
        return np.broadcast_to(self.offered, (len(self.index), self.items.slots))

    @cached_property
    def _slot_labels(self) -> pa.Array | None:
        """None unless each slot has one label throughout."""
        items = self.items
        if self.labels:
            is_text = all(isinstance(label, str) for label in self.labels)
            return arrow.from_texts(self.labels) if is_text else pa.array(self.labels)
        if not items.parts and items.catalogue is not None:
            return items.catalogue.column(items.catalogue.key)
        return None if items.key else arrow.from_numpy(items.first + np.arange(items.slots))

    def labels_at(self, slots: Ints) -> pa.Array:
        """The label in one slot of each decision."""
        if self._slot_labels is None:
            return self.items.column(self.items.key or "", slots)
        return self._slot_labels.take(arrow.from_numpy(slots))

    @cached_property
    def hashes(self) -> Ints:
        if self._slot_labels is None:
            return self.items.hashes(self.items.key or "")
        return np.broadcast_to(hash_labels(self._slot_labels), self.available.shape)

    def places(self, index: Index) -> Ints:
        """The place of each slot's label in the index, or -1."""
        if self._slot_labels is None:
            return index.find_hashes(self.hashes)
        return np.broadcast_to(index.find(self._slot_labels), self.available.shape)

    def name(self, where: Mask) -> str:
        """The first label under a mask, for a message."""
        return shorten(str(self.labels_at(where.argmax(axis=1))[where.any(axis=1).argmax()]))

    def numbers(self, name: str) -> Floats:
        """A column of the items."""
        if name in self._beside and name not in self._listed:
            return self.items.spread(lambda part: to_numbers(part.columns[name]).values, np.nan)
        catalogue = self._catalogue_with([name])
        return to_numbers(catalogue.column(name)).values[self._rows_in(catalogue)]

    def features(self, encoding: Encoding, key: str) -> Floats:
        """As `Offers.features`: from the catalogue, from beside each item, or else as `known`."""
        names, items = encoding.names, self.items
        shown = [name for name in names if name in (key, *self._listed, *self._beside)]
        encoder = ItemEncoder.of(encoding.select(shown), key, items.catalogue, is_foreign=True)
        features = items.features(encoder)
        if items.parts and items.catalogue is not None:
            self._rows_in(items.catalogue)  # which refuses an item that it lacks
        if not (rest := [name for name in names if name not in shown]):
            return features
        known = self._catalogue_with(rest)
        places = self._rows_in(known)
        saved = ItemEncoder.of(encoding.select(rest), None, known, is_foreign=True).table
        saved = saved[places] if items.parts else saved[places[:1].ravel()]
        order = [[*shown, *rest].index(name) for name in names]
        return np.concatenate([features, saved], axis=-1)[..., order]

    @property
    def _beside(self) -> tuple[str, ...]:
        """The columns of the items' own rows."""
        return tuple(self.items.parts[0].columns) if self.items.parts else ()

    @property
    def _listed(self) -> list[str]:
        """The columns of their catalogue."""
        return [] if self.items.catalogue is None else self.items.catalogue.table.column_names

    def _catalogue_with(self, names: Sequence[str]) -> Catalogue:
        for catalogue in (self.items.catalogue, self.known):
            if catalogue is not None and {*names} <= {*catalogue.table.column_names}:
                return catalogue
        raise InputError(
            f"The policy reads {listing(map(repr, names))} of each item. Give that in the table "
            "of --action-features, or beside each item, with --decision."
        )

    def _rows_in(self, catalogue: Catalogue) -> Ints:
        places = self.places(catalogue.index)
        if (absent := (places < 0) & self.available).any():
            lacking = [n for n in catalogue.table.column_names if n not in self._listed]
            raise InputError(
                f"The item '{self.name(absent)}' is not in {catalogue.name}. Give a row for it in "
                f"--action-features{f', with the columns {listing(lacking)}' * bool(lacking)}."
            )
        return places


Batch = tuple[Floats, ChoiceSets]  # with the decisions' own features, as a policy reads them


def long_batches(
    items: ItemColumns, features: Sequence[Floats], names: Sequence[str], context: Sequence[str]
) -> Iterator[Batch]:
    """Of a long table, from the `features` of each of its parts, which have these `names`.

    `context` names the columns to keep as they stand. Decisions of like sizes go together, so that
    one long list does not widen all the others.
    """
    low, high = np.full((2, len(items.sizes), len(names)), np.nan)
    for part, own in zip(items.parts, features, strict=True):
        np.fmin.at(low, part.row, own)
        np.fmax.at(high, part.row, own)
    if (differing := np.argwhere(low < high)).size:
        raise InputError(
            f"The column '{names[differing[0, 1]]}' differs between the items of a decision, but "
            "the policy learned it as a feature of the context. Give it one value in each decision."
        )
    bands = np.log2(np.maximum(items.sizes, _LEAST_BAND)).astype(int)
    for kept in (bands == band for band in np.unique(bands)):
        in_band = items.take(kept, int(items.sizes[kept].max()))
        first_slots = np.zeros(len(in_band.sizes), int)
        columns = tuple(in_band.column(name, first_slots) for name in context)
        contexts = Frame(tuple(context), columns, len(first_slots), "arrow")
        yield low[kept], ChoiceSets(in_band, contexts, np.flatnonzero(kept))


def context_frame(rows: int, table: pa.Table | None = None) -> Frame:
    """With no table, it has rows but no columns."""
    return Frame((), (), rows, "") if table is None else Frame.of(table)


def index_of(labels: Sequence[Any]) -> Index:
    return Index.of(hash_labels(arrow.from_texts([label_key(label) for label in labels])))
