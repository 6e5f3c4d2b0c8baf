"""The table of --action-features, and how items are looked up in it and encoded."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data import arrow
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.labels import Index, hash_labels, is_missing, spell
from dropel_tasks.data.names import listing, shorten
from dropel_tasks.errors import InputError


@dataclass(frozen=True, eq=False)
class Catalogue:
    name: str  # for messages
    key: str  # the column of the items' labels
    table: pa.Table  # tidied
    index: Index  # from a label to its row

    def __len__(self) -> int:
        return int(self.table.num_rows)

    def column(self, name: str) -> pa.Array:
        return arrow.whole(self.table[name])

    def among(self, keys: Sequence[str]) -> Catalogue:
        """Only these items, in this order."""
        places = self.index.find(arrow.from_texts(keys))
        if lacking := [key for key, place in zip(keys, places, strict=True) if place < 0]:
            raise InputError(
                f"The log's format declares the action {listing(lacking)}, which is not in "
                f"{self.name}. --action-features needs a row for every action."
            )
        table = self.table.take(arrow.from_numpy(places))
        return Catalogue(self.name, self.key, table, Index.of(hash_labels(arrow.from_texts(keys))))


def is_row_number(column: str) -> bool:
    """Whether a column has a name that pandas gives its index."""
    return bool(re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", column.strip()))


def index_items(labels: pa.Array, key: str, owner: str) -> Index:
    if (missing := is_missing(labels)).any():
        raise InputError(
            f"{owner} has no '{key}' in row {missing.argmax() + 1}. Give every item its label."
        )
    index = Index.of(hash_labels(labels))
    if len(twice := np.flatnonzero(np.diff(index.hashes) == 0)):
        first, second = index.places[twice[0] : twice[0] + 2].tolist()
        raise InputError(
            f"{owner} has the item '{shorten(spell(labels[first].as_py()) or '')}' twice, in rows "
            f"{first + 1} and {second + 1}. Keep one row for each action."
        )
    return index


@dataclass(frozen=True, eq=False)
class ItemEncoder:
    """Encodes items by what a catalogue says of them, and by the columns that come with each."""

    encoding: Encoding
    key: str | None  # the feature that is the item's own label, if one is
    listed: tuple[str, ...]  # the features that the catalogue holds
    table: Floats  # (the catalogue's items, listed)
    is_foreign: bool  # whether the encoding was made for another log, whose types may differ

    @staticmethod
    def of(
        encoding: Encoding, key: str | None, catalogue: Catalogue | None, is_foreign: bool = False
    ) -> ItemEncoder:
        columns, items = {}, 0
        if catalogue is not None:
            columns = {name: catalogue.column(name) for name in catalogue.table.column_names}
            columns, items = columns | {key or "": catalogue.column(catalogue.key)}, len(catalogue)
        listed = tuple(name for name in encoding.names if name in columns)
        table = _encode(encoding.select(listed), key, columns, items, is_foreign)
        return ItemEncoder(encoding, key, listed, table, is_foreign)

    @property
    def own(self) -> tuple[str, ...]:
        """The features that must come with each item on offer."""
        return tuple(name for name in self.encoding.names if name not in self.listed)

    def encode(self, columns: Mapping[str, pa.Array], places: Ints | None, items: int) -> Floats:
        """(items, features) in float32. `places` are the items' rows in the catalogue."""
        names, own = self.encoding.names, self.own
        out = np.empty((items, len(names)), np.float32)
        out[:, [*map(names.index, own)]] = _encode(
            self.encoding.select(own), self.key, columns, items, self.is_foreign
        )
        if self.listed:
            out[:, [*map(names.index, self.listed)]] = self.table[places]
        return out


def _encode(
    encoding: Encoding, key: str | None, columns: Mapping[str, pa.Array], rows: int, match: bool
) -> Floats:
    """Labels are looked up by their hashes, since they may be too many to go through one by one."""
    others = encoding.select([name for name in encoding.names if name != key])
    features = (others.match if match else others.encode_columns)(columns, rows)
    if key is not None and key in encoding.names:
        at = encoding.names.index(key)
        levels = Index.of(hash_labels(arrow.from_texts(encoding.levels[at] or ())))
        codes = levels.find(columns[key])
        features = np.insert(features, at, np.where(codes < 0, np.nan, codes), axis=1)
    with np.errstate(over="ignore"):
        features = features.astype(np.float32)
    return np.where(np.isinf(features), np.float32(np.nan), features)
