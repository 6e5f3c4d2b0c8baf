"""Vowpal Wabbit's text for contextual bandits: --cb, with or without --eval, and --cb_adf."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator

from dropel_tasks.data.formats.records import BadRecord, Event
from dropel_tasks.data.labels import number_in
from dropel_tasks.errors import InputError

Lines = list[str]
_SHARED = re.compile(r"shared\b[^|]*(\||$)")
_OTHER_KINDS = {
    r"slates +(shared|action|slot)\b": "slates",
    r"ccb +(shared|action|slot)\b": "conditional bandits (ccb)",
    r"ca +[^\s:|]+:[^\s:|]+:": "continuous actions (cats)",
}
_CHANCE_LINES = 30  # in so few, a policy may by chance never take the logged action


def refuse_other_kinds(start: str, name: str) -> None:
    for label, kind in _OTHER_KINDS.items():
        if re.match(rf"\s*(?:#.*\s+)*+{label}[^|\n]*\|", start.lstrip("\ufeff")):
            raise InputError(
                f"{name} is Vowpal Wabbit's text for {kind}, which cannot be evaluated: a decision "
                "must be one action from a list. Write a table with a row for each such decision."
            )


def is_eval(start: str) -> bool:
    """Whether each label follows a policy's choice, and not a list of the other actions on offer.

    Such a list would not always come first, and would not name the logged action again.
    """
    heads = [_split(line)[0] for line in start.splitlines() if "|" in line and line[0] != "#"]
    heads = [words for words in heads if any(":" in word for word in words)]
    repeats = [words[0] in [word.partition(":")[0] for word in words[1:]] for words in heads]
    return (
        bool(heads)
        and all(
            ":" not in w[0] and (len(w) == 2 or again)
            for w, again in zip(heads, repeats, strict=True)
        )
        and (any(repeats) or len(heads) < _CHANCE_LINES)
    )


def single_lines(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, Lines]]:
    return ((number, [line]) for number, line in lines if line and line[0] != "#")


def blocks(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, Lines]]:
    for filled, group in itertools.groupby(lines, key=lambda pair: bool(pair[1])):
        if filled and (block := [pair for pair in group if pair[1][0] != "#"]):
            yield block[0][0], [line for _, line in block]


def parse_eval(lines: Lines, with_features: bool) -> Event:
    first = re.match(r"(0*[1-9][0-9]{0,8})\s", lines[0])
    if first is None:
        raise BadRecord("The line lacks the policy's action that others start with", lines[0])
    event = parse_cb([lines[0][first.end() :]], with_features)
    event.policy = int(first[1])
    return event


def parse_cb(lines: Lines, with_features: bool) -> Event:
    words, features = _split(lines[0])
    labels = [word for word in words if ":" in word]
    if len(labels) > 1:
        raise BadRecord("The line has several labels (is it cost-sensitive?)", lines[0])
    numbers = [word.partition(":")[0] for word in words]
    if not all(re.fullmatch(r"0*[1-9][0-9]{0,8}", number) for number in numbers):
        raise BadRecord("An action is not a whole number from 1 (is it --format vw-adf?)", lines[0])
    event = Event(features=_features(features) if with_features else {})
    if len(words) > len(labels):
        offered = sorted(set(map(int, numbers)))
        event.offered, event.listed = offered[-1], " ".join(map(str, offered))
    if labels:
        event.action = int(labels[0].partition(":")[0])
        event.cost, event.probability = _label(labels[0])
    return event


def parse_adf(lines: Lines, with_features: bool) -> Event:
    shared = lines[0].partition("|")[2] if _SHARED.match(lines[0]) else None
    actions = lines if shared is None else lines[1:]
    labels = []
    for place, line in enumerate(actions):
        if _SHARED.match(line):
            raise BadRecord("A shared line is not first in its event (is a blank line lost?)", line)
        labels += [(place, word) for word in _split(line)[0] if ":" in word]
    if len(labels) > 1:
        raise BadRecord("The event has several labelled lines (is it --format vw?)", lines[0])
    event = Event(
        offered=len(actions), features=_features(shared) if shared and with_features else {}
    )
    if labels:
        event.action, (event.cost, event.probability) = labels[0][0], _label(labels[0][1])
    return event


def _split(line: str) -> tuple[list[str], str]:
    """The words of the label, without the tag, and the text of the features."""
    head, bar, features = line.partition("|")
    if not bar:
        raise BadRecord("The line has no '|' before its features", line)
    words = head.split()
    touches = head[-1:].strip() and not re.match(r"[0-9]+:", words[-1])
    return words[:-1] if words and (touches or words[-1][0] == "'") else words, features


def _label(word: str) -> tuple[float, float]:
    _, *rest = word.split(":")
    numbers = [number for text in rest if (number := number_in(text)) is not None]
    if len(numbers) != 2 or len(rest) != 2:
        raise BadRecord("The label is not action:cost:probability", word)
    return numbers[0], numbers[1]


def _features(text: str) -> dict[str, float | str]:
    found: dict[str, float] = {}
    for section in text.split("|"):
        words = section.split()
        namespace, scale = _valued(words.pop(0)) if section[:1].strip() else ("", 1.0)
        if not found and ":" not in section and len(set(words)) == len(words):  # a bag of words
            found = dict.fromkeys(map(f"{namespace}^".__add__, words), scale)
            continue
        for place, word in enumerate(words):
            name, value = _valued(word) if ":" in word else (word, 1.0)
            name = f"{namespace}^{name or place}"
            found[name] = found.get(name, 0.0) + scale * value
    return found  # type: ignore[return-value]


def _valued(word: str) -> tuple[str, float]:
    name, _, text = word.rpartition(":")
    value = number_in(text) if ":" in word else None
    return (word, 1.0) if value is None else (name, value)
