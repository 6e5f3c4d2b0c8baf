"""Reads one part of a log, selects its rows, and finds the bad ones."""

from __future__ import annotations

import os
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.compared import Origin
from dropel_tasks.data.formats.pieces import Piece
from dropel_tasks.data.formats.recent import read_again
from dropel_tasks.data.frames import usable
from dropel_tasks.data.labels import (
    action_key,
    action_places,
    hash_labels,
    is_missing,
    spell,
    to_labels,
)
from dropel_tasks.data.layout import AVAILABLE, ColumnGroup, Layout
from dropel_tasks.data.names import listing
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.problems import DROP_ADVICE, EXAMPLES, Place, Problem
from dropel_tasks.data.spelling import MISSING, Spelling, tidy

SUM_TOLERANCE = 2e-3  # of a policy's probabilities, which are often stored rounded
PROPENSITY_TOLERANCE = 1e-6
_LEAST_PROPENSITY = 1e-60  # less counts as 0, since powers of its weight would overflow


@dataclass(frozen=True)
class Part:
    """A piece of a file, with what it takes to read it under the log's column names."""

    piece: Piece
    names: dict[str, str]  # the file's name for each column
    constants: dict[str, str | None] = field(default_factory=dict)  # partitions, from the path
    spelling: Spelling = field(default_factory=Spelling)
    token: str = field(default_factory=lambda: os.urandom(12).hex(), compare=False, repr=False)


class Screening:
    """The rows of one part. `columns` and `positions` hold only the selected, good ones."""

    def __init__(self, part: Part, layout: Layout, check: bool = True) -> None:
        numeric, verbatim, measures = layout.numeric, layout.verbatim, layout.measures
        names = {name: part.names[name] for name in layout.uses if name in part.names}
        spelled = {names[name] for name in names.keys() - layout.parsed}
        wanted = tuple(dict.fromkeys(names.values()))
        self._batch = batch = read_again(
            part.piece, part.token, wanted, frozenset(wanted) - spelled
        )
        self._selected: Mask = np.ones(batch.rows, bool)
        self._bad: Mask = np.zeros(batch.rows, bool)
        self.problems = list(batch.problems)
        self.read, self.skipped = batch.rows, batch.skipped
        self.unparsed = sum(problem.count for problem in batch.problems)
        self.columns: dict[str, pa.Array] = {}
        doubts = {}
        self._written: dict[str, pa.Array] = {}
        self._units: dict[str, dict[str, Mask]] = {}
        self._origins: dict[str, Origin] = {}
        for name in layout.uses:
            if name in names:
                raw = arrow.whole(batch.columns[names[name]])
                nested = layout.lenient and not arrow.is_single(raw.type)
                raw = pa.nulls(len(raw)) if nested else usable(raw, name)
            else:
                raw = arrow.coded(np.zeros(batch.rows, np.int64), [part.constants[name]])
            tidied = tidy(
                arrow.plain(raw) if name in numeric and name in layout.originals else raw,
                part.spelling.keeping(_named_labels(layout, name)),
                numeric=name in numeric,
                verbatim=name in verbatim,
                measure=name in measures,
            )
            self.columns[name], self._written[name] = tidied.column, raw
            value_labels = part.piece.value_labels(names.get(name))
            self._origins[name] = Origin(raw, part.spelling, name in verbatim, value_labels)
            self._units[name] = {} if layout.lenient else tidied.units
            if tidied.doubtful is not None:
                doubts[name] = tidied
        for name, tidied in doubts.items():
            finding = f"The column '{name}' can be read in two ways"
            self._flag("ambiguous", name, finding, tidied.doubtful, tidied.advice, False)
        if layout.lenient:
            self._bad[:] = False
        if layout.where is not None and not doubts.keys() & {*layout.where.columns}:
            self._selected = layout.where.holds(self.columns, self._origins)
        for name in layout.where.times if layout.where and check and not doubts else ():
            missing = np.isnan(to_numbers(self.columns[name]).values)
            self._selected |= missing  # such a row is neither in the window nor out of it
            self._flag("missing", name, f"The time '{name}' is missing", missing)
        if layout.chosen and not layout.by_item:
            self._selected &= to_numbers(self.columns[layout.chosen]).values == 1
        if layout.faults:
            self._check_decisions(layout)
        self._padding: Mask = np.zeros(batch.rows, bool)
        if layout.on_offer:
            self._pass_over_padding(layout.on_offer, layout.chosen)
        if check:
            self._check(layout)
        kept = self._selected & ~self._bad
        self._whole, self._part, self._layout = self.columns, part, layout
        self.excluded = int(batch.rows - self._selected.sum())
        self.positions: Ints = np.flatnonzero(kept)
        if len(self.positions) < batch.rows:
            mask = arrow.from_numpy(kept)
            self.columns = {name: column.filter(mask) for name, column in self.columns.items()}
        self.columns |= {name: self.as_levels(name) for name in layout.textual - verbatim}

    def written(self, name: str) -> pa.Array:
        """A column's kept rows, before any tidying."""
        raw = self._written[name]
        return raw if len(raw) == len(self.positions) else arrow.take(raw, self.positions)

    def left_out(self, name: str) -> list[pa.Array]:
        """A column's labels in the rows that were not selected, the bad ones, and the padding."""
        column, masks = self._whole[name], (~self._selected & ~self._padding, self._bad)
        present = ~is_missing(column)
        return [column.filter(arrow.from_numpy(mask & present)) for mask in (*masks, self._padding)]

    def as_levels(self, name: str) -> pa.Array:
        """The same as names, which keep their spelling even where some look like numbers."""
        return tidy(self.written(name), self.spelling(name), numeric=False, verbatim=True).column

    def spelling(self, name: str) -> Spelling:
        return self._part.spelling.keeping(_named_labels(self._layout, name))

    def places(self, name: str, mask: Mask) -> tuple[Place, ...]:
        """Where the first few of the kept rows under a mask are."""
        rows = np.flatnonzero(mask)[:EXAMPLES].tolist()
        shown = [spell(self.columns[name][row].as_py()) for row in rows]
        return self._batch.places(self.positions[rows].tolist(), shown)

    def units(self) -> dict[str, dict[str, Place]]:
        """For each column, the units that were taken off the rows in use, and the first of each."""
        found: dict[str, dict[str, Place]] = {}
        where = self._layout.where
        compared = {*where.columns} - where.spelled - {*self._layout.measures} if where else set()
        for name, units in self._units.items():
            among = np.arange(self.read) if name in compared else self.positions
            for unit, mask in units.items():
                if rows := among[mask[among]][:1].tolist():
                    shown = [spell(self._written[name][rows[0]].as_py())]
                    found.setdefault(name, {})[unit] = self._batch.places(rows, shown)[0]
        return found

    def lost_to_words(self) -> int:
        """How many more rows the condition would select, if NA and the like were labels."""
        where, spelling = self._layout.where, self._part.spelling
        if where is None or not self.excluded or spelling.missing != MISSING:
            return 0
        verbatim, spelling = self._layout.verbatim, spelling.keeping(MISSING)
        worded = {
            name: tidy(
                self._written[name], spelling, numeric=False, verbatim=name in verbatim
            ).column
            for name in where.spelled
            if self._whole[name].null_count
        }
        if not worded:
            return 0
        undecided = where.is_undecided(self._whole, self._origins)
        return int((undecided & where.holds(self._whole | worded, self._origins)).sum())

    def _check(self, layout: Layout) -> None:
        titles = {name: "The column" for name in layout.labels}
        titles |= {layout.cluster or "": "The cluster", layout.action or "": "The action"}
        for name in layout.labels:
            hint = " If a word such as NA is a label, pass --missing-values ''."
            missing = is_missing(self.columns[name])
            self._flag("missing", name, f"{titles[name]} '{name}' is missing", missing, hint=hint)
        if layout.catalogue is not None and (name := layout.action or ""):
            column, finding = self.columns[name], f"The action '{name}' is not in "
            absent = (layout.catalogue.index.find(column) < 0) & ~is_missing(column)
            advice = (
                "--action-features needs a row for every action. Add them, or check the labels."
            )
            self._flag("unknown_item", name, finding + layout.catalogue.name, absent, advice)
        if layout.chosen:
            self._flags(layout.chosen, "--chosen")
        if layout.reward:
            self._numbers(layout.reward, "The cost" if layout.is_cost else "The reward")
        if name := layout.propensity or "":
            values = self._numbers(name, "The propensity")
            is_other = None
            if layout.propensity_of is not None:
                is_other = _is_other(self.columns.get(layout.action or ""), layout, self.read)
            for code, finding, wrong, advice in propensity_faults(values, is_other=is_other):
                finding = f"The propensity '{name}' {finding}"
                self._flag(code, name, finding, wrong, advice, code == "zero_propensity")
        if name := layout.weight or "":
            negative = self._numbers(name, "The weight") < 0
            advice = "Sampling weights cannot be."
            self._flag(
                "negative", name, f"The weight '{name}' is negative", negative, advice, False
            )
        for key, group in layout.groups.items():
            if key == AVAILABLE:
                self._check_available(group, layout.action)
            else:
                self._check_group(group, layout.by_item)
        for name in layout.strict:
            unreadable = to_numbers(self.columns[name]).unreadable
            advice = "It was numeric in the log. Correct it, or name it in --missing-values."
            finding = f"The feature '{name}' is not a number"
            self._flag("not_a_number", name, finding, unreadable, advice, False)

    def _check_decisions(self, layout: Layout) -> None:
        """Faults are reported where every row is read, and elsewhere only left out."""
        hashes = hash_labels(self.columns[name := layout.decision or ""])
        for fault in layout.faults:
            wrong = np.isin(hashes, fault.decisions)
            if layout.by_item:
                self._flag(fault.code, name, fault.finding, wrong, fault.advice, fault.droppable)
            else:
                self._selected &= ~wrong

    def _pass_over_padding(self, on_offer: str, chosen: str | None) -> None:
        self._padding = ~self._flags(on_offer, "--available") & ~self._bad
        if chosen:
            is_chosen = to_numbers(self.columns[chosen]).values == 1
            finding = f"The chosen item was not on offer, going by '{on_offer}',"
            self._flag("not_on_offer", on_offer, finding, self._padding & is_chosen)
            self._padding &= ~is_chosen
        self._selected &= ~self._padding

    def _check_available(self, group: ColumnGroup, action: str | None) -> None:
        flags = [self._flags(name, "--available") for name in group.columns.values()]
        advice = f"The columns of --available are: {listing(group.columns.values())}. {DROP_ADVICE}"
        if action is None:
            count, finding = np.sum(flags, axis=0), "No action is on offer"
            self._flag("not_on_offer", None, finding, count == 0, advice, shown=count)
            return
        places = action_places(group.columns, group.columns)
        wrong = np.zeros(self.read, bool)
        taken = to_labels(self.columns[action]).lookup(places, -1, -1)
        for place, is_offered in enumerate(flags):
            wrong |= (taken == place) & ~is_offered
        self._flag("not_on_offer", action, f"The action '{action}' was not on offer", wrong, advice)

    def _flags(self, name: str, option: str) -> Mask:
        """An empty cell means no."""
        numbers = to_numbers(self.columns[name])
        wrong = ~np.isin(numbers.values, (0, 1)) & ~np.isnan(numbers.values)
        wrong |= False if numbers.unreadable is None else numbers.unreadable
        finding = f"For {option}, the column '{name}' is neither yes nor no"
        self._flag("not_a_flag", name, finding, wrong, "Write 1 and 0, or true and false.", False)
        return numbers.values == 1

    def _check_group(self, group: ColumnGroup, by_item: bool) -> None:
        total = np.zeros(self.read)
        for name in group.columns.values():
            values = self._numbers(name, f"For {group.title}, the column")
            total += values
            if group.probabilities:
                finding = f"For {group.title}, the column '{name}' is negative"
                self._flag("negative", name, finding, values < -1e-9, "It is a probability.", False)
        if group.probabilities and not by_item:
            finding = f"The probabilities of {group.title} do not sum to 1"
            advice = f"The columns added were: {listing(group.columns.values())}."
            wrong = np.abs(total - 1) > SUM_TOLERANCE
            self._flag("policy_sum", group.title, finding, wrong, advice, False, shown=total)

    def _numbers(self, name: str, title: str) -> Floats:
        numbers = to_numbers(self.columns[name])
        finite = np.isfinite(numbers.values)
        if "date" in numbers.kinds and not pa.types.is_duration(self.columns[name].type):
            finding = f"{title} '{name}' holds dates"
            self._flag("not_a_number", name, finding, finite, "It must hold numbers.", False)
        if finite.all():
            return numbers.values
        missing = np.isnan(numbers.values)
        if numbers.unreadable is not None:
            missing &= ~numbers.unreadable
            finding = f"{title} '{name}' is not a number"
            self._flag("not_a_number", name, finding, numbers.unreadable)
        hint = ""
        first = spell(self._written[name][int(missing.argmax())].as_py()) if missing.any() else None
        if first in ("-", "–"):
            hint = " If a dash stands for zero, as in accounts, write 0 or export plain numbers."
        self._flag("missing", name, f"{title} '{name}' is missing", missing, hint=hint)
        self._flag("infinite", name, f"{title} '{name}' is infinite", np.isinf(numbers.values))
        return np.where(finite, numbers.values, np.nan)

    def _flag(
        self,
        code: str,
        name: str | None,
        finding: str,
        wrong: Mask | None,
        advice: str = DROP_ADVICE,
        droppable: bool = True,
        *,
        hint: str = "",
        shown: Floats | None = None,
    ) -> None:
        if wrong is None or not wrong.any() or not (wrong := wrong & self._selected).any():
            return
        self._bad |= wrong
        rows = np.flatnonzero(wrong)[:EXAMPLES].tolist()
        if shown is not None:
            values: list[str | None] = [f"{shown[row]:.6g}" for row in rows]
        else:
            values = [spell(self.columns[name or ""][row].as_py()) for row in rows]
        places = self._batch.places(rows, values)
        count = int(wrong.sum())
        self.problems.append(Problem(code, name, finding, advice + hint, count, places, droppable))


def _named_labels(layout: Layout, name: str) -> frozenset[str]:
    named = layout.named.get(name, frozenset())
    return named | layout.where.labels(name) if layout.where else named


def _is_other(actions: pa.Array | None, layout: Layout, rows: int) -> Mask:
    if actions is None:
        return np.zeros(rows, bool)
    labels = to_labels(actions)
    return labels.lookup({action_key(layout.propensity_of, labels.counts()): 1}, 0, 0) == 0


def propensity_faults(
    values: Floats, remedy: str = DROP_ADVICE, is_other: Mask | None = None
) -> list[tuple[str, str, Mask, str]]:
    """Each way in which a propensity can be out of range: code, finding, rows and advice.

    Where `values` are the probabilities of one action, `is_other` marks the rows of the other.
    """
    meaning = "It must be the probability of the logged action, above 0 and at most 1."
    zero, impossible = "is 0", np.abs(values) < _LEAST_PROPENSITY
    hint = " If it is one action's probability in every row, name that with --propensity-of."
    if is_other is not None:
        meaning = "It must be the probability of the action in --propensity-of, from 0 to 1."
        zero, hint = "gives the logged action no chance", ""
        is_certain = (values >= 1) & (values <= 1 + PROPENSITY_TOLERANCE)
        impossible = np.where(is_other, is_certain, impossible)
    logarithms = "If these are logarithms, take their exponential."
    percentages = "If these are percentages, divide by 100; if inverse weights, take 1 over them."
    return [
        ("zero_propensity", zero, impossible, f"{meaning}{hint} {remedy}".strip()),
        ("negative_propensity", "is negative", values < 0, f"{meaning} {logarithms}"),
        (
            "large_propensity",
            "is above 1",
            values > 1 + PROPENSITY_TOLERANCE,
            f"{meaning} {percentages}",
        ),
    ]
