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
from dropel_tasks.data.frames import Frame
from dropel_tasks.data.labels import action_key, label_key
from dropel_tasks.data.names import Header, listing
from dropel_tasks.design import blocks
from dropel_tasks.errors import InputError
from dropel_tasks.hashing import uniform
from dropel_tasks.policies import tree
from dropel_tasks.policies.availability import offer_mask
from dropel_tasks.policies.menu import FREE, Menu, Price, usable_actions
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.ranker import Ranker
from dropel_tasks.policies.sources import ActionColumn, Fixed, Source, merged, recoded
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

    def menu(
        self, rows: int, available: Mask | None, baseline: Floats | None, costs: Floats | None
    ) -> Menu:
        usable = np.broadcast_to(usable_actions(self.allowed, available), (rows, len(self.allowed)))
        return Menu(usable, self.min_probability, baseline, costs)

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
        return [(one.feature, one.threshold) for one in tree.questions(model)]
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

    _labels: tuple[Any, ...]
    _encoding: Encoding  # the model's own features
    _decider: Decider
    _baseline: Source | None = None  # with one, the model's last score is for keeping it
    _budget: Budget | None = None
    _missing: dict[str, float] | None = (
        None  # by feature, the share of training rows that lacked it
    )
    _available: str | None = None  # the prefix that `learn` was given as --available
    # It may read more columns than the model does, so it decides only after `_for_offers`.
    _second_choice: Model | None = None

    @property
    def actions(self) -> list[Any]:
        """The action labels, in the order of `predict_proba`'s columns."""
        return list(self._labels)

    @property
    def features(self) -> list[str]:
        """The columns that it may read. A table may lack those that a tree never asks about."""
        return list(dict.fromkeys([*self._encoding.names, *self._reading.names]))

    @property
    def rules(self) -> str | None:
        """A tree or a constant policy as if and else; None for a network."""
        model, encoding = self._decider.model, self._encoding
        if isinstance(model, Network | Ranker):
            return None
        units = [encoding.units.get(name) or encoding.kind(name) for name in encoding.names]
        return "\n".join(tree.rules(model, encoding.names, encoding.levels, self._verdict, units))

    def _verdict(self, leaf: tree.Leaf) -> str:
        words = [*(f"choose {label}" for label in self._labels), "keep the baseline"]
        price, actions = self._decider.price, len(self._labels)
        if self._budget is None or price == FREE or leaf.scores is None:
            return words[leaf.ranking[0]]
        costs, baseline = self._budget.costs, self._baseline
        if not isinstance(costs, Fixed) or not isinstance(baseline, Fixed | None):
            names = [*self._labels, "the baseline"]
            ranked = [at for at in leaf.ranking if at == actions or self._decider.allowed[at]]
            scores = ", ".join(f"{names[at]} {leaf.scores[at]:.3g}" for at in ranked)
            return f"take the most score - {price.high:.3g} × cost, from {scores}"
        menu = self._offer(np.zeros((1, len(self._reading.names))), None)[1]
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

    def _for_offers(self, columns: Sequence[str] | None = None) -> Policy:
        """For rows whose actions vary: with its second choices, unless `columns` are too few."""
        baseline = self._baseline
        if isinstance(baseline, Inner):
            baseline = replace(baseline, policy=baseline.policy._for_offers(columns))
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

    def _guessed(self, features: Floats, available: Mask | None) -> Mask:
        """The rows that get such a second choice, from the columns of `_reading`."""
        guessed, baseline = np.zeros(len(features), bool), self._baseline
        if available is None or not (self._guesses or isinstance(baseline, Inner)):
            return guessed
        own, menu = self._offer(features, available)
        scores = scores_of(self._decider.model, own, menu)
        if self._guesses:
            guessed |= self._decider.denied(scores, menu)
        if isinstance(baseline, Inner):
            keeps = menu.best(scores, self._decider.price.high) == len(self._labels)
            inner = recoded(features, self._reading, baseline.encoding)
            offered = baseline.offered(len(features), available)
            guessed |= keeps & baseline.policy._guessed(inner, offered)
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
        baseline = self._baseline
        if isinstance(baseline, Inner):
            is_mixed = baseline.policy._draws
        elif isinstance(baseline, Fixed):
            is_mixed = max(baseline.values) < 1
        else:
            is_mixed = not isinstance(baseline, ActionColumn | None)
        return bool(is_mixed or self._decider.min_probability or self._decider.price.share)

    @property
    def _is_logger(self) -> bool:
        """Whether it only keeps the policy that made the log."""
        return isinstance(self._baseline, ActionColumn) and self._baseline.is_logger

    def _offer(self, features: Floats, available: Mask | None) -> tuple[Floats, Menu]:
        """The model's own features and each row's options, from the columns of `_reading`."""
        baseline, costs = (
            None
            if source is None
            else source.read(recoded(features, self._reading, source.encoding), available)
            for source in self._sources
        )
        menu = self._decider.menu(len(features), available, baseline, costs)
        return recoded(features, self._reading, self._encoding), menu

    def _probabilities(self, features: Floats, available: Mask | None) -> Floats:
        return self._decider.probabilities(*self._offer(features, available))

    def predict_proba(self, contexts: Any, available: Any = None) -> Floats:
        """Each action's probability, (rows, actions). `available` is a mask of that shape."""
        policy, features, available = self._read(contexts, available)
        if policy._guessed(features, available).any():
            warnings.warn(policy._guess_warning("In the rows where"), stacklevel=2)
        return policy._probabilities(features, available)

    def _chances(self, contexts: Any, available: Any) -> Floats:
        """As `predict_proba`, for a job, whose result carries the warning."""
        policy, features, available = self._read(contexts, available)
        return policy._probabilities(features, available)

    def _read(self, contexts: Any, available: Any) -> tuple[Policy, Floats, Mask | None]:
        """The policy as it decides these contexts, their features, and what is on offer."""
        frame = Frame.of(contexts, self.features)
        available = offer_mask(available, self._labels, frame, self._available)
        policy = self if available is None else self._for_offers(frame.columns)
        features = policy._reading.encode(frame)
        shape = (len(features), len(self._labels))
        if available is not None and available.shape != shape:
            raise InputError(
                f"`available` has the shape {available.shape}. It needs {shape}: "
                "a row for each context, and a column for each of the policy's actions."
            )
        return policy, features, available

    def predict(self, contexts: Any, available: Any = None, seed: int | None = None) -> Floats:
        """The label of each row's likeliest action.

        With a `seed`, or if the policy has a budget or a baseline, the action is drawn from the
        probabilities, as `apply` draws it: by the seed (0 by default) and the row's place.
        """
        chances = self.predict_proba(contexts, available)
        if seed is None and not any(self._sources):
            return np.array(self._labels)[chances.argmax(axis=1)]
        warn_of_one_seed(seed, len(chances), chances)
        return np.array(self._labels)[draw_actions(chances, np.arange(len(chances)), seed or 0)]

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
            "format_version": FORMAT_VERSION if any(self._sources) else 1,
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
        return stored

    def __repr__(self) -> str:
        return f"Policy(actions={self.actions}, features={self.features})"


@dataclass(frozen=True)
class Inner:
    """A saved policy as the baseline of one with these `labels`. It is held to those."""

    policy: Policy
    labels: tuple[Any, ...]

    @property
    def encoding(self) -> Encoding:
        return self.policy._reading

    @cached_property
    def _places(self) -> Ints:
        """Of the policy's actions among the `labels`, or -1."""
        places = {label_key(label): place for place, label in enumerate(self.labels)}
        return np.array([places.get(action_key(one, places), -1) for one in self.policy.actions])

    def offered(self, rows: int, available: Mask | None) -> Mask:
        """(rows, the policy's own actions)"""
        known = np.broadcast_to(self._places >= 0, (rows, len(self._places)))
        return known if available is None else known & available[:, self._places]

    def read(self, features: Floats, available: Mask | None) -> Floats:
        at, offered = self._places, self.offered(len(features), available)
        chances = np.zeros((len(features), len(self.labels)))
        chances[:, at[at >= 0]] = self.policy._probabilities(features, offered)[:, at >= 0]
        return chances

    def to_json(self) -> dict[str, Any]:
        return self.policy._stored()


def warn_of_one_seed(seed: int | None, rows: int, chances: Floats) -> None:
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
