"""Vowpal Wabbit's text for contextual bandits: --cb, with or without --eval, and --cb_adf.

Many lines are parsed at once, by Arrow's string kernels. The same grammar, a line at a time, is in
tests/inputs/plain_events.py.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.formats.cutting import line_ends
from dropel_tasks.data.formats.parsed import (
    Events,
    Features,
    between,
    feature_names,
    starts_of,
    take,
)
from dropel_tasks.data.formats.pieces import TAG
from dropel_tasks.data.formats.records import BadRecord
from dropel_tasks.data.labels import NUMBER

_ACTION = r"^0*[1-9][0-9]{0,8}$"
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
        starts = _offsets(lines)[filled]
        words, head, ends = _split(_spans(lines, starts, starts + bar[filled]))
        touches = np.zeros(len(words), bool)  # the bar; otherwise an empty word comes last
        touches[ends[1:] - 1] = True
        real = np.flatnonzero(_lengths(words))
        words, line, touches = take(words, real), filled[head[real]], touches[real]
        is_label = arrow.to_mask(pc.match_substring(words, ":"))
        is_tag = touches | (_initials(words) == ord("'"))
        is_tag &= np.diff(line, append=len(lines)) > 0
        unsure = np.flatnonzero(is_tag & is_label)
        is_tag[unsure] = ~arrow.matching(take(words, unsure), "^[0-9]+:")
        own, tags = np.flatnonzero(~is_tag), np.flatnonzero(is_tag)
        return _Heads(
            bar >= 0, take(words, own), line[own], is_label[own], take(words, tags), line[tags]
        )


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
    return np.flatnonzero(_lengths(pc.ascii_trim(lines, " \t\r\n")) == 0)


def parse_cb(data: bytes, first: int, with_features: bool, with_policy: bool = False) -> Events:
    lines, number, _ = _lines(data, first)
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
    features = _features(lines, np.arange(count)) if with_features else Features.none()
    return Events(number, fields, listed, features, lines[:0], faults)


def parse_adf(data: bytes, first: int, with_features: bool) -> Events:
    lines, number, opens = _lines(data, first)
    event, top = np.cumsum(opens) - 1, np.flatnonzero(opens)
    count, faults = len(top), _Faults()
    shared = _initials(lines) == ord("s")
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
    features = _features(take(lines, own), event[own]) if with_features else Features.none()
    return Events(number[top], fields, pa.nulls(count, pa.string()), features, actions, faults)


def action_features(lines: pa.Array, choose: bool) -> Features:
    """Each line's tag and features. Words with no value are also given as levels of a category.

    `|n colour=red` is the level `red` of `n^colour=`, and `|n red` is that of `n^`. With `choose`,
    only one form is kept: the category where no line has two of its levels, and else the words.
    """
    owner, spaces, space, words, value, bare = _words(lines, np.arange(len(lines)))
    key = arrow.to_ints(words.indices)
    numbers = Features.of(owner, feature_names(spaces, space, words.dictionary, key), value)
    starts, equals = _offsets(words.dictionary), pc.find_substring(words.dictionary, "=")
    cut = starts[:-1] + arrow.to_ints(equals) + 1
    cut = np.where(cut < starts[1:], cut, starts[:-1])
    categories = _spans(words.dictionary, starts[:-1], cut).dictionary_encode()
    category = arrow.to_ints(categories.indices)[key[bare]]
    levels = Features.of(
        owner[bare],
        feature_names(spaces, space[bare], categories.dictionary, category),
        text=take(_spans(words.dictionary, cut, starts[1:]).dictionary_encode(), key[bare]),
    )
    if choose:
        code, width = arrow.to_ints(levels.name.indices), len(levels.name.dictionary) + 1
        pairs, times = np.unique(owner[bare] * width + code, return_counts=True)
        single = ~np.isin(code, pairs[times > 1] % width)
        bare[bare] = single
        numbers, levels = numbers.where(~bare), levels.where(single)
    heads = _Heads.of(lines)
    name = arrow.coded(np.zeros(len(heads.tags), int), [TAG])
    tags = Features.of(heads.tagged, name, text=pc.ascii_ltrim(heads.tags, "'").dictionary_encode())
    return Features.concat([numbers, levels, tags], [0, 0, 0])


def _lines(data: bytes, first: int) -> tuple[pa.Array, Ints, Mask]:
    """Those that are neither blank nor remarks, their numbers, and which follow a blank one."""
    plain = data.isascii()
    data = (data if plain else data.decode(errors="replace").encode()) + b"\n"
    lines, edges = between(data, np.append(0, line_ends(data))), " \t\r\n\x1a"
    lines = pc.ascii_trim(lines, edges) if plain else pc.utf8_trim(lines, edges + "\ufeff")
    blank = _lengths(lines) == 0
    kept = np.flatnonzero(~blank & (_initials(lines) != ord("#")))
    return take(lines, kept), kept + first, np.diff(np.cumsum(blank)[kept], prepend=-1) > 0


def _unlabelled(count: int) -> dict[str, Floats]:
    defaults = {"action": np.nan, "cost": 0.0, "probability": 1.0, "weight": 1.0, "offered": 0.0}
    return {name: np.full(count, value) for name, value in defaults.items()}


def _read_labels(labels: pa.Array, event: Ints, fields: dict[str, Floats], faults: _Faults) -> None:
    sound = arrow.matching(labels, f"^[^:]*:{NUMBER}:{NUMBER}$")
    faults.note("The label is not action:cost:probability", ~sound, labels, event)
    parts, _, ends = _split(labels, ":")
    fields["cost"][event] = _numbers(take(parts, ends[1:] - 2), sound)
    fields["probability"][event] = _numbers(take(parts, ends[1:] - 1), sound)


def _features(lines: pa.Array, owners: Ints) -> Features:
    owner, spaces, space, words, value, _ = _words(lines, owners)
    name = feature_names(spaces, space, words.dictionary, arrow.to_ints(words.indices))
    return Features.of(owner, name, value)


def _words(lines: pa.Array, owners: Ints) -> tuple[Ints, pa.Array, Ints, pa.Array, Floats, Mask]:
    """For each feature: its owner, namespace (a list, and a place in it), name and value, and
    whether the value was left unsaid.
    """
    sections, line, ends = _split(lines, "|")
    after_bar = np.delete(np.arange(len(sections)), ends[:-1])
    words, section, ends = _split(take(sections, after_bar))
    starts, stops, value, bare = _valued(words)
    opening = ends[:-1]  # a section's first word is its namespace: empty, after a space
    spaces = _spans(words, starts[opening], stops[opening]).dictionary_encode()
    is_feature = _lengths(words) > 0
    is_feature[opening] = False
    own = np.flatnonzero(is_feature)
    section, names = section[own], _spans(words, starts[own], stops[own])
    if (nameless := stops[own] == starts[own]).any():  # as in `| :0.5 :2`, named by their places
        places = arrow.from_numpy(own - opening[section] - 1).cast(pa.string())
        names = pc.if_else(arrow.from_numpy(nameless), places, names)
    with np.errstate(all="ignore"):
        value = value[opening][section] * value[own] + 0.0
    owner, space = owners[line[after_bar]][section], arrow.to_ints(spaces.indices)[section]
    return owner, spaces.dictionary, space, names.dictionary_encode(), value, bare[own]


def _valued(words: pa.Array) -> tuple[Ints, Ints, Floats, Mask]:
    """Where each word's name starts and stops; the number after its last colon, or else 1."""
    offsets = _offsets(words)
    colon = np.flatnonzero(_bytes(words)[: offsets[-1]] == ord(":"))
    word = np.searchsorted(offsets, colon, "right") - 1
    last = np.diff(word, append=len(words)) > 0
    colon, word = colon[last], word[last]
    texts = _spans(words, colon + 1, offsets[word + 1])
    said = arrow.matching(texts, f"^{NUMBER}$")
    stops, value, bare = offsets[1:].copy(), np.ones(len(words)), np.ones(len(words), bool)
    word = word[said]
    stops[word], value[word], bare[word] = colon[said], _numbers(texts, said)[said], False
    return offsets[:-1], stops, value, bare


def _numbers(texts: pa.Array, sound: Mask) -> Floats:
    values = np.full(len(texts), np.nan)
    texts = texts if sound.all() else texts.filter(arrow.from_numpy(sound))
    try:
        values[sound] = arrow.to_floats(texts.cast(pa.float64()))
    except pa.ArrowInvalid:  # some versions take no + sign, or no number past a float's range
        values[sound] = [*map(float, texts.to_pylist())]
    return values


def _split(texts: pa.Array, mark: str = "", most: int = -1) -> tuple[pa.Array, Ints, Ints]:
    """The parts between marks or spaces, the text that each is from, and each text's first part."""
    if mark:
        lists = pc.split_pattern(texts, mark, max_splits=most)
    elif (_bytes(texts).view(np.int8) < ord(" ")).any():  # perhaps one of Unicode's other spaces
        lists = pc.utf8_split_whitespace(texts, max_splits=most)
    else:
        lists = pc.ascii_split_whitespace(texts, max_splits=most)
    ends = _offsets(lists)
    return lists.values, np.repeat(np.arange(len(texts)), np.diff(ends)), ends


def _listed(values: pa.Array, owner: Ints, count: int) -> pa.Array:
    offsets = starts_of(np.bincount(owner, minlength=count)).astype(np.int32)
    return pa.ListArray.from_arrays(arrow.from_numpy(offsets), values)


def _spans(texts: pa.Array, starts: Ints, stops: Ints) -> pa.Array:
    """Ranges, in rising order, of the bytes that hold `texts`."""
    offsets = np.zeros(2 * len(starts) + 1, np.int32)
    offsets[1::2], offsets[2::2] = starts, stops
    return take(between(texts.buffers()[2] or b"", offsets), np.arange(1, len(offsets), 2))


def _offsets(array: pa.Array) -> Ints:
    if not len(array):
        return np.zeros(1, np.int32)
    return np.frombuffer(array.buffers()[1], np.int32, len(array) + 1, 4 * array.offset)


def _lengths(texts: pa.Array) -> Ints:
    return np.diff(_offsets(texts))


def _bytes(texts: pa.Array) -> Ints:
    return np.frombuffer(texts.buffers()[2] or b"", np.uint8, _offsets(texts)[-1])


def _initials(texts: pa.Array) -> Ints:
    """The first byte of each text that has one."""
    data = _bytes(texts)
    return data.take(_offsets(texts)[:-1], mode="clip") if len(data) else np.zeros(len(texts), int)
