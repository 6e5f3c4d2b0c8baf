"""Opens contexts with the items on offer in each: a catalogue, long rows or a format's lists."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dropel.backends import Backend
from dropel.inputs.catalogue import open_catalogue
from dropel.inputs.contexts import context_layout, context_sources, read_contexts
from dropel.inputs.items import survey_lists
from dropel.inputs.long_log import survey_long
from dropel.inputs.sources import Run, Sources
from dropel.settings.apply import ApplySettings
from dropel_tasks.data.catalogue import Catalogue
from dropel_tasks.data.formats.lists import EVENT
from dropel_tasks.data.item_shard import Offering
from dropel_tasks.data.labels import label_key
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.limits import MAX_ACTIONS
from dropel_tasks.data.problems import refuse
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.policies.availability import ALL_ROWS_ON_OFFER
from dropel_tasks.policies.item_policy import USUAL_ITEMS, ItemPolicy
from dropel_tasks.policies.offered import LongShard, OfferedShard, WideShard
from dropel_tasks.policies.policy import Policy


@dataclass(frozen=True)
class Offers:
    shards: Sequence[OfferedShard]
    rows: int  # contexts, or a long table's decisions
    labels: tuple[str, ...]  # of the items whose probabilities are written
    decision: str | None
    notices: list[Notice]
    description: dict[str, Any]


def open_offers(
    settings: ApplySettings, policy: Policy, keep: Sequence[str], backend: Backend
) -> Offers:
    """`policy` ranks items, or else the contexts are long."""
    ranker = policy if isinstance(policy, ItemPolicy) else None
    key = settings.action or (ranker and ranker._key)
    if not key:
        raise InputError("Long contexts also need --action, the column of each row's item.")
    expected = [*keep, *filter(None, [settings.decision])]
    sources = context_sources(
        settings.contexts, settings, backend, policy._reading, expected, bool(settings.available)
    )
    keep, decision, catalogue = sources.header.rejoin(keep), settings.decision, None
    if ranker and ranker._decision and sources.header.find(ranker._decision) and not decision:
        is_prefix = settings.available and not sources.header.find(settings.available)
        decision = None if is_prefix else ranker._decision
    listed, notices = None, []
    if ranker and settings.action_features is not None:
        table = open_catalogue(settings.action_features, key, settings, backend, ranker._items)
        catalogue, listed = table.catalogue, table.header
        notices += table.overriding(sources.header, ranker.action_features) if decision else []
    stale = ranker._check_columns(listed, sources.header if decision else None) if ranker else []
    notices += [Notice("usual_items", message) for message in stale]
    if decision is not None:
        offers = _long(sources, policy, decision, key, settings.available, catalogue, keep, backend)
    else:
        assert ranker is not None
        offers = _wide(sources, settings, ranker, catalogue, keep, backend)
    return replace(offers, notices=[*offers.notices, *notices])


def _wide(
    sources: Sources, settings: ApplySettings, policy: ItemPolicy, catalogue: Catalogue | None,
    keep: Sequence[str], backend: Backend,
) -> Offers:  # fmt: skip
    roles, kept = sources.each[0].roles, [*keep, *policy._context]
    has_lists = policy._first is not None and catalogue is None
    notices = [Notice("usual_items", USUAL_ITEMS)] * (has_lists and not (roles and roles.offered))
    labels: list[str] | None = None  # as many as the longest list has
    if notices or not has_lists:
        items = policy._table(catalogue)
        labels = [*map(label_key, items.column(items.key).to_pylist())]
    table = read_contexts(sources, backend, policy._reading, kept, labels, settings.available)
    names, offering, lists = table.shards[0].reading.actions, None, {}
    if labels is None:
        layout = _with_items(Layout(), policy, policy.action_features)
        runs = {id(shard.parts): Run(shard.name, shard.parts) for shard in table.shards}
        events, found = survey_lists(sources, [*runs.values()], layout, backend, is_labelled=False)
        lists = dict(zip(runs, zip(events, found.runs, strict=True), strict=True))
        first = roles.first_action if roles else 0
        offering = Offering(len(names), None, found.layout, bool(found.total.problems), {}, first)
    shards = []
    for shard in table.shards:
        if offering is None:
            shards.append(WideShard(shard, tuple(keep), catalogue))
            continue
        events_run, items_run = lists[id(shard.parts)]
        layout = replace(shard.reading.layout, keep=(*shard.reading.layout.keep, EVENT))
        shard = replace(
            shard, parts=events_run.parts, reading=replace(shard.reading, layout=layout)
        )
        shards.append(WideShard(shard, tuple(keep), None, offering, items_run.parts))
    names = names if len(names) <= MAX_ACTIONS else ()
    return Offers(shards, table.rows, names, None, [*table.notices, *notices], table.description)


def _long(
    sources: Sources, policy: Policy, decision: str, key: str, on_offer: str | None,
    catalogue: Catalogue | None, keep: Sequence[str], backend: Backend,
) -> Offers:  # fmt: skip
    header, context, beside = sources.header, tuple[str, ...](), []
    if isinstance(policy, ItemPolicy):
        context, beside = policy._context, [n for n in policy.action_features if header.find(n)]
    layout = context_layout(sources, policy._reading, [*keep, *context])
    layout = replace(
        layout, decision=decision, action=key, on_offer=on_offer, catalogue=catalogue, originals={}
    )
    layout = _with_items(layout, policy, beside) if isinstance(policy, ItemPolicy) else layout
    header.require_all(layout.uses)
    long = survey_long(sources, layout, layout.features, backend)
    refuse(long.items.fatal)
    if not long.items.total.rows:
        raise InputError(f"{header.owner} has no rows.")
    layout, shards, start = replace(layout, by_item=True), [], 0
    for run, parts, owned in zip(long.runs, long.parts, long.owned, strict=True):
        if len(owned):
            shards.append(LongShard(run.name, parts, layout, owned, start, tuple(keep), context))
        start += len(owned)
    notices = [*sources.notices, *long.items.notices]
    if on_offer is None and policy._available and header.find(policy._available):
        message = ALL_ROWS_ON_OFFER.format(column=policy._available, option="--available")
        notices.append(Notice("all_on_offer", message))
    return Offers(shards, start, (), decision, notices, sources.description | long.items.counts)


def _with_items(layout: Layout, policy: ItemPolicy, names: Sequence[str]) -> Layout:
    """Also reads these columns of the items, each as the kind that the policy learned it as."""
    items = policy._items.select([name for name in names if name in policy._items.names])
    levels = {n: frozenset(own) for n, own in zip(items.names, items.levels, strict=True) if own}
    numbers = (name for name in items.names if items.kind(name) in ("number", "date"))
    return replace(
        layout,
        features=tuple(dict.fromkeys([*layout.features, *names])),
        textual=layout.textual | {*levels},
        categorical=layout.categorical | {*levels},
        strict=(*layout.strict, *numbers) if layout.decision else (),
        named=layout.named | levels,
    )
