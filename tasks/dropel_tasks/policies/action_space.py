"""What a saved policy chooses among: labels, or items that have features too.

A policy asks its space for the choice sets of some contexts, for which actions in them it may
take, and for those actions' features. Nothing else in it depends on the kind of action.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from dropel_tasks.arrays import Mask
from dropel_tasks.data.catalogue import Catalogue, index_items, is_row_number
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.frames import Frame, to_arrow, usable
from dropel_tasks.data.names import Header, did_you_mean, listing
from dropel_tasks.data.offers import Offers
from dropel_tasks.errors import InputError
from dropel_tasks.policies.choice_sets import ChoiceSets, index_of
from dropel_tasks.policies.menu import usable_actions

USUAL_ITEMS = (
    "The policy reads the features of each event's actions, which were not given. So each place in "
    "the list is taken to hold the item that it held most often in the log."
)


@dataclass(frozen=True, eq=False)
class ActionSpace:
    """With `labels` alone, the policy takes no other actions. The other fields are for items."""

    labels: tuple[Any, ...]  # of items: those that it ranks when it is shown none, if any
    encoding: Encoding = field(default_factory=lambda: Encoding((), ()))  # of an item's features
    key: str | None = None  # the column of an item's label, and its name in `encoding`
    known: Catalogue | None = None  # a row for each of the `labels`
    only: tuple[Any, ...] | None = None  # the items that the policy may take, if not all
    decision: str | None = None  # the column, if it was learned from a long log
    first: int | None = None  # if it was learned from a bandit format, the first place's label

    @property
    def has_items(self) -> bool:
        return self.key is not None

    def labels_in(self, catalogue: Catalogue | None) -> tuple[Any, ...]:
        """Of a catalogue that the policy is shown, or else its own."""
        if catalogue is not None:
            return tuple(catalogue.column(catalogue.key).to_pylist())
        if not self.labels:
            raise InputError(
                "The policy ranks items, and none were given. Give a row for each item on offer, "
                "with --decision, or a table of them, with --action-features."
            )
        return self.labels

    def choice_sets(
        self, contexts: Frame, offered: Mask | None, allowed: Mask, catalogue: Catalogue | None
    ) -> ChoiceSets:
        """A slot for each of `labels_in(catalogue)`. `allowed` marks some of its own labels."""
        if catalogue is not None:
            return ChoiceSets.of_catalogue(catalogue, contexts, offered)
        if self.known is not None:
            return ChoiceSets.of_catalogue(self.known, contexts, usable_actions(allowed, offered))
        return ChoiceSets.of_labels(self.labels_in(None), contexts, offered)

    def usable(self, sets: ChoiceSets, allowed: Mask) -> Mask:
        """(decisions, slots): on offer, and the policy's to take."""
        if sets.labels:
            return usable_actions(allowed, sets.available)
        if self.only is not None:
            return usable_actions(sets.places(index_of(self.only)) >= 0, sets.available)
        return sets.available

    def offers(self, sets: ChoiceSets) -> Offers | None:
        """The features of the actions in the slots, if they have any."""
        if self.key is None:
            return None
        return Offers(sets.features(self.encoding, self.key), self.encoding.categorical)

    def decision_in(self, header: Header) -> str | None:
        """The column of decisions in the long log that it came from, if this table has it too."""
        return self.decision if self.decision and header.find(self.decision) else None

    def check_columns(
        self, read: list[str], saved: set[str], table: Header | None, beside: Header | None
    ) -> list[str]:
        """Warnings of the columns that are `read` but not given, and so keep their `saved` values.

        A `table` of items may leave some out, but not if it has others that may be meant for them.
        """
        given = [header for header in (table, beside) if header is not None]
        lacking = [n for n in read if n in saved and not any(header.find(n) for header in given)]
        if not (given and lacking):
            return []
        names, header = listing(map(repr, lacking)), given[0]
        used = {*map(header.find, [self.key or "", *read])}
        unread = [name for name in header.columns if name not in used and not is_row_number(name)]
        if table is not None and unread:
            raise InputError(
                f"{table.owner} has no column {names}, which the policy reads of each item. It has "
                f"{listing(map(repr, unread))}, which the policy does not read. Rename or add the "
                "column; or, to keep the values that the policy was saved with, remove those."
            )
        return [
            f"{header.owner} has no column {names}, so each item keeps the value that the policy "
            f"was saved with.{did_you_mean(lacking[0], unread)} To use today's values, give them "
            "under that name."
        ]

    def to_json(self) -> dict[str, Any]:
        """The entry `items` of policy.json."""
        return {
            "encoding": self.encoding.to_json(),
            "key": self.key,
            "known": self.known.table.drop_columns(self.key).to_pydict() if self.known else {},
            "only": self.only,
            "decision": self.decision,
            "first": self.first,
        }

    @staticmethod
    def from_json(policy: dict[str, Any]) -> ActionSpace:
        labels = plain_labels(policy["actions"])
        if "items" not in policy:
            return ActionSpace(labels)
        items = policy["items"]
        key, decision, first, only = (items[name] for name in ("key", "decision", "first", "only"))
        are_names = isinstance(key, str) and isinstance(decision, str | None)
        if not are_names or first not in (None, 0, 1):
            raise ValueError("the columns of its items are not named")
        encoding = Encoding.from_json(items["encoding"])
        known = known_items(key, labels, items["known"])
        only = None if only is None else plain_labels(only)
        return ActionSpace(labels, encoding, key, known, only, decision, first)


def plain_labels(stored: Any) -> tuple[Any, ...]:
    is_plain = isinstance(stored, list) and all(isinstance(x, str | int | float) for x in stored)
    if not (is_plain and len(set(stored)) == len(stored)):
        raise ValueError("its actions are not a list of distinct labels")
    return tuple(stored)


def known_items(key: str, labels: tuple[Any, ...], columns: dict[str, Any]) -> Catalogue | None:
    if not labels:
        return None
    columns = {key: labels, **columns}
    arrays = {name: usable(to_arrow(values), name) for name, values in columns.items()}
    index = index_items(arrays[key], key, "The policy")
    return Catalogue("the policy's own items", key, pa.table(arrays), index)
