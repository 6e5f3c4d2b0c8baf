"""What differs when the policy ranks items: its class, its costs and baseline, and its file."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from dropel.inputs import Log
from dropel.settings.learn import BASELINE, LearnSettings
from dropel_tasks.arrays import Floats
from dropel_tasks.data.catalogue import ItemEncoder
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.formats.pieces import ACTION_PREFIX
from dropel_tasks.data.item_shard import ItemShard, Offering
from dropel_tasks.data.labels import to_labels
from dropel_tasks.data.limits import MAX_ACTIONS
from dropel_tasks.data.names import Header, did_you_mean, shorten
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.schema import Items, Schema
from dropel_tasks.errors import InputError
from dropel_tasks.policies.action_space import ActionSpace, known_items
from dropel_tasks.policies.choice_sets import index_of
from dropel_tasks.policies.policy import Policy
from dropel_tasks.policies.sources import (
    ActionColumn,
    Beside,
    ByLabel,
    Columns,
    Even,
    Fixed,
    NamedItem,
    Source,
)
from dropel_tasks.training.classes import COSTS
from dropel_tasks.training.item_space import ItemCosts, ItemSpace
from dropel_tasks.training.profile import Profile

_FEW_ITEMS = 8  # on offer at once. With more, weighted rewards are too noisy to learn from
_MOST_SHARES = 200


def is_ranked(settings: LearnSettings, schema: Schema) -> bool:
    """A tree's leaves hold labels, so it does not read the items. Its models of the reward do."""
    if schema.is_long and settings.policy_class == "tree":
        raise InputError(
            "A tree names one action in each leaf, and a long log offers other items in each "
            "decision. Use --policy-class mlp or linear."
        )
    return schema.items is not None and settings.policy_class != "tree"


def with_defaults(settings: LearnSettings, schema: Schema) -> LearnSettings:
    """One start is enough for least squares, and candidates of weights alone know no neighbours."""
    changes: dict[str, Any] = {}
    if settings.candidates is None and settings.estimator in ("cdr", "ldr"):
        is_few = len(schema.actions) <= _FEW_ITEMS
        changes["candidates"] = ["plug-in", "cdr", "constant"] if is_few else ["plug-in"]
    if "restarts" not in settings.model_fields_set:
        changes["restarts"] = 1
    return settings.model_copy(update=changes)


def item_space(settings: LearnSettings, schema: Schema, named: list[str]) -> ItemSpace:
    """It reads the `named` columns of a long log, and all of a catalogue or a format's lists."""
    items, only = _items(schema), None
    read = {*named, items.key, *(items.catalogue.table.column_names if items.catalogue else ())}
    is_read = [name in read or name.startswith(ACTION_PREFIX) for name in items.encoding.names]
    if schema.is_long and settings.allowed_actions is not None:
        only = index_of(_require_items(settings.allowed_actions, schema, "--allowed-actions"))
    return ItemSpace(np.flatnonzero(is_read), only)


def policy_items(schema: Schema, space: ItemSpace) -> Encoding:
    encoding = _items(schema).encoding
    return encoding.select([encoding.names[at] for at in space.columns])


def listed_costs(settings: LearnSettings, log: Log) -> Fixed | ItemCosts | Columns | None:
    """Those of a long log, or of a column of --action-features. None for any other."""
    given, schema = settings.action_costs, log.schema
    if given is None or schema.items is None:
        return None
    catalogue, column = schema.items.catalogue, _cost_column(settings, log)
    if column is None and schema.is_long:
        labels = _require_items([*given], schema, "--action-costs")
        return ItemCosts(index_of(labels), np.array([*given.values()]))
    if column is None:
        return None
    if catalogue is None or column not in catalogue.table.column_names:
        return Columns((column,))
    values = to_numbers(catalogue.column(column)).values
    if (wrong := ~((values >= 0) & np.isfinite(values))).any():
        label = catalogue.column(catalogue.key)[wrong.argmax()]
        raise InputError(
            f"The cost '{column}' of the item '{shorten(str(label))}' is missing or negative in "
            f"{catalogue.name}. --action-costs must be 0 or more."
        )
    return ItemCosts(catalogue.index, values) if schema.is_long else Fixed(tuple(values.tolist()))


def cost_source(settings: LearnSettings, log: Log, costs: Any) -> Source:
    """As the saved policy holds them."""
    if (column := _cost_column(settings, log)) is not None:
        return Beside(column, "costs")
    if log.schema.is_long:
        return ByLabel(Fixed((*settings.action_costs.values(),)), _plain([*settings.action_costs]))
    return ByLabel(
        costs, log.schema.labels, is_needed_of_all=_items(log.schema).catalogue is not None
    )


def baseline_source(log: Log, by_label: Source | None) -> Source | None:
    """`by_label` is the source that a policy of labels would have; a long log has none."""
    if (wanted := log.requests.get(BASELINE)) is None:
        return None
    layout = log.shards[0].reading.layout
    if wanted.kind in ("saved", "items"):
        return wanted.value._among_items
    if wanted.kind == "uniform":
        return Even()
    if isinstance(by_label, ActionColumn):
        return NamedItem(by_label.name, by_label.is_logger)
    if by_label is not None:
        is_mixed = not isinstance(by_label, Fixed) or max(by_label.values) < 1
        return ByLabel(by_label, log.schema.labels, is_mixed=is_mixed)
    if wanted.kind == "logged":
        return Beside(layout.chosen or "", "chosen")
    if wanted.kind == "always":
        shares = Fixed(tuple(map(float, wanted.value.values())))
        return ByLabel(shares, _plain([*wanted.value]), is_mixed=len(shares.values) > 1)
    if wanted.kind == "action":
        return NamedItem(wanted.value)
    if wanted.kind == "model":
        return Beside(BASELINE, "probs")
    return Beside(wanted.value, wanted.kind)


def with_items(
    policy: Policy, settings: LearnSettings, log: Log, space: ItemSpace, usual: Floats | None
) -> Policy:
    """`usual` holds the features of a bandit format's usual items."""
    schema, items = log.schema, _items(log.schema)
    key, catalogue, labels = items.key or "", items.catalogue, schema.labels
    encoding = policy_items(schema, space)
    columns: dict[str, list[Any]] = {}
    if usual is not None:
        columns = _decoded(items.encoding, usual)
    elif catalogue is None or len(catalogue) > MAX_ACTIONS:
        labels = ()
    else:
        encoder = ItemEncoder.of(encoding, None, catalogue)
        columns = _decoded(encoding.select(encoder.listed), encoder.table)
        for source in policy._sources:
            for name in source.beside if source else ():
                if name in catalogue.table.column_names and name not in columns:
                    columns[name] = _stored_column(catalogue.column(name))
        if schema.is_long:
            labels = _plain(catalogue.column(catalogue.key).to_pylist())
    columns.pop(key, None)
    decider, only = policy._decider, None
    if schema.is_long:
        decider = replace(decider, allowed=np.ones(len(labels), bool))
    if (allowed := settings.allowed_actions) is not None:
        only = _plain(allowed if schema.is_long else compress(labels, decider.allowed))
    known = known_items(key, labels, columns)
    first = None if usual is None else _offering(log).first
    actions = ActionSpace(labels, encoding, key, known, only, settings.decision, first)
    return replace(policy, _space=actions, _decider=decider)


def is_shared(log: Log) -> bool:
    """Whether each slot holds one item throughout."""
    return _offering(log).layout is None


def has_lists(log: Log) -> bool:
    """Whether its items come from the lists of a bandit format."""
    return not (log.schema.is_long or is_shared(log))


def shares_by_label(profile: Profile, schema: Schema) -> dict[str, float]:
    """Of a long log, only the items that are taken most, among those whose labels are at hand."""
    if profile.items is None:
        return dict(zip(schema.actions, profile.shares.tolist(), strict=True))
    labels = _known_labels(schema)
    places = index_of(labels).find_hashes(profile.items)
    top = [at for at in np.argsort(-profile.shares, kind="stable") if places[at] >= 0]
    shares = {labels[places[at]]: float(profile.shares[at]) for at in top[:_MOST_SHARES]}
    rest = 1 - sum(shares.values())
    return shares | ({"(other items)": rest} if rest > 1e-9 else {})


def _known_labels(schema: Schema) -> list[str]:
    catalogue = _items(schema).catalogue
    if catalogue is None:
        return [*schema.counts]
    return [*to_labels(catalogue.column(catalogue.key)).counts()]


def _require_items(labels: list[Any], schema: Schema, option: str) -> list[Any]:
    known = _known_labels(schema)
    if (absent := index_of(known).find_hashes(index_of(labels).in_order) < 0).any():
        label, catalogue = str(labels[absent.argmax()]), _items(schema).catalogue
        raise InputError(
            f"{option} names '{shorten(label)}', which "
            f"{f'is not in {catalogue.name}' if catalogue else 'the log never took'}."
            f"{did_you_mean(label, known[:MAX_ACTIONS])}"
        )
    return labels


def _cost_column(settings: LearnSettings, log: Log) -> str | None:
    """The one column that has every item's cost, if there is one."""
    if not isinstance(settings.action_costs, str):
        return None
    name, catalogue = settings.action_costs.partition(":")[2], _items(log.schema).catalogue
    if COSTS in log.shards[0].reading.layout.groups and not log.schema.is_long:
        return None
    return (catalogue and Header(catalogue.table.column_names, "").find(name)) or name


def _decoded(encoding: Encoding, features: Floats) -> dict[str, list[Any]]:
    def values(column: Floats, levels: tuple[str, ...] | None) -> list[Any]:
        return [None if np.isnan(x) else levels[int(x)] if levels else float(x) for x in column]

    return dict(zip(encoding.names, map(values, features.T, encoding.levels), strict=True))


def _stored_column(column: Any) -> list[Any]:
    numbers = to_numbers(column)
    if numbers.unreadable is not None:
        return [None if value is None else str(value) for value in column.to_pylist()]
    return [float(value) if np.isfinite(value) else None for value in numbers.values]


def _plain(labels: Any) -> tuple[Any, ...]:
    """Distinct, and in the types that JSON has."""
    values = (label.item() if hasattr(label, "item") else label for label in labels)
    return tuple(dict.fromkeys(x if isinstance(x, str | int | float) else str(x) for x in values))


def _items(schema: Schema) -> Items:
    assert schema.items is not None
    return schema.items


def _offering(log: Log) -> Offering:
    shard = log.shards[0]
    assert isinstance(shard, ItemShard)
    return shard.offering
