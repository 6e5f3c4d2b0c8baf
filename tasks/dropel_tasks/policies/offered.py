"""Shards of contexts with their items, and a saved policy's decisions for one of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data import arrow
from dropel_tasks.data.catalogue import Catalogue
from dropel_tasks.data.formats.lists import EVENT
from dropel_tasks.data.frames import Frame
from dropel_tasks.data.item_shard import Offering
from dropel_tasks.data.labels import hash_labels, to_labels
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.menu import gather
from dropel_tasks.data.screening import Part
from dropel_tasks.data.shard import ContextShard
from dropel_tasks.errors import InputError
from dropel_tasks.policies.applying import Decisions, tallies, written
from dropel_tasks.policies.item_policy import ItemPolicy, on_shelves
from dropel_tasks.policies.policy import Policy, draw_actions
from dropel_tasks.policies.shelf import Shelf
from dropel_tasks.policies.shelving import of_pairs

Columns = dict[str, pa.Array]


@dataclass(frozen=True)
class WideShard:
    """A row for each context. It is offered a catalogue, or the lists of a bandit format."""

    contexts: ContextShard
    keep: tuple[str, ...]
    catalogue: Catalogue | None  # by default the policy's own
    lists: Offering | None = None
    item_parts: tuple[Part, ...] = ()

    @property
    def name(self) -> str:
        return self.contexts.name

    def shelves(self, policy: Policy) -> Iterator[tuple[Floats, Shelf]]:
        assert isinstance(policy, ItemPolicy)
        found = self.contexts.read()
        frame = Frame((), (), len(found), "") if found.table is None else Frame.of(found.table)
        if self.lists is None:
            shelf = policy._whole(self.catalogue, frame, found.available)
        else:
            menu = self.lists.menu(self.item_parts, hash_labels(frame.column(EVENT)))
            shelf = Shelf(menu, menu.filled, frame, found.index, first=menu.first)
        yield found.features, replace(shelf, index=found.index)

    def kept(self, shelf: Shelf, slots: Ints) -> Columns:
        return {name: shelf.contexts.stored(name) for name in self.keep}


@dataclass(frozen=True, eq=False)
class LongShard:
    """Some decisions of a long table, and every part that holds a row of theirs."""

    name: str
    parts: tuple[Part, ...]
    layout: Layout
    decisions: Ints  # their hashes
    start: int  # the first one's place among all
    keep: tuple[str, ...]
    context: tuple[str, ...]  # the columns that the policy reads as they stand

    def shelves(self, policy: Policy) -> Iterator[tuple[Floats, Shelf]]:
        menu, encoding = gather(self.parts, self.layout, self.decisions), policy._reading
        features = [encoding.match(part.columns, len(part)) for part in menu.parts]
        for own, shelf in of_pairs(menu, features, encoding.names, self.context):
            yield own, replace(shelf, index=shelf.index + self.start)

    def kept(self, shelf: Shelf, slots: Ints) -> Columns:
        """From the row of the item that is taken."""
        names = dict.fromkeys([self.layout.decision or "", *self.keep])
        return {name: shelf.menu.column(name, slots) for name in names}


OfferedShard = WideShard | LongShard


def decide_offers(
    shard: OfferedShard, policy: Policy, labels: tuple[str, ...], seed: int, file_format: str
) -> Decisions:
    """`labels` are those of the slots, if their probabilities are to be written."""
    tables, places, sums, counts = [], [], [], Counter[str]()
    for features, shelf in shard.shelves(policy):
        menu = None
        if isinstance(policy, ItemPolicy):
            own, menu = policy._offer_on(features, shelf)
            chances = policy._decider.probabilities(own, menu).round(15)
        else:
            chances = on_shelves(policy).on(features, shelf).round(15)
        if (lost := (chances.sum(axis=1) < 0.5)[:, None] & shelf.available).any():
            raise InputError(
                f"The decision that offers '{shelf.name(lost)}' has none of the policy's actions."
            )
        slots = draw_actions(chances, shelf.index, seed)
        columns = shard.kept(shelf, slots) | {"action": arrow.plain(shelf.labels_at(slots))}
        each = map(arrow.from_numpy, np.ascontiguousarray(chances.T[: len(labels)]))
        columns |= {f"prob_{label}": one for label, one in zip(labels, each, strict=True)}
        if policy._draws:
            columns["propensity"] = arrow.from_numpy(chances[np.arange(len(slots)), slots])
        counts.update(to_labels(columns["action"]).counts())
        tables.append(pa.table(columns))
        places.append(shelf.index)
        sums.append(tallies(features, menu, chances, slots))
    index = np.concatenate(places)
    table = pa.concat_tables(tables).take(arrow.from_numpy(np.argsort(index)))
    totals = (np.sum(parts, axis=0) for parts in zip(*sums, strict=True))
    return Decisions(written(table, file_format, not index.min()), counts, *totals)
