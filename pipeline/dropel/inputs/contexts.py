"""Opens a table of contexts, with no actions or rewards, under an encoding that is fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dropel.backends import Backend
from dropel.inputs.columns import column_group, keyed_by_action
from dropel.inputs.files import find_files
from dropel.inputs.handing import loadings
from dropel.inputs.sources import Sources, find_sources
from dropel.inputs.surveying import survey
from dropel.settings.log import ReadingSettings
from dropel_tasks.data import arrow
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.layout import AVAILABLE, ColumnGroup, Layout
from dropel_tasks.data.matching import match_levels, require_some_level
from dropel_tasks.data.names import listing
from dropel_tasks.data.problems import refuse
from dropel_tasks.data.shard import ContextShard, Reading
from dropel_tasks.data.spelling import MISSING
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.shifts.bands import Bands


@dataclass(frozen=True)
class ContextTable:
    shards: list[ContextShard]
    rows: int
    notices: list[Notice]
    description: dict[str, Any]
    unknown: dict[str, float]  # of a text feature: the share of rows whose level the encoding lacks
    bands: Sequence[Bands] = ()  # of a target's numbers that are coarser than the log's


def context_sources(
    contexts: Any, settings: ReadingSettings, backend: Backend, encoding: Encoding,
    expected: Sequence[str], every_column: bool,
) -> Sources:  # fmt: skip
    files, names = find_files(contexts), encoding.names
    return find_sources(
        contexts, files, settings, backend, [*names, *expected], every_column, names
    )


def context_layout(
    sources: Sources,
    encoding: Encoding,
    keep: Sequence[str],
    *,
    weight: str | None = None,
    cluster: str | None = None,
    drop_bad_rows: bool = False,
) -> Layout:
    """The columns `weight` and `cluster` are checked and kept if the table has them."""
    names, keep, roles = encoding.names, sources.header.rejoin(keep), sources.each[0].roles
    weight, cluster = (name and sources.header.find(name) and name for name in (weight, cluster))
    kinds = {name: encoding.kind(name) for name in names}
    textual = frozenset(name for name in names if kinds[name] == "text")
    learned = {name: frozenset(encoding.levels[names.index(name)] or ()) for name in textual}
    copied = {name: frozenset(MISSING) for name in keep if name in textual or name not in names}
    layout = Layout(
        weight=weight,
        cluster=cluster,
        features=names,
        textual=textual,
        categorical=textual,
        strict=tuple(name for name in names if kinds[name] in ("number", "date")),
        keep=tuple(dict.fromkeys([*keep, *filter(None, [weight, cluster])])),
        drop_bad_rows=drop_bad_rows,
        named=copied | {name: copied.get(name, frozenset()) | own for name, own in learned.items()},
        offered=roles.offered if roles else None,
        listed=roles.listed if roles else None,
    )
    # A feature that is passed through is not passed as it was read for the policy.
    passed = [name for name in keep if name in names and name not in textual]
    return replace(layout, originals=loadings(sources, layout, passed))


def read_contexts(
    sources: Sources,
    backend: Backend,
    encoding: Encoding,
    keep: Sequence[str],
    actions: Sequence[str] | None,
    available: str | None,
    **sampling: Any,
) -> ContextTable:
    """`actions` are the keys of a policy's; None for all the places in a bandit format's lists.

    They bound the shards, and are the columns of `Contexts.available`.
    """
    layout, roles = context_layout(sources, encoding, keep, **sampling), sources.each[0].roles
    names, weight = encoding.names, layout.weight
    if available is not None:
        layout = replace(layout, groups={AVAILABLE: _offers(available, sources, actions or ())})
    if not (roles and sources.each[0].sparse):  # there, any feature may be absent
        sources.header.require_all(layout.uses)
    surveyed = survey(sources, layout, backend)
    refuse(surveyed.fatal)
    if not surveyed.total.rows:
        refuse(surveyed.total.problems)
        raise InputError(f"{sources.header.owner} has no rows.")
    if weight and surveyed.total.columns[weight].high <= 0:
        raise InputError(
            f"{sources.header.owner} has the weight '{weight}' of 0 in every row. Some must be "
            "positive."
        )
    unknown = {}
    for name, levels in zip(names, encoding.levels, strict=True):
        column = surveyed.total.columns[name]
        if levels and column.tally and column.numbers == surveyed.total.rows - column.missing > 1:
            require_some_level(name, list(column.tally.counts), levels)
        if levels is not None and column.tally:
            places = match_levels(name, arrow.from_texts([*column.tally.counts]), levels)
            known = int(np.isfinite(places) @ np.array([*column.tally.counts.values()], int))
            unknown[name] = 1 - (known + column.missing) / surveyed.total.rows
    count = len(actions) if actions else int(surveyed.total.columns[layout.offered or ""].high)
    if roles and available is None:
        actions = [str(roles.first_action + place) for place in range(count)]
    reading = Reading(
        layout,
        encoding,
        tuple(actions or ()),
        as_text=surveyed.mixed,
        check=bool(surveyed.total.problems),
        forms=surveyed.total.forms,
    )
    shards = surveyed.shards(ContextShard, reading, count, {})
    description = {**sources.description, **surveyed.counts}
    notices = [*sources.notices, *surveyed.notices]
    return ContextTable(shards, surveyed.total.rows, notices, description, unknown)


def _offers(prefix: str, sources: Sources, actions: Sequence[str]) -> ColumnGroup:
    """An action that has no column is never on offer."""
    group = column_group(prefix, sources.header, "--available", False)
    known, keyed = set(actions), keyed_by_action(group.columns, actions)
    if not (columns := {key: name for key, name in keyed.items() if key in known}):
        raise InputError(
            f"For --available, none of the columns {listing(group.columns.values())} is for one of "
            f"the actions: {listing(actions)}. A column's name is the prefix and then the label."
        )
    return replace(group, columns=columns)
