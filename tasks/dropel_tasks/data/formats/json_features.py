"""The features in many JSON objects at once: contexts already decoded, or actions as text."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain, count
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Raw
from msgspec.json import decode

from dropel_tasks.arrays import Ints
from dropel_tasks.data import arrow
from dropel_tasks.data.arrow import take
from dropel_tasks.data.formats.parsed import Features, feature_names
from dropel_tasks.data.formats.pieces import TAG
from dropel_tasks.data.formats.strings import (
    among,
    as_floats,
    bytes_of,
    initials,
    lengths,
    offsets_of,
    spans,
    starts_of,
)
from dropel_tasks.data.limits import MAX_NESTING

LARGEST = 1e300  # a number past it counts as missing
_NULL, _NUMBER, _TEXT, _RAW, _OBJECT, _LIST = range(6)
_KINDS: dict[type, int] = dict.fromkeys([bool, int, float], _NUMBER)
_KINDS |= {type(None): _NULL, str: _TEXT, Raw: _RAW, dict: _OBJECT, list: _LIST}
_IS_MARK = bytes(byte in b'"{}[],:' for byte in range(256))


def decoded(texts: Sequence[Any]) -> list[Any]:
    try:
        return decode(b"[%b]" % b",".join(texts))
    except (ValueError, RecursionError):
        return [*map(_decoded_by_python, texts)]


def _decoded_by_python(text: Any) -> Any:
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


def gather(objects: Iterable[dict[str, Any]], owner: Ints) -> tuple[Features, Ints]:
    """Names each value by the objects around it, and says whose are nested past the limit.

    A key that starts with _ is no feature, but for `_text`, which is left for `as_learned`. A
    list's single values have their places as keys, and its objects stand for it. All the values at
    one depth are taken in one step.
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
        members = [*chain.from_iterable(chain(map(dict.values, dicts), lists))]
        values, kind = np.fromiter(members, object, len(members)), _kinds(members)
        key = keys.of(chain.from_iterable(dicts))
        if (raw := kind == _RAW).any():
            values[raw] = np.fromiter(opened := decoded(values[raw].tolist()), object)
            kind[raw] = _kinds(opened)
        listed = parent >= len(dicts)
        place = (np.arange(len(parent)) - starts_of(sizes)[parent])[listed]
        key = np.append(key, keys.of(map(str, range(place.max(initial=-1) + 1)))[place])
        names = list(keys)
        kind[np.array([name[:1] == "_" and name != "_text" for name in names], bool)[key]] = _NULL
        kind[(key == keys.get("_text", -1)) & (kind >= _OBJECT)] = _NULL
        nested = kind >= _OBJECT

        number, text = np.zeros(len(values)), np.full(len(values), -1)
        number[kind == _NUMBER] = _floats(values[kind == _NUMBER])
        text[kind == _TEXT] = texts.of(values[kind == _TEXT].tolist())
        own = (kind != _NULL) & ~nested & (np.abs(number) < LARGEST)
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


def as_learned(features: Features) -> Features:
    """With the features that Vowpal Wabbit makes of `_text`, and of a name that comes again.

    Each word of a `_text` is a feature, with the value 1. Where one owner has several texts under
    one name, the last is the name's level, and each other one is the feature `name=text`.
    """
    names, texts = features.name.dictionary, features.text.dictionary
    name, text = arrow.to_ints(features.name.indices), arrow.to_ints(features.text.indices)
    is_prose = arrow.to_mask(pc.ends_with(names, "^_text"))[name]
    is_earlier = np.zeros(len(name), bool)
    levels = np.flatnonzero((text >= 0) & ~is_prose)
    pairs = features.owner[levels].astype(np.int64) * len(names) + name[levels]
    order = np.argsort(pairs, kind="stable")
    is_earlier[levels[order[:-1]]] = np.diff(pairs[order]) == 0
    if not (is_prose.any() or is_earlier.any()):
        return features

    def joined(at: Ints, starts: pa.Array, mark: str, ends: pa.Array) -> Features:
        spelled = pc.binary_join_element_wise(starts, ends, arrow.from_texts([mark])[0])
        return Features.of(features.owner[at], spelled.dictionary_encode())

    earlier = np.flatnonzero(is_earlier)
    repeats = joined(earlier, take(names, name[earlier]), "=", take(texts, text[earlier]))
    prose = np.flatnonzero(is_prose & (text >= 0))
    spaced = pc.replace_substring(take(texts, text[prose]), "\t", " ")
    lists = pc.split_pattern(pc.replace_substring_regex(spaced, "[:|]", "_"), " ")
    filled = np.flatnonzero(lengths(lists.values))
    prose = np.repeat(prose, np.diff(offsets_of(lists)))[filled]
    spaces = pc.replace_substring_regex(names, "_text$", "")
    words = joined(prose, take(spaces, name[prose]), "", take(lists.values, filled))
    return Features.concat([features.where(~is_prose & ~is_earlier), repeats, words], [0, 0, 0])


def _floats(values: Any) -> Any:
    try:
        return values.astype(float)
    except OverflowError:
        return [value if abs(value) < LARGEST else math.nan for value in values]


def action_features(texts: pa.Array, wanted: Sequence[str] | None) -> Features:
    """Those of each text, which is valid JSON, and its `_tag` or `_id`.

    Actions differ in their values far more than in their keys. So the values are cut out, and only
    the distinct forms that remain are decoded, with numbers in the holes to show which is which.
    """
    values, owner, forms = _cut_values(texts)
    form, forms = arrow.distinct(forms)
    holes = starts_of(arrow.to_ints(pc.count_substring(forms, "\0")))
    pattern = "\n".join(forms.to_pylist()).replace("%", "%%").replace("\0", "%d")
    items = decoded((pattern % tuple(range(holes[-1]))).encode().splitlines())
    objects = {at: item for at, item in enumerate(items) if type(item) is dict}
    named, _ = gather(objects.values(), np.fromiter(objects, int))
    names, code = named.name.dictionary, np.full(holes[-1], -1)
    code[named.number.astype(int)] = arrow.to_ints(named.name.indices)
    tags = (item.get("_tag", item.get("_id")) for item in objects.values())
    code[[tag for tag in tags if type(tag) is int]] = len(names)
    names = pa.concat_arrays([names, arrow.from_texts([TAG])])
    if wanted is not None:
        stems = [name[:at] for name in wanted for at, mark in enumerate(name) if mark == "="]
        is_needed = among(names, [*wanted, *stems]) | arrow.to_mask(pc.ends_with(names, "^_text"))
        code[~is_needed[code]] = -1
    first = starts_of(np.diff(holes)[form])[:-1]  # of each text's values
    code = code[np.arange(len(owner)) + (holes[form] - first)[owner]]

    initial = initials(values)
    own = (code >= 0) & (initial != ord("n"))
    is_text = own & ((initial == ord('"')) | (code == len(names) - 1))
    is_number = own & ~is_text & (initial != ord("t")) & (initial != ord("f"))
    number, text = (initial == ord("t")).astype(float), np.full(len(values), -1, np.int32)
    number[is_number] = as_floats(take(values, np.flatnonzero(is_number)))
    text[is_text], words = arrow.distinct(take(values, np.flatnonzero(is_text)))
    kept = np.flatnonzero(own & (np.abs(number) < LARGEST))
    name = pa.DictionaryArray.from_arrays(arrow.from_numpy(code[kept].astype(np.int32)), names)
    levels = arrow.from_numpy(np.maximum(text[kept], 0), is_text[kept])
    levels = pa.DictionaryArray.from_arrays(levels, _unquoted(words))
    return as_learned(Features.of(owner[kept], name, number[kept], levels))


def _cut_values(texts: pa.Array) -> tuple[pa.Array, Ints, pa.Array]:
    """The single values, the text that each is in, and the texts with a NUL in place of each."""
    texts = pc.binary_join_element_wise(texts, *arrow.from_texts(["", ","]))
    data, ends = bytes_of(texts).copy(), offsets_of(texts)
    plain = data.tobytes()
    if b"\\" in plain:
        plain = plain.replace(b"\\\\", b"..").replace(b'\\"', b"..")
    marks = np.flatnonzero(np.frombuffer(plain.translate(_IS_MARK), bool))
    others = np.flatnonzero(data.take(marks) != ord('"'))
    quotes_before = others - np.arange(len(others))  # an odd number, inside a string
    marks = marks.take(others[quotes_before & 1 == 0])
    starts = np.append(-1, marks)[:-1] + 1
    own = np.flatnonzero((starts < marks) & (data.take(marks) != ord(":")))
    starts, stops = starts[own], marks[own]
    values = spans(data, starts, stops)
    if (data[starts] <= ord(" ")).any() or (data[stops - 1] <= ord(" ")).any():
        values = pc.ascii_trim_whitespace(values)
        own = np.flatnonzero(np.diff(offsets_of(values)))
        values, starts, stops = take(values, own), starts[own], stops[own]
    data[starts] = 0
    rest = spans(data, np.append(0, stops), np.append(starts + 1, len(data)))
    before = np.searchsorted(starts, ends)
    ends = ends - starts_of(stops - starts - 1)[before]
    owner = np.repeat(np.arange(len(texts)), np.diff(before))
    return values, owner, spans(bytes_of(rest), ends[:-1], ends[1:] - 1)


def _unquoted(words: pa.Array) -> pa.Array:
    if (bytes_of(words) == ord("\\")).any():
        words = arrow.from_texts([*map(str, decoded(words.cast(pa.binary()).to_pylist()))])
    else:
        words = pc.ascii_trim(words, '"')
    return pc.utf8_trim_whitespace(words)
