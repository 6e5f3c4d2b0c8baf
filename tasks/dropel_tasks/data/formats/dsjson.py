"""Decision Service JSON, and Vowpal Wabbit's own: one contextual-bandit event on each line."""

from __future__ import annotations

from typing import Any

from dropel_tasks.data.formats.records import BadRecord, Event, parse_object, too_deep
from dropel_tasks.data.labels import number_in
from dropel_tasks.data.limits import MAX_NESTING

_OTHER_KINDS = {
    "_outcomes": "slots or slates",
    "_slots": "slots or slates",
    "_label_ca": "a continuous action",
}


def parse_event(lines: list[str], with_features: bool) -> Event:
    record = parse_object(lines[0])
    context = record if "_multi" in record else record.get("c", record)
    if not isinstance(context, dict):
        raise BadRecord("The context 'c' is not an object", context)
    for key, kind in _OTHER_KINDS.items():
        if key in record or key in context:
            raise BadRecord(f"The event has {kind}, not one action from a list,", droppable=False)
    lists = (context.get("_multi"), record.get("a"), record.get("p"))
    offered = next((len(each) for each in lists if isinstance(each, list)), 0)
    features: dict[str, float | str] = {}
    # Beside the logged probabilities stands what was recorded after the action.
    if with_features and (
        context is not record or ("_multi" in record and not isinstance(lists[2], list))
    ):
        _gather(context, "", features, 1)
    label = _label(record)
    for place, item in enumerate(lists[0] if not label and isinstance(lists[0], list) else []):
        if isinstance(item, dict) and (own := _label(item)):
            if label:
                raise BadRecord("The event has several labelled actions", lines[0])
            label = own | {"_labelindex": place}
    if record.get("_skipLearn") or not label:
        return Event(offered=offered, features=features)
    if not offered:
        raise BadRecord("The event has no list of the actions on offer, as _multi or a,", lines[0])
    action: Any = label.get("_labelindex")
    if isinstance(action, bool) or action not in range(offered):
        raise BadRecord("_labelIndex is not a place in c._multi, counted from 0,", action)
    dropped = _number(record, "pdrop") if "pdrop" in record else 0.0
    if not 0 <= dropped < 1:
        finding = (
            "pdrop, the chance that an event was left out of the log, is not from 0 to below 1"
        )
        raise BadRecord(finding, record["pdrop"], droppable=False)
    cost, probability = _number(label, "_label_cost"), _number(label, "_label_probability")
    return Event(int(action), cost, probability, 1 / (1 - dropped), offered, features=features)


def _label(record: dict[str, Any]) -> dict[str, Any]:
    """Its keys in lower case, from _label_Cost, {"_label": {"Cost": 1}} or "_label": "0:1:0.5"."""
    label = {key.lower(): value for key, value in record.items() if key.startswith("_label")}
    whole = label.get("_label")
    if isinstance(whole, str):
        whole = dict(zip(("action", "cost", "probability"), whole.split(":"), strict=False))
    if isinstance(whole, dict):
        label |= {f"_label_{key.lower()}": value for key, value in whole.items()}
    quoted = {key: number_in(value) for key, value in label.items() if isinstance(value, str)}
    return label | {key: number for key, number in quoted.items() if number is not None}


def _number(record: dict[str, Any], key: str) -> float:
    value = record.get(key)
    if isinstance(value, float) or (type(value) is int and abs(value) < 1e300):
        return float(value)
    raise BadRecord(f"{key} is missing or not a number", value)


def _gather(value: Any, path: str, features: dict[str, float | str], depth: int) -> None:
    """Names each value by the objects around it. A key that starts with _ is no feature."""
    if depth > MAX_NESTING:
        raise too_deep()
    if isinstance(value, list):
        nested = [item for item in value if isinstance(item, dict | list)]
        for item in nested:
            _gather(item, path, features, depth + 1)
        value = {} if nested else {str(place): item for place, item in enumerate(value)}
    for key, item in value.items():
        if key.startswith("_") or item is None:
            continue
        if isinstance(item, dict | list):
            _gather(item, f"{path}.{key}" if path else key, features, depth + 1)
        elif isinstance(item, str) or abs(item) < 1e300:
            features[f"{path}^{key}"] = item if isinstance(item, str) else float(item)
