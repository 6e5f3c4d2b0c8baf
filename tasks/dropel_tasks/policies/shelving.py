"""Makes shelves: of a whole catalogue for each context, or of the rows of a long table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.catalogue import Catalogue, index_items
from dropel_tasks.data.frames import Frame
from dropel_tasks.data.labels import hash_labels, is_missing
from dropel_tasks.data.menu import Menu, Pairs
from dropel_tasks.data.names import Header, shorten
from dropel_tasks.data.spelling import Spelling, tidy
from dropel_tasks.errors import InputError
from dropel_tasks.policies.shelf import Shelf

_LEAST_BAND = 16


def of_catalogue(catalogue: Catalogue, contexts: Frame, available: Mask | None) -> Shelf:
    rows, slots = contexts.rows, len(catalogue)
    offered = np.broadcast_to(True if available is None else available, (rows, slots))
    if not (some := offered.any(axis=1)).all():
        raise InputError(f"No item is available in row {some.argmin() + 1:,}.")
    menu = Menu((), np.full(rows, slots), slots, None, catalogue)
    return Shelf(menu, offered, contexts, np.arange(rows))


def of_pairs(
    menu: Menu, features: Sequence[Floats], names: Sequence[str], context: Sequence[str]
) -> Iterator[tuple[Floats, Shelf]]:
    """The decisions' own features and their shelves, from `features` for each of the menu's parts.

    Decisions of like sizes go together, so that one long list does not widen all the others.
    """
    low, high = np.full((2, len(menu.sizes), len(names)), np.nan)
    for part, own in zip(menu.parts, features, strict=True):
        np.fmin.at(low, part.row, own)
        np.fmax.at(high, part.row, own)
    if (differing := np.argwhere(low < high)).size:
        raise InputError(
            f"The column '{names[differing[0, 1]]}' differs between the items of a decision, but "
            "the policy learned it as a feature of the context. Give it one value in each decision."
        )
    bands = np.log2(np.maximum(menu.sizes, _LEAST_BAND)).astype(int)
    for kept in (bands == band for band in np.unique(bands)):
        own_menu = menu.take(kept, int(menu.sizes[kept].max()))
        first = np.zeros(len(own_menu.sizes), int)
        columns = tuple(own_menu.column(name, first) for name in context)
        contexts = Frame(tuple(context), columns, len(first), "arrow")
        yield low[kept], Shelf(own_menu, own_menu.filled, contexts, np.flatnonzero(kept))


def catalogue_of(frame: Frame, key: str, names: Sequence[str]) -> Catalogue:
    """With those of the `names` that the frame has."""
    owner = "The table of action_features"
    header = Header(frame.columns, owner)
    columns = {key: _labels(frame.column(header.require(key, "the items' labels")))}
    if not frame.rows:
        raise InputError(f"{owner} has no rows. It needs one for each item.")
    table = pa.table(columns | _columns(frame, names))
    return Catalogue(
        "the table of action_features", key, table, index_items(columns[key], key, owner)
    )


def frame_menu(
    frame: Frame, decision: str, key: str | None, names: Sequence[str],
    catalogue: Catalogue | None, offered: Mask,
) -> Menu:  # fmt: skip
    """Of the `offered` rows of a long table in memory. A pair's row there is its `place`."""
    header, labels = Header(frame.columns, "The table"), {}
    for name, use in ((decision, "the decision"), *[(key, "the item's label")] * bool(key)):
        labels[name] = _labels(frame.column(header.require(name or "", use)))
        if (missing := is_missing(labels[name]) & offered).any():
            raise InputError(f"The table has no '{name}' in row {missing.argmax() + 1:,}.")
    decisions, places = hash_labels(labels[decision]), np.flatnonzero(offered)
    if (empty := ~np.isin(decisions, decisions[places]) & ~is_missing(labels[decision])).any():
        raise InputError(f"No item is available in the decision of row {empty.argmax() + 1:,}.")
    _, first, row = np.unique(decisions[places], True, True)
    row = np.argsort(np.argsort(first))[row]
    if key is not None:
        items = hash_labels(labels[key])[places]
        order = np.lexsort((items, row))
        if (twice := (np.diff(items[order]) == 0) & (np.diff(row[order]) == 0)).any():
            at = int(places[order[1:][twice].min()])
            raise InputError(
                f"Row {at + 1:,} offers the item '{shorten(str(labels[key][at]))}' a second time "
                "in its decision. Each needs one row."
            )
    columns = _columns(frame, names) | {name or "": column for name, column in labels.items()}
    kept = arrow.from_numpy(places)
    columns = {name: column.take(kept) for name, column in columns.items()}
    pairs = Pairs(columns, {"place": kept}, row, row)
    return Menu.of([pairs], len(first), key, catalogue)


def _labels(column: pa.Array) -> pa.Array:
    return arrow.plain(column)


def _columns(frame: Frame, names: Sequence[str]) -> dict[str, pa.Array]:
    header, spelling = Header(frame.columns, "The table"), Spelling()
    found = {name: frame.column(stored) for name in names if (stored := header.find(name))}
    return {n: tidy(one, spelling, numeric=False, verbatim=True).column for n, one in found.items()}
