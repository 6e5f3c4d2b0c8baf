"""Reads a column with value labels as its labels or as its codes, by the part that it plays."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product

from dropel_tasks.data import arrow
from dropel_tasks.data.formats.pieces import Batch, Piece, Source
from dropel_tasks.data.labels import Coded, key_of
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.screening import Part
from dropel_tasks.data.value_labels import ValueLabels
from dropel_tasks.errors import Notice


@dataclass(frozen=True)
class _Labelled(Piece):
    codes: Piece
    labels: Mapping[str, ValueLabels]
    rows: int
    size: int = 0

    def value_labels(self, column: str | None) -> ValueLabels | None:
        return self.labels.get(column or "")

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        batch = self.codes.read(columns, numeric)
        read = {
            name: self.labels[name].read(arrow.whole(batch.columns[name]))
            for name in self.labels.keys() & {*columns}
        }
        return replace(batch, columns={**batch.columns, **read})


def with_labels(piece: Piece, source: Source, names: Mapping[str, str], layout: Layout) -> Piece:
    """`names` has the source's name for each column of the layout."""
    labels = {
        stored: _for_its_part(source.value_labels[stored], name, layout, source)
        for name, stored in names.items()
        if stored in source.value_labels
    }
    return _Labelled(piece, labels, piece.rows) if labels else piece


def _for_its_part(labels: ValueLabels, name: str, layout: Layout, source: Source) -> ValueLabels:
    missing = source.spelling.missing
    if name in layout.measures:
        return labels.as_numbers(missing, yes_is_one=True)
    if name in layout.labels:
        return labels
    if name not in layout.features:
        return labels if labels.is_complete else labels.as_numbers(missing)
    # A saved policy, or the log beside a target, has settled whether the feature is a number.
    learned = layout.named.get(name)
    if learned is not None and not learned & {*map(key_of, labels.labelled.values())}:
        is_coded = not learned or bool(learned & labels.labelled.keys())
        return labels.as_numbers(missing) if is_coded else labels
    if name in layout.categorical or (labels.is_complete and layout.lenient):
        return labels
    return labels.as_numbers(missing, yes_is_one=name not in layout.strict)


def warn_of_codes(parts: Iterable[Part], layout: Layout) -> list[Notice]:
    """Of columns that are used as numbers, where a code such as 99 may be no amount."""
    labelled = (part for part in parts if isinstance(part.piece, _Labelled))
    messages = {}
    for part, name in product(labelled, [*layout.measures, *layout.features]):
        labels = part.piece.value_labels(part.names.get(name))
        if labels is None or not labels.by_code or not labels.labelled:
            continue
        start = f"The column '{name}' has the labels {labels.describe()}."
        if any(code != f"{flag:g}" for code, flag in labels.flags.items()):
            messages[name] = f"{start} Yes was read as 1, and no as 0."
        elif not labels.names.keys() <= {"0", "1"}:
            messages[name] = (
                f"{start} Its codes were read as amounts. If one means no answer, list it in "
                "--missing-values."
            )
    return [Notice("labelled_codes", message) for message in messages.values()]


def warn_of_unlabelled(counts: Mapping[str, Mapping[str, int]]) -> list[Notice]:
    """Of actions that some files name by label, and others by code. `counts` are by column."""
    return [
        Notice(
            "odd_files",
            f"In '{name}', some files label {key.code} as {key} and others do not, so the two were "
            "read as different actions. Give every file the same labels.",
        )
        for name, keys in counts.items()
        for key in keys
        if isinstance(key, Coded) and any(type(k) is str and k == key.code for k in keys)
    ][:1]
