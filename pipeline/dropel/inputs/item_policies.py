"""Builds the policies that read the items on offer: all of a long log's, and saved ones."""

from __future__ import annotations

from dropel.inputs.plan import Plan
from dropel.inputs.policies import Request, array_key
from dropel_tasks.data.formats.pieces import ACTION_PREFIX
from dropel_tasks.data.item_shard import Answerer, Offering
from dropel_tasks.errors import InputError
from dropel_tasks.models.user_models import PREDICTIONS
from dropel_tasks.policies import slots
from dropel_tasks.policies.outputs import read_output
from dropel_tasks.policies.targets import LoggedPolicy, TargetPolicy
from dropel_tasks.policies.targets_models import ModelPolicy
from dropel_tasks.training.classes import COSTS


def item_columns(plan: Plan) -> list[str]:
    """The features that saved policies read beside each item in the log itself."""
    names = [
        name
        for wanted in plan.requests.values()
        if wanted.kind == "items"
        for name in wanted.value.action_features
        if not (plan.table and plan.table.has(name))
    ]
    if plan.layout.decision:
        return [name for name in dict.fromkeys(names) if plan.sources.header.find(name)]
    return [name for name in dict.fromkeys(names) if name.startswith(ACTION_PREFIX)]


def bind_to_items(
    plan: Plan, offering: Offering
) -> tuple[dict[str, TargetPolicy], dict[str, Answerer]]:
    """The policies that `plan.is_asked_of_items`, and what gives the arrays that they read."""
    policies: dict[str, TargetPolicy] = {}
    answerers: dict[str, Answerer] = {}
    for name, wanted in plan.requests.items():
        if not plan.is_asked_of_items(wanted):
            continue
        if wanted.kind in ("logged", "uniform"):
            policies[name] = LoggedPolicy() if wanted.kind == "logged" else slots.SlotPolicy()
            continue
        policies[name] = slots.SlotPolicy(array_key(name))
        answerers[array_key(name)] = _answerer(name, wanted, plan, offering)
    for key in (PREDICTIONS, COSTS) if plan.layout.decision else ():
        if key in plan.layout.groups:
            answerers[key] = slots.Column(plan.layout.groups[key].columns[""], "predictions")
    return policies, answerers


def _answerer(name: str, wanted: Request, plan: Plan, offering: Offering) -> Answerer:
    if wanted.kind in ("probs", "scores"):
        return slots.Column(wanted.value, wanted.kind)
    if wanted.kind == "action":
        return slots.Named(wanted.value)
    if wanted.kind == "always":
        shares = {label: [share] for label, share in wanted.value.items()}
        read_output(shares, 1, tuple(map(str, shares)), f"The policy '{name}'")  # which checks them
        return slots.Fixed(wanted.value)
    if wanted.kind in ("saved", "items"):
        return slots.Saved(name, wanted.value)
    if wanted.kind == "model":
        columns = {column: column for column in wanted.columns or ()}
        given = (columns, wanted.takes == "array", plan.sources.each[0].spelling)
        return slots.Code(ModelPolicy(name, (), wanted.value, *given), offering.forms)
    raise InputError(
        f"The policy '{name}' is an array, which a long log cannot take. Put it in a column of the "
        "log, and give probs:COL or scores:COL."
    )
