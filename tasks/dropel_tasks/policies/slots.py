"""The policies of a long log, in which a slot's number says nothing of its item.

Each is an `Answerer`, which a shard calls while it still has the items' columns, and the
`SlotPolicy` that reads the answer.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data import arrow
from dropel_tasks.data.item_columns import ItemColumns
from dropel_tasks.data.labels import hash_labels
from dropel_tasks.data.originals import Form, to_frame
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.screening import SUM_TOLERANCE
from dropel_tasks.errors import InputError
from dropel_tasks.policies.choice_sets import ChoiceSets, context_frame, index_of
from dropel_tasks.policies.policy import Policy
from dropel_tasks.policies.sources import best_shares, shares
from dropel_tasks.policies.targets import Choice, TargetPolicy
from dropel_tasks.policies.targets_models import ModelPolicy


@dataclass(frozen=True)
class SlotPolicy(TargetPolicy):
    """Reads `Rows.arrays[array]`. With none, it takes each item on offer equally often."""

    array: str | None = None

    def choose(self, rows: Rows) -> Choice:
        if self.array is None:
            assert rows.available is not None
            return Choice(shares(rows.available))
        chances = rows.arrays[self.array]
        lost = float(rows.row_weight @ (chances.sum(axis=1) < 0.5))
        return Choice(chances, {"an item that was not on offer": lost} if lost else {})


@dataclass(frozen=True)
class Column:
    """A number beside each item: a probability, a score, or a prediction that stays as it is."""

    name: str
    kind: str  # probs, scores or predictions

    def __call__(self, rows: Rows, items: ItemColumns) -> Floats:
        values = items.numbers(self.name)
        if self.kind == "predictions":
            return values
        return shares(values) if self.kind == "probs" else best_shares(values, items.filled)


@dataclass(frozen=True)
class Named:
    """Takes the item whose label is in a column of the decision."""

    column: str

    def __call__(self, rows: Rows, items: ItemColumns) -> Floats:
        assert rows.table is not None
        column = arrow.whole(rows.table[self.column])
        is_named = items.hashes(items.key or "") == hash_labels(column)[:, None]
        return shares(is_named & items.filled & arrow.present(column)[:, None])


@dataclass(frozen=True)
class Fixed:
    """Takes items by their labels, with these shares among those that are on offer."""

    shares: Mapping[Any, float]

    def __call__(self, rows: Rows, items: ItemColumns) -> Floats:
        places = index_of([*self.shares]).find_hashes(items.hashes(items.key or ""))
        return shares(np.array([*self.shares.values(), 0.0])[places] * items.filled)


@dataclass(frozen=True)
class Saved:
    """A saved policy, in a log of any shape that has items."""

    name: str
    policy: Policy

    def __call__(self, rows: Rows, items: ItemColumns) -> Floats:
        if not len(rows):
            return np.zeros((0, items.slots))
        sets = ChoiceSets(items, context_frame(len(rows), rows.table), rows.index, rows.available)
        try:
            return self.policy._among_items.read(self.policy._reading.encode(sets.contexts), sets)
        except InputError as error:
            raise InputError(f"The policy '{self.name}' cannot read this log. {error}") from None


@dataclass(frozen=True)
class Code:
    """The user's function or model, which is given a row for each item on offer.

    It returns a number for each: probabilities if they sum to 1 in every decision, and else scores.
    """

    policy: ModelPolicy
    forms: dict[str, Form]

    def __call__(self, rows: Rows, items: ItemColumns) -> Floats:
        import pandas as pd

        values, frames = np.zeros(items.filled.shape), []
        for part in filter(len, items.parts):
            frame = to_frame(part.originals, self.forms).reindex(range(len(part)))
            if items.catalogue is not None:
                listed = items.catalogue.table.select([*self.policy.columns.keys() - {*frame}])
                frame = frame.join(listed.take(items.places(part)).to_pandas())
            frames.append(frame.set_axis(part.row * items.slots + part.slot))
        if not frames:
            return values
        frame = pd.concat(frames).sort_index(key=lambda at: at // items.slots, kind="stable")
        values.ravel()[frame.index] = self._numbers(self.policy.output(frame, len(frame)), frame)
        is_mixed = values.min() >= 0 and np.abs(values.sum(axis=1) - 1).max() <= SUM_TOLERANCE
        return shares(values) if is_mixed else best_shares(values, items.filled)

    def _numbers(self, output: Any, frame: Any) -> Floats:
        try:
            values = np.asarray(output, float)
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.ndim == 2 and values.shape[1] <= 2:  # a classifier's chance of its second class
            values = values[:, -1]
        if values.shape != (len(frame),) or not np.isfinite(values).all():
            raise InputError(
                f"The policy '{self.policy.name}' was given {len(frame):,} rows of a long log, one "
                "for each item on offer. It must return a finite number for each: the item's "
                "score, or its probability."
            )
        return values
