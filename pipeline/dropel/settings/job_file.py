"""Job files: YAML whose keys are the Python arguments."""

import difflib
import os
import posixpath
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dropel.settings.catalog import JOBS, Job, is_path
from dropel.settings.yaml_text import MAX_BYTES, parse_yaml
from dropel_tasks.data.names import did_you_mean
from dropel_tasks.errors import InputError
from dropel_tasks.stores.addresses import Address, address_of
from dropel_tasks.stores.locations import locate

# The first of these keys that a file holds names its command.
_REVEALING_KEYS = {
    "scenario": "simulate",
    "contexts": "apply",
    "by": "calibrate",
    "budget": "learn",
    "action_costs": "learn",
    "target": "calibrate",
    "policies": "evaluate",
    "policy": "evaluate",
    "baseline": "evaluate",
    "threshold": "evaluate",
    "policy_class": "learn",
    "delta": "learn",
    "delta_from": "learn",
}
_OF_CALIBRATION = ("by", "period", "min_rows", "cover", "backtest")
_FILE_POLICY = re.compile(r"((?:[^=:]*=)?\s*file\s*:\s*)(.+)", re.DOTALL | re.IGNORECASE)


@dataclass(frozen=True)
class Config:
    job: Job
    options: dict[str, Any]


def read_config(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Config:
    """The job in a file, with its paths made relative to the file's folder.

    The `overrides` are not applied. They only help to tell which job it is.
    """
    file, home = locate(path), address_of(path) or Path(path).parent
    try:
        options = _options(parse_yaml(file.read(MAX_BYTES + 1)))
        job = _job(options.pop("command", None), options, overrides or {})
        options = job.by_field(options)
    except OSError as error:
        raise InputError(f"Cannot read the config file {file}: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"In {file}, {error}") from None

    for name, field in job.model.model_fields.items():
        if name in options and (is_path(field) or name in job.arguments) and name != "scenario":
            options[name] = _each(options[name], lambda text: _beside(home, text))
    if "policies" in options:
        options["policies"] = _each(options["policies"], lambda spec: _policy(home, spec))
    if job.name == "learn" and isinstance(options.get("baseline"), str):
        options["baseline"] = _policy(home, options["baseline"])
    return Config(job, options)


def _options(document: Any) -> dict[str, Any]:
    if not isinstance(document, dict) or not document:
        raise InputError("there are no settings. Write one to a line, as in 'log: visits.csv'.")
    options: dict[str, Any] = {}
    for key, value in document.items():
        name = re.sub(r"[-\s]+", "_", key.strip().lstrip("-").lower())
        if name in options:
            raise InputError(f"the key {name!r} is given twice. Keep one of them.")
        options[name] = value
    return {name: value for name, value in options.items() if value is not None}


def _job(command: Any, options: dict[str, Any], overrides: Mapping[str, Any]) -> Job:
    known = ", ".join(JOBS)
    if command is None:
        name = _infer(options)
        is_evaluation = name == "calibrate" and _values_policies({**options, **overrides})
        return JOBS["evaluate" if is_evaluation else name]
    name = str(command).strip().lower()
    if name not in JOBS:
        advice = did_you_mean(name, [*JOBS]) or f" The commands are: {known}."
        raise InputError(f"there is no command {command!r}.{advice}")
    return JOBS[name]


def _infer(options: dict[str, Any]) -> str:
    # A misspelt `policies` must reach evaluate's "did you mean", not turn the job into learn.
    if "policy_class" in options and not {"policies", "policy"} & {*options}:
        return "learn"  # which takes a baseline and a target too
    for revealing, command in _REVEALING_KEYS.items():
        misspelt = revealing == "policies" and difflib.get_close_matches(revealing, options, 1, 0.8)
        if revealing in options or misspelt:
            return command
    raise InputError(f"no key tells which job it is. Add 'command:' with one of {', '.join(JOBS)}.")


def _values_policies(options: Mapping[str, Any]) -> bool:
    """Both jobs take a target, but calibrate takes policies only with `by`."""
    if any(options.get(key) is not None for key in _OF_CALIBRATION):
        return False
    policies = [options[key] for key in options if key in ("policies", "policy")]
    last = policies[-1] if policies else None
    return bool(last) if isinstance(last, str | list | tuple | dict) else last is not None


def _each(value: Any, change: Any) -> Any:
    if isinstance(value, list):
        return [_each(item, change) for item in value]
    if isinstance(value, dict):
        return {key: _each(item, change) for key, item in value.items()}
    return change(value) if isinstance(value, str) else value


def _beside(home: Path | Address, text: str) -> str:
    """`home` is the job file's folder, or its own address in a store."""
    if text in ("", "-") or "://" in text:
        return text
    if isinstance(home, Address):
        is_local = text.startswith(("/", "~"))
        return text if is_local else home.at(posixpath.normpath(f"{home.path}/../{text}"))
    path = os.path.join(home, os.path.expanduser(text))
    short = os.path.normpath(path)
    return short if os.path.realpath(short) == os.path.realpath(path) else path  # a linked folder


def _policy(home: Path | Address, spec: str) -> str:
    if "python:" in spec and isinstance(home, Path) and str(home.resolve()) not in sys.path:
        sys.path.append(str(home.resolve()))
    saved = _FILE_POLICY.fullmatch(spec)
    return saved[1] + _beside(home, saved[2]) if saved else spec
