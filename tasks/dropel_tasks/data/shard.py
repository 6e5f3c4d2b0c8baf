"""A share of a log that one task reads by itself."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.labels import action_places, hash_labels, to_labels
from dropel_tasks.data.layout import AVAILABLE, Layout
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.originals import Form, to_frame
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.screening import Part, Screening
from dropel_tasks.errors import InputError

FRAME = "frame"  # the key in `given` of a pandas log's own columns
DECISION = "decision"  # in `Rows.arrays`, until the items are joined on: each row's hash
Columns = dict[str, pa.Array]


@dataclass(frozen=True)
class Reading:
    """What all the shards of a log share."""

    layout: Layout
    encoding: Encoding
    actions: tuple[str, ...] = ()  # keys
    # For each of the layout's groups and choices, the keys of labels that the log never holds.
    outside: dict[str, tuple[str, ...]] = field(default_factory=dict)
    as_text: frozenset[str] = frozenset()  # kept columns whose type differs between files
    kinds: dict[str, str] = field(default_factory=dict)  # of the surveyed columns, as Encoding's
    propensity: float | None = None
    check: bool = True  # False once the survey has found no bad row
    forms: dict[str, Form] = field(default_factory=dict)  # of the originals that are still wanted
    weight_unit: float = 1.0  # only the ratios of sampling weights matter


@dataclass(frozen=True)
class Contexts:
    index: Ints
    features: Floats
    table: pa.Table | None
    available: Mask | None = None  # (rows, actions), where the format says

    def __len__(self) -> int:
        return len(self.index)


@dataclass(frozen=True)
class _Share:
    name: str
    parts: tuple[Part, ...]
    reading: Reading
    start: int  # the place in the log of the parts' first row
    surveyed: int  # how many rows the parts held then
    span: tuple[int, int]  # this shard's rows among those
    # Arrays that the user gave, with an entry for each row that the parts hold before selection.
    given: dict[str, Any] = field(default_factory=dict)
    answers: dict[str, Floats] = field(default_factory=dict)  # with an entry for each of its rows

    @property
    def rows(self) -> int:
        return self.span[1] - self.span[0]

    def _columns(self) -> list[tuple[Columns, Columns, Ints, Ints]]:
        """For each part: its columns, its originals, and its rows' places in log and `given`."""
        found: list[tuple[Columns, Columns, Ints, Ints]] = []
        kept, read, loads = 0, 0, self.reading.layout.originals
        for part in self.parts:
            screening = Screening(part, self.reading.layout, self.reading.check)
            count = len(screening.positions)
            low, high = max(self.span[0] - kept, 0), min(self.span[1] - kept, count)
            if low < high:
                columns = {name: column[low:high] for name, column in screening.columns.items()}
                index = np.arange(self.start + kept + low, self.start + kept + high)
                originals = {
                    name: form.read(
                        screening.written(name)[low:high], loads[name], screening.spelling(name)
                    )
                    for name, form in self.reading.forms.items()
                }
                found.append((columns, originals, index, screening.positions[low:high] + read))
            kept, read = kept + count, read + screening.read
        if kept != self.surveyed:
            raise self._changed()
        return found

    def _changed(self) -> InputError:
        return InputError(
            f"{self.name} changed while it was being read. Run again once it is whole."
        )

    def _table(self, columns: Columns, originals: Columns) -> pa.Table | None:
        kept = {}
        for name in self.reading.layout.keep:
            column = columns[name]
            kind, mixed = self.reading.kinds.get(name), name in self.reading.as_text
            untyped = mixed or arrow.holds_text(column)
            if untyped and kind == "number":
                column = arrow.from_numpy(to_numbers(column).values)
            elif mixed:
                labels = to_labels(column)
                column = arrow.coded(labels.codes, labels.keys)
            kept[name] = originals[name] if name in originals else arrow.plain(column)
        return pa.Table.from_arrays(list(kept.values()), list(kept)) if kept else None


class ContextShard(_Share):
    def read(self) -> Contexts:
        parts = self._columns()
        found = [(columns, index) for columns, _, index, _ in parts]
        features = [self.reading.encoding.match(columns, len(index)) for columns, index in found]
        each = (self._table(columns, originals) for columns, originals, *_ in parts)
        tables = [table for table in each if table is not None]
        table = pa.concat_tables(tables, promote_options="permissive") if tables else None
        layout, available = self.reading.layout, None
        if layout.offered or AVAILABLE in layout.groups:
            masks = [_available(columns, layout, self.reading.actions) for columns, _ in found]
            available = np.concatenate(masks)
        index = np.concatenate([index for _, index in found])
        return Contexts(index, np.concatenate(features), table, available)


class Shard(_Share):
    @property
    def is_usual(self) -> bool:
        """Whether its rows have the log's usual number of actions, and so can join a sample."""
        return True

    def read(self) -> Rows:
        rows = Rows.concat([self._rows(*each) for each in self._columns()])
        return replace(rows, arrays=rows.arrays | self.answers)

    def without_frame(self) -> Shard:
        """For when no code of the user's is left to call."""
        given = {name: array for name, array in self.given.items() if name != FRAME}
        return replace(self, reading=replace(self.reading, forms={}), given=given)

    def _rows(self, columns: Columns, originals: Columns, index: Ints, positions: Ints) -> Rows:
        reading, layout = self.reading, self.reading.layout

        def numbers(name: str | None) -> Floats:
            return to_numbers(columns[name or ""]).values

        def codes(name: str | None, keys: tuple[str, ...]) -> Ints:
            places = action_places(keys, reading.actions)
            found = to_labels(columns[name or ""]).lookup(places, -1, -1)
            if found.min() < 0:
                raise self._changed()
            return found

        arrays = {name: array.take(positions, axis=0) for name, array in self.given.items()}
        frame = to_frame(originals, reading.forms) if originals else arrays.pop(FRAME, None)
        propensity = arrays.pop("propensity", None)
        if layout.propensity:
            propensity = np.minimum(numbers(layout.propensity), 1.0)
        elif reading.propensity is not None:
            propensity = np.full(len(index), reading.propensity)
        action = 0 * index if layout.chosen else codes(layout.action, reading.actions)
        if layout.decision:
            arrays[DECISION] = hash_labels(columns[layout.decision])
        if propensity is not None and layout.propensity_of is not None:
            is_named = action == reading.actions.index(layout.propensity_of)
            propensity = np.where(is_named, propensity, 1 - propensity)
            if not propensity.all():  # in a number or an array; a column was screened already
                raise InputError(
                    f"In row {positions[propensity.argmin()] + 1} of {self.name}, the propensity "
                    "gives the logged action no chance. Check it, and --propensity-of."
                )
        for name, group in layout.groups.items():
            if name == AVAILABLE:
                continue
            keys = reading.actions + reading.outside.get(name, ())
            arrays[name] = np.zeros((len(index), len(keys)))
            for place, key in enumerate(keys):
                if key in group.columns:
                    arrays[name][:, place] = numbers(group.columns[key])
        for name, column in layout.choices.items():
            arrays[name] = codes(column, reading.actions + reading.outside.get(name, ()))
        rows = Rows(
            index=index,
            unit=hash_labels(columns[layout.cluster]) if layout.cluster else index.view(np.uint64),
            features=reading.encoding.encode_columns(columns, len(index)),
            action=action,
            reward=0.0 - numbers(layout.reward) if layout.is_cost else numbers(layout.reward) + 0.0,
            propensity=propensity,
            weight=numbers(layout.weight) / reading.weight_unit if layout.weight else None,
            arrays=arrays,
            table=self._table(columns, {}),
            frame=frame,
        )
        if not np.isfinite(rows.reward).all():
            raise self._changed()
        if layout.offered or AVAILABLE in layout.groups:
            rows = replace(rows, available=_available(columns, layout, reading.actions))
        return rows


def _available(columns: Mapping[str, pa.Array], layout: Layout, actions: tuple[str, ...]) -> Mask:
    if AVAILABLE in layout.groups:
        names = layout.groups[AVAILABLE].columns
        mask = np.zeros((len(columns[next(iter(names.values()))]), len(actions)), bool)
        for place, key in enumerate(actions):
            mask[:, place] = key in names and to_numbers(columns[names[key]]).values == 1
        return mask
    if not layout.listed:
        return np.arange(len(actions)) < to_numbers(columns[layout.offered or ""]).values[:, None]
    lists = to_labels(columns[layout.listed])
    masks = [np.isin(actions, key.split() if key else actions) for key in [*lists.keys, None]]
    return np.array(masks)[lists.codes]
