"""The first pass over a log, and the shards that follow from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from dropel.backends import Backend
from dropel.inputs.actions import listed_actions
from dropel.inputs.columns import keyed_by_action
from dropel.inputs.sources import Run, Sources, over_runs
from dropel_tasks.arrays import Floats
from dropel_tasks.data import limits
from dropel_tasks.data.formats.pieces import even_cuts
from dropel_tasks.data.labelled import warn_of_codes, warn_of_unlabelled
from dropel_tasks.data.layout import AVAILABLE, Layout
from dropel_tasks.data.names import listing
from dropel_tasks.data.problems import Problem, mixed_units
from dropel_tasks.data.shard import ContextShard, Reading, Shard
from dropel_tasks.data.survey import Survey, survey_parts
from dropel_tasks.errors import InputError, Notice

S = TypeVar("S", Shard, ContextShard)


@dataclass(frozen=True)
class Surveyed:
    layout: Layout
    runs: list[Run]
    total: Survey
    sizes: list[tuple[int, int]]  # of each run: the rows kept, and the rows read
    items: Surveyed | None = None  # of all a long log's rows, where this is of the chosen ones

    @property
    def dropped(self) -> int:
        return self.total.read + self.total.unparsed - self.total.excluded - self.total.rows

    @property
    def fatal(self) -> list[Problem]:
        problems = [*self.total.problems, *mixed_units(self.total.units)]
        own = [p for p in problems if not (p.droppable and self.layout.drop_bad_rows)]
        return (self.items and self.items.fatal) or own

    @property
    def counts(self) -> dict[str, Any]:
        if self.items is not None:
            return self.items.counts | {"rows_dropped": self.items.dropped + self.dropped}
        return {
            "rows_read": self.total.read + self.total.unparsed,
            "rows_not_selected": self.total.excluded,
            "rows_dropped": self.dropped,
            "events_skipped": self.total.skipped,
        }

    @property
    def notices(self) -> list[Notice]:
        total, notices = self.total, self.items.notices if self.items else []
        if self.dropped and not self.fatal:
            causes = "; ".join(f"{p.finding} in {p.count:,}" for p in total.problems[:5])
            message = (
                f"Dropped {self.dropped:,} of {self.dropped + total.rows:,} rows. {causes}. If the "
                "cause is tied to the action or the outcome, the answer is biased."
            )
            notices.append(Notice("dropped_rows", message))
        if total.skipped:
            message = f"Skipped {total.skipped:,} of the events, for having no label or _skipLearn."
            notices.append(Notice("skipped_events", message))
        if total.lost_to_words:
            message = (
                f"--where left out {total.lost_to_words:,} of the rows because NA or a word like "
                "it was read as missing. If it is a label, name it in the condition, or give "
                "--missing-values ''."
            )
            notices.append(Notice("missing_in_where", message))
        notices += warn_of_unlabelled(total.counts)
        parts = (part for run in self.runs for part in run.parts)
        return notices + ([] if self.items else warn_of_codes(parts, self.layout))

    @property
    def mixed(self) -> frozenset[str]:
        return frozenset(name for name, types in self.total.types.items() if len(types) > 1)

    def shards(
        self, kind: type[S], reading: Reading, width: int, given: Mapping[str, Floats]
    ) -> list[S]:
        """`width` is the number of actions, by which a shard's largest arrays grow."""
        most = max(limits.SHARD_CELLS // max(width, 1), 1)
        shards, start, read = [], 0, 0
        for run, (rows, count) in zip(self.runs, self.sizes, strict=True):
            own = {name: array[read : read + count] for name, array in given.items()}
            for low, high in even_cuts(rows, most) if rows else []:
                name = f"{run.name}, rows {start + low + 1} to {start + high}"
                shards.append(kind(name, run.parts, reading, start, rows, (low, high), own))
            start, read = start + rows, read + count
        return shards


def survey(
    sources: Sources, layout: Layout, backend: Backend, runs: list[Run] | None = None
) -> Surveyed:
    runs = sources.runs(layout) if runs is None else runs
    total, sizes = Survey(), []
    for each in over_runs(runs, backend, survey_parts, layout):
        total += each
        sizes.append((each.rows, each.read))
    return Surveyed(layout, runs, total, sizes)


def survey_with_groups(sources: Sources, layout: Layout, backend: Backend) -> Surveyed:
    """A prefix may also catch columns that name no action.

    A policy keeps them only if its probabilities need them to sum to 1: they are then actions
    that the log never holds.
    """
    wide = survey(sources, layout, backend)
    if not layout.groups or not layout.action:
        return wide
    seen = wide
    if wide.total.problems:
        seen = survey(sources, Layout(action=layout.action, where=layout.where), backend)
    logged = list(seen.total.counts.get(layout.action, ()))
    if not logged:
        return wide
    actions = list(dict.fromkeys([*logged, *listed_actions(layout)]))
    groups, narrow = {}, {}
    for key, group in layout.groups.items():
        columns = keyed_by_action(group.columns, actions)
        own = {action: columns[action] for action in actions if action in columns}
        needed = [] if group.probabilities else logged if key == AVAILABLE else actions
        _require_columns(group.title, own, columns, needed, actions)
        groups[key], narrow[key] = replace(group, columns=columns), replace(group, columns=own)
    if all(len(groups[key].columns) == len(narrow[key].columns) for key in groups):
        return replace(wide, layout=replace(layout, groups=groups))
    found = survey(sources, replace(layout, groups=narrow), backend)
    short = {problem.column for problem in found.total.problems if problem.code == "policy_sum"}
    chosen = {
        key: (groups if group.title in short else narrow)[key] for key, group in groups.items()
    }
    return found if chosen == narrow else survey(sources, replace(layout, groups=chosen), backend)


def _require_columns(
    title: str,
    own: Mapping[str, str],
    columns: Mapping[str, str],
    needed: Sequence[str],
    actions: Sequence[str],
) -> None:
    if lacking := [action for action in (needed if own else actions) if action not in own]:
        raise InputError(
            f"For {title}, there is no column for the action {listing(sorted(lacking))}. "
            f"A column's name is the prefix and then the label; found: {listing(columns.values())}."
        )
