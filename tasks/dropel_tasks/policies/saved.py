"""Reads policy.json, and refuses what is not one."""

import json
from os import PathLike
from typing import Any

import numpy as np

from dropel_tasks.data.encoding import Encoding
from dropel_tasks.errors import InputError
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.policy import FORMAT_VERSION, Decider, Model, Policy
from dropel_tasks.policies.tree import tree_from_json
from dropel_tasks.stores.locations import locate

_MOST_BYTES = 256 << 20
REMEDY = "Use the policy.json that `dropel learn --out` wrote."
_MALFORMED = (ValueError, TypeError, IndexError, AttributeError, OverflowError, RecursionError)


def read_policy(path: str | PathLike[str]) -> Policy:
    """Open a policy.json, or the folder that holds one."""
    file = locate(path).or_inside("policy.json")
    try:
        text = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the policy {file}: {error.strerror}. {REMEDY}") from None
    if len(text) > _MOST_BYTES:
        raise InputError(f"{file} is over {_MOST_BYTES >> 20} MiB, so it is no policy. {REMEDY}")
    return parse_policy(text, str(file))


def parse_policy(text: str | bytes, source: str = "policy.json") -> Policy:
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is damaged, or is not JSON ({error}). {REMEDY}") from None
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(version, int) or version < 1 or stored.get("kind", "policy") != "policy":
        raise InputError(f"{source} is not a dropel policy file. {REMEDY}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this dropel reads up to version "
            f"{FORMAT_VERSION}. It was written by a newer dropel: upgrade to use it."
        )
    try:
        return _build(stored)
    except KeyError as error:
        raise InputError(f"{source} is damaged: it has no {error} entry. {REMEDY}") from None
    except _MALFORMED as error:
        raise InputError(f"{source} is damaged: {str(error).rstrip('.')}. {REMEDY}") from None


def _build(stored: dict[str, Any]) -> Policy:
    labels = tuple(stored["actions"])
    is_plain = all(isinstance(label, str | int | float) for label in labels)
    if not (isinstance(stored["actions"], list) and is_plain and len(set(labels)) == len(labels)):
        raise ValueError("its actions are not a list of distinct labels")
    allowed = np.array(stored["allowed"])
    if allowed.dtype != bool or allowed.shape != (len(labels),) or not allowed.any():
        raise ValueError(f"`allowed` does not mark some of its {len(labels)} actions")
    least = float(stored["min_probability"])
    if not 0 <= least * allowed.sum() <= 1:
        raise ValueError(f"each action cannot have a probability of at least {least}")
    encoding = Encoding.from_json(stored["encoding"])
    model: Model
    if stored["model"]["kind"] == "network":
        model = Network.from_json(stored["model"], len(encoding.names), len(labels))
    else:
        model = tree_from_json(stored["model"], encoding.levels, len(labels))
    return Policy(labels, encoding, Decider(model, allowed, least))
