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
from dropel.settings.check import CheckSettings
from dropel.settings.log import LogSettings
from dropel.support.redaction import redact
from dropel_tasks.data.labels import in_order
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.limits import FEW_VALUES, MAX_ACTIONS
from dropel_tasks.data.names import fold
from dropel_tasks.data.survey import ColumnSurvey
from dropel_tasks.errors import InputError

_WORDS = {
    "action": "action treatment arm variant decision item offer treated campaign group",
    "reward": "reward outcome click clicked conversion converted revenue profit visit spend "
    "purchase response success y",
    "cost": "cost loss",
    "propensity": "propensity pscore probability prob",
}
_PLACEHOLDERS = {"action": "ACTION_COLUMN", "reward": "REWARD_COLUMN", "features": "A,B"}


def suggest_command(
    settings: CheckSettings, plan: Plan, whole: Surveyed, actions: Sequence[str], backend: Backend
) -> dict[str, Any]:
    """The document's `command`, and the options in it that are `guessed` or `placeholders`.

    `actions` are those that the log took.
    """
    given = {
        name: value
        for name in LogSettings.model_fields
        if name != "log" and (value := getattr(settings, name)) is not None and value is not False
    }
    if settings.propensity_of is not None:  # a label, even if it is True or False
        given["propensity_of"] = str(settings.propensity_of)
    if not plan.sources.files:
        return {"command": None, "guessed": [], "placeholders": []}
    guessed = {} if plan.roles else _guess(whole, plan, given)
    settled = {"reward" if name == "cost" else name for name in (*guessed, *given)}
    blanks = {} if plan.roles else {k: v for k, v in _PLACEHOLDERS.items() if k not in settled}
    options = {**blanks, **guessed, **given}
    if "action" in guessed:
        try:
            layout = Layout(action=guessed["action"], where=plan.layout.where)
            actions = in_order(
                survey(plan.sources, layout, backend).total.counts[guessed["action"]]
            )
        except InputError:
            actions = []
    paths = settings.log if isinstance(settings.log, list | tuple) else [settings.log]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        return {"command": None, "guessed": []}
    words = ["dropel", "evaluate", *(redact(os.fspath(path)) for path in paths)]
    for name, value in options.items():
        text = ",".join(map(_as_item, value)) if isinstance(value, list) else str(value)
        words += [f"--{name.replace('_', '-')}", *([] if value is True else [text])]
    specs = [
        f"{n}={p}" if n != p else p for n, p in settings.policies.items() if isinstance(p, str)
    ]
    own = plan.sources.each[0].detected.get("policy_column")
    # Always taking one action has a value only where that action is always on offer.
    lists_vary = settings.decision or settings.available or plan.layout.listed
    constants = [] if lists_vary else [f"always:{label}" for label in actions[:1]]
    third = [f"action:{own}"] if own else constants
    for spec in specs or ["logged", "uniform", *third]:
        words += ["--policy", spec]
    command = shlex.join([*words, "--delta", "0,0.05"])
    return {"command": command, "guessed": list(guessed), "placeholders": list(blanks)}


def _as_item(name: str) -> str:
    mark = "'" if '"' in name else '"'
    return f"{mark}{name}{mark}" if "," in name else name


def _guess(whole: Surveyed, plan: Plan, given: Mapping[str, Any]) -> dict[str, Any]:
    header, columns = plan.sources.header, whole.total.columns
    taken = {header.find(name) for name in (*plan.layout.labels, *plan.layout.measures)}
    free = {name: column for name, column in columns.items() if name not in taken}
    guessed: dict[str, Any] = {}

    def pick(role: str, fitting: list[str]) -> None:
        """By name alone. Numbered columns, and many that share a word, tend to be dummies."""
        for word in _WORDS[role].split():
            named = [name for name in fitting if word in _words(name) and not name[-1].isdigit()]
            exact = [name for name in named if fold(name) == word]
            if exact or 0 < len(named) <= 2:
                guessed[role] = (exact or named)[0]
                del free[guessed[role]]
                return

    if "action" not in given:
        few = [n for n, c in free.items() if _choices(c) <= MAX_ACTIONS]
        pick("action", [name for name in few if not _is_named(name, "propensity")])
    for role in ("reward", "cost"):
        if not {"reward", "cost"} & {*given, *guessed}:
            pick(
                role, [n for n, c in free.items() if kind_of(c) in ("number", "flag") and c.numbers]
            )
    if "propensity" not in given:
        chances = [n for n, c in free.items() if c.numbers and 0 < c.low <= c.high <= 1]
        if len(chances := [name for name in chances if _is_named(name, "propensity")]) == 1:
            pick("propensity", chances)
    action = guessed.get("action") or given.get("action")
    if "features" not in given and action and {"reward", "cost"} & {*given, *guessed}:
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
    if column.tally and "text" in column.kinds:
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
    return bool(usable) and not name.startswith(("Unnamed", "__"))
