"""The first pass over a log: validates and counts, in summaries whose size is bounded."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.data import arrow
from dropel_tasks.data.labels import to_labels
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.levels import Tally, add_counts
from dropel_tasks.data.limits import MAX_ACTIONS, MAX_ITEMS
from dropel_tasks.data.names import listing
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.originals import Form, load
from dropel_tasks.data.problems import EXAMPLES, Place, Problem, merge_problems
from dropel_tasks.data.screening import Part, Screening
from dropel_tasks.errors import InputError


@dataclass(frozen=True)
class ColumnSurvey:
    kinds: frozenset[str]  # number, flag, date, text
    missing: int
    infinite: int = 0
    numbers: int = 0  # rows that could be read as numbers
    low: float = np.inf
    high: float = -np.inf
    tally: Tally | None = None  # None if some part took the column for numeric
    texts: tuple[Place, ...] = ()  # the first rows that hold no number
    units: frozenset[str] = frozenset()  # as in `Encoding.units`
    sole_kinds: frozenset[str] = frozenset()  # those that some part held and nothing else

    def __add__(self, other: ColumnSurvey) -> ColumnSurvey:
        return ColumnSurvey(
            self.kinds | other.kinds,
            self.missing + other.missing,
            self.infinite + other.infinite,
            self.numbers + other.numbers,
            min(self.low, other.low),
            max(self.high, other.high),
            self.tally + other.tally if self.tally and other.tally else None,
            (self.texts + other.texts)[:EXAMPLES],
            self.units | other.units,
            self.sole_kinds | other.sole_kinds,
        )


@dataclass(frozen=True)
class Survey:
    rows: int = 0  # kept
    read: int = 0
    excluded: int = 0  # by a condition
    unparsed: int = 0  # lines that gave no row
    skipped: int = 0  # events that their format says to pass over
    lost_to_words: int = 0  # of the excluded, for holding NA or the like
    units: dict[str, dict[str, Place]] = field(default_factory=dict)  # such as $, by column
    problems: list[Problem] = field(default_factory=list)
    columns: dict[str, ColumnSurvey] = field(default_factory=dict)  # features and measures
    counts: dict[str, dict[str, int]] = field(default_factory=dict)  # columns of actions, by key
    stored: dict[str, list[Any]] = field(default_factory=dict)  # each action's stored forms
    types: dict[str, frozenset[str]] = field(default_factory=dict)  # of the kept columns
    forms: dict[str, Form] = field(default_factory=dict)  # of the originals
    most_actions: int = MAX_ACTIONS

    def __add__(self, other: Survey) -> Survey:
        def both(name: str, add: Any) -> dict[str, Any]:
            mine, theirs = getattr(self, name), getattr(other, name)
            return mine | {k: add(mine[k], v) if k in mine else v for k, v in theirs.items()}

        counts = both("counts", add_counts)
        _limit_actions(counts, other.most_actions)
        return Survey(
            self.rows + other.rows,
            self.read + other.read,
            self.excluded + other.excluded,
            self.unparsed + other.unparsed,
            self.skipped + other.skipped,
            self.lost_to_words + other.lost_to_words,
            both("units", lambda a, b: a | b | a),
            merge_problems(self.problems + other.problems),
            both("columns", ColumnSurvey.__add__),
            counts,
            both("stored", lambda a, b: list({repr(value): value for value in a + b}.values())),
            both("types", frozenset.union),
            both("forms", Form.__add__),
            other.most_actions,
        )


def survey_parts(parts: Sequence[Part], layout: Layout) -> Survey:
    return reduce(Survey.__add__, (_survey(part, layout) for part in parts))


def count_levels(
    parts: Sequence[Part], layout: Layout, among: Mapping[str, frozenset[str] | None]
) -> dict[str, Tally]:
    """Counts some features' labels again: all of them, or only the candidates given."""
    tallies = {name: Tally({}) for name in among}
    for part in parts:
        columns = Screening(part, layout).columns
        for name, wanted in among.items():
            counts = to_labels(columns[name]).counts()
            if wanted is not None:
                counts = {key: counts[key] for key in wanted if key in counts}
            tallies[name] += Tally.of(counts)
    return tallies


def _survey(part: Part, layout: Layout) -> Survey:
    screening = Screening(part, layout)
    columns = screening.columns
    counts: dict[str, dict[str, int]] = {}
    stored: dict[str, list[Any]] = {}
    most = MAX_ITEMS if layout.chosen else MAX_ACTIONS
    for name in () if layout.by_item else filter(None, {layout.action, *layout.choices.values()}):
        labels = to_labels(columns[name])
        counts[name] = labels.counts()
        if value_labels := part.piece.value_labels(part.names.get(name)):
            counts[name] = value_labels.coded(counts[name])
        _limit_actions(counts, most)
        if name == layout.action:
            for key, value in zip(labels.keys, labels.values, strict=True):
                if key in counts[name]:
                    stored.setdefault(key, []).append(value)
    named = (layout.reward, layout.propensity, layout.weight, layout.offered)
    surveyed = dict.fromkeys(filter(None, (*layout.features, *named)))
    any_rows = len(screening.positions) > 0
    return Survey(
        len(screening.positions),
        screening.read,
        screening.excluded,
        screening.unparsed,
        screening.skipped,
        screening.lost_to_words(),
        screening.units(),
        merge_problems(screening.problems),
        {name: _survey_column(screening, name, layout) for name in surveyed if any_rows},
        counts,
        stored,
        {name: frozenset({str(arrow.value_type(columns[name]))}) for name in layout.keep},
        {
            name: Form.of(load(screening.written(name), how, screening.spelling(name)))
            for name, how in layout.originals.items()
        },
        most,
    )


def _survey_column(screening: Screening, name: str, layout: Layout) -> ColumnSurvey:
    column: pa.Array = screening.columns[name]
    numbers = to_numbers(column)
    finite = np.isfinite(numbers.values)
    good = numbers.values if finite.all() else numbers.values[finite]
    low, high = (float(good.min()), float(good.max())) if len(good) else (np.inf, -np.inf)
    infinite = 0 if len(good) == len(column) else int(np.isinf(numbers.values).sum())
    if numbers.unreadable is None and name not in layout.textual:
        missing = len(column) - len(good)
        found = ColumnSurvey(numbers.kinds, missing, infinite, len(good), low, high)
        sole = numbers.kinds if len(numbers.kinds) == 1 else frozenset()
        if not len(good):  # other parts may hold text
            found = replace(found, tally=Tally.of(to_labels(screening.as_levels(name)).counts()))
        return replace(found, units=_units(column, screening, name), sole_kinds=sole)
    counts = to_labels(column if name in layout.textual else screening.as_levels(name)).counts()
    texts: tuple[Place, ...] = ()
    if numbers.unreadable is not None and numbers.kinds - {"flag"} and name not in layout.textual:
        texts = screening.places(name, numbers.unreadable)
    missing = len(column) - sum(counts.values())
    kinds = numbers.kinds | {"text"}
    return ColumnSurvey(kinds, missing, infinite, len(good), low, high, Tally.of(counts), texts)


def _units(column: pa.Array, screening: Screening, name: str) -> frozenset[str]:
    if pa.types.is_duration(column.type) or pa.types.is_time(column.type):
        return frozenset({"duration"})
    if not arrow.holds_text(column):
        return frozenset()
    texts = arrow.plain(arrow.distinct(screening.written(name))[1])
    return frozenset({"%"} if arrow.matching(texts, "%").any() else ())


def _limit_actions(counts: Mapping[str, Mapping[str, int]], most: int) -> None:
    for name, found in counts.items():
        if len(found) > most:
            raise InputError(
                f"The column '{name}' holds more than {most:,} different actions, which is "
                f"the limit: {listing(found, 3)}. Is it the right column? If so, group the actions"
                + (
                    ", or list those on offer, as --decision reads them."
                    if most < MAX_ITEMS
                    else "."
                )
            )
