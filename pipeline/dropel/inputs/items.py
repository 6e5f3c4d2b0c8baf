"""Gives a log's rows the items that were on offer, and their features.

They come from a table, with the same item in a slot of every row; from a long log; or from the
lists of a bandit format.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dropel.backends import Backend
from dropel.inputs.actions import Actions
from dropel.inputs.features import settle_features
from dropel.inputs.item_policies import bind_to_items, item_columns
from dropel.inputs.long_log import LongLog, require_constant, survey_long
from dropel.inputs.plan import Plan
from dropel.inputs.sources import Run, Sources
from dropel.inputs.surveying import Surveyed, survey, survey_with_groups
from dropel_tasks.data.catalogue import ItemEncoder
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.formats.lists import EVENT, ByItem, Numbered
from dropel_tasks.data.item_shard import ItemShard, Offering
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.limits import MAX_LEVELS
from dropel_tasks.data.problems import refuse
from dropel_tasks.data.schema import Items, Schema
from dropel_tasks.data.screening import Part
from dropel_tasks.data.shard import Reading, Shard
from dropel_tasks.errors import Notice
from dropel_tasks.policies.targets import TargetPolicy


@dataclass(frozen=True)
class Offered:
    """The rows of items that go with a log's decisions."""

    items: Surveyed
    features: tuple[str, ...]  # those that the models read
    parts: list[tuple[Part, ...]]  # for each run of the decisions
    long: LongLog | None = None


def survey_log(plan: Plan, backend: Backend) -> tuple[Plan, Surveyed, Offered | None]:
    """The survey is of one row for each decision, and the plan's features are its contexts."""
    if plan.layout.decision:
        return _survey_long(plan, backend)
    surveyed = survey_with_groups(plan.sources, plan.layout, backend)
    own = () if plan.table or not plan.roles else plan.roles.item_features
    wanted = item_columns(plan) if plan.roles and not plan.table else []
    if not (own or wanted) or not plan.layout.offered or plan.layout.listed:
        return plan, surveyed, None
    named = frozenset(name for name in own if plan.roles and name == plan.roles.action_id)
    layout = Layout(
        features=tuple(dict.fromkeys([*own, *wanted])), textual=named, categorical=named
    )
    runs, items = survey_lists(plan.sources, surveyed.runs, layout, backend, is_labelled=True)
    parts = [run.parts for run in items.runs]
    surveyed = replace(surveyed, layout=replace(surveyed.layout, decision=EVENT), runs=runs)
    return plan, surveyed, Offered(items, own, parts)


def survey_lists(
    sources: Sources, runs: Sequence[Run], layout: Layout, backend: Backend, is_labelled: bool
) -> tuple[list[Run], Surveyed]:
    """The runs of a bandit format with their events numbered, and the survey of their items."""
    layout = replace(layout, decision=EVENT, by_item=True, lenient=True)
    names, events, items, number = {name: name for name in layout.uses}, [], [], 0
    for run in runs:
        own, listed = [], []
        for part in run.parts:
            given = (part.piece, number := number + 1, part.piece.rows, part.piece.size)
            own.append(
                Part(Numbered(*given), part.names | {EVENT: EVENT}, part.constants, part.spelling)
            )
            listed.append(Part(ByItem(*given, is_labelled), names, {}, part.spelling))
        events.append(Run(run.name, tuple(own)))
        items.append(Run(run.name, tuple(listed)))
    return events, survey(sources, layout, backend, items)


def _survey_long(plan: Plan, backend: Backend) -> tuple[Plan, Surveyed, Offered]:
    whole, wanted = plan.layout, item_columns(plan)
    keep = tuple(dict.fromkeys([*whole.keep, *whole.choices.values()]))
    features = tuple(dict.fromkeys([*whole.features, *wanted]))
    whole = replace(whole, features=features, keep=keep, choices={})
    long = survey_long(plan.sources, whole, wanted, backend)
    require_constant(keep, long)
    contexts = tuple(name for name in plan.layout.features if name not in long.varying)
    layout = replace(
        whole, features=contexts, textual=whole.textual & {*contexts}, groups={}, originals={},
        catalogue=None, faults=long.items.layout.faults,
    )  # fmt: skip
    surveyed = replace(survey(plan.sources, layout, backend, long.runs), items=long.items)
    own = tuple(name for name in plan.features if name in long.varying)
    features = tuple(name for name in plan.features if name not in long.varying)
    return replace(plan, features=features), surveyed, Offered(long.items, own, long.parts, long)


@dataclass(frozen=True)
class WithItems:
    shards: list[Shard]
    schema: Schema
    policies: dict[str, TargetPolicy] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)


def add_items(
    plan: Plan, surveyed: Surveyed, offered: Offered | None, actions: Actions, reading: Reading,
    given: Mapping[str, Any], schema: Schema, backend: Backend,
) -> WithItems:  # fmt: skip
    """The log's shards, with whatever is known of its items."""
    long, slots = offered and offered.long, len(actions.keys)
    catalogue, encoding, notices = None, Encoding((), ()), []
    if plan.table is not None:
        catalogue = plan.table.catalogue if long else plan.table.catalogue.among(actions.keys)
        encoding, notices = plan.table.encoding, [*plan.table.notices]
    first = plan.roles.first_action if plan.roles else 0
    offering = Offering(slots, catalogue, first=first)
    if offered is not None:
        items, slots = offered.items, long.bands[0][1] if long else slots
        settled = settle_features(items.total, items.layout, items.runs, backend)
        refuse(settled.problems if long else [])  # nobody asked for a bandit format's features
        own = [name for name in offered.features if name not in encoding.names]
        encoding, notices = settled.encoding.select(own) + encoding, [*notices, *settled.notices]
        textual = frozenset(n for n in items.layout.features if settled.encoding.kind(n) == "text")
        layout = replace(items.layout, textual=textual)
        check = bool(items.total.problems)
        offering = Offering(slots, catalogue, layout, check, items.total.forms, first)
    if offered and long:
        notices += _of_chosen_rows([*plan.features, *offered.features], long)
        notices += _uneven(offered.features, long)
    policies, answerers = bind_to_items(plan, offering)
    key = plan.layout.action if long or encoding.names or catalogue else None
    if key is not None:
        encoding += Encoding((key,), (_common(actions),))
    if not (encoding.names or answerers):
        return WithItems(surveyed.shards(Shard, reading, slots, given), schema)

    encoder = ItemEncoder.of(encoding, key, catalogue) if encoding.names else None
    cells = 0 if offered is None else slots * (len(encoding.names) + 2) // 2
    shards: list[Shard] = []
    places = {id(run.parts): at for at, run in enumerate(surveyed.runs)}
    for shard in surveyed.shards(Shard, reading, slots + cells, given):
        at = places[id(shard.parts)]
        shard = ItemShard(
            **vars(shard), offering=offering, encoder=encoder, answerers=answerers,
            item_parts=offered.parts[at] if offered else (),
        )  # fmt: skip
        shards += _in_bands(shard, long, at) if long else [shard]
    if encoder is not None:
        counts = dict(zip(actions.names, actions.counts, strict=True)) if long else None
        schema = replace(schema, items=Items(encoding, key, cells, catalogue, counts))
    if long:
        names = tuple(map(str, range(slots)))
        schema = replace(
            schema, actions=names, labels=names, action_counts=(schema.rows,) * slots,
            has_availability=True,
        )  # fmt: skip
    return WithItems(shards, schema, policies, notices)


def _of_chosen_rows(features: Sequence[str], long: LongLog) -> list[Notice]:
    message = (
        "The feature '{}' is filled in for chosen rows alone. If it describes the chosen item, or "
        "was recorded after the choice, every estimate is biased: remove it from --features. If it "
        "describes the context, fill it in for every row."
    )
    return [
        Notice("feature_reveals_action", message.format(name))
        for name in features
        if name in long.of_chosen
    ]


def _uneven(features: Sequence[str], long: LongLog) -> list[Notice]:
    meaning = (
        "So it was read as a feature of the items, which a shift of the contexts does not move. If "
        "it describes the context, correct it."
    )
    return [
        Notice("uneven_context", f"{long.uneven[name]} {meaning}")
        for name in features
        if name in long.uneven
    ]


def _in_bands(shard: ItemShard, long: LongLog, run: int) -> list[ItemShard]:
    return [
        replace(shard, name=shard.name + f", over {low} items" * bool(low), band=(low, high))
        for low, high in long.bands
        if long.sizes[run][low + 1 : high + 1].any()
    ]


def _common(actions: Actions) -> tuple[str, ...]:
    """The items that were chosen often enough to learn something of each one itself."""
    ranked = sorted(zip(actions.counts, actions.keys, strict=True), key=lambda pair: -pair[0])
    return tuple(key for count, key in ranked[:MAX_LEVELS] if count > 1)
