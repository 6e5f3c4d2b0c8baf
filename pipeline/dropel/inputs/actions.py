"""The log's actions: their order, their spelling, and those that a format declares."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from dropel_tasks.data.formats.pieces import Roles
from dropel_tasks.data.labels import in_order, number_in, spell, to_labels
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.limits import MAX_ACTIONS
from dropel_tasks.data.names import fold, listing
from dropel_tasks.data.numbers import read_number
from dropel_tasks.data.survey import Survey
from dropel_tasks.errors import InputError, Notice

_TOTALS = {"total", "totals", "grand total", "subtotal", "sum"}
_FEW = 3


@dataclass(frozen=True)
class Actions:
    keys: tuple[str, ...]
    names: tuple[str, ...]
    labels: tuple[Any, ...]
    counts: tuple[int, ...]

    @property
    def notices(self) -> list[Notice]:
        alike: dict[object, list[str]] = {}
        for name in self.names:
            value, kind = read_number(name)
            by_value = len(name) < 16 and kind in ("number", "flag")
            alike.setdefault(value if by_value else fold(name).rstrip(".,;"), []).append(name)
        pairs = [" and ".join(names[:3]) for names in alike.values() if len(names) > 1]
        message = (
            f"Some actions differ only in spelling, and were kept apart: {listing(pairs, 4)}. "
            "If they are one action, spell it in one way."
        )
        return [Notice("similar_actions", message)] if pairs else []


def settle_actions(survey: Survey, layout: Layout, roles: Roles | None) -> Actions:
    counts = survey.counts.get(layout.action or "", {})
    for key, count in counts.items():
        if count <= _FEW and fold(key).rstrip(":") in _TOTALS and max(counts.values()) > _FEW:
            raise InputError(
                f"The action '{layout.action}' is '{key}' in {count} of the rows, which seem to be "
                f"a sheet's totals. Delete them, or add --where \"'{layout.action}' != '{key}'\"."
            )
    if roles is not None and counts and fold(layout.action or "") == fold(roles.action):
        labels: list[Any] = list(_numbered(survey, layout, roles))
        names = keys = list(map(str, labels))
    else:
        keys = in_order({*counts, *listed_actions(layout)})
        is_typed = _typed(list(survey.stored.values())) is not None
        stored = [survey.stored.get(key) or [_as_stored(key, is_typed)] for key in keys]
        names = [_name(key, forms) for key, forms in zip(keys, stored, strict=True)]
        labels = _typed(stored) or names
    return Actions(tuple(keys), tuple(names), tuple(labels), tuple(counts.get(k, 0) for k in keys))


def listed_actions(layout: Layout) -> list[str]:
    """The items of --action-features, which are all actions unless they are too many to be."""
    if layout.catalogue is None or len(layout.catalogue) > MAX_ACTIONS:
        return []
    return list(to_labels(layout.catalogue.column(layout.catalogue.key)).counts())


def _as_stored(key: str, is_typed: bool) -> Any:
    """The label of an action that the log never took, as the log would have stored it."""
    number = number_in(key) if is_typed else None
    return key if number is None else int(key) if key.lstrip("-").isdecimal() else number


def _numbered(survey: Survey, layout: Layout, roles: Roles) -> range:
    first, keys = roles.first_action, survey.counts[layout.action or ""]
    whole = {key: int(key) for key in keys if key.isdecimal() and len(key) < 12}
    offered = int(survey.columns[layout.offered].high) if layout.offered else 0
    count = roles.actions or max(offered, max(whole.values(), default=first) - first + 1)
    if count > MAX_ACTIONS:
        raise InputError(f"The log has {count:,} actions; the limit is {MAX_ACTIONS:,}.")
    numbers = range(first, first + count)
    if strays := [key for key in keys if str(whole.get(key)) != key or whole[key] not in numbers]:
        raise InputError(
            f"The log holds the action {listing(in_order(strays), 4)}, but its format numbers them "
            f"from {first} to {numbers[-1]}."
        )
    return numbers


def _name(key: str, stored: list[Any]) -> str:
    spellings = {spell(value) for value in stored}
    return (spellings.pop() or key) if len(spellings) == 1 and key in ("true", "false") else key


def _typed(stored: list[list[Any]]) -> list[Any] | None:
    """The labels as numbers or booleans, if every file stores them so."""
    values = [value for forms in stored for value in forms]
    kinds = {type(value) for value in values}
    if kinds == {bool} or (kinds <= {int, float} and all(map(math.isfinite, values))):
        return [min(forms, key=lambda value: isinstance(value, float)) for forms in stored]
    return None
