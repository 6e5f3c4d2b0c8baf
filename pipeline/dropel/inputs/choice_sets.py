"""Opens the contexts of `apply`, with what is on offer in each.

That is the policy's own actions, a catalogue, the rows of a long table or a format's lists.
"""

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
from dropel_tasks.data.shard import ContextShard
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.policies.action_space import USUAL_ITEMS
from dropel_tasks.policies.applying import LongShard, WideShard
from dropel_tasks.policies.policy import Policy
from dropel_tasks.policies.tables import ALL_ROWS_ON_OFFER


@dataclass(frozen=True)
class Decisions:
    """Those that are to be made."""

    shards: Sequence[WideShard | LongShard]
    count: int
    labels: tuple[Any, ...]  # of the slots, if their probabilities are to be written
    is_long: bool
    notices: list[Notice]
    description: dict[str, Any]


def open_decisions(
    settings: ApplySettings, policy: Policy, keep: Sequence[str], backend: Backend
) -> tuple[Policy, Decisions]:
    """With the policy as it makes them.

    A tree may read further columns for its second choices, but only where the offers vary.
    """
    space, decision, available = policy._space, settings.decision, settings.available
    key = settings.action or space.key or ""
    if decision is not None and not key:
        raise InputError("Long contexts also need --action, the column of each row's item.")
    expected = [*keep, *filter(None, [decision]), *policy._for_offers()._reading.names]
    sources = context_sources(
        settings.contexts, settings, backend, policy._reading, expected, bool(available)
    )
    header, roles = sources.header, sources.each[0].roles
    if available or decision or (roles and roles.offered):
        policy = policy._for_offers(header.columns)
    is_prefix = available and not header.find(available)
    if not decision and not is_prefix:
        decision = space.decision_in(header)
    catalogue, listed, notices = None, None, []
    if space.has_items and settings.action_features is not None:
        table = open_catalogue(settings.action_features, key, settings, backend, space.encoding)
        catalogue, listed = table.catalogue, table.header
        notices += table.overriding(header, policy.action_features) if decision else []
    stale = policy._check_columns(listed, header if decision else None)
    notices += [Notice("usual_items", message) for message in stale]
    kept = tuple(header.rejoin(keep))
    if decision is None:
        decisions = _wide(sources, policy, kept, available, catalogue, backend)
    else:
        layout = context_layout(sources, policy._reading, [*kept, *policy._context])
        layout = replace(layout, decision=decision, action=key, on_offer=available)
        layout = replace(layout, catalogue=catalogue, originals={})
        decisions = _long(sources, policy, kept, layout, backend)
    return policy, replace(decisions, notices=[*decisions.notices, *notices])


def _wide(
    sources: Sources,
    policy: Policy,
    keep: tuple[str, ...],
    available: str | None,
    catalogue: Catalogue | None,
    backend: Backend,
) -> Decisions:
    roles, space = sources.each[0].roles, policy._space
    wants_lists = space.first is not None and catalogue is None
    has_lists = wants_lists and roles is not None and bool(roles.offered)
    keys = None if has_lists else [*map(label_key, space.labels_in(catalogue))]
    columns = [*keep, *policy._context]
    table = read_contexts(sources, backend, policy._reading, columns, keys, available)
    if has_lists:
        shards = _with_lists(table.shards, sources, policy, keep, backend)
    else:
        shards = [WideShard(shard.name, shard, keep, catalogue) for shard in table.shards]
    notices = [*table.notices]
    if wants_lists and not has_lists:
        notices.append(Notice("usual_items", USUAL_ITEMS))
    labels = space.labels
    if space.has_items:
        slots = table.shards[0].reading.actions
        labels = slots if len(slots) <= MAX_ACTIONS else ()
    return Decisions(shards, table.rows, labels, False, notices, table.description)


def _with_lists(
    shards: Sequence[ContextShard],
    sources: Sources,
    policy: Policy,
    keep: tuple[str, ...],
    backend: Backend,
) -> list[WideShard]:
    """Joins each event of a bandit format to the items in its list."""
    layout = _with_items(Layout(), policy, policy.action_features)
    runs = {id(shard.parts): Run(shard.name, shard.parts) for shard in shards}
    events, items = survey_lists(sources, [*runs.values()], layout, backend, is_labelled=False)
    lists = dict(zip(runs, zip(events, items.runs, strict=True), strict=True))
    slots, roles = len(shards[0].reading.actions), sources.each[0].roles
    first = roles.first_action if roles else 0
    offering = Offering(slots, None, items.layout, check=bool(items.total.problems), first=first)
    joined = []
    for shard in shards:
        of_events, of_items = lists[id(shard.parts)]
        layout = replace(shard.reading.layout, keep=(*shard.reading.layout.keep, EVENT))
        shard = replace(shard, parts=of_events.parts, reading=replace(shard.reading, layout=layout))
        joined.append(WideShard(shard.name, shard, keep, None, offering, of_items.parts))
    return joined


def _long(
    sources: Sources, policy: Policy, keep: tuple[str, ...], layout: Layout, backend: Backend
) -> Decisions:
    header = sources.header
    layout = _with_items(layout, policy, [n for n in policy.action_features if header.find(n)])
    header.require_all(layout.uses)
    long = survey_long(sources, layout, layout.features, backend)
    refuse(long.items.fatal)
    if not long.items.total.rows:
        raise InputError(f"{header.owner} has no rows.")
    layout, shards, start = replace(layout, by_item=True), [], 0
    for run, parts, owned in zip(long.runs, long.parts, long.owned, strict=True):
        if len(owned):
            shards.append(LongShard(run.name, parts, layout, owned, start, keep))
        start += len(owned)
    notices = [*sources.notices, *long.items.notices]
    if layout.on_offer is None and policy._available and header.find(policy._available):
        message = ALL_ROWS_ON_OFFER.format(column=policy._available, option="--available")
        notices.append(Notice("all_on_offer", message))
    return Decisions(shards, start, (), True, notices, sources.description | long.items.counts)


def _with_items(layout: Layout, policy: Policy, names: Sequence[str]) -> Layout:
    """Also reads these columns of the items, each as the kind that the policy learned it as."""
    learned = policy._space.encoding
    items = learned.select([name for name in names if name in learned.names])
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
