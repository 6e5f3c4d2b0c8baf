"""The `evaluate` command to start from. Its guesses are shown to the user, and never acted on."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from dropel.backends import Backend
from dropel.inputs.features import kind_of
from dropel.inputs.plan import Plan
from dropel.inputs.surveying import Surveyed, survey
from dropel.redaction import redact
from dropel.settings.check import CheckSettings
from dropel.settings.log import LogSettings
from dropel_tasks.errors import InputError
from dropel_tasks.logs.labels import in_order
from dropel_tasks.logs.layout import Layout
from dropel_tasks.logs.limits import FEW_VALUES, MAX_ACTIONS
from dropel_tasks.logs.survey import ColumnSurvey

_WORDS = {
    "action": "action treatment arm variant decision item offer treated campaign group",
    "reward": "reward outcome click clicked conversion converted revenue profit visit spend "
    "purchase response success y",
    "cost": "cost loss",
    "propensity": "propensity pscore probability prob",
}


def suggest_command(
    settings: CheckSettings, plan: Plan, whole: Surveyed, actions: Sequence[str], backend: Backend
) -> dict[str, Any]:
    """The document's `command`, and the options in it that are `guessed`."""
    given = {
        name: value
        for name in LogSettings.model_fields
        if name != "log" and (value := getattr(settings, name)) is not None and value is not False
    }
    if settings.propensity_of is not None:  # a label, even if it is True or False
        given["propensity_of"] = str(settings.propensity_of)
    guessed = {} if plan.roles else _guess(whole, plan, given)
    options = {**guessed, **given}
    if not plan.sources.files or not (plan.roles or {"action", "features"} <= options.keys()):
        return {"command": None, "guessed": []}
    if "action" in guessed:
        try:
            layout = Layout(action=guessed["action"], where=plan.layout.where)
            actions = in_order(
                survey(plan.sources, layout, backend).total.counts[guessed["action"]]
            )
        except InputError:
            actions = []
    paths = settings.log if isinstance(settings.log, list | tuple) else [settings.log]
    words = ["dropel", "evaluate", *(redact(os.fspath(path)) for path in paths)]
    for name, value in options.items():
        text = ",".join(value) if isinstance(value, list) else str(value)
        words += [f"--{name.replace('_', '-')}", *([] if value is True else [text])]
    specs = [
        f"{n}={p}" if n != p else p for n, p in settings.policies.items() if isinstance(p, str)
    ]
    for spec in specs or ["logged", "uniform", *(f"always:{label}" for label in actions[:1])]:
        words += ["--policy", spec]
    return {"command": shlex.join([*words, "--delta", "0,0.05"]), "guessed": list(guessed)}


def _guess(whole: Surveyed, plan: Plan, given: Mapping[str, Any]) -> dict[str, Any]:
    header, columns = plan.sources.header, whole.total.columns
    taken = {header.find(name) for name in (*plan.layout.labels, *plan.layout.measures)}
    free = {name: column for name, column in columns.items() if name not in taken}
    guessed: dict[str, Any] = {}

    def pick(role: str, fitting: list[str], fallback: bool) -> None:
        named = [name for word in _WORDS[role].split() for name in fitting if word in _words(name)]
        if choices := named or (fitting[::-1] if fallback else []):
            guessed[role] = choices[0]
            del free[choices[0]]

    if "action" not in given:
        named = [
            n for n, c in free.items() if _is_named(n, "action") and _choices(c) <= MAX_ACTIONS
        ]
        few = [n for n, c in free.items() if 2 <= _choices(c) <= 20 and not _is_outcome(n)]
        pick("action", [n for n in named if not _is_named(n, "propensity")] or few, True)
    if not {"reward", "cost"} & given.keys():
        numeric = [n for n, c in free.items() if kind_of(c) in ("number", "flag") and c.numbers]
        is_cost = not any(_is_named(n, "reward") for n in numeric) and any(
            map(_is_outcome, numeric)
        )
        pick("cost" if is_cost else "reward", numeric, True)
        if not {"reward", "cost"} & guessed.keys():
            return {}
    if "propensity" not in given:
        chances = [n for n, c in free.items() if c.numbers and 0 < c.low <= c.high <= 1]
        if len(chances := [name for name in chances if _is_named(name, "propensity")]) == 1:
            pick("propensity", chances, False)
    if "features" not in given and (action := guessed.get("action") or given.get("action")):
        # Columns to the right of the action tend to have been recorded after it.
        order, stored = list(columns), header.require(action, "--action")
        before = order[: order.index(stored)] if stored in order else []
        usable = [name for name in free if _could_be_feature(name, free[name])]
        guessed["features"] = ([name for name in usable if name in before] or usable)[:40]
    return guessed


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+[0-9]*", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _is_named(name: str, role: str) -> bool:
    return bool({*_words(name)} & {*_WORDS[role].split()})


def _is_outcome(name: str) -> bool:
    return _is_named(name, "reward") or _is_named(name, "cost")


def _choices(column: ColumnSurvey) -> float:
    """How many labels the column might hold."""
    if column.tally:
        return len(column.tally.counts) if column.tally.exact else float("inf")
    is_whole = column.numbers and column.low.is_integer() and column.high.is_integer()
    return column.high - column.low + 1 if is_whole else float("inf")


def _could_be_feature(name: str, column: ColumnSurvey) -> bool:
    if (
        _is_outcome(name)
        or _is_named(name, "propensity")
        or {"id", "pi", "index"} & {*_words(name)}
    ):
        return False
    kind = kind_of(column)
    usable = _choices(column) <= FEW_VALUES if kind == "text" else kind != "date" and column.numbers
    return bool(usable) and "," not in name and not name.startswith(("Unnamed", "__"))
