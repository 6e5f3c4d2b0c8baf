"""The baseline and the budget that a policy is learned under, as the saved policy holds them."""

from typing import Any

import numpy as np

from dropel.inputs import Log
from dropel.inputs.policies import array_key
from dropel.settings.learn import BASELINE, LearnSettings
from dropel_tasks.data.labels import action_key
from dropel_tasks.data.layout import ColumnGroup
from dropel_tasks.data.names import did_you_mean, fold, listing, shorten
from dropel_tasks.errors import InputError
from dropel_tasks.policies.policy import Inner
from dropel_tasks.policies.sources import ActionColumn, Columns, Fixed, Source
from dropel_tasks.policies.targets import ConstantPolicy, UniformPolicy
from dropel_tasks.policies.targets_models import SavedPolicy
from dropel_tasks.training.classes import COSTS
from dropel_tasks.training.profile import Bounds
from dropel_tasks.wording import percent

_ROUNDING = 1e-9


def action_costs(settings: LearnSettings, log: Log) -> Fixed | Columns | None:
    """An action that is not named costs nothing."""
    given, reading = settings.action_costs, log.shards[0].reading
    if given is None:
        return None
    if isinstance(given, str):
        group = reading.layout.groups[COSTS]
        for key, column in group.columns.items():
            _place(key, log, f"has the column '{column}', for")
        return _columns(group, reading.actions)
    costs: dict[int, float] = {}
    for label, cost in given.items():
        if costs.setdefault(_place(label, log, "names"), cost) != cost:
            raise InputError(f"--action-costs gives '{label}' two costs. Keep one of them.")
    return Fixed(tuple(costs.get(place, 0.0) for place in range(len(reading.actions))))


def _place(label: Any, log: Log, subject: str) -> int:
    keys, names = log.shards[0].reading.actions, log.schema.actions
    if (key := action_key(label, keys)) not in keys:
        dropped = "".join(f" {note.message}" for note in log.notices if note.code == "dropped_rows")
        raise InputError(
            f"--action-costs {subject} '{shorten(key)}', which is not an action of the log."
            f"{did_you_mean(key, names)} Its actions are: {listing(names)}.{dropped}"
        )
    return keys.index(key)


def _columns(group: ColumnGroup, keys: tuple[str, ...]) -> Columns:
    return Columns(tuple(group.columns.get(key) for key in keys))


def baseline_source(log: Log, bounds: Bounds) -> Source | None:
    """Code and arrays cannot be saved, so their answers must come in columns named baseline."""
    policy, labels, reading = log.policies.get(BASELINE), log.schema.labels, log.shards[0].reading
    layout, key = reading.layout, array_key(BASELINE)
    if policy is None:
        return None
    if bounds.baseline_outside > _ROUNDING:
        raise InputError(
            f"In {percent(bounds.baseline_outside)} of rows --baseline takes an action that the "
            "log does not offer, so no gain over it can be known. The log's actions are: "
            f"{listing(log.schema.counts)}."
        )
    if log.schema.is_long:
        return None
    if policy.is_logged:
        return ActionColumn(layout.action or BASELINE, labels, is_logger=True)
    if isinstance(policy, UniformPolicy):
        return Fixed((1 / len(labels),) * len(labels))
    if isinstance(policy, ConstantPolicy):
        return Fixed(policy.shares[: len(labels)])
    if isinstance(policy, SavedPolicy):
        return Inner(policy.policy)
    if key in layout.groups:
        return _columns(layout.groups[key], reading.actions)
    if key in layout.choices and fold(layout.choices[key]) == fold(layout.action or ""):
        raise InputError("--baseline names the log's own actions. Write --baseline logged.")
    if key in layout.choices or bounds.is_baseline_certain:
        return ActionColumn(layout.choices.get(key, BASELINE), labels)
    return Columns(tuple(f"{BASELINE}_{name}" for name in log.schema.actions))


def require_budget(budget: float | None, least: float, whose: str = "") -> None:
    if budget is not None and least > budget and not np.isclose(least, budget, _ROUNDING, 0):
        raise InputError(
            f"--budget is {budget:g}, but no policy can use up less than {least:.6g} for each row"
            f"{whose}. Raise the budget, allow a cheaper action, or lower any --min-probability."
        )
