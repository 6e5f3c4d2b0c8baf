"""Opens a log: finds its files and columns, validates every row, and cuts it into shards."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dropel.backends import Backend
from dropel.inputs import columns
from dropel.inputs.actions import Actions, settle_actions
from dropel.inputs.answering import ask_policies
from dropel.inputs.features import Features, settle_features
from dropel.inputs.handing import own_frame, own_labels
from dropel.inputs.items import Offered, add_items, survey_log
from dropel.inputs.plan import Plan, plan_reading
from dropel.inputs.policies import Binder, Request, check_alignment
from dropel.inputs.surveying import Surveyed
from dropel.inputs.window import empty_window
from dropel.settings.log import LogSettings
from dropel_tasks.arrays import Floats
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.frames import is_pandas
from dropel_tasks.data.labels import action_key, in_order
from dropel_tasks.data.layout import AVAILABLE, Layout
from dropel_tasks.data.names import listing, shorten
from dropel_tasks.data.problems import refuse
from dropel_tasks.data.schema import Schema
from dropel_tasks.data.screening import propensity_faults
from dropel_tasks.data.shard import FRAME, Reading, Shard
from dropel_tasks.data.survey import Survey
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.models.user_fitting import takes_weights
from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.policies.targets_models import ModelPolicy

_EXTREME_WEIGHT = 1e15  # beyond it or its inverse, squares leave the range of float32


@dataclass(frozen=True)
class Log:
    shards: list[Shard]
    schema: Schema
    policies: dict[str, TargetPolicy]
    notices: list[Notice]
    description: dict[str, Any]
    requests: dict[str, Request]  # the policies, as they were given
    # Those of a long log's --features that turned out to be the items'. One that differs in only a
    # few cells comes with a sentence that names one.
    item_features: dict[str, str | None] = field(default_factory=dict)


def open_log(
    settings: LogSettings,
    backend: Backend,
    policies: Mapping[str, Any] | None = None,
    per_action: Mapping[str, Any] | None = None,
    keep: Sequence[str] = (),
) -> Log:
    """`per_action` holds prefixes or arrays for `Rows.arrays`; `keep`, columns for `Rows.table`."""
    per_action = {key: value for key, value in (per_action or {}).items() if value is not None}
    plan = plan_reading(settings, backend, policies or {}, per_action, keep)
    plan, surveyed, offered = survey_log(plan, backend)
    refuse(surveyed.fatal)
    require_rows(surveyed, settings, plan)
    features = settle_features(surveyed.total, surveyed.layout, surveyed.runs, backend)
    refuse(features.problems)
    return build_log(settings, plan, surveyed, offered, features, per_action, backend)


def require_rows(surveyed: Surveyed, settings: LogSettings, plan: Plan) -> None:
    total, owner = surveyed.total, plan.sources.header.owner
    if total.rows:
        return
    refuse(total.problems)
    bounds = settings.window_bounds()
    if bounds and not (total.excluded and settings.where):
        raise empty_window(bounds, f"None of the {total.read:,} rows read is in it.")
    if total.excluded:
        raise InputError(
            f"None of the {total.read:,} rows{' is in the window and' * bool(bounds)} meets "
            f"--where {settings.where}. Labels are compared with their letter case."
        )
    skipped = f", but for {total.skipped:,} events with no label to learn from" * bool(
        total.skipped
    )
    raise InputError(f"{owner} has no rows{skipped}.")


def build_log(
    settings: LogSettings,
    plan: Plan,
    surveyed: Surveyed,
    offered: Offered | None,
    features: Features,
    per_action: Mapping[str, Any],
    backend: Backend,
) -> Log:
    total, layout, encoding = surveyed.total, surveyed.layout, features.encoding
    actions = settle_actions(total, layout, plan.roles)
    layout = replace(layout, propensity_of=_propensity_of(layout.propensity_of, actions))
    layout = _without_constants(layout, total, plan, len(actions.keys))
    heaviest = total.columns[layout.weight].high if layout.weight else 1.0
    if heaviest <= 0:
        raise InputError(f"The weight '{layout.weight}' is 0 in every row. Some must be positive.")
    named = {key: list(group.columns) for key, group in layout.groups.items()}
    named |= {key: list(total.counts[column]) for key, column in layout.choices.items()}
    meant = {key: {action_key(one, actions.keys) for one in found} for key, found in named.items()}
    outside = {key: tuple(in_order(found - {*actions.keys})) for key, found in meant.items()}

    header = plan.sources.header
    own_names = own_labels(settings.log, header, plan.handed)
    spelling = plan.sources.each[0].spelling
    binder = Binder(settings.log, total.read, actions, outside, own_names, spelling)
    requests = {name: one for name, one in plan.requests.items() if not plan.is_asked_of_items(one)}
    policies = {name: binder.bind(name, wanted) for name, wanted in requests.items()}
    for key, array in per_action.items():
        if not isinstance(array, str):
            binder.take_array(key, array, f"The array of {key} predictions", False)
    constant = columns.constant_propensity(settings, plan.sources.header)
    if not (constant or settings.propensity is None or isinstance(settings.propensity, str)):
        binder.given["propensity"] = _propensities(settings, total.read)

    if plan.handed and is_pandas(settings.log):
        binder.given[FRAME] = own_frame(settings.log, header, plan.handed, settings.missing_values)

    kinds = {name: encoding.kind(name) for name in encoding.names}
    textual = frozenset(name for name, kind in kinds.items() if kind == "text")
    floats = frozenset(name for name, form in total.forms.items() if form.type == pa.float64())
    reading = Reading(
        replace(layout, textual=textual, floats=floats),
        encoding.select(plan.features),
        () if layout.chosen else actions.keys,
        outside,
        surveyed.mixed,
        kinds,
        constant,
        check=bool(total.problems),
        forms=total.forms,
        weight_unit=1.0 if 1 / _EXTREME_WEIGHT < heaviest < _EXTREME_WEIGHT else heaviest,
    )
    logged = bool(layout.propensity or constant or "propensity" in binder.given)
    schema = replace(_schema(layout, total, actions, reading.encoding, logged), own_names=own_names)
    log = add_items(plan, surveyed, offered, actions, reading, binder.given, schema, backend)
    policies, shards, asked = ask_policies(policies, log.shards, plan.sources, backend)
    policies = {name: (policies | log.policies)[name] for name in plan.requests}
    if not (plan.estimators or any(isinstance(one, ModelPolicy) for one in policies.values())):
        shards = [shard.without_frame() for shard in shards]
    notices = [*plan.notices, *surveyed.notices, *actions.notices, *features.notices, *log.notices]
    notices += [] if logged else features.unadjusted
    return Log(
        shards,
        log.schema,
        policies,
        [*notices, *binder.notices, *asked, *_unweighted(plan.estimators, layout)],
        describe(settings, plan, surveyed, reading.encoding) | _describe_items(log.schema),
        plan.requests,
        {n: offered.long.uneven.get(n) for n in offered.features}
        if offered and offered.long
        else {},
    )


def _unweighted(estimators: Mapping[str, Any], layout: Layout) -> list[Notice]:
    message = (
        "The {} takes no sample_weight, so it is fitted without the weights '{}'. If they go with "
        "the action or the outcome, it learns the sample and not the population. Use a model "
        "whose fit has sample_weight."
    )
    return [
        Notice("unweighted_model", message.format(setting, layout.weight))
        for setting, estimator in estimators.items()
        if layout.weight and not takes_weights(estimator)
    ]


def describe(
    settings: LogSettings, plan: Plan, surveyed: Surveyed, encoding: Encoding | None
) -> dict[str, Any]:
    bounds = settings.window_bounds()
    return {
        **plan.sources.description,
        **surveyed.counts,
        "window": bounds and {"start": bounds[0].isoformat(), "end": bounds[1].isoformat()},
        "features": {name: encoding.kind(name) for name in encoding.names} if encoding else {},
    }


def _describe_items(schema: Schema) -> dict[str, Any]:
    if schema.items is None:
        return {}
    encoding, key = schema.items.encoding, schema.items.key
    return {"action_features": {n: encoding.kind(n) for n in encoding.names if n != key}}


def _schema(
    layout: Layout, total: Survey, actions: Actions, encoding: Encoding, logged: bool
) -> Schema:
    reward = total.columns[layout.reward or ""]
    return Schema(
        rows=total.rows,
        actions=actions.names,
        labels=actions.labels,
        action_counts=actions.counts,
        reward_min=0.0 - reward.high if layout.is_cost else reward.low + 0.0,
        reward_max=0.0 - reward.low if layout.is_cost else reward.high + 0.0,
        reward_name=layout.reward or "",
        is_cost=layout.is_cost,
        has_propensity=logged,
        has_weight=layout.weight is not None,
        has_cluster=layout.cluster is not None,
        encoding=encoding,
        has_availability=bool(layout.offered) or AVAILABLE in layout.groups,
        propensity_of=actions.keys.index(layout.propensity_of) if layout.propensity_of else None,
        gaps={
            name: np.inf if total.columns[name].infinite else np.nan
            for name in encoding.names
            if total.columns[name].missing
        },
    )


def _propensity_of(key: str | None, actions: Actions) -> str | None:
    if key is None:
        return None
    key = action_key(key, actions.keys)
    if len(actions.keys) != 2:
        raise InputError(
            f"--propensity-of needs two actions, and the log has {len(actions.keys):,}: "
            f"{listing(actions.names)}. Leave it out, and give the logged action's probability."
        )
    if key not in actions.keys:
        raise InputError(
            f"--propensity-of is '{shorten(key)}', which is not an action of the log. Name one of: "
            f"{listing(actions.names)}."
        )
    return key


def _without_constants(layout: Layout, total: Survey, plan: Plan, actions: int) -> Layout:
    """A format's weights and sets of actions, where they say nothing."""
    if layout.offered:
        offered = total.columns[layout.offered]
        if offered.high == 0 if layout.listed else offered.low == actions:
            layout = replace(layout, offered=None, listed=None)
    if plan.roles and layout.weight and layout.weight == plan.roles.weight:
        weight = total.columns[layout.weight]
        layout = replace(layout, weight=None) if weight.low == weight.high == 1 else layout
    return layout


def _propensities(settings: LogSettings, rows: int) -> Floats:
    check_alignment(settings.propensity, settings.log, "The propensity")
    try:
        values = np.asarray(settings.propensity, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The propensity must be a column, a number or an array: {error}"
        ) from None
    if values.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"The propensity has the shape {values.shape}. Expected ({rows},), with the "
            "probability of each row's logged action."
        )
    values = values.reshape(rows)
    faults = [("", "is missing", np.isnan(values), "Correct them."), *propensity_faults(values, "")]
    for code, finding, wrong, advice in faults:
        # One action's probability may be 0 in the rows of the other.
        if wrong.any() and (code != "zero_propensity" or settings.propensity_of is None):
            first = ", ".join(f"row {at + 1} ({values[at]:g})" for at in np.flatnonzero(wrong)[:3])
            raise InputError(f"The propensity {finding} in {wrong.sum():,} rows: {first}. {advice}")
    return np.minimum(values, 1.0)
