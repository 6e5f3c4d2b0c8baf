"""Presents the events of a bandit format as a table, with a column for each named feature.

A context's features are the columns `namespace^name`. The actions' own features, from the lines of
--cb_adf or from `_multi`, are list columns. A list has an element for each action on offer, at the
place that is that action's label, and the element is null where the action lacks the feature (for
Vowpal Wabbit, a number that is lacking means 0). A piece gives `list<string>` if any of its values
is text, and `list<double>` otherwise.

    _action|namespace^name   a number, or a JSON string
    _action|namespace^key=   --cb_adf: the `value` of a word `key=value`
    _action|namespace^       --cb_adf: the namespace's word that has neither `=` nor a number
    _action|^_tag            the item's name: the line's tag, or `_tag` or `_id`

No context feature has such a name, since Vowpal Wabbit's hold no bar and JSON's start with no `_`.
These columns are not in `Source.columns`, so no pattern takes them, but any piece reads any of them
when asked, with or without labels. `Roles.action_features` names the commonest, and
`Roles.action_id` one that names every item. Both are judged from events spread over each file, and
only if features are looked for at all (`Options.every_column`, or a name with ^ in
`Options.expected`).
"""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Ints, Mask
from dropel_tasks.data import arrow
from dropel_tasks.data.arrow import take
from dropel_tasks.data.formats import dsjson, json_features, vowpal
from dropel_tasks.data.formats.cutting import TextPiece, cut, line_ends
from dropel_tasks.data.formats.parsed import Events, Features
from dropel_tasks.data.formats.pieces import (
    ACTION_PREFIX,
    TIME,
    Batch,
    Options,
    Roles,
    Source,
)
from dropel_tasks.data.formats.recent import Recent
from dropel_tasks.data.formats.records import Collector
from dropel_tasks.data.formats.strings import starts_of
from dropel_tasks.data.formats.text import Text
from dropel_tasks.data.names import fold

_PARSERS: dict[str, Callable[[bytes, int, bool], Events]] = {
    "vw": vowpal.parse_cb,
    "vw-eval": partial(vowpal.parse_cb, with_policy=True),
    "vw-adf": vowpal.parse_adf,
    "dsjson": dsjson.parse,
    "vw-json": dsjson.parse_cb,
}
_ACTION_PARSERS = {"vw-adf": vowpal.action_features, "dsjson": json_features.action_features}
_FIELDS = ("action", "reward", "cost", "probability", "weight", "offered", "listed")
_LINE_END = re.compile(rb"\r\n?|\n")
_BLANK_LINE = re.compile(rb"(?:\n|\r(?!\n))[ \t]*(?:\r\n?|\n)")
_EVENTS = 50_000  # in a piece
_BLOCK_BYTES = 1 << 20  # parsed at once, so that the work stays in the processor's cache
_BLOCK_ACTIONS = 16_384
_VOCABULARY = 4_096  # feature names that a file offers as columns
_COUNTED = 500_000  # feature names held while they are counted
_SAMPLED_EVENTS = 2_000  # spread over a file, which show what features its actions have
_SAMPLED_BYTES = 16 << 20  # or fewer events, if they are long
_parsed: Recent[Events] = Recent()


@dataclass(frozen=True)
class _Events(TextPiece):
    format: str
    token: str = field(default_factory=lambda: os.urandom(12).hex(), compare=False, repr=False)

    def events(self, with_features: bool) -> Events:
        """Kept for a while, since a piece is read soon after its features are counted."""
        token, parse = f"{self.token} {with_features}", _PARSERS[self.format]
        if (events := _parsed.get(token)) is None:
            events = Events.concat([parse(*block, with_features) for block in self._blocks()])
            _parsed.keep(token, events, events.nbytes)
        return events

    def _blocks(self) -> Iterator[tuple[bytes, int]]:
        data, start, line = self.raw(), 0, self.range.line
        end = _BLANK_LINE if self.format == "vw-adf" else _LINE_END
        while found := end.search(data, start + _BLOCK_BYTES):
            yield (block := data[start : found.end()]), line
            start, line = found.end(), line + len(line_ends(block)) + block.endswith(b"\r")
        yield data[start:], line

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        fields = [name for name in columns if name in (*_FIELDS, "policy")]
        lists = [name for name in columns if name.startswith(ACTION_PREFIX)]
        lists = lists if self.format in _ACTION_PARSERS else []
        names = [name for name in columns if name not in {*fields, *lists, TIME}]
        events = self.events(bool(names or lists))
        kept = events.sound(bool({*fields} - {"offered", "listed"}))  # contexts need no label
        values = {"policy": np.full(len(kept), np.nan), "reward": 0.0 - events.fields["cost"]}
        found = {name: arrow.from_numpy(v[kept]) for name, v in (values | events.fields).items()}
        found["listed"] = events.listed.filter(arrow.from_numpy(kept))
        times = pa.nulls(len(kept), pa.string()) if events.times is None else events.times
        found[TIME] = times.filter(arrow.from_numpy(kept))
        absent = np.nan if self.format in ("dsjson", "vw-json") else 0.0
        features = events.features.columns(names, kept, absent)
        found.update(zip(names, features, strict=True))
        found.update(zip(lists, self._lists(events, kept, lists) if lists else [], strict=True))
        collector = Collector(self.text.file.name, ())
        for at, fault in sorted(events.faults.items()):
            collector.reject(int(events.line[at]), fault)
        collector.lines = events.line[kept].tolist()
        collector.skipped = len(kept) - len(collector.lines) - len(events.faults)
        return replace(collector.batch(), columns={name: found[name] for name in columns})

    def _lists(self, events: Events, kept: Mask, columns: Sequence[str]) -> list[pa.Array]:
        item, texts = _actions(events, kept)
        starts = range(0, max(len(texts), 1), _BLOCK_ACTIONS)
        parse = _ACTION_PARSERS[self.format]
        names = [name.removeprefix(ACTION_PREFIX) for name in columns]
        features = Features.concat(
            [parse(texts[at : at + _BLOCK_ACTIONS], names) for at in starts], starts
        )
        each = features.columns(names, np.ones(len(texts), bool), None)
        sizes = events.fields["offered"][kept].astype(int)
        offsets = arrow.from_numpy(starts_of(sizes).astype(np.int32))
        return [pa.ListArray.from_arrays(offsets, take(column, item)) for column in each]


def probe_events(text: Text, options: Options, format: str) -> Source:
    start = text.decode(text.head()).lstrip("\ufeff")
    kind = format
    is_json = format == "dsjson" or (format == "vw" and start.lstrip()[:1] == "{")
    if is_json and dsjson.is_cb(start):
        format, kind = "vw", "vw-json"
    elif format == "vw" and vowpal.is_eval(start):
        kind = "vw-eval"
    own = {"policy_column": "policy"} if kind == "vw-eval" else {}
    ends = vowpal.blank_lines if format == "vw-adf" else None
    cuts = cut(text, replace(options, rows=min(options.rows, _EVENTS)), ends=ends)
    pieces = [_Events(cuts.text, r, r.records, r.stop - r.start, kind) for r in cuts.ranges]
    expected = {fold(name) for name in options.expected if "^" in name}
    counts: Counter[str] = Counter()
    rows, size = sum(piece.rows for piece in pieces), sum(piece.size for piece in pieces)
    step, sample = max(rows // _SAMPLED_EVENTS, size // _SAMPLED_BYTES, 1), []
    # From the end, so that the pieces that are read first are those still kept.
    for piece in reversed(pieces) if options.every_column or expected else ():
        events = piece.events(True)
        counts.update(events.features.counts(events.sound(True)))
        if len(counts) > _COUNTED:
            counts = Counter(dict(counts.most_common(_COUNTED // 4)))
        if format in _ACTION_PARSERS:
            item, texts = _actions(events, events.sound(False), step)
            sample.append(take(texts, item))
    names = sorted(counts, key=lambda name: (-counts[name], name))
    names[_VOCABULARY:] = [name for name in names[_VOCABULARY:] if fold(name) in expected]
    roles = Roles(
        "action",
        "reward",
        "probability",
        tuple(names),
        first_action=int(format == "vw"),
        weight="weight" if format == "dsjson" else None,
        offered="offered",
        listed="listed" if format == "vw" else None,
        counts=tuple(counts[name] for name in names),
        action_counts=_count_actions(pa.concat_arrays(sample), format, step) if sample else {},
        actions_offered=step * sum(map(len, sample)),
    )
    spelling = replace(options.spelling, likely_decimal=".")
    detected = {"format": format, **cuts.detected, **own}
    columns = (
        *_FIELDS,
        *own.values(),
        *[TIME] * (kind == "dsjson" and f'"{TIME}"' in start),
        *names,
    )
    return Source(
        text.file.name, columns, pieces, detected, spelling, {}, cuts.notices, roles, True
    )


def _actions(events: Events, kept: Mask, step: int = 1) -> tuple[Ints, pa.Array]:
    """The actions of every `step`th kept event, as places among their distinct texts."""
    chosen = kept & ((np.cumsum(kept) - 1) % step == 0)
    own = np.repeat(chosen, events.fields["offered"].astype(int))
    return arrow.distinct(take(events.actions, np.flatnonzero(own)))


def _count_actions(sample: pa.Array, format: str, step: int) -> dict[str, int]:
    item, texts = arrow.distinct(sample)
    features = _ACTION_PARSERS[format](texts, None)
    counts = features.counts(step * np.bincount(item, minlength=len(texts)))
    common = sorted(counts, key=lambda name: (-counts[name], name))[:_VOCABULARY]
    return {ACTION_PREFIX + name: counts[name] for name in common}
