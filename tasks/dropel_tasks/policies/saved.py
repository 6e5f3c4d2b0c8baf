"""Reads policy.json, and refuses what is not one."""

import json
from os import PathLike
from typing import Any

import numpy as np

from dropel_tasks.data.encoding import Encoding
from dropel_tasks.errors import InputError
from dropel_tasks.policies import sources
from dropel_tasks.policies.action_space import ActionSpace, plain_labels
from dropel_tasks.policies.menu import FREE, Price
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.policy import FORMAT_VERSION, Budget, Decider, Inner, Model, Policy
from dropel_tasks.policies.ranker import Ranker
from dropel_tasks.policies.sources import Source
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
    space = ActionSpace.from_json(stored)
    labels, has_items = space.labels, space.has_items
    allowed = np.array(stored["allowed"], None if labels else bool)
    is_marked = allowed.any() or (has_items and not labels)
    if allowed.dtype != bool or allowed.shape != (len(labels),) or not is_marked:
        raise ValueError(f"`allowed` does not mark some of its {len(labels)} actions")
    least = float(stored["min_probability"])
    if not 0 <= least <= 1 or (least * allowed.sum() > 1 and not has_items):
        raise ValueError(f"each action cannot have a probability of at least {least}")
    encoding = Encoding.from_json(stored["encoding"])
    baseline = _baseline(stored["baseline"], space) if "baseline" in stored else None
    options = len(labels) + (baseline is not None)

    def model(own: dict[str, Any]) -> Model:
        if has_items:
            return Ranker.from_json(own, encoding, space.encoding)
        if own["kind"] == "network":
            return Network.from_json(own, len(encoding.names), options)
        return tree_from_json(own, encoding.levels, options)

    budget, price = None, FREE
    if "budget" in stored:
        budget, price = _budget(stored["budget"], _source(stored["budget"]["costs"], space))
    missing = None
    if "missing" in stored:
        missing = {name: float(share) for name, share in stored["missing"].items()}
    decider = Decider(model(stored["model"]), allowed, least, price)
    available = str(stored["available"]) if "available" in stored else None
    second = model(stored["second_choice"]) if "second_choice" in stored else None
    return Policy(space, encoding, decider, baseline, budget, missing, available, second)


def _baseline(stored: dict[str, Any], space: ActionSpace) -> Source:
    if space.has_items and stored["kind"] == "labels" and stored["of"]["kind"] == "policy":
        stored = stored["of"]
    if stored["kind"] == "policy":
        return _build(stored)._among_items if space.has_items else Inner(_build(stored))
    source = _source(stored, space)
    if isinstance(source, sources.Fixed) and abs(sum(source.values) - 1) > 1e-6:
        raise ValueError("its baseline's probabilities do not sum to 1")
    return source


def _source(stored: dict[str, Any], space: ActionSpace) -> Source:
    kind, column, labels = stored["kind"], stored.get("column"), space.labels
    if kind in ("action", "logged") and isinstance(column, str):
        if space.has_items:
            return sources.NamedItem(column, kind == "logged")
        return sources.ActionColumn(column, labels, kind == "logged")
    if space.has_items:
        if kind == "uniform":
            return sources.Even()
        if kind in ("probs", "scores", "costs", "chosen") and isinstance(column, str):
            return sources.Beside(column, kind)
        if kind == "labels" and (labels := plain_labels(stored["labels"])):
            source = _source(stored["of"], ActionSpace(labels))
            is_needed_of_all, is_mixed = bool(stored["needed_of_all"]), bool(stored["mixed"])
            return sources.ByLabel(source, labels, is_needed_of_all, is_mixed)
        raise ValueError(f"{stored!r:.80} gives no figure for each item")
    if kind == "columns":
        names = stored["columns"]
        named = [name for name in names if name is not None]
        is_plain = all(isinstance(name, str) and name for name in named)
        if is_plain and len(names) == len(labels) and len(set(named)) == len(named):
            return sources.Columns(tuple(names))
    if kind == "fixed":
        values = np.array(stored["values"], float)
        if values.shape == (len(labels),) and np.isfinite(values).all() and values.min() >= 0:
            return sources.Fixed(tuple(values.tolist()))
    raise ValueError(f"{stored!r:.80} gives no figure for each of the {len(labels)} actions")


def _budget(stored: dict[str, Any], costs: Source) -> tuple[Budget, Price]:
    limit = float(stored["limit"])
    price = Price(*(float(stored["price"][key]) for key in ("low", "high", "share")))
    if not (
        0 <= price.low <= price.high < np.inf and 0 <= price.share <= 1 and 0 <= limit < np.inf
    ):
        raise ValueError("its budget or its price is out of range")
    return Budget(limit, costs), price
