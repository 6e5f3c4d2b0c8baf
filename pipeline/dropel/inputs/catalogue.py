"""Opens the table of --action-features. It is small beside a log, so the driver holds it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from dropel.backends import Backend
from dropel.inputs.features import settle_features
from dropel.inputs.files import find_files
from dropel.inputs.handing import with_categories
from dropel.inputs.sources import find_sources
from dropel.inputs.surveying import survey
from dropel.settings.log import ReadingSettings
from dropel_tasks.data import arrow
from dropel_tasks.data.catalogue import Catalogue, index_items, is_row_number
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.limits import MAX_FEATURES, MAX_ITEMS
from dropel_tasks.data.names import Header, listing
from dropel_tasks.data.problems import refuse
from dropel_tasks.data.shard import ContextShard, Reading
from dropel_tasks.errors import InputError, Notice


@dataclass(frozen=True)
class ItemTable:
    catalogue: Catalogue
    encoding: Encoding
    notices: list[Notice]
    header: Header

    def has(self, column: str) -> bool:
        return self.header.find(column) is not None

    def overriding(self, long: Header, wanted: Iterable[str]) -> list[Notice]:
        """Of the `wanted` columns that a long log has too."""
        both = [name for name in dict.fromkeys(wanted) if self.has(name) and long.find(name)]
        message = (
            f"{long.owner} and {self.catalogue.name} both have {listing(map(repr, both))}. The "
            "items take their values from the latter. To use those beside each item, remove the "
            "column from --action-features."
        )
        return [Notice("duplicate_column", message)] if both else []


def open_catalogue(
    table: Any,
    key: str,
    settings: ReadingSettings,
    backend: Backend,
    learned: Encoding | None = None,
) -> ItemTable:
    """Every column but the `key` is a feature. Those that a policy `learned` as text stay text."""
    # These describe the log's own files; how values are spelled is taken to be the same.
    own = ("format", "sheet", "header_line", "delimiter", "quoting")
    reading = settings.model_copy(update=dict.fromkeys(own))
    sources = find_sources(table, find_files(table), reading, backend, [key], True)
    name = sources.header.owner if sources.files else "the table of --action-features"
    header = Header(sources.header.columns, name[0].upper() + name[1:] if " " in name else name)
    stored = header.require(key, "the items' labels, named as --action is")
    features = tuple(
        column for column in header.columns if column != stored and not is_row_number(column)
    )
    rows = sum(piece.rows for source in sources.each for piece in source.pieces)
    if rows > MAX_ITEMS or len(features) > MAX_FEATURES:
        raise InputError(
            f"{header.owner} has about {rows:,} items and {len(features):,} features. The limits "
            f"are {MAX_ITEMS:,} and {MAX_FEATURES:,}: leave out those that are never on offer."
        )
    asked = {*map(header.find, getattr(settings, "categorical", None) or ())}
    asked |= (
        {header.find(n) for n in learned.names if learned.kind(n) == "text"} if learned else set()
    )
    named = frozenset(name for name in features if name in asked)
    layout = Layout(features=features, keep=(stored, *features), categorical=named)
    layout = with_categories(layout, sources)
    surveyed = survey(sources, layout, backend)
    refuse(surveyed.fatal)
    if not surveyed.total.rows:
        raise InputError(f"{header.owner} has no rows. It needs one for each action.")
    found = settle_features(surveyed.total, layout, surveyed.runs, backend)
    refuse(found.problems)
    encoding, kinds = found.encoding, {name: found.encoding.kind(name) for name in features}
    layout = replace(layout, textual=frozenset(n for n in features if kinds[n] == "text"))
    shared = Reading(layout, encoding.select([]), as_text=surveyed.mixed, kinds=kinds)
    parts = [shard.read().table for shard in surveyed.shards(ContextShard, shared, 1, {})]
    whole = pa.concat_tables(parts, promote_options="permissive").combine_chunks()
    index = index_items(arrow.whole(whole[stored]), stored, header.owner)
    # Text that differs for every item, such as a title, says no more than the label does.
    tallies = {name: surveyed.total.columns[name].tally for name in layout.textual}
    titles = {n for n, t in tallies.items() if t and max(t.counts.values(), default=0) <= 1}
    notices = [
        one
        for one in found.notices
        if one.code != "many_levels" or not any(f"'{name}'" in one.message for name in titles)
    ]
    encoding = encoding.select([name for name in features if name not in titles])
    if learned is not None:
        renamed = {header.find(name): name for name in learned.names if name != key}
        whole = whole.rename_columns([renamed.get(name, name) for name in whole.column_names])
    catalogue, header = (
        Catalogue(name, stored, whole, index),
        Header(whole.column_names, header.owner),
    )
    return ItemTable(catalogue, encoding, [*sources.notices, *notices], header)
