"""Flags made from the fields of a job's settings, so that a new setting needs no code here."""

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from dropel.settings.base import as_list
from dropel.settings.catalog import SINGULAR, Job, annotation_parts, hint, is_path
from dropel.settings.log import as_policies
from dropel_tasks.errors import InputError

# A flag is listed under the settings class that declares it.
_GROUPS = {
    "LogSettings": "The log",
    "EstimationSettings": "Estimation",
    "ReadingSettings": "How files are spelled",
    "ExecutionSettings": "Results",
    "BackendSettings": "Where it runs",
}
_METAVARS = {int: "N", float: "NUMBER", datetime.datetime: "TIME", datetime.date: "DATE"}


class SettingOption(click.Option):
    def __init__(self, name: str, field: FieldInfo, group: str) -> None:
        parts = annotation_parts(field)
        flag = hint(field, "flag", "--" + SINGULAR.get(name, name).replace("_", "-"))
        self.group = group
        self.takes_commas = any(getattr(part, "func", None) is as_list for part in parts)
        if bool in parts and str not in parts:
            names = flag if field.default is False else f"{flag}/--no-{flag[2:]}"
            super().__init__([names, name], is_flag=True, default=None, help=_help(field))
            self.repeats = False
            return
        collects = any((get_origin(part) or part) in (list, tuple, dict) for part in parts)
        self.repeats = hint(field, "repeat", collects or name in SINGULAR)
        metavar = hint(field, "metavar") or _metavar(field, parts) + ",..." * self.takes_commas
        # Every flag is parsed as repeatable, so that a second value is refused rather than obeyed.
        super().__init__([flag, name], multiple=True, metavar=metavar, help=_help(field))

    def setting(self, given: Any) -> Any:
        if self.is_flag:
            return given
        if len(set(given)) > 1 and not self.repeats:
            message = f"{self.opts[0]} takes one value, and got {len(given)}."
            raise click.UsageError(message, click.get_current_context())
        if self.takes_commas:
            return ",".join(given)
        return list(given) if self.repeats and len(given) > 1 else given[0]


def parameters(job: Job) -> list[click.Parameter]:
    """The job's arguments, then its own flags, then those that it shares with other jobs."""
    options = [
        SettingOption(name, field, _group(job, name))
        for name, field in job.model.model_fields.items()
        if name not in job.arguments and hint(field, "cli", True)
    ]
    order = ["Options", *_GROUPS.values()]
    arguments = [
        click.Argument([name], nargs=-1 if name in ("log", "contexts") else 1, required=True)
        for name in job.arguments
    ]
    return [*arguments, *sorted(options, key=lambda option: order.index(option.group))]


def with_repeated_flags(words: Sequence[str], known: Sequence[click.Parameter]) -> list[str]:
    """Reads `--policy A B` as `--policy A --policy B`, and likewise `--delta 0 0.1`.

    A word that is, or looks like, a path stays a log.
    """
    options = {p.opts[0]: p for p in known if isinstance(p, SettingOption) and p.repeats}
    spread: list[str] = []
    for place, word in enumerate(words):
        if word == "--":
            return [*spread, *words[place:]]
        option = options.get(spread[-2]) if len(spread) > 1 else None
        if option and not word.startswith("-") and "://" not in word and not os.path.exists(word):
            has_log = not words[0].startswith("-")
            is_item = option.takes_commas and has_log and re.fullmatch(r"[^./*?[]+|[\d.,]+", word)
            if is_item or (option.name == "policies" and _is_policy(word)):
                spread.append(option.opts[0])
        spread.append(word)
    return spread


def _is_policy(word: str) -> bool:
    try:
        return bool(as_policies(word))
    except InputError:
        return False


def given_settings(context: click.Context, values: Mapping[str, Any]) -> dict[str, Any]:
    """Only what the user typed, so that the defaults live in the settings alone."""
    given = {}
    for parameter in context.command.params:
        name = str(parameter.name)
        if context.get_parameter_source(name) is not click.core.ParameterSource.COMMANDLINE:
            continue
        if isinstance(parameter, SettingOption):
            given[name] = parameter.setting(values[name])
        elif isinstance(parameter, click.Argument):
            given[name] = list(values[name]) if parameter.nargs == -1 else values[name]
    return given


def _group(job: Job, name: str) -> str:
    for owner in job.model.__mro__:
        if name in vars(owner).get("__annotations__", {}) and owner.__name__ in _GROUPS:
            return _GROUPS[owner.__name__]
    return "Options"


def _choices(field: FieldInfo) -> list[str]:
    literals = [part for part in annotation_parts(field) if get_origin(part) is Literal]
    return [str(choice) for literal in literals for choice in get_args(literal)]


def _metavar(field: FieldInfo, parts: list[Any]) -> str:
    if is_path(field):
        return "PATH"
    if _choices(field):
        return "NAME"
    return next((word for kind, word in _METAVARS.items() if kind in parts), "TEXT")


def _help(field: FieldInfo) -> str:
    notes = []
    if choices := _choices(field):
        notes.append(f"one of: {', '.join(choices)}")
    if field.is_required():
        notes.append("required")
    elif isinstance(field.default, str | int | float) and field.default is not False:
        notes.append(f"default: {'on' if field.default is True else field.default}")
    return f"{field.description or ''} [{'; '.join(notes)}]" if notes else field.description or ""
