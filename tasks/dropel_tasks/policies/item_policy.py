"""A learned policy that scores (context, item) pairs, and so can rank items that it never saw."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.catalogue import Catalogue, is_row_number
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.frames import Frame
from dropel_tasks.data.names import Header, did_you_mean, listing
from dropel_tasks.data.offers import Offers
from dropel_tasks.errors import InputError
from dropel_tasks.policies.availability import offer_mask, offered_rows
from dropel_tasks.policies.menu import Menu, usable_actions
from dropel_tasks.policies.policy import (
    FORMAT_VERSION,
    Inner,
    Policy,
    draw_actions,
    scores_of,
    warn_of_one_seed,
)
from dropel_tasks.policies.shelf import ByLabel, ItemSource, Shelf, index_of
from dropel_tasks.policies.shelving import catalogue_of, frame_menu, of_catalogue, of_pairs
from dropel_tasks.policies.sources import recoded

USUAL_ITEMS = (
    "The policy reads the features of each event's actions, which were not given. So each place in "
    "the list is taken to hold the item that it held most often in the log."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ItemPolicy(Policy):
    """`actions` are the items that it ranks when it is shown no others. There may be none."""

    _items: Encoding
    _key: str  # the column of an item's label, and its name among `_items`
    _known: Catalogue | None = None  # a row for each of the `actions`
    _only: tuple[Any, ...] | None = None  # the items that it may take, if not all
    _decision: str | None = None  # the column, if it was learned from a long log
    _first: int | None = None  # if it was learned from a bandit format, the first place's label

    @property
    def features(self) -> list[str]:
        """The columns of a context that it may read."""
        return list(dict.fromkeys([*super().features, *self._context]))

    @property
    def action_features(self) -> list[str]:
        """The columns that it reads of each item."""
        beside = (name for source in self._on_shelf if source for name in source.beside)
        return [name for name in dict.fromkeys([*self._items.names, *beside]) if name != self._key]

    def scores(
        self, contexts: Any, available: Any = None, *, action_features: Any = None,
        decision: str | None = None,
    ) -> Floats:  # fmt: skip
        """To rank a context's items by, shaped as `predict_proba`. They ignore any budget."""
        table = _Table.of(self, contexts, available, action_features, decision)
        table.answers -= np.inf  # which the rows that are not on offer keep
        for features, shelf in table.shelves():
            features, menu = self._offer_on(features, shelf)
            scores = scores_of(self._decider.model, features, menu)[:, : menu.usable.shape[1]]
            table.fill(shelf, np.where(menu.usable, scores, -np.inf))
        return table.answers

    def predict_proba(
        self, contexts: Any, available: Any = None, *, action_features: Any = None,
        decision: str | None = None,
    ) -> Floats:  # fmt: skip
        """Each item's probability: (rows, items), for the `actions` or the rows of the table
        `action_features`; or (rows,), if `contexts` is long, with a row for each item on offer.
        """
        table = _Table.of(self, contexts, available, action_features, decision)
        for features, shelf in table.shelves():
            table.fill(shelf, self._chances_on(features, shelf))
        return table.answers

    def _chances(self, contexts: Any, available: Any) -> Floats:
        return self.predict_proba(contexts, available)

    def predict(
        self, contexts: Any, available: Any = None, seed: int | None = None, *,
        action_features: Any = None, decision: str | None = None,
    ) -> Floats:  # fmt: skip
        """An item's label for each context, or each decision of a long table, in their order."""
        table = _Table.of(self, contexts, available, action_features, decision)
        places, labels = [np.zeros(0, int)], []
        for features, shelf in table.shelves():
            chances = self._chances_on(features, shelf)
            slots = chances.argmax(axis=1)
            if seed is not None or any(self._sources):
                warn_of_one_seed(seed, table.count, chances)
                slots = draw_actions(chances, shelf.index, seed or 0)
            places.append(shelf.index)
            labels += shelf.labels_at(slots).to_pylist()
        return np.array(labels)[np.argsort(np.concatenate(places))]

    def __repr__(self) -> str:
        return f"Policy(features={self.features}, action_features={self.action_features})"

    @property
    def _on_shelf(self) -> list[ItemSource | None]:
        return [one if isinstance(one, ItemSource) else None for one in self._sources]

    @property
    def _context(self) -> tuple[str, ...]:
        """The columns of a context that it reads as they stand."""
        return tuple(name for source in self._on_shelf if source for name in source.context)

    @property
    def _draws(self) -> bool:
        baseline, decider = self._on_shelf[0], self._decider
        return bool((baseline and baseline.draws) or decider.min_probability or decider.price.share)

    @property
    def _is_logger(self) -> bool:
        return (baseline := self._on_shelf[0]) is not None and baseline.is_logger

    @property
    def _saved_columns(self) -> set[str]:
        """The columns of the items that it, or its baseline, was saved with."""
        own = set(self._known.table.column_names if self._known else ())
        nested = (source.policy for source in self._on_shelf if isinstance(source, Nested))
        return own.union(*(policy._saved_columns for policy in nested))

    def _check_columns(self, table: Header | None, beside: Header | None) -> list[str]:
        """Warnings of the items' columns that were not given, and so keep their saved values.

        A `table` of items may leave some out, but not if it has others that may be meant for them.
        """
        given = [header for header in (table, beside) if header is not None]
        saved = [name for name in self.action_features if name in self._saved_columns]
        lacking = [name for name in saved if not any(header.find(name) for header in given)]
        if not (given and lacking):
            return []
        names, header = listing(map(repr, lacking)), given[0]
        read = {*map(header.find, [self._key, *self.action_features])}
        unread = [name for name in header.columns if name not in read and not is_row_number(name)]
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

    def _offer(self, features: Floats, available: Mask | None) -> tuple[Floats, Menu]:
        """Among its own items."""
        contexts = Frame((), (), len(features), "")
        return self._offer_on(features, self._whole(None, contexts, available))

    def _table(self, given: Catalogue | None) -> Catalogue:
        if (table := self._known if given is None else given) is None:
            raise InputError(
                "The policy ranks items, and none were given. Give a row for each item on offer, "
                "with --decision, or a table of them, with --action-features."
            )
        return table

    def _whole(self, table: Catalogue | None, contexts: Frame, available: Mask | None) -> Shelf:
        """All of a table for each context. Of its own items, it takes only those in the log."""
        if table is None and self._known is not None:
            available = usable_actions(self._decider.allowed, available)
        return of_catalogue(self._table(table), contexts, available)

    def _offer_on(self, features: Floats, shelf: Shelf) -> tuple[Floats, Menu]:
        shelf = replace(shelf, known=self._known)
        usable, least = shelf.available, self._decider.min_probability
        if self._only is not None:
            usable = usable_actions(shelf.places(index_of(self._only)) >= 0, usable)
        if least * (most := int(usable.sum(axis=1).max(initial=0))) > 1 + 1e-9:
            raise InputError(
                f"The policy gives every item a probability of at least {least:g}, which is too "
                f"much for the {most:,} on offer here. Learn it with a lower --min-probability."
            )
        baseline, costs = (
            source and source.on(recoded(features, self._reading, source.encoding), shelf)
            for source in self._on_shelf
        )
        offers = Offers(shelf.features(self._items, self._key), self._items.categorical)
        menu = Menu(usable, least, baseline, costs, offers)  # type: ignore[arg-type]
        return recoded(features, self._reading, self._encoding), menu

    def _chances_on(self, features: Floats, shelf: Shelf) -> Floats:
        return self._decider.probabilities(*self._offer_on(features, shelf))

    def _stored(self) -> dict[str, Any]:
        known = self._known and self._known.table.drop_columns(self._key).to_pydict()
        items = {
            "encoding": self._items.to_json(), "key": self._key, "known": known or {},
            "only": self._only, "decision": self._decision, "first": self._first,
        }  # fmt: skip
        return super()._stored() | {"format_version": FORMAT_VERSION, "items": items}


@dataclass(frozen=True)
class Nested(ItemSource):
    """One such policy as the baseline of another."""

    policy: ItemPolicy

    @property
    def encoding(self) -> Encoding:
        return self.policy._reading

    @property
    def beside(self) -> tuple[str, ...]:
        return tuple(self.policy.action_features)

    @property
    def context(self) -> tuple[str, ...]:
        return self.policy._context

    @property
    def draws(self) -> bool:
        return self.policy._draws

    def on(self, features: Floats, shelf: Shelf) -> Floats:
        return self.policy._chances_on(features, shelf)

    def to_json(self) -> dict[str, Any]:
        return self.policy._stored()


def on_shelves(policy: Policy) -> ItemSource:
    """Any saved policy. One that knows items by their labels alone takes no others."""
    if isinstance(policy, ItemPolicy):
        return Nested(policy)
    return ByLabel(Inner(policy, policy._labels), policy._labels, is_mixed=policy._draws)


@dataclass
class _Table:
    """A table of contexts in memory, as shelves, and the answers for it."""

    policy: ItemPolicy
    frame: Frame
    catalogue: Catalogue | None
    available: Mask | None
    decision: str | None
    answers: Floats
    count: int  # of decisions

    @staticmethod
    def of(
        policy: ItemPolicy, contexts: Any, available: Any, table: Any, decision: str | None
    ) -> _Table:
        frame, catalogue = Frame.of(contexts, policy.features), None
        header, listed = Header(frame.columns, "The table"), None
        if table is not None:
            items = Frame.of(table)
            catalogue = catalogue_of(items, policy._key, policy.action_features)
            listed = Header(items.columns, "The table of action_features")
        if policy._decision and header.find(policy._decision):
            decision = decision or policy._decision
        for message in policy._check_columns(listed, header if decision else None):
            warnings.warn(message, stacklevel=3)
        if decision is None and table is None and policy._first is not None:
            warnings.warn(USUAL_ITEMS, stacklevel=3)
        labels = catalogue.column(catalogue.key).to_pylist() if catalogue else policy._labels
        shape = (frame.rows,) if decision else (frame.rows, len(labels))
        if decision:
            available = offered_rows(available, frame, policy._available)
        else:
            available = offer_mask(available, labels, frame, policy._available)
        if available is not None and available.shape != shape:
            raise InputError(
                f"`available` has the shape {available.shape}. It needs a row for each context and "
                f"a column for each of the {len(labels):,} items."
            )
        return _Table(policy, frame, catalogue, available, decision, np.zeros(shape), frame.rows)

    def shelves(self) -> Iterator[tuple[Floats, Shelf]]:
        policy, features = self.policy, self.policy._reading.encode(self.frame)
        if self.decision is None:
            yield features, policy._whole(self.catalogue, self.frame, self.available)
            return
        key = policy._key if policy._first is None else None
        beside = [*policy.action_features, *policy._context]
        assert self.available is not None
        menu = frame_menu(self.frame, self.decision, key, beside, self.catalogue, self.available)
        self.count, features = len(menu.sizes), features[self.available]
        for own, shelf in of_pairs(menu, [features], policy._reading.names, policy._context):
            yield own, replace(shelf, first=policy._first or 0)

    def fill(self, shelf: Shelf, answers: Floats) -> None:
        if self.decision is None:
            self.answers = answers
            return
        for part in shelf.menu.parts:
            place: Ints = np.asarray(part.originals["place"])
            self.answers[place] = answers[part.row, part.slot]
