"""Vowpal Wabbit's text for contextual bandits: --cb, with or without --eval, and --cb_adf.

Many lines are parsed at once, by Arrow's string kernels. The same grammar, a line at a time, is in
tests/inputs/plain_events.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.arrow import take
from dropel_tasks.data.formats.cutting import line_ends
from dropel_tasks.data.formats.parsed import Events, Features, feature_names
from dropel_tasks.data.formats.pieces import TAG
from dropel_tasks.data.formats.records import BadRecord
from dropel_tasks.data.formats.strings import (
    among,
    as_floats,
    between,
    bytes_of,
    initials,
    lengths,
    offsets_of,
    spans,
    starts_of,
)
from dropel_tasks.data.labels import NUMBER

_ACTION = r"^0*[1-9][0-9]{0,8}$"
_SPACE, _COLON, _BAR, _END = range(1, 5)
_MARKS = np.zeros(256, np.uint8)
_MARKS[[*b" \t\v\f\r\x1c\x1d\x1e\x1f"]], _MARKS[[*b":|\n"]] = _SPACE, [_COLON, _BAR, _END]
_WIDE_SPACE = r"[^\PZ ]|\x{85}"
_NO_BAR = "The line has no '|' before its features"
_CHANCE_LINES = 30  # in so few, a policy may by chance never take the logged action


class _Faults(dict[int, BadRecord]):
    """The first fault that is found in each event."""

    def note(self, finding: str, mask: Mask, shown: pa.Array, event: Ints | None = None) -> None:
        for at in np.flatnonzero(mask).tolist():
            owner = at if event is None else int(event[at])
            self.setdefault(owner, BadRecord(finding, shown[at].as_py()))


@dataclass(frozen=True)
class _Heads:
    """What stands before the first bar of each line."""

    barred: Mask
    words: pa.Array  # without the tags
    line: Ints  # of each word
    is_label: Mask
    tags: pa.Array
    tagged: Ints  # the line of each tag

    @staticmethod
    def of(lines: pa.Array) -> _Heads:
        bar = arrow.to_ints(pc.find_substring(lines, "|"))
        filled = np.flatnonzero(bar > 0)
        starts = offsets_of(lines)[filled]
        words, head, ends = _split(spans(bytes_of(lines), starts, starts + bar[filled]))
        touches = np.zeros(len(words), bool)  # the bar; otherwise an empty word comes last
        touches[ends[1:] - 1] = True
        real = np.flatnonzero(lengths(words))
        words, line, touches = take(words, real), filled[head[real]], touches[real]
        is_label = arrow.to_mask(pc.match_substring(words, ":"))
        is_tag = touches | (initials(words) == ord("'"))
        is_tag &= np.diff(line, append=len(lines)) > 0
        unsure = np.flatnonzero(is_tag & is_label)
        is_tag[unsure] = ~arrow.matching(take(words, unsure), "^[0-9]+:")
        own, tags = np.flatnonzero(~is_tag), np.flatnonzero(is_tag)
        return _Heads(
            bar >= 0, take(words, own), line[own], is_label[own], take(words, tags), line[tags]
        )


@dataclass(frozen=True)
class _Words:
    """What stands after the first bar of each line: an entry for each feature."""

    line: Ints
    spaces: pa.Array
    space: Ints  # a place in `spaces`
    keys: pa.Array
    key: Ints
    value: Floats
    bare: Mask  # its value was left unsaid

    @staticmethod
    def of(lines: pa.Array) -> _Words:
        lines = pc.binary_join_element_wise(lines, *arrow.from_texts(["", "\n"]))
        if bytes_of(lines).max(initial=0) > 127 and arrow.matching(lines, _WIDE_SPACE).any():
            lines = pc.replace_substring_regex(lines, _WIDE_SPACE, " ")
        data = bytes_of(lines)
        marks = np.flatnonzero((data <= ord(" ")) | (data == ord(":")) | (data == ord("|")))
        kind = _MARKS.take(data.take(marks))
        if not kind.all():
            marks, kind = marks[kind > 0], kind[kind > 0]
        gaps = np.flatnonzero(kind != _COLON)  # each ends a word, which may be empty
        stops = marks[gaps]
        starts, after = np.append(-1, stops)[:-1] + 1, np.roll(kind[gaps], 1)
        filled, value = starts < stops, np.ones(len(gaps))

        word = np.flatnonzero(kind[gaps - 1] == _COLON)
        colon = marks[gaps[word] - 1]  # the word's last
        numbers = _any_numbers(spans(data, colon + 1, stops[word]))
        said, bare = ~np.isnan(numbers), np.ones(len(gaps), bool)
        word = word[said]
        stops[word], value[word], bare[word] = colon[said], numbers[said], False

        # A section's first word is its namespace. The section that opens a line is its label.
        opening = np.flatnonzero(after >= _BAR)
        is_head, sizes = after[opening] == _END, np.diff(opening, append=len(gaps))
        filled[opening] = False
        own = np.flatnonzero(filled & np.repeat(~is_head, sizes))
        section = np.repeat(np.arange(len(opening)), sizes)[own]
        spaces = spans(data, starts[opening], np.where(is_head, starts[opening], stops[opening]))
        keys = spans(data, starts[own], stops[own])
        if (nameless := lengths(keys) == 0).any():  # as in `| :0.5 :2`, named by their places
            nth = np.arange(len(own)) - np.searchsorted(section, section)
            places = arrow.from_numpy(nth).cast(pa.string())
            keys = pc.if_else(arrow.from_numpy(nameless), places, keys)
        with np.errstate(all="ignore"):
            value = value[opening][section] * value[own] + 0.0
        (space, spaces), (key, keys) = arrow.distinct(spaces), arrow.distinct(keys)
        line = np.cumsum(is_head) - 1
        return _Words(line[section], spaces, space[section], keys, key, value, bare[own])

    def features(self, owners: Ints) -> Features:
        name = feature_names(self.spaces, self.space, self.keys, self.key)
        return Features.of(owners[self.line], name, self.value)


def is_eval(start: str) -> bool:
    """Whether each label follows a policy's choice, and not a list of the other actions on offer.

    Such a list would not always come first, and would not name the logged action again.
    """
    found = _Heads.of(arrow.from_texts([line for line in start.splitlines() if line[:1] != "#"]))
    lines: dict[int, list[str]] = {}
    for line, word in zip(found.line.tolist(), found.words.to_pylist(), strict=True):
        lines.setdefault(line, []).append(word)
    heads = [words for words in lines.values() if any(":" in word for word in words)]
    repeats = [words[0] in [word.partition(":")[0] for word in words[1:]] for words in heads]
    return (
        bool(heads)
        and all(
            ":" not in w[0] and (len(w) == 2 or again)
            for w, again in zip(heads, repeats, strict=True)
        )
        and (any(repeats) or len(heads) < _CHANCE_LINES)
    )


def blank_lines(block: bytes, ends: Ints, is_last: bool) -> Ints:
    """The lines that end an event of --cb_adf."""
    lines = between(block, np.append(0, ends))
    return np.flatnonzero(lengths(pc.ascii_trim(lines, " \t\r\n")) == 0)


def parse_cb(data: bytes, first: int, with_features: bool, with_policy: bool = False) -> Events:
    lines, number, _ = _lines(data, first)
    return cb_events(lines, number, with_features, with_policy)


def cb_events(
    lines: pa.Array, number: Ints, with_features: bool, with_policy: bool = False
) -> Events:
    count, faults = len(lines), _Faults()
    fields = _unlabelled(count)
    if with_policy:
        parts, _, ends = _split(lines, most=1)
        policy = take(parts, ends[:-1])
        led = arrow.matching(policy, _ACTION) & (np.diff(ends) == 2)
        faults.note("The line lacks the policy's action that others start with", ~led, lines)
        fields["policy"], lines = _numbers(policy, led), take(parts, ends[1:] - 1)
    heads = _Heads.of(lines)
    faults.note(_NO_BAR, ~heads.barred, lines)
    labelled = heads.line[heads.is_label]
    several = np.bincount(labelled, minlength=count) > 1
    faults.note("The line has several labels (is it cost-sensitive?)", several, lines)
    parts, _, ends = _split(heads.words, ":", most=1)
    named = take(parts, ends[:-1])
    action = _numbers(named, arrow.matching(named, _ACTION))
    unnamed = np.bincount(heads.line[np.isnan(action)], minlength=count) > 0
    faults.note("An action is not a whole number from 1 (is it --format vw-adf?)", unnamed, lines)
    fields["action"][labelled] = action[heads.is_label]
    _read_labels(heads.words.filter(arrow.from_numpy(heads.is_label)), labelled, fields, faults)

    lists = (np.bincount(heads.line[~heads.is_label], minlength=count) > 0) & ~unnamed
    own = lists[heads.line]
    line, offered = np.divmod(np.unique(heads.line[own] << 32 | action[own].astype(int)), 1 << 32)
    fields["offered"][line] = offered  # the last, which is the largest
    spelled = _listed(arrow.from_numpy(offered).cast(pa.string()), line, count)
    listed = pc.binary_join(spelled, arrow.from_texts([" "])[0])
    listed = listed.take(arrow.from_numpy(np.arange(count), lists))
    features = _Words.of(lines).features(np.arange(count)) if with_features else Features.none()
    return Events(number, fields, listed, features, lines[:0], faults)


def parse_adf(data: bytes, first: int, with_features: bool) -> Events:
    lines, number, opens = _lines(data, first)
    event, top = np.cumsum(opens) - 1, np.flatnonzero(opens)
    count, faults = len(top), _Faults()
    shared = initials(lines) == ord("s")
    shared[shared] = arrow.matching(take(lines, np.flatnonzero(shared)), r"^shared($|[^\pL\pN_])")
    rest = np.flatnonzero(~(shared & opens))
    actions, owner = take(lines, rest), event[rest]
    heads = _Heads.of(actions)
    for at in np.flatnonzero(shared[rest] | ~heads.barred).tolist():
        late = "A shared line is not first in its event (is a blank line lost?)"
        fault = BadRecord(late if shared[rest[at]] else _NO_BAR, actions[at].as_py())
        faults.setdefault(int(owner[at]), fault)
    chosen = heads.line[heads.is_label]
    labelled = owner[chosen]
    several = np.bincount(labelled, minlength=count) > 1
    finding = "The event has several labelled lines (is it --format vw?)"
    faults.note(finding, several, take(lines, top))
    fields, offered = _unlabelled(count), np.bincount(owner, minlength=count)
    fields["offered"][:] = offered
    fields["action"][labelled] = chosen - starts_of(offered)[labelled]
    _read_labels(heads.words.filter(arrow.from_numpy(heads.is_label)), labelled, fields, faults)
    own = np.flatnonzero(shared & opens)
    features = (
        _Words.of(take(lines, own)).features(event[own]) if with_features else Features.none()
    )
    return Events(number[top], fields, pa.nulls(count, pa.string()), features, actions, faults)


def action_features(lines: pa.Array, wanted: Sequence[str] | None) -> Features:
    """Each line's tag and features. A word with no value can also be read as a category's level.

    `|n colour=red` is the level `red` of `n^colour=`, and `|n red` is that of `n^`. Unless names
    are `wanted`, it is so read where no line has two levels of the category.
    """
    words = _Words.of(lines)
    numbers = words.features(np.arange(len(lines)))
    code, names = arrow.to_ints(numbers.name.indices), numbers.name.dictionary
    example = np.zeros(len(names), int)
    example[code] = np.arange(len(code))
    keys = take(words.keys, words.key[example])
    data, starts = bytes_of(keys), offsets_of(keys)
    cut = starts[:-1] + arrow.to_ints(pc.find_substring(keys, "=")) + 1
    cut = np.where(cut < starts[1:], cut, starts[:-1])
    category, stems = arrow.distinct(spans(data, starts[:-1], cut))
    categories = feature_names(words.spaces, words.space[example], stems, category)
    category = arrow.to_ints(categories.indices)
    if wanted is None:
        width = len(names) + 1
        pairs = np.sort((words.line * width + category[code])[words.bare])
        is_level = words.bare & ~np.isin(category, pairs[1:][np.diff(pairs) == 0] % width)[code]
        is_number = ~is_level
    else:
        is_level = words.bare & among(categories.dictionary, wanted)[category][code]
        is_number = among(names, wanted)[code]
    code, level = code[is_level], spans(data, cut, starts[1:]).dictionary_encode()
    levels = Features.of(words.line[is_level], take(categories, code), text=take(level, code))
    found = [numbers.where(is_number), levels]
    if wanted is None or TAG in wanted:
        heads = _Heads.of(lines)
        name = arrow.coded(np.zeros(len(heads.tags), int), [TAG])
        tags = pc.ascii_ltrim(heads.tags, "'").dictionary_encode()
        found.append(Features.of(heads.tagged, name, text=tags))
    return Features.concat(found, [0] * len(found))


def _lines(data: bytes, first: int) -> tuple[pa.Array, Ints, Mask]:
    """Those that are neither blank nor remarks, their numbers, and which follow a blank one."""
    plain = data.isascii()
    data = (data if plain else data.decode(errors="replace").encode()) + b"\n"
    lines, edges = between(data, np.append(0, line_ends(data))), " \t\r\n\x1a"
    lines = pc.ascii_trim(lines, edges) if plain else pc.utf8_trim(lines, edges + "\ufeff")
    blank = lengths(lines) == 0
    kept = np.flatnonzero(~blank & (initials(lines) != ord("#")))
    return take(lines, kept), kept + first, np.diff(np.cumsum(blank)[kept], prepend=-1) > 0


def _unlabelled(count: int) -> dict[str, Floats]:
    defaults = {"action": np.nan, "cost": 0.0, "probability": 1.0, "weight": 1.0, "offered": 0.0}
    return {name: np.full(count, value) for name, value in defaults.items()}


def _read_labels(labels: pa.Array, event: Ints, fields: dict[str, Floats], faults: _Faults) -> None:
    parts, _, ends = _split(labels, ":")
    cost, probability = (_any_numbers(take(parts, ends[1:] - back)) for back in (2, 1))
    sound = (np.diff(ends) == 3) & ~np.isnan(cost) & ~np.isnan(probability)
    faults.note("The label is not action:cost:probability", ~sound, labels, event)
    fields["cost"][event], fields["probability"][event] = cost, probability


def _numbers(texts: pa.Array, sound: Mask) -> Floats:
    values = np.full(len(texts), np.nan)
    values[sound] = as_floats(texts if sound.all() else texts.filter(arrow.from_numpy(sound)))
    return values


def _any_numbers(texts: pa.Array) -> Floats:
    """NaN for what is no number."""
    if not bytes_of(texts).tobytes().translate(None, b"-.0123456789"):
        with suppress(ValueError):
            return as_floats(texts)
    return _numbers(texts, arrow.matching(texts, f"^{NUMBER}$"))


def _split(texts: pa.Array, mark: str = "", most: int = -1) -> tuple[pa.Array, Ints, Ints]:
    """The parts between marks or spaces, the text that each is from, and each text's first part."""
    if mark:
        lists = pc.split_pattern(texts, mark, max_splits=most)
    elif (bytes_of(texts).view(np.int8) < ord(" ")).any():  # perhaps one of Unicode's other spaces
        lists = pc.utf8_split_whitespace(texts, max_splits=most)
    else:
        lists = pc.ascii_split_whitespace(texts, max_splits=most)
    ends = offsets_of(lists)
    return lists.values, np.repeat(np.arange(len(texts)), np.diff(ends)), ends


def _listed(values: pa.Array, owner: Ints, count: int) -> pa.Array:
    offsets = starts_of(np.bincount(owner, minlength=count)).astype(np.int32)
    return pa.ListArray.from_arrays(arrow.from_numpy(offsets), values)
