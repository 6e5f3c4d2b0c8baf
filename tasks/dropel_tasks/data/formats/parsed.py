"""What a bandit format's parser gives: events as arrays, and sparse features as a long table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.arrow import take
from dropel_tasks.data.formats.records import BadRecord
from dropel_tasks.data.labels import spell

_TRIED = 20_000


@dataclass(frozen=True)
class Features:
    """An entry for each feature that an owner, an event or an action, has."""

    owner: Ints
    name: pa.DictionaryArray
    number: Floats
    text: pa.DictionaryArray  # null where the value is a number

    @staticmethod
    def of(
        owner: Ints, name: pa.Array, number: Floats | None = None, text: pa.Array | None = None
    ) -> Features:
        number = np.ones(len(owner)) if number is None else number
        text = arrow.coded(np.full(len(owner), -1), []) if text is None else text
        return Features(owner.astype(np.int32), name, number, text)

    @staticmethod
    def none() -> Features:
        return Features.of(np.zeros(0, int), arrow.coded(np.zeros(0, int), []))

    @staticmethod
    def concat(each: Sequence[Features], first_owners: Sequence[int]) -> Features:
        return Features(
            np.concatenate([f.owner + first for f, first in zip(each, first_owners, strict=True)]),
            pa.concat_arrays([f.name for f in each]),
            np.concatenate([f.number for f in each]),
            pa.concat_arrays([f.text for f in each]),
        )

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.owner, self.name, self.number, self.text))

    def where(self, mask: Mask) -> Features:
        if mask.all():
            return self
        keep = arrow.from_numpy(mask)
        return Features(
            self.owner[mask], self.name.filter(keep), self.number[mask], self.text.filter(keep)
        )

    def counts(self, weight: Ints | Mask) -> dict[str, int]:
        """For each name, the total weight of the owners that have it."""
        width = max(len(self.name.dictionary), 1)
        pairs = np.sort(self.owner.astype(np.int64) * width + arrow.to_ints(self.name.indices))
        owner, code = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], width)
        totals = np.bincount(code, weight[owner], len(self.name.dictionary)).astype(int)
        names = self.name.dictionary.filter(arrow.from_numpy(totals > 0))
        return dict(zip(names.to_pylist(), totals[totals > 0].tolist(), strict=True))

    def columns(self, names: Sequence[str], kept: Mask, absent: float | None) -> list[pa.Array]:
        """A column for each name, over the `kept` owners. It is text if any of its values is.

        Numbers under one name and owner are summed, as Vowpal Wabbit sums them.
        """
        places = arrow.to_ints(pc.index_in(self.name.dictionary, arrow.from_texts(names)))
        column = places.astype(np.int16 if len(names) < 2**15 else int)  # which sorts in one pass
        column = column[arrow.to_ints(self.name.indices)]
        used = np.flatnonzero((column >= 0) & kept[self.owner])
        used = used[np.argsort(column[used], kind="stable")]
        ends = np.cumsum(np.bincount(column[used], minlength=len(names)))
        row, rows, texts = np.cumsum(kept) - 1, int(kept.sum()), arrow.to_ints(self.text.indices)
        found = []
        for entries in np.split(used, ends)[:-1]:
            owners, numbers = row[self.owner[entries]], self.number[entries]
            has, codes, values = np.zeros(rows, bool), np.full(rows, -1), np.zeros(rows)
            is_text = texts[entries] >= 0
            has[owners], codes[owners[is_text]] = True, texts[entries[is_text]]
            values += np.bincount(owners[~is_text], numbers[~is_text], rows)
            if is_text.any():
                found.append(self._spelled(codes, values, has & (codes < 0)))
                continue
            values[~has] = absent or 0.0
            found.append(arrow.from_numpy(values, has if absent is None else None))
        return found

    def _spelled(self, codes: Ints, values: Floats, is_number: Mask) -> pa.Array:
        texts = self.text.dictionary
        if is_number.any():
            numbers, places = np.unique(values[is_number], return_inverse=True)
            codes[is_number] = len(texts) + places
            texts = pa.concat_arrays([texts, arrow.from_texts([*map(spell, numbers.tolist())])])
        filled = np.append(arrow.to_ints(pc.binary_length(texts)) > 0, False)
        return texts.take(arrow.from_numpy(codes, filled[codes]))


@dataclass(frozen=True)
class Events:
    """An entry for each record, sound or not."""

    line: Ints
    fields: dict[str, Floats]  # action (NaN with no label), cost, probability, weight, offered...
    listed: pa.Array  # which actions were on offer, if not simply the first ones
    features: Features
    actions: pa.Array  # the text of each action on offer, event after event, still to be parsed
    faults: dict[int, BadRecord]  # by place among these events
    times: pa.Array | None = None  # as text, in a format that has them

    @staticmethod
    def concat(each: Sequence[Events]) -> Events:
        firsts = np.cumsum([0, *(len(e.line) for e in each[:-1])]).tolist()
        return Events(
            np.concatenate([e.line for e in each]),
            {name: np.concatenate([e.fields[name] for e in each]) for name in each[0].fields},
            pa.concat_arrays([e.listed for e in each]),
            Features.concat([e.features for e in each], firsts),
            _without_repeats(pa.concat_arrays([e.actions for e in each])),
            {
                first + at: fault
                for e, first in zip(each, firsts, strict=True)
                for at, fault in e.faults.items()
            },
            None if each[0].times is None else pa.concat_arrays([e.times for e in each]),
        )

    @property
    def nbytes(self) -> int:
        parts = (self.line, *self.fields.values(), self.listed, self.features, self.actions)
        times = 0 if self.times is None else self.times.nbytes
        return sum(part.nbytes for part in parts) + times + 500 * len(self.faults)

    def sound(self, labelled: bool) -> Mask:
        kept = ~np.isnan(self.fields["action"]) if labelled else np.ones(len(self.line), bool)
        kept[list(self.faults)] = False
        return kept


def _without_repeats(texts: pa.Array) -> pa.Array:
    """As a dictionary. Where nearly all of the first texts differ, repeats are not sought."""
    if len(texts[:_TRIED].unique()) < 0.99 * _TRIED:
        return texts.dictionary_encode()
    places = arrow.from_numpy(np.arange(len(texts), dtype=np.int32))
    return pa.DictionaryArray.from_arrays(places, texts, safe=False)


def feature_names(spaces: pa.Array, space: Ints, keys: pa.Array, key: Ints) -> pa.Array:
    """`spaces[space]^keys[key]` as a dictionary, with each distinct pair spelled only once."""
    width = max(len(keys), 1)
    pairs = arrow.from_numpy(space.astype(np.int64) * width + key).dictionary_encode()
    space, key = np.divmod(arrow.to_ints(pairs.dictionary), width)
    names = pc.binary_join_element_wise(
        take(spaces, space), take(keys, key), arrow.from_texts(["^"])[0]
    )
    return names.dictionary_encode().take(pairs.indices)
