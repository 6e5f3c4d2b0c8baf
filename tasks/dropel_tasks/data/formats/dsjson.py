"""Decision Service JSON, and Vowpal Wabbit's own: one contextual-bandit event on each line.

Most of a line is its list of actions, which repeat from event to event. msgspec checks the items
of the outer lists but leaves them as text, so an action is decoded once, and only if it is wanted.
The same grammar, a line at a time, is in tests/inputs/plain_events.py.
"""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain, count
from typing import Any

import numpy as np
import pyarrow as pa
from msgspec import Raw
from msgspec.json import Decoder

from dropel_tasks.arrays import Ints
from dropel_tasks.data import arrow
from dropel_tasks.data.formats.parsed import Events, Features, between, feature_names, starts_of
from dropel_tasks.data.formats.pieces import TAG
from dropel_tasks.data.formats.records import BadRecord, numbered_lines, parse_object, too_deep
from dropel_tasks.data.labels import number_in, spell
from dropel_tasks.data.limits import MAX_NESTING

Record = dict[str, Any]
_Single = bool | int | float | str | None
_decode = Decoder().decode
_decode_event = Decoder(
    dict[str, _Single | list[Raw] | dict[str, _Single | list[Raw] | dict[str, Any]]]
).decode
_OTHER_KINDS = {
    "_outcomes": "slots or slates",
    "_slots": "slots or slates",
    "_label_ca": "a continuous action",
}
_FIELDS = ("action", "cost", "probability", "weight", "offered")
_NULL, _NUMBER, _TEXT, _RAW, _OBJECT, _LIST = range(6)
_KINDS: dict[type, int] = dict.fromkeys([bool, int, float], _NUMBER)
_KINDS |= {type(None): _NULL, str: _TEXT, Raw: _RAW, dict: _OBJECT, list: _LIST}
_NO_FEATURES = Raw(b"{}")
_LARGEST = 1e300


def parse(data: bytes, first: int, with_features: bool) -> Events:
    numbers: list[int] = []
    rows: list[tuple[float, ...]] = []
    contexts: dict[int, Record] = {}
    actions: list[Raw] = []
    faults: dict[int, BadRecord] = {}
    for number, line in enumerate(data.splitlines(), first):
        try:
            try:
                record = _decode_event(line)
            except (ValueError, RecursionError):
                if not (text := _text(line)) or text[0] == "#":
                    continue
                record = _as_decoded(parse_object(text), 2)  # Python's reader also takes NaN
            context, items, has_features = _parts(record)
            if has_features:
                contexts[len(rows)] = context
            row = _fields(record, items, line)
        except BadRecord as fault:
            row, items = (math.nan, 0.0, 1.0, 1.0, 0), []
            faults[len(rows)] = fault.with_traceback(None)
        numbers.append(number)
        rows.append(row)
        actions += items
    features = Features.none()
    if with_features:
        features, deep = _gather(contexts.values(), np.fromiter(contexts, int))
        faults |= dict.fromkeys(deep.tolist(), too_deep())
    table = np.fromiter(chain.from_iterable(rows), float).reshape(-1, len(_FIELDS))
    texts = between(b"".join(actions), starts_of(np.fromiter(map(len, actions), int)))
    fields, listed = dict(zip(_FIELDS, table.T, strict=True)), pa.nulls(len(rows), pa.string())
    return Events(np.array(numbers, int), fields, listed, features, texts, faults)


def action_features(texts: pa.Array, choose: bool) -> Features:
    """The features of each action, and its `_tag` or `_id`. There is one form, so no choice."""
    items = _opened(texts.cast(pa.binary()).to_pylist())
    objects = {at: item for at, item in enumerate(items) if type(item) is dict}
    features, _ = _gather(objects.values(), np.fromiter(objects, int))
    tags = {
        at: spell(tag)
        for at, item in objects.items()
        if type(tag := item.get("_tag", item.get("_id"))) in (str, int)
    }
    name = arrow.coded(np.zeros(len(tags), int), [TAG])
    text = arrow.from_texts([tag or "" for tag in tags.values()]).dictionary_encode()
    return Features.concat([features, Features.of(np.fromiter(tags, int), name, text=text)], [0, 0])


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
        for place, item in enumerate(_opened(items)):
            if type(item) is dict and (own := _label(item)):
                if label:
                    raise BadRecord("The event has several labelled actions", _text(line))
                label = own | {"_labelindex": place}
    if not label or record.get("_skipLearn"):
        return math.nan, 0.0, 1.0, 1.0, offered
    if not offered:
        finding = "The event has no list of the actions on offer, as _multi or a,"
        raise BadRecord(finding, _text(line))
    action: Any = label.get("_labelindex")
    if type(action) is bool or action not in range(offered):
        raise BadRecord("_labelIndex is not a place in c._multi, counted from 0,", _plain(action))
    dropped = _number(record, "pdrop") if "pdrop" in record else 0.0
    if not 0 <= dropped < 1:
        finding = (
            "pdrop, the chance that an event was left out of the log, is not from 0 to below 1"
        )
        raise BadRecord(finding, record["pdrop"], droppable=False)
    cost, probability = _number(label, "_label_cost"), _number(label, "_label_probability")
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
    for key, value in label.items():
        if type(value) is str and (number := number_in(value)) is not None:
            label[key] = number
    return label


def _number(record: Record, key: str) -> float:
    value = record.get(key)
    if type(value) is float or (type(value) is int and abs(value) < _LARGEST):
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
        return _opened(value)
    return {key: _plain(item) for key, item in value.items()} if type(value) is dict else value


def _opened(texts: Sequence[Any]) -> list[Any]:
    try:
        return _decode(b"[%b]" % b",".join(texts))
    except (ValueError, RecursionError):
        return [*map(_opened_by_python, texts)]


def _opened_by_python(text: Any) -> Any:
    try:
        return json.loads(bytes(text).decode(errors="replace"))
    except (ValueError, RecursionError):
        return None


class _Codes(defaultdict[Any, int]):
    """Numbers whatever it is asked for, in order."""

    def __init__(self) -> None:
        super().__init__(count().__next__)

    def of(self, keys: Iterable[Any]) -> Ints:
        return np.fromiter(map(self.__getitem__, keys), int)


def _kinds(values: Any) -> Ints:
    return np.frombuffer(bytearray(map(_KINDS.__getitem__, map(type, values))), np.uint8)


def _gather(objects: Iterable[Record], owner: Ints) -> tuple[Features, Ints]:
    """Names each value by the objects around it, and says whose are nested past the limit.

    A key that starts with _ is no feature. A list of single values has their places as keys, and
    a list of objects stands for them all. All the values at one depth are taken in one step.
    """
    keys, paths, texts = _Codes(), _Codes(), _Codes()
    level, path = np.fromiter(objects, object), np.full(len(owner), paths[""])
    kind, found = np.full(len(owner), _OBJECT), []
    for _ in range(MAX_NESTING):
        order = np.argsort(kind, kind="stable")
        level, owner, path = level[order], owner[order], path[order]
        dicts, lists = (level[kind[order] == each].tolist() for each in (_OBJECT, _LIST))
        sizes = np.fromiter(map(len, chain(dicts, lists)), int)
        parent = np.repeat(np.arange(len(level)), sizes)
        values = np.fromiter(chain.from_iterable(chain(map(dict.values, dicts), lists)), object)
        key, kind = keys.of(chain.from_iterable(dicts)), _kinds(values.tolist())
        if (raw := kind == _RAW).any():
            values[raw] = np.fromiter(opened := _opened(values[raw].tolist()), object)
            kind[raw] = _kinds(opened)
        listed = parent >= len(dicts)
        place = (np.arange(len(parent)) - starts_of(sizes)[parent])[listed]
        key = np.append(key, keys.of(map(str, range(place.max(initial=-1) + 1)))[place])
        names = list(keys)
        kind[np.array([name[:1] == "_" for name in names], bool)[key]] = _NULL
        nested = kind >= _OBJECT
        holds = np.bincount(parent[nested & listed], minlength=len(level)) > 0
        kind[holds[parent] & ~nested] = _NULL

        number, text = np.zeros(len(values)), np.full(len(values), -1)
        number[kind == _NUMBER] = _floats(values[kind == _NUMBER])
        text[kind == _TEXT] = texts.of(values[kind == _TEXT].tolist())
        own = (kind != _NULL) & ~nested & (np.abs(number) < _LARGEST)
        found.append((owner[parent[own]], path[parent[own]], key[own], number[own], text[own]))

        level, kind, key, named = values[nested], kind[nested], key[nested], ~listed[nested]
        owner, path = owner[parent[nested]], path[parent[nested]]
        if not len(level):
            break
        pairs, pair = np.unique(path[named] * len(names) + key[named], return_inverse=True)
        above, steps = list(paths), (divmod(each, len(names)) for each in pairs.tolist())
        path[named] = paths.of(f"{above[p]}.{names[k]}" if p else names[k] for p, k in steps)[pair]
    whose, path, key, number, text = map(np.concatenate, zip(*found, strict=True))
    name = feature_names(arrow.from_texts([*paths]), path, arrow.from_texts([*keys]), key)
    return Features.of(whose, name, number, arrow.coded(text, [*map(str.strip, texts)])), owner


def _floats(values: Any) -> Any:
    try:
        return values.astype(float)
    except OverflowError:
        return [value if abs(value) < _LARGEST else math.nan for value in values]
