"""Where a saved policy finds a figure for each row and action: a baseline's chances, or costs.

`Fixed`, `Columns` and `ActionColumn` go by the place of a label among the policy's own. `ByLabel`
fits one of those to any choice sets, and the others go by what each slot holds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.labels import hash_labels, label_key, number_in
from dropel_tasks.data.names import Header, listing, shorten
from dropel_tasks.design import blocks
from dropel_tasks.errors import InputError
from dropel_tasks.policies.choice_sets import ChoiceSets, context_frame, index_of

_CELLS_AT_ONCE = 2_000_000


class Source(ABC):
    is_logger: bool = False  # whether it only repeats the actions of the policy that made the log

    @property
    def encoding(self) -> Encoding:
        """The columns of a context that it reads as features."""
        return Encoding((), ())

    @property
    def context(self) -> tuple[str, ...]:
        """The columns of a context that it reads as they stand."""
        return ()

    @property
    def beside(self) -> tuple[str, ...]:
        """The columns that it reads of each item."""
        return ()

    @property
    def draws(self) -> bool:
        """Whether, as a baseline, it may give a row more than one action."""
        return True

    @abstractmethod
    def read(self, features: Floats, sets: ChoiceSets) -> Floats:
        """(decisions, slots), from the features of its `encoding`."""

    @abstractmethod
    def to_json(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Fixed(Source):
    """The same in every row."""

    values: tuple[float, ...]

    @property
    def draws(self) -> bool:
        return max(self.values) < 1

    def read(self, features: Floats, sets: ChoiceSets) -> Floats:
        return np.broadcast_to(self.values, (len(features), len(self.values)))

    def to_json(self) -> dict[str, Any]:
        return {"kind": "fixed", "values": list(self.values)}


@dataclass(frozen=True)
class Columns(Source):
    """A column for each action. One that has none gets 0."""

    names: tuple[str | None, ...]

    @property
    def encoding(self) -> Encoding:
        names = tuple(filter(None, self.names))
        return Encoding(names, (None,) * len(names))

    def read(self, features: Floats, sets: ChoiceSets) -> Floats:
        values = np.zeros((len(features), len(self.names)))
        values[:, [name is not None for name in self.names]] = features
        for name, wrong in zip(self.names, ~(values >= 0).T, strict=True):
            if wrong.any():
                raise InputError(
                    f"The column '{name}' is missing or negative in {wrong.sum():,} rows. The "
                    "policy needs a number of 0 or more there in every row."
                )
        return values

    def to_json(self) -> dict[str, Any]:
        return {"kind": "columns", "columns": list(self.names)}


@dataclass(frozen=True)
class ActionColumn(Source):
    """A column that holds each row's one action. `is_logger` if the log's own actions filled it."""

    name: str
    labels: tuple[Any, ...]
    is_logger: bool = False

    @property
    def encoding(self) -> Encoding:
        return Encoding((self.name,), (tuple(map(label_key, self.labels)),))

    @property
    def draws(self) -> bool:
        return False

    def read(self, features: Floats, sets: ChoiceSets) -> Floats:
        if unknown := int(np.isnan(features).sum()):
            raise InputError(
                f"The column '{self.name}' must hold the baseline's action, but in {unknown:,} "
                f"rows it is empty or none of: {listing(map(str, self.labels))}."
            )
        return (features == np.arange(len(self.labels))).astype(float)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "logged" if self.is_logger else "action", "column": self.name}


@dataclass(frozen=True)
class Even(Source):
    """Each action on offer is as likely as the others."""

    def read(self, features: Floats, sets: ChoiceSets) -> Floats:
        return shares(sets.available)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "uniform"}


@dataclass(frozen=True)
class Beside(Source):
    """A number beside each item."""

    column: str
    kind: str  # probs, scores or costs; or chosen, for the flag of the log's own choice

    @property
    def is_logger(self) -> bool:  # type: ignore[override]
        return self.kind == "chosen"

    @property
    def beside(self) -> tuple[str, ...]:
        return (self.column,)

    def read(self, features: Floats, sets: ChoiceSets) -> Floats:
        values = np.where(sets.available, sets.numbers(self.column), 0.0)
        values = np.nan_to_num(values) if self.is_logger else values
        if (wrong := ~np.isfinite(values) | ((values < 0) & (self.kind != "scores"))).any():
            raise InputError(
                f"The column '{self.column}' holds {values[wrong][0]:g} for the item "
                f"'{sets.name(wrong)}'. The policy needs a number"
                f"{' of 0 or more' * (self.kind != 'scores')} for every item on offer."
            )
        if self.kind == "costs":
            return values
        return best_shares(values, sets.available) if self.kind == "scores" else shares(values)

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, "column": self.column}


@dataclass(frozen=True)
class NamedItem(Source):
    """A column of the context that holds the label of one item."""

    column: str
    is_logger: bool = False

    @property
    def context(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def draws(self) -> bool:
        return False

    def read(self, features: Floats, sets: ChoiceSets) -> Floats:
        stored = Header(sets.contexts.columns, "The table").require(self.column, "the baseline")
        column = sets.contexts.column(stored)
        named = (sets.hashes == hash_labels(column)[:, None]) & arrow.present(column)[:, None]
        if not (is_offered := (named & sets.available).any(axis=1)).all():
            raise InputError(
                f"The column '{self.column}' must hold the baseline's item, but in "
                f"{(~is_offered).sum():,} rows it is empty or names one that is not on offer, "
                f"such as '{shorten(str(column[is_offered.argmin()].as_py()))}'."
            )
        return shares(named & sets.available)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "logged" if self.is_logger else "action", "column": self.column}


@dataclass(frozen=True)
class ByLabel(Source):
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

    def read(self, features: Floats, sets: ChoiceSets) -> Floats:
        places = np.where(sets.available, sets.places(index_of(self.labels)), -1)
        if self.is_needed_of_all and (new := sets.available & (places < 0)).any():
            raise InputError(
                f"The policy has no cost for the new item '{sets.name(new)}'. Learn it with "
                "--action-costs columns:COL, where COL is in the table of --action-features."
            )
        figures, rows = np.zeros(places.shape), np.flatnonzero((places >= 0).any(axis=1))
        for block in blocks(len(rows), _CELLS_AT_ONCE // len(self.labels) + 1):
            at = rows[block]
            # The place -1 falls in a last column, which is no label's.
            offered = np.zeros((len(at), len(self.labels) + 1), bool)
            np.put_along_axis(offered, places[at], True, axis=1)
            own = ChoiceSets.of_labels(self.labels, context_frame(len(at)), offered[:, :-1])
            by_label = np.pad(self.source.read(features[at], own), ((0, 0), (0, 1)))
            figures[at] = np.take_along_axis(by_label, places[at], axis=1)
        return figures

    def to_json(self) -> dict[str, Any]:
        own = {"needed_of_all": self.is_needed_of_all, "mixed": self.is_mixed}
        return {"kind": "labels", "labels": [*self.labels], **own, "of": self.source.to_json()}


def shares(values: Floats | Mask) -> Floats:
    values = np.maximum(values, 0.0)
    totals = values.sum(axis=1, keepdims=True)
    return values / np.where(totals > 0, totals, 1.0)


def best_shares(scores: Floats, filled: Mask) -> Floats:
    """Ties are split evenly, so that the order of the rows decides nothing."""
    top = scores.max(axis=1, where=filled, initial=-np.inf, keepdims=True)
    return shares(filled & (scores == top))


def merged(encodings: Sequence[Encoding]) -> Encoding:
    """One encoding that reads the columns of them all, and from which `recoded` gives each back."""
    levels: dict[str, tuple[str, ...] | None] = {}
    whole = Encoding((), ())
    for part in encodings:
        for name, own in zip(part.names, part.levels, strict=True):
            before = levels.setdefault(name, own)
            if before is not None and own is not None:
                levels[name] = tuple(dict.fromkeys([*before, *own]))
            elif any(number_in(level) is None for level in before or own or ()):
                raise InputError(
                    f"The column '{name}' is text to one part of the policy and a number to "
                    "another, such as its baseline. Give one of them a copy under another name."
                )
            else:
                levels[name] = None
        whole = replace(whole, flags=whole.flags + part.flags, dates=whole.dates + part.dates)
        whole = replace(whole, units=part.units | whole.units, known=part.known | whole.known)
    return replace(whole, names=tuple(levels), levels=tuple(levels.values()))


def recoded(features: Floats, given: Encoding, wanted: Encoding) -> Floats:
    """The features as `wanted` encodes them. One that was not read is missing."""
    if (given.names, given.levels) == (wanted.names, wanted.levels):
        return features
    matrix = np.full((len(features), len(wanted.names)), np.nan)
    places = {name: place for place, name in enumerate(given.names)}
    for at, (name, levels) in enumerate(zip(wanted.names, wanted.levels, strict=True)):
        if name not in places:
            continue
        column, own = features[:, places[name]], given.levels[places[name]]
        if levels is None or levels == own:
            matrix[:, at] = column
            continue
        codes = {level: code for code, level in enumerate(own or ())}
        for code, level in enumerate(levels):
            matrix[column == (number_in(level) if own is None else codes[level]), at] = code
    return matrix
