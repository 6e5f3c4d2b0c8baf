"""Shards of contexts, and a saved policy's decisions for one of them, ready to be written."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data import arrow
from dropel_tasks.data.catalogue import Catalogue
from dropel_tasks.data.formats.lists import EVENT
from dropel_tasks.data.item_columns import Columns, gather
from dropel_tasks.data.item_shard import Offering
from dropel_tasks.data.labels import hash_labels, to_labels
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.screening import Part
from dropel_tasks.data.shard import ContextShard
from dropel_tasks.errors import InputError
from dropel_tasks.policies.choice_sets import Batch, ChoiceSets, context_frame, long_batches
from dropel_tasks.policies.menu import changes
from dropel_tasks.policies.policy import Policy, draw_actions
from dropel_tasks.spreadsheets import FORMULA, NUMBER


@dataclass(frozen=True)
class WideShard:
    """A row for each context. It is offered the policy's actions, a catalogue, or its own list."""

    name: str
    contexts: ContextShard
    keep: tuple[str, ...]
    catalogue: Catalogue | None = None
    lists: Offering | None = None  # of a bandit format
    item_parts: tuple[Part, ...] = ()

    def batches(self, policy: Policy) -> Iterator[Batch]:
        contexts = self.contexts.read()
        frame = context_frame(len(contexts), contexts.table)
        if self.lists is None:
            sets = policy._choice_sets(frame, contexts.available, self.catalogue)
            yield contexts.features, replace(sets, index=contexts.index)
        else:
            items = self.lists.read(self.item_parts, hash_labels(frame.column(EVENT)))
            yield contexts.features, ChoiceSets(items, frame, contexts.index)

    def kept(self, sets: ChoiceSets, slots: Ints) -> Columns:
        return {name: sets.contexts.stored(name) for name in self.keep}


@dataclass(frozen=True, eq=False)
class LongShard:
    """Some decisions of a long table, and every part that holds a row of theirs."""

    name: str
    parts: tuple[Part, ...]
    layout: Layout
    decisions: Ints  # their hashes
    start: int  # the first one's place among all
    keep: tuple[str, ...]

    def batches(self, policy: Policy) -> Iterator[Batch]:
        items, encoding = gather(self.parts, self.layout, self.decisions), policy._reading
        by_part = [encoding.match(part.columns, len(part)) for part in items.parts]
        for features, sets in long_batches(items, by_part, encoding.names, policy._context):
            yield features, replace(sets, index=sets.index + self.start)

    def kept(self, sets: ChoiceSets, slots: Ints) -> Columns:
        """From the row of the item that is taken."""
        names = dict.fromkeys([self.layout.decision or "", *self.keep])
        return {name: sets.items.column(name, slots) for name in names}


@dataclass
class Tally:
    """Sums over decisions."""

    actions: Counter[str] = field(default_factory=Counter)  # by their keys
    # By feature, of the contexts and of the items: where it is missing, or is a new level.
    unknown: Floats = field(default_factory=lambda: np.zeros(1))
    cost: float = 0.0
    squared_cost: float = 0.0
    changed: float = 0.0  # the chances that the baseline would have chosen otherwise
    guessed: int = 0  # second choices that the policy had not learned

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(**{name: total + getattr(other, name) for name, total in vars(self).items()})


def own_columns(policy: Policy) -> list[str]:
    chances = [f"prob_{label}" for label in policy.actions]
    return ["action", *chances, "propensity"] if policy._draws else ["action", *chances]


def decide_shard(
    shard: WideShard | LongShard, policy: Policy, labels: Sequence[Any], seed: int, file_format: str
) -> tuple[pa.Table | bytes, Tally]:
    """A table for Parquet, or else the file's text. The slots' `labels` name their chances."""
    tables, places, total = [], [], Tally()
    for features, sets in shard.batches(policy):
        chances, slots, tally = _decide(policy, features, sets, seed)
        columns = shard.kept(sets, slots) | {"action": arrow.plain(sets.labels_at(slots))}
        for slot, label in enumerate(labels):
            columns[f"prob_{label}"] = arrow.from_numpy(chances[:, slot])
        if policy._draws:
            columns["propensity"] = arrow.from_numpy(chances[np.arange(len(slots)), slots])
        tally.actions.update(to_labels(columns["action"]).counts())
        total += tally
        tables.append(pa.table(columns))
        places.append(sets.index)
    table, index = pa.concat_tables(tables), np.concatenate(places)
    if len(tables) > 1:
        table = table.take(arrow.from_numpy(np.argsort(index)))
    return _written(table, file_format, is_first=not index.min()), total


def _decide(
    policy: Policy, features: Floats, sets: ChoiceSets, seed: int
) -> tuple[Floats, Ints, Tally]:
    """The chances of the slots, and the slot that is drawn."""
    tally = Tally(unknown=np.isnan(features).sum(axis=0))
    if sets.labels or policy._space.has_items:
        own, menu = policy._menu(features, sets)
        chances = policy._decider.probabilities(own, menu).round(15)
        baseline, costs = menu.baseline, menu.costs
        tally.unknown = np.r_[tally.unknown, menu.item_gaps * len(features)]
        tally.guessed = int(policy._guessed(features, sets).sum())
    else:  # a policy of labels, in a long table
        chances = policy._among_items.read(features, sets).round(15)
        baseline, costs = policy._terms(features, sets)
        if baseline is not None:  # its chance of the actions that fill no slot is changed too
            tally.changed = float((1 - baseline.sum(axis=1)).round(9).sum()) / 2
    if (lost := (chances.sum(axis=1) < 0.5)[:, None] & sets.available).any():
        raise InputError(
            f"The decision that offers '{sets.name(lost)}' has none of the policy's actions."
        )
    slots = draw_actions(chances, sets.index, seed)
    if costs is not None:
        spent = costs[np.arange(len(slots)), slots]
        tally.cost, tally.squared_cost = float(spent.sum()), float(spent @ spent)
    if baseline is not None:
        tally.changed += float(changes(chances, baseline).round(9).sum())
    return chances, slots, tally


def _written(table: pa.Table, file_format: str, is_first: bool) -> pa.Table | bytes:
    if file_format == "parquet":
        return table
    return _csv(table, is_first) if file_format == "csv" else _json_lines(table)


def _csv(table: pa.Table, header: bool) -> bytes:
    from pyarrow import csv

    names = _as_text(arrow.from_texts(table.column_names)).to_pylist()
    columns = [_decoded(each) for each in table.columns]
    columns = [_as_text(each) if arrow.is_text(each.type) else each for each in columns]
    sink = pa.BufferOutputStream()
    csv.write_csv(
        pa.Table.from_arrays(columns, names), sink, csv.WriteOptions(include_header=header)
    )
    return sink.getvalue().to_pybytes()


def _decoded(column: pa.Array) -> pa.Array:
    if "binary" not in str(column.type):
        return column
    texts = [None if raw is None else raw.decode(errors="replace") for raw in column.to_pylist()]
    return pa.array(texts, pa.string())


def _as_text(column: pa.Array) -> pa.Array:
    """An apostrophe stops a spreadsheet from running what starts like a formula."""
    import pyarrow.compute as pc

    risky = pc.and_not(*(pc.match_substring_regex(column, p) for p in (FORMULA, NUMBER)))
    return pc.if_else(risky, pc.utf8_replace_slice(column, 0, 0, "'"), column)


def _json_lines(table: pa.Table) -> bytes:
    def strict(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    encode = json.JSONEncoder(default=str, ensure_ascii=False).encode
    lines = (
        encode({key: strict(value) for key, value in row.items()}) for row in table.to_pylist()
    )
    return "".join(f"{line}\n" for line in lines).encode()
