"""A learned policy: a model that scores, with the encoding, baseline and budget that decide."""

from __future__ import annotations

import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.catalogue import Catalogue
from dropel_tasks.data.frames import Frame
from dropel_tasks.data.labels import action_key, label_key
from dropel_tasks.data.names import Header, listing
from dropel_tasks.design import blocks
from dropel_tasks.errors import InputError
from dropel_tasks.hashing import uniform
from dropel_tasks.policies import tables, tree
from dropel_tasks.policies.action_space import USUAL_ITEMS, ActionSpace
from dropel_tasks.policies.choice_sets import ChoiceSets, context_frame, long_batches
from dropel_tasks.policies.menu import FREE, Menu, Price
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.ranker import Ranker
from dropel_tasks.policies.sources import ByLabel, Fixed, Source, merged, recoded
from dropel_tasks.stores.faults import naming
from dropel_tasks.stores.locations import locate
from dropel_tasks.wording import percent

if TYPE_CHECKING:
    from os import PathLike

    from dropel_tasks.data.encoding import Encoding

Model = Network | tree.Leaf | tree.Branch | Ranker
FORMAT_VERSION = 2  # 1 has no baseline, budget or items, and is still written for such a policy

BUDGET_SLACK = 1.03  # fresh contexts may use up this many times the budget
_FEW_ROWS = 100


@dataclass(frozen=True, eq=False)
class Decider:
    """Takes the model's favourite option at the price, but for a least chance of each action."""

    model: Model
    allowed: Mask  # (actions,)
    min_probability: float = 0.0
    price: Price = FREE
    second: Model | None = None  # decides in the model's place where its favourite is not on offer

    def probabilities(self, features: Floats, menu: Menu) -> Floats:
        """(rows, actions), from encoded features."""
        scores = scores_of(self.model, features, menu)
        if self.second is not None and (denied := self.denied(scores, menu)).any():
            scores[denied] = scores_of(self.second, features, menu)[denied]
        return menu.probabilities(scores, self.price)

    def first_choices(self, scores: Floats, menu: Menu) -> list[Ints]:
        """Each row's option if every action were on offer: at a tie's low price, and its high."""
        whole = replace(menu, usable=np.broadcast_to(self.allowed, menu.usable.shape))
        return [whole.best(scores, price) for price in (self.price.low, self.price.high)]

    def denied(self, scores: Floats, menu: Menu) -> Mask:
        """The rows whose first choice is not on offer, and that have several others."""
        every = np.arange(len(scores))
        low, high = (menu.options[every, first] for first in self.first_choices(scores, menu))
        return ~(low & high) & (menu.usable.sum(axis=1) > 1)


def scores_of(model: Model, features: Floats, menu: Menu) -> Floats:
    if isinstance(model, Ranker):
        return model.scores(features, menu)
    scores = np.empty(menu.options.shape)
    for part in blocks(len(features)):
        scores[part] = model.preferences(features[part])
    return scores


def _marks(model: Model) -> list[tuple[int, float | None]]:
    """The features that a model reads, each with any number that it compares it with."""
    model = model.context if isinstance(model, Ranker) else model
    if not isinstance(model, Network):
        return [(question.feature, question.threshold) for question in tree.questions(model)]
    design = model.design
    terms = zip(design.source.tolist(), design.center.tolist(), np.isnan(design.level), strict=True)
    return [(feature, center if is_number else None) for feature, center, is_number in terms]


@dataclass(frozen=True)
class Budget:
    limit: float  # for each row, on average
    costs: Source


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A learned policy. Its inputs are a pandas frame or Arrow table that holds `features`."""

    _space: ActionSpace
    _encoding: Encoding  # the model's own features
    _decider: Decider
    _baseline: Source | None = None  # with one, the model's last score is for keeping it
    _budget: Budget | None = None
    _missing: dict[str, float] | None = None  # the share of training rows that lacked each feature
    _available: str | None = None  # the prefix that `learn` was given as --available
    # It may read more columns than the model does, so it decides only after `_for_offers`.
    _second_choice: Model | None = None

    @property
    def actions(self) -> list[Any]:
        """The action labels, in the order of `predict_proba`'s columns.

        Of a policy that ranks items, those that it ranks when it is shown no others, if any.
        """
        return list(self._space.labels)

    @property
    def features(self) -> list[str]:
        """The columns that it may read. A table may lack those that a tree never asks about."""
        return list(dict.fromkeys([*self._encoding.names, *self._reading.names, *self._context]))

    @property
    def action_features(self) -> list[str]:
        """The columns that it reads of each item. A policy of labels reads none."""
        if not self._space.has_items:
            return []
        beside = (name for source in self._sources if source for name in source.beside)
        names = dict.fromkeys([*self._space.encoding.names, *beside])
        return [name for name in names if name != self._space.key]

    @property
    def rules(self) -> str | None:
        """A tree or a constant policy as if and else; None for a network."""
        model, encoding = self._decider.model, self._encoding
        if isinstance(model, Network | Ranker):
            return None
        units = [encoding.units.get(name) or encoding.kind(name) for name in encoding.names]
        return "\n".join(tree.rules(model, encoding.names, encoding.levels, self._verdict, units))

    def _verdict(self, leaf: tree.Leaf) -> str:
        words = [*(f"choose {label}" for label in self.actions), "keep the baseline"]
        price, actions = self._decider.price, len(self.actions)
        if self._budget is None or price == FREE or leaf.scores is None:
            return words[leaf.ranking[0]]
        costs, baseline = self._budget.costs, self._baseline
        if not isinstance(costs, Fixed) or not isinstance(baseline, Fixed | None):
            names = [*self.actions, "the baseline"]
            ranked = [at for at in leaf.ranking if at == actions or self._decider.allowed[at]]
            scores = ", ".join(f"{names[at]} {leaf.scores[at]:.3g}" for at in ranked)
            return f"take the most score - {price.high:.3g} × cost, from {scores}"
        any_context = np.zeros((1, len(self._reading.names)))
        menu = self._menu(any_context, self._choice_sets(context_frame(1)))[1]
        own = np.array([leaf.scores])
        dear, cheap = (words[menu.best(own, at)[0]] for at in (price.low, price.high))
        if dear == cheap or not price.share:
            return cheap
        return f"{dear} for {percent(price.share)} at random, else {cheap}"

    @cached_property
    def _reading(self) -> Encoding:
        """The columns that it does read, with the values that the model compares each with."""
        models = filter(None, (self._decider.model, self._decider.second))
        marks = [mark for model in models for mark in _marks(model)]
        known: dict[str, tuple[float, ...]] = {}
        for feature, value in marks:
            if value is not None:
                name = self._encoding.names[feature]
                known[name] = (*known.get(name, ()), float(value))
        own = replace(self._encoding, known=known)
        own = own.select([own.names[feature] for feature in sorted({at for at, _ in marks})])
        return merged([own, *(source.encoding for source in self._sources if source)])

    @property
    def _context(self) -> tuple[str, ...]:
        """The columns of a context that it reads as they stand, and not as features."""
        return tuple(name for source in self._sources if source for name in source.context)

    @property
    def _saved_columns(self) -> set[str]:
        """The columns of the items that it, or its baseline, was saved with."""
        own = set(self._space.known.table.column_names if self._space.known else ())
        inner = (source.policy for source in self._sources if isinstance(source, Inner))
        return own.union(*(policy._saved_columns for policy in inner))

    def _check_columns(self, table: Header | None, beside: Header | None) -> list[str]:
        return self._space.check_columns(self.action_features, self._saved_columns, table, beside)

    def _for_offers(self, columns: Sequence[str] | None = None) -> Policy:
        """For rows whose actions vary: with its second choices, unless `columns` are too few."""
        baseline = self._baseline
        if isinstance(baseline, Inner) and not self._space.has_items:
            baseline = Inner(baseline.policy._for_offers(columns))
        elif self._second_choice is None:
            return self
        plain = replace(self, _baseline=baseline)
        ready = replace(plain, _decider=replace(self._decider, second=self._second_choice))
        if columns is None or all(map(Header(columns, "The table").find, ready._reading.names)):
            return ready
        return plain

    @property
    def _guesses(self) -> bool:
        """Whether its own second choices may be poor. With a budget, a network's are learned."""
        decider = self._decider
        is_learned = isinstance(decider.model, Network) and self._budget is not None
        is_learned |= isinstance(decider.model, Ranker) or decider.second is not None
        return not is_learned and bool(self._encoding.names) and decider.allowed.sum() > 2

    def _guessed(self, features: Floats, sets: ChoiceSets) -> Mask:
        """The rows that get such a second choice, from the columns of `_reading`."""
        guessed, baseline = np.zeros(len(features), bool), self._baseline
        may_guess = self._guesses or isinstance(baseline, Inner)
        if not (may_guess and sets.labels) or sets.offered is None:
            return guessed
        own, menu = self._menu(features, sets)
        scores = scores_of(self._decider.model, own, menu)
        if self._guesses:
            guessed |= self._decider.denied(scores, menu)
        if isinstance(baseline, Inner):
            keeps = menu.best(scores, self._decider.price.high) == len(self.actions)
            inner = recoded(features, self._reading, baseline.encoding)
            guessed |= keeps & baseline.policy._guessed(inner, baseline.own_sets(sets)[0])
        return guessed

    def _guess_warning(self, where: str) -> str:
        reason = "It has learned no second choices. Learn it again"
        reason += ", as a network." if self._budget and self._available else "."
        if more := [n for n in self._for_offers()._reading.names if n not in self._reading.names]:
            reason = f"For its second choices it also needs the columns {listing(more)}."
        return (
            f"{where} the policy's first choice is not on offer, the action that it takes instead "
            f"may be a poor one. {reason}"
        )

    @property
    def _sources(self) -> tuple[Source | None, Source | None]:
        return self._baseline, None if self._budget is None else self._budget.costs

    @property
    def _draws(self) -> bool:
        """Whether it may give a row more than one action."""
        is_mixed = self._baseline is not None and self._baseline.draws
        return bool(is_mixed or self._decider.min_probability or self._decider.price.share)

    @property
    def _is_logger(self) -> bool:
        """Whether it only keeps the policy that made the log."""
        return self._baseline is not None and self._baseline.is_logger

    @property
    def _among_items(self) -> Source:
        """Its chances in any choice sets of items. A policy of labels takes none but its own."""
        if self._space.has_items:
            return Inner(self)
        return ByLabel(Inner(self), self._space.labels, is_mixed=self._draws)

    def _choice_sets(
        self, contexts: Frame, offered: Mask | None = None, catalogue: Catalogue | None = None
    ) -> ChoiceSets:
        """Of its own actions, or of a catalogue's."""
        return self._space.choice_sets(contexts, offered, self._decider.allowed, catalogue)

    def _terms(self, features: Floats, sets: ChoiceSets) -> list[Floats | None]:
        """The baseline's chances and the costs, each (decisions, slots) if it has them."""
        sources = [*self._sources]
        if not (sets.labels or self._space.has_items):  # its labels fill other slots in each row
            sources = [source and ByLabel(source, self._space.labels) for source in sources]
        return [
            source.read(recoded(features, self._reading, source.encoding), sets) if source else None
            for source in sources
        ]

    def _menu(self, features: Floats, sets: ChoiceSets) -> tuple[Floats, Menu]:
        """The model's own features and each row's options, from the columns of `_reading`."""
        sets, least = replace(sets, known=self._space.known), self._decider.min_probability
        usable = self._space.usable(sets, self._decider.allowed)
        if least and least * (most := int(usable.sum(axis=1).max(initial=0))) > 1 + 1e-9:
            raise InputError(
                f"The policy gives every item a probability of at least {least:g}, which is too "
                f"much for the {most:,} on offer here. Learn it with a lower --min-probability."
            )
        baseline, costs = self._terms(features, sets)
        menu = Menu(usable, least, baseline, costs, self._space.offers(sets))
        return recoded(features, self._reading, self._encoding), menu

    def _probabilities(self, features: Floats, sets: ChoiceSets) -> Floats:
        return self._decider.probabilities(*self._menu(features, sets))

    def _read(
        self, contexts: Any, available: Any, items: Any = None, decision: str | None = None
    ) -> tuple[Policy, tables.Table]:
        """The policy as it decides these contexts, and the contexts with what is on offer."""
        frame, space = Frame.of(contexts, self.features), self._space
        header, catalogue, listed = Header(frame.columns, "The table"), None, None
        if items is not None or decision is not None:
            self._require_items("`action_features` and `decision` are")
        if items is not None:
            items = Frame.of(items)
            catalogue = tables.catalogue_of(items, space.key or "", self.action_features)
            listed = Header(items.columns, tables.ITEM_TABLE)
        decision = decision or space.decision_in(header)
        for message in self._check_columns(listed, header if decision else None):
            warnings.warn(message, stacklevel=3)
        if decision:
            offered = tables.offered_rows(available, frame, self._available)
            return self, self._long_table(frame, offered, decision, catalogue)
        if catalogue is None and space.first is not None:
            warnings.warn(USUAL_ITEMS, stacklevel=3)
        mask = tables.offer_mask(available, space.labels_in(catalogue), frame, self._available)
        policy = self if mask is None else self._for_offers(frame.columns)
        features = policy._reading.encode(frame)
        return policy, tables.Table([(features, policy._choice_sets(frame, mask, catalogue))])

    def _long_table(
        self, frame: Frame, offered: Mask, decision: str, catalogue: Catalogue | None
    ) -> tables.Table:
        features, first = self._reading.encode(frame)[offered], self._space.first
        key = self._space.key if first is None else None  # a format's items go by their places
        names = [*self.action_features, *self._context]
        items = tables.long_items(
            frame, offered, decision=decision, key=key, names=names, catalogue=catalogue
        )
        items = replace(items, first=first or 0)
        batches = long_batches(items, [features], self._reading.names, self._context)
        return tables.Table(list(batches), frame.rows)

    def _require_items(self, subject: str) -> None:
        if not self._space.has_items:
            raise InputError(
                f"{subject} for a policy that ranks items, and this one knows its actions by "
                "their labels alone. Call predict or predict_proba with a row for each context."
            )

    def _chances(self, table: tables.Table) -> list[Floats]:
        """For each batch, with a warning for the caller of `predict` or `predict_proba`."""
        if any(self._guessed(*batch).any() for batch in table.batches):
            warnings.warn(self._guess_warning("In the rows where"), stacklevel=3)
        return [self._probabilities(*batch) for batch in table.batches]

    def predict_proba(
        self,
        contexts: Any,
        available: Any = None,
        *,
        action_features: Any = None,
        decision: str | None = None,
    ) -> Floats:
        """Each action's probability, (rows, actions). `available` is a mask of that shape.

        A policy that ranks items may be shown others than its `actions`, in the rows of the table
        `action_features`. Or `contexts` is long, with a row for each item on offer and a column
        that names the `decision`; the probabilities are then (rows,).
        """
        policy, table = self._read(contexts, available, action_features, decision)
        return table.by_row(policy._chances(table), 0.0)

    def predict(
        self,
        contexts: Any,
        available: Any = None,
        seed: int | None = None,
        *,
        action_features: Any = None,
        decision: str | None = None,
    ) -> Floats:
        """The label of the likeliest action in each row, or each decision of a long table.

        With a `seed`, or if the policy has a budget or a baseline, the action is drawn from the
        probabilities, as `apply` draws it: by the seed (0 by default) and the row's place.
        """
        policy, table = self._read(contexts, available, action_features, decision)
        slots = []
        for (_, sets), chances in zip(table.batches, policy._chances(table), strict=True):
            if seed is None and not any(self._sources):
                slots.append(chances.argmax(axis=1))
            else:
                _warn_of_one_seed(seed, table.decisions, chances)
                slots.append(draw_actions(chances, sets.index, seed or 0))
        return table.labels(slots)

    def scores(
        self,
        contexts: Any,
        available: Any = None,
        *,
        action_features: Any = None,
        decision: str | None = None,
    ) -> Floats:
        """To rank a context's items by, shaped as `predict_proba`. They ignore any budget."""
        self._require_items("`scores` is")
        table, scores = self._read(contexts, available, action_features, decision)[1], []
        for batch in table.batches:
            features, menu = self._menu(*batch)
            of_items = scores_of(self._decider.model, features, menu)[:, : menu.usable.shape[1]]
            scores.append(np.where(menu.usable, of_items, -np.inf))
        return table.by_row(scores, -np.inf)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the policy as JSON, for `dropel.load_policy` and `dropel apply`."""
        if (file := locate(path)).is_remote:
            file.write(policy_text(self))
        else:
            with naming(file.path):
                Path(file.path).write_text(policy_text(self), encoding="utf-8")

    def _stored(self) -> dict[str, Any]:
        decider, budget = self._decider, self._budget
        stored = {
            "format_version": FORMAT_VERSION if any(self._sources) or self._space.has_items else 1,
            "kind": "policy",
            "actions": self.actions,
            "allowed": decider.allowed.tolist(),
            "min_probability": decider.min_probability,
            "encoding": self._encoding.to_json(),
            "model": decider.model.to_json(),
        }
        if self._missing is not None:
            stored["missing"] = self._missing
        if self._available is not None:
            stored["available"] = self._available
        if self._second_choice is not None:
            stored["second_choice"] = self._second_choice.to_json()
        if self._baseline is not None:
            stored["baseline"] = self._baseline.to_json()
        if budget is not None:
            costs, price = budget.costs.to_json(), vars(decider.price)
            stored["budget"] = {"limit": budget.limit, "costs": costs, "price": price}
        if self._space.has_items:
            stored["items"] = self._space.to_json()
        return stored

    def __repr__(self) -> str:
        if self._space.has_items:
            return f"Policy(features={self.features}, action_features={self.action_features})"
        return f"Policy(actions={self.actions}, features={self.features})"


@dataclass(frozen=True)
class Inner(Source):
    """A saved policy as the baseline of another. It is held to the other's actions."""

    policy: Policy

    @property
    def encoding(self) -> Encoding:
        return self.policy._reading

    @property
    def context(self) -> tuple[str, ...]:
        return self.policy._context

    @property
    def beside(self) -> tuple[str, ...]:
        return tuple(self.policy.action_features)

    @property
    def draws(self) -> bool:
        return self.policy._draws

    def own_sets(self, sets: ChoiceSets) -> tuple[ChoiceSets, Ints]:
        """From choice sets of labels, those of its own actions, and their slots in `sets` or -1."""
        by_key = {label_key(label): slot for slot, label in enumerate(sets.labels)}
        slots = np.array([by_key.get(action_key(own, by_key), -1) for own in self.policy.actions])
        offered = (slots >= 0) & sets.available[:, slots]
        return self.policy._choice_sets(sets.contexts, offered), slots

    def read(self, features: Floats, sets: ChoiceSets) -> Floats:
        if not sets.labels:  # it ranks whatever items it is shown
            return self.policy._probabilities(features, sets)
        own, slots = self.own_sets(sets)
        chances = np.zeros(sets.available.shape)
        chances[:, slots[slots >= 0]] = self.policy._probabilities(features, own)[:, slots >= 0]
        return chances

    def to_json(self) -> dict[str, Any]:
        return self.policy._stored()


def _warn_of_one_seed(seed: int | None, rows: int, chances: Floats) -> None:
    if seed is None and rows < _FEW_ROWS and (chances.max(axis=1) < 1 - 1e-9).any():
        warnings.warn(
            "This policy draws some actions at random, and calls with one seed draw alike. To "
            "keep to its probabilities and its budget, give each call a seed of its own.",
            stacklevel=3,
        )


def draw_actions(chances: Floats, index: Ints, seed: int) -> Ints:
    """Each row's draw depends on the seed and on its `index` alone."""
    below = chances.round(15).cumsum(axis=1)
    return (below > (uniform(index, seed, "apply") * below[:, -1])[:, None]).argmax(axis=1)


def policy_text(policy: Policy) -> str:
    """policy.json: plain numbers and labels, never a pickle."""
    return json.dumps(policy._stored(), indent=1, allow_nan=False) + "\n"
