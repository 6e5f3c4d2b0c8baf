"""Reads what a caller of `predict` gives: tables in memory, and what was on offer in them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.catalogue import Catalogue, index_items
from dropel_tasks.data.frames import Frame, is_pandas, to_arrow
from dropel_tasks.data.item_columns import ItemColumns, Pairs
from dropel_tasks.data.labels import hash_labels, is_missing, label_key
from dropel_tasks.data.names import Header, shorten
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.spelling import Spelling, tidy
from dropel_tasks.errors import InputError
from dropel_tasks.policies.choice_sets import Batch

ITEM_TABLE = "The table of action_features"
ALL_ON_OFFER = (
    "The policy was learned where the columns {prefix}* said which actions were on offer. Here "
    "it takes every action to be on offer, since {option} was not given."
)
ALL_ROWS_ON_OFFER = (
    "The policy was learned where the column '{column}' said which items were on offer. Here it "
    "takes every row to be on offer, since {option} was not given."
)


@dataclass(frozen=True)
class Table:
    """A table of contexts, in batches. It puts the answers for them in its own order."""

    batches: list[Batch]  # only a long table has more than one
    long_rows: int | None = None  # if it has a row for each item on offer

    @property
    def decisions(self) -> int:
        return sum(len(features) for features, _ in self.batches)

    def by_row(self, figures: list[Floats], absent: float) -> Floats:
        """From (decisions, slots) for each batch. A long table gets a number for each row."""
        if self.long_rows is None:
            return figures[0]
        answers = np.full(self.long_rows, absent)
        for (_, sets), own in zip(self.batches, figures, strict=True):
            for part in sets.items.parts:
                answers[np.asarray(part.originals["place"])] = own[part.row, part.slot]
        return answers

    def labels(self, slots: list[Ints]) -> Floats:
        """From the slot that each decision of each batch takes."""
        places, labels = [np.zeros(0, int)], []
        for (_, sets), taken in zip(self.batches, slots, strict=True):
            if sets.labels:
                return np.array(sets.labels)[taken]
            places.append(sets.index)
            labels += sets.labels_at(taken).to_pylist()
        return np.array(labels)[np.argsort(np.concatenate(places))]


def offered_rows(available: Any, table: Frame, learned: str | None) -> Mask:
    """Of a long table. `available` is the name of its column of flags, or a flag for each row.

    `learned` is the column that said what was on offer in the policy's own log.
    """
    header = Header(table.columns, "The table")
    if available is None:
        if learned and header.find(learned):
            message = ALL_ROWS_ON_OFFER.format(column=learned, option="`available`")
            warnings.warn(message, stacklevel=4)
        return np.ones(table.rows, bool)
    if isinstance(available, str):
        column = table.column(header.require(available, "`available`"))
    elif np.shape(available) == (table.rows,):
        column = to_arrow(np.asarray(available))
    else:
        raise InputError(
            f"`available` has the shape {np.shape(available)}. For a long table, give a flag for "
            f"each of its {table.rows:,} rows, or the name of a column of them."
        )
    flags = to_numbers(tidy(column, Spelling(), numeric=True, verbatim=False).column)
    if flags.unreadable is not None or not np.isin(np.nan_to_num(flags.values), (0, 1)).all():
        raise InputError("`available` must hold 1 and 0, or true and false.")
    return flags.values == 1


def offer_mask(
    available: Any, labels: Sequence[Any], contexts: Frame, prefix: str | None
) -> Mask | None:
    """A frame's columns go by name if they end in the labels, and else by place.

    `prefix` is that of the columns which said what was on offer in the policy's own log.
    """
    if available is None:
        if prefix and {*contexts.columns} & {prefix + label_key(label) for label in labels}:
            warnings.warn(ALL_ON_OFFER.format(prefix=prefix, option="`available`"), stacklevel=4)
        return None
    mask = np.asarray(available, bool)
    if mask.shape != (shape := (contexts.rows, len(labels))):
        raise InputError(
            f"`available` has the shape {mask.shape}. It needs {shape}: "
            "a row for each context, and a column for each action."
        )
    if not is_pandas(available) or [*available] == [*range(mask.shape[1])]:
        return mask
    names, keys = [*map(str, available)], [*map(label_key, labels)]
    for start in range(min(map(len, names), default=0)):
        if len({name[:start] for name in names}) > 1:
            break
        if sorted(ends := [label_key(name[start:]) for name in names]) == sorted(keys):
            return mask[:, np.argsort(ends)[np.argsort(np.argsort(keys))]]
    return mask


def catalogue_of(frame: Frame, key: str, names: Sequence[str]) -> Catalogue:
    """With those of the `names` that the frame has."""
    header = Header(frame.columns, ITEM_TABLE)
    labels = arrow.plain(frame.column(header.require(key, "the items' labels")))
    if not frame.rows:
        raise InputError(f"{ITEM_TABLE} has no rows. It needs one for each item.")
    table = pa.table({key: labels} | _columns(frame, names))
    return Catalogue(ITEM_TABLE.lower(), key, table, index_items(labels, key, ITEM_TABLE))


def long_items(
    frame: Frame,
    offered: Mask,
    *,
    decision: str,
    key: str | None,
    names: Sequence[str],
    catalogue: Catalogue | None,
) -> ItemColumns:
    """Of the `offered` rows of a long table. A pair's row there is its original `place`."""
    header, labels = Header(frame.columns, "The table"), {}
    uses = [(decision, "the decision"), (key, "the item's label")]
    for name, use in uses:
        if not name:
            continue
        labels[name] = arrow.plain(frame.column(header.require(name, use)))
        if (missing := is_missing(labels[name]) & offered).any():
            raise InputError(f"The table has no '{name}' in row {missing.argmax() + 1:,}.")
    decisions, places = hash_labels(labels[decision]), np.flatnonzero(offered)
    if (empty := ~np.isin(decisions, decisions[places]) & ~is_missing(labels[decision])).any():
        raise InputError(f"No item is available in the decision of row {empty.argmax() + 1:,}.")
    _, first, row = np.unique(decisions[places], return_index=True, return_inverse=True)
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
    columns = _columns(frame, names) | labels
    kept = arrow.from_numpy(places)
    columns = {name: column.take(kept) for name, column in columns.items()}
    pairs = Pairs(columns, {"place": kept}, row, row)
    return ItemColumns.of([pairs], len(first), key, catalogue)


def _columns(frame: Frame, names: Sequence[str]) -> dict[str, pa.Array]:
    header, spelling = Header(frame.columns, "The table"), Spelling()
    return {
        name: tidy(frame.column(stored), spelling, numeric=False, verbatim=True).column
        for name in names
        if (stored := header.find(name))
    }
