"""Decision Service JSON, and Vowpal Wabbit's own: one contextual-bandit event on each line.

Most of a line is its list of actions, which repeat from event to event. msgspec checks the items
of the outer lists but leaves them as text, so an action is decoded once, and only if it is wanted.
The same grammar, a line at a time, is in tests/inputs/plain_events.py.
"""

from __future__ import annotations

import json
import math
import re
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
from msgspec import Raw
from msgspec.json import Decoder

from dropel_tasks.data import arrow
from dropel_tasks.data.formats import vowpal
from dropel_tasks.data.formats.json_features import LARGEST, as_learned, decoded, gather
from dropel_tasks.data.formats.parsed import Events, Features
from dropel_tasks.data.formats.pieces import TIME
from dropel_tasks.data.formats.records import BadRecord, numbered_lines, parse_object, too_deep
from dropel_tasks.data.formats.strings import between, starts_of
from dropel_tasks.data.labels import number_in, spell

Record = dict[str, Any]
_Single = bool | int | float | str | None
_decode_event = Decoder(
    dict[str, _Single | list[Raw] | dict[str, _Single | list[Raw] | dict[str, Any]]]
).decode
_OTHER_KINDS = {
    "_outcomes": "slots or slates",
    "_slots": "slots or slates",
    "_label_ca": "a continuous action",
}
_FIELDS = ("action", "cost", "probability", "weight", "offered")
_NO_FEATURES = Raw(b"{}")
_LISTS_ACTIONS = re.compile(r'"(_multi|_label[Ii]ndex|_slots|_outcomes|_label_ca)"\s*:')
_SERVICE_KEYS = (re.compile(r'"c"\s*:\s*\{'), re.compile(r'"a"\s*:\s*\['))


def is_cb(start: str) -> bool:
    """Whether the events are those of --cb, whose actions are numbered and have no features."""
    return not (_LISTS_ACTIONS.search(start) or all(key.search(start) for key in _SERVICE_KEYS))


def is_checkpoint(line: str) -> bool:
    """Decision Service notes its progress between events, in lines that are lists."""
    return line[:1] == "[" and line.rstrip()[-1:] == "]" and '"_label' not in line


def parse(data: bytes, first: int, with_features: bool) -> Events:
    numbers: list[int] = []
    rows: list[tuple[float, ...]] = []
    contexts: dict[int, Record] = {}
    actions: list[Raw] = []
    times: list[str | None] = []
    faults: dict[int, BadRecord] = {}
    for number, line in enumerate(data.splitlines(), first):
        try:
            if (record := _record(line)) is None:
                continue
            context, items, has_features = _parts(record)
            if has_features:
                contexts[len(rows)] = context
            row = _fields(record, items, line)
        except BadRecord as fault:
            record, row, items = {}, (math.nan, 0.0, 1.0, 1.0, 0), []
            faults[len(rows)] = fault.with_traceback(None)
        numbers.append(number)
        rows.append(row)
        actions += items
        times.append(spell(record.get(TIME)))
    features = _features(contexts, faults) if with_features else Features.none()
    table = np.fromiter(chain.from_iterable(rows), float).reshape(-1, len(_FIELDS))
    texts = between(b"".join(actions), starts_of(np.fromiter(map(len, actions), int)))
    fields, listed = dict(zip(_FIELDS, table.T, strict=True)), pa.nulls(len(rows), pa.string())
    lines = np.array(numbers, int)
    return Events(lines, fields, listed, features, texts, faults, arrow.from_texts(times))


def parse_cb(data: bytes, first: int, with_features: bool) -> Events:
    """The JSON of --cb. Every key is a feature, and the label is read as its text would be."""
    numbers: list[int] = []
    labels: list[str] = []
    contexts: dict[int, Record] = {}
    faults: dict[int, BadRecord] = {}
    for number, line in enumerate(data.splitlines(), first):
        try:
            if (record := _record(line)) is None:
                continue
            label, contexts[len(labels)] = _label_text(record, line), record
        except BadRecord as fault:
            label, faults[len(labels)] = "", fault.with_traceback(None)
        numbers.append(number)
        labels.append(f"{label} |")
    events = vowpal.cb_events(arrow.from_texts(labels), np.array(numbers, int), False)
    features = _features(contexts, faults) if with_features else Features.none()
    return replace(events, features=features, faults=events.faults | faults)


def _record(line: bytes) -> Record | None:
    """None for a line that is blank, a remark or a checkpoint."""
    try:
        return _decode_event(line)
    except (ValueError, RecursionError):
        if not (text := _text(line)) or text[0] == "#" or is_checkpoint(text):
            return None
        return _as_decoded(parse_object(text), 2)  # Python's reader also takes NaN


def _features(contexts: dict[int, Record], faults: dict[int, BadRecord]) -> Features:
    """Adds to the `faults` those events that are nested too deep."""
    features, deep = gather(contexts.values(), np.fromiter(contexts, int))
    faults |= dict.fromkeys(deep.tolist(), too_deep())
    return as_learned(features)


def _label_text(record: Record, line: bytes) -> str:
    if "_multi" in record:
        raise BadRecord("The event has a _multi, though the file's first have none,", _text(line))
    if type(whole := record.get("_label")) is str:
        return whole
    if not (label := _label(record)):
        return ""
    keys = ("_label_action", "_label_cost", "_label_probability")
    return ":".join(spell(_number(_unquoted(label.get(key)), key)) or "" for key in keys)


def _parts(record: Record) -> tuple[Record, list[Raw], bool]:
    """The context, the actions on offer, and whether the context's other keys are features."""
    context = record if "_multi" in record else record.get("c", record)
    if type(context) is not dict:
        raise BadRecord("The context 'c' is not an object", _plain(context))
    for key in _OTHER_KINDS:
        if key in record or key in context:
            finding = f"The event has {_OTHER_KINDS[key]}, not one action from a list,"
            raise BadRecord(finding, droppable=False)
    if type(items := context.get("_multi")) is not list:
        lists = (record.get("a"), record.get("p"))
        items = [_NO_FEATURES] * next((len(each) for each in lists if type(each) is list), 0)
    # Beside the logged probabilities stands what was recorded after the action.
    apart = context is not record or ("_multi" in record and type(record.get("p")) is not list)
    return context, items, apart


def _fields(record: Record, items: list[Raw], line: bytes) -> tuple[float, ...]:
    offered, label = len(items), _label(record)
    if not label and (b"_label" in line or b"\\u00" in line):
        for place, item in enumerate(decoded(items)):
            if type(item) is dict and (own := _label(item)):
                if label:
                    raise BadRecord("The event has several labelled actions", _text(line))
                label = own | {"_labelindex": place}
    if not label or record.get("_skipLearn"):
        return math.nan, 0.0, 1.0, 1.0, offered
    if not offered:
        finding = "The event has no list of the actions on offer, as _multi or a,"
        raise BadRecord(finding, _text(line))
    action = _unquoted(label.get("_labelindex"))
    if type(action) is bool or action not in range(offered):
        raise BadRecord("_labelIndex is not a place in c._multi, counted from 0,", _plain(action))
    dropped = _number(record["pdrop"], "pdrop") if "pdrop" in record else 0.0
    if not 0 <= dropped < 1:
        finding = (
            "pdrop, the chance that an event was left out of the log, is not from 0 to below 1"
        )
        raise BadRecord(finding, record["pdrop"], droppable=False)
    if type(cost := label.get("_label_cost")) is not float:
        cost = _number(_unquoted(cost), "_label_cost")
    if type(probability := label.get("_label_probability")) is not float:
        probability = _number(_unquoted(probability), "_label_probability")
    return action, cost, probability, 1 / (1 - dropped), offered


@lru_cache(256)
def _label_keys(keys: tuple[str, ...]) -> list[tuple[str, str]]:
    return [(key.lower(), key) for key in keys if key.startswith("_label")]


def _label(record: Record) -> Record:
    """Its keys in lower case, from _label_Cost, {"_label": {"Cost": 1}} or "_label": "0:1:0.5"."""
    label = {lower: record[key] for lower, key in _label_keys(tuple(record))}
    if whole := label.get("_label"):
        if type(whole) is str:
            whole = dict(zip(("action", "cost", "probability"), whole.split(":"), strict=False))
        if type(whole) is dict:
            label |= {f"_label_{key.lower()}": value for key, value in whole.items()}
    return label


def _unquoted(value: Any) -> Any:
    return number if type(value) is str and (number := number_in(value)) is not None else value


def _number(value: Any, key: str) -> float:
    if type(value) is float or (type(value) is int and abs(value) < LARGEST):
        return value
    raise BadRecord(f"{key} is missing or not a number", _plain(value))


def _text(line: bytes) -> str:
    return next(numbered_lines(line, 1), (1, ""))[1]


def _as_decoded(value: Any, levels: int) -> Any:
    """With the items of lists as text, where `_decode_event` leaves them so."""
    if type(value) is list:
        return [Raw(json.dumps(item).encode()) for item in value]
    if type(value) is dict and levels:
        return {key: _as_decoded(item, levels - 1) for key, item in value.items()}
    return value


def _plain(value: Any) -> Any:
    """For a message: with none of its items left as text."""
    if type(value) is list and value and type(value[0]) is Raw:
        return decoded(value)
    return {key: _plain(item) for key, item in value.items()} if type(value) is dict else value
