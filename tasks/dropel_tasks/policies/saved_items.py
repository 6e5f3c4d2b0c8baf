"""Reads the parts of policy.json that only a policy of items has."""

from collections.abc import Callable
from typing import Any

import pyarrow as pa

from dropel_tasks.data.catalogue import Catalogue, index_items
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.frames import to_arrow, usable
from dropel_tasks.policies.item_policy import on_shelves
from dropel_tasks.policies.policy import Policy
from dropel_tasks.policies.shelf import Beside, ByLabel, Even, ItemSource, Naming
from dropel_tasks.policies.sources import source_from_json


def plain_labels(stored: Any) -> tuple[Any, ...]:
    is_plain = isinstance(stored, list) and all(isinstance(x, str | int | float) for x in stored)
    if not (is_plain and len(set(stored)) == len(stored)):
        raise ValueError("its actions are not a list of distinct labels")
    return tuple(stored)


def item_fields(stored: dict[str, Any], labels: tuple[Any, ...]) -> dict[str, Any]:
    key, decision, first, only = (stored[name] for name in ("key", "decision", "first", "only"))
    if not (isinstance(key, str) and isinstance(decision, str | None) and first in (None, 0, 1)):
        raise ValueError("the columns of its items are not named")
    return {
        "_items": Encoding.from_json(stored["encoding"]),
        "_key": key,
        "_known": known_items(key, labels, stored["known"]),
        "_only": None if only is None else plain_labels(only),
        "_decision": decision,
        "_first": first,
    }


def known_items(key: str, labels: tuple[Any, ...], columns: dict[str, Any]) -> Catalogue | None:
    if not labels:
        return None
    arrays = {name: usable(to_arrow(one), name) for name, one in {key: labels, **columns}.items()}
    index = index_items(arrays[key], key, "The policy")
    return Catalogue("the policy's own items", key, pa.table(arrays), index)


def item_source(stored: dict[str, Any], build: Callable[[dict[str, Any]], Policy]) -> ItemSource:
    kind, column = stored["kind"], stored.get("column")
    if kind == "policy":
        return on_shelves(build(stored))
    if kind == "uniform":
        return Even()
    if kind == "labels" and stored["of"]["kind"] == "policy":
        return on_shelves(build(stored["of"]))
    if kind == "labels" and (labels := plain_labels(stored["labels"])):
        flags = (bool(stored["needed_of_all"]), bool(stored["mixed"]))
        return ByLabel(source_from_json(stored["of"], labels), labels, *flags)
    if kind in ("action", "logged") and isinstance(column, str):
        return Naming(column, kind == "logged")
    if kind in ("probs", "scores", "costs", "chosen") and isinstance(column, str):
        return Beside(column, kind)
    raise ValueError(f"{stored!r:.80} gives no figure for each item")
