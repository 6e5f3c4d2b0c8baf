"""The items that a saved policy is shown, and where it finds a baseline's chances, or costs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.catalogue import Catalogue, ItemEncoder
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.frames import Frame
from dropel_tasks.data.labels import Index, hash_labels, label_key
from dropel_tasks.data.menu import Menu
from dropel_tasks.data.names import Header, listing, shorten
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.design import blocks
from dropel_tasks.errors import InputError
from dropel_tasks.policies.sources import Source

_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Shelf:
    """What is on offer in some decisions. Its arrays are (decisions, slots)."""

    menu: Menu
    available: Mask
    contexts: Frame  # a row for each decision
    index: Ints  # each decision's place among all, by which its item is drawn
    known: Catalogue | None = None  # a policy's own, for what the menu does not say
    first: int = 0  # the first slot's label, where items have none but their places

    @cached_property
    def labels(self) -> pa.Array | None:
        """Of the slots, if each has one label throughout."""
        menu = self.menu
        if not menu.parts and menu.catalogue is not None:
            return menu.catalogue.column(menu.catalogue.key)
        return None if menu.key else arrow.from_numpy(self.first + np.arange(menu.slots))

    def labels_at(self, slots: Ints) -> pa.Array:
        if self.labels is not None:
            return self.labels.take(arrow.from_numpy(slots))
        return self.menu.column(self.menu.key or "", slots)

    @cached_property
    def hashes(self) -> Ints:
        if self.labels is None:
            return self.menu.hashes(self.menu.key or "")
        return np.broadcast_to(hash_labels(self.labels), self.available.shape)

    def places(self, index: Index) -> Ints:
        """The place of each slot's item in the index, or -1."""
        if self.labels is None:
            return index.find_hashes(self.hashes)
        return np.broadcast_to(index.find(self.labels), self.available.shape)

    def name(self, where: Mask) -> str:
        """The label of the first item under a mask, for a message."""
        return shorten(str(self.labels_at(where.argmax(axis=1))[where.any(axis=1).argmax()]))

    def numbers(self, name: str) -> Floats:
        if name in self._beside and name not in self._listed:
            return self.menu.spread(lambda part: to_numbers(part.columns[name]).values, np.nan)
        catalogue = self._holding([name])
        return to_numbers(catalogue.column(name)).values[self._rows_in(catalogue)]

    def features(self, encoding: Encoding, key: str) -> Floats:
        """As `Offers.features`: from the menu's catalogue, beside each item, or else as `known`."""
        names, menu = encoding.names, replace(self.menu, first=self.first)
        shown = [name for name in names if name in (key, *self._listed, *self._beside)]
        found = menu.features(ItemEncoder.of(encoding.select(shown), key, menu.catalogue, True))
        if menu.parts and menu.catalogue is not None:
            self._rows_in(menu.catalogue)
        if not (rest := [name for name in names if name not in shown]):
            return found
        known = self._holding(rest)
        places = self._rows_in(known)
        more = ItemEncoder.of(encoding.select(rest), None, known, True).table
        more = more[places] if menu.parts else more[places[:1].ravel()]
        return np.concatenate([found, more], axis=-1)[..., [*map([*shown, *rest].index, names)]]

    @property
    def _beside(self) -> tuple[str, ...]:
        return tuple(self.menu.parts[0].columns) if self.menu.parts else ()

    @property
    def _listed(self) -> list[str]:
        return [] if self.menu.catalogue is None else self.menu.catalogue.table.column_names

    def _holding(self, names: Sequence[str]) -> Catalogue:
        for catalogue in (self.menu.catalogue, self.known):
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


def index_of(labels: Sequence[Any]) -> Index:
    return Index.of(hash_labels(arrow.from_texts([label_key(label) for label in labels])))


class ItemSource(ABC):
    """A `Source` that goes by what each slot holds."""

    is_logger: bool = False

    @property
    def encoding(self) -> Encoding:
        return Encoding((), ())

    @property
    def beside(self) -> tuple[str, ...]:
        """The columns that it reads of each item."""
        return ()

    @property
    def context(self) -> tuple[str, ...]:
        """Columns that it reads as they stand, apart from those of its encoding."""
        return ()

    @property
    def draws(self) -> bool:
        """Whether, as a baseline, it may give a row more than one item."""
        return True

    def read(self, features: Floats, available: Mask | None) -> Floats:
        raise NotImplementedError("It needs a shelf.")

    @abstractmethod
    def on(self, features: Floats, shelf: Shelf) -> Floats:
        """(decisions, slots)"""

    @abstractmethod
    def to_json(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Even(ItemSource):
    def on(self, features: Floats, shelf: Shelf) -> Floats:
        return shares(shelf.available)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "uniform"}


@dataclass(frozen=True)
class Beside(ItemSource):
    """A number beside each item."""

    column: str
    kind: str  # probs, scores or costs; or chosen, for the flag of the log's own choice

    @property
    def is_logger(self) -> bool:  # type: ignore[override]
        return self.kind == "chosen"

    @property
    def beside(self) -> tuple[str, ...]:
        return (self.column,)

    def on(self, features: Floats, shelf: Shelf) -> Floats:
        values = np.where(shelf.available, shelf.numbers(self.column), 0.0)
        values = np.nan_to_num(values) if self.is_logger else values
        if (wrong := ~np.isfinite(values) | ((values < 0) & (self.kind != "scores"))).any():
            raise InputError(
                f"The column '{self.column}' holds {values[wrong][0]:g} for the item "
                f"'{shelf.name(wrong)}'. The policy needs a number"
                f"{' of 0 or more' * (self.kind != 'scores')} for every item on offer."
            )
        if self.kind == "costs":
            return values
        return best(values, shelf.available) if self.kind == "scores" else shares(values)

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, "column": self.column}


@dataclass(frozen=True)
class Naming(ItemSource):
    """A column of the context that holds the label of one item."""

    column: str
    is_logger: bool = False

    @property
    def context(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def draws(self) -> bool:
        return False

    def on(self, features: Floats, shelf: Shelf) -> Floats:
        stored = Header(shelf.contexts.columns, "The table").require(self.column, "the baseline")
        column = shelf.contexts.column(stored)
        named = (shelf.hashes == hash_labels(column)[:, None]) & arrow.present(column)[:, None]
        if not (found := (named & shelf.available).any(axis=1)).all():
            raise InputError(
                f"The column '{self.column}' must hold the baseline's item, but in "
                f"{(~found).sum():,} rows it is empty or names one that is not on offer, such as "
                f"'{shorten(str(column[found.argmin()].as_py()))}'."
            )
        return shares(named & shelf.available)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "logged" if self.is_logger else "action", "column": self.column}


@dataclass(frozen=True)
class ByLabel(ItemSource):
    """A source that knows these labels. Any other item gets 0, unless it `is_needed_of_all`."""

    source: Source
    labels: tuple[Any, ...]
    is_needed_of_all: bool = False
    is_mixed: bool = True

    @property
    def encoding(self) -> Encoding:
        return self.source.encoding

    @property
    def draws(self) -> bool:
        return self.is_mixed

    def on(self, features: Floats, shelf: Shelf) -> Floats:
        places = np.where(shelf.available, shelf.places(index_of(self.labels)), -1)
        if self.is_needed_of_all and (new := shelf.available & (places < 0)).any():
            raise InputError(
                f"The policy has no cost for the new item '{shelf.name(new)}'. Learn it with "
                "--action-costs columns:COL, where COL is in the table of --action-features."
            )
        found, rows = np.zeros(places.shape), np.flatnonzero((places >= 0).any(axis=1))
        for at in (rows[one] for one in blocks(len(rows), _CELLS_AT_ONCE // len(self.labels) + 1)):
            available = np.zeros((len(at), len(self.labels) + 1), bool)
            np.put_along_axis(available, places[at], True, axis=1)
            values = np.pad(self.source.read(features[at], available[:, :-1]), ((0, 0), (0, 1)))
            found[at] = np.take_along_axis(values, places[at], axis=1)
        return found

    def to_json(self) -> dict[str, Any]:
        own = {"needed_of_all": self.is_needed_of_all, "mixed": self.is_mixed}
        return {"kind": "labels", "labels": [*self.labels], **own, "of": self.source.to_json()}


def shares(values: Floats | Mask) -> Floats:
    values = np.maximum(values, 0.0)
    totals = values.sum(axis=1, keepdims=True)
    return values / np.where(totals > 0, totals, 1.0)


def best(scores: Floats, filled: Mask) -> Floats:
    """Ties are split evenly, so that the order of the rows decides nothing."""
    top = scores.max(axis=1, where=filled, initial=-np.inf, keepdims=True)
    return shares(filled & (scores == top))
