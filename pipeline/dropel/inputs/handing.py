"""Decides how the columns that a user's code reads are taken from the log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dropel.inputs.sources import Sources
from dropel_tasks.data.frames import Frame, is_pandas
from dropel_tasks.data.labels import number_in
from dropel_tasks.data.layout import Layout, Loading
from dropel_tasks.data.names import Header

_TEXT_FORMATS = {"csv", "xlsx", "vw", "vw-adf", "dsjson"}


def loadings(sources: Sources, layout: Layout, names: Sequence[str]) -> dict[str, Loading]:
    """Text files and the names of folders state no types, so theirs are worked out."""
    header, formats = sources.header, {source.detected["format"] for source in sources.each}
    folders = {header.find(key) for source in sources.each for key in source.partitions}
    named = {header.find(name) for name in layout.categorical}

    def loading(name: str) -> Loading:
        column = header.find(name)
        if formats & _TEXT_FORMATS:
            return "text" if column in named else "parsed"
        if "jsonl" in formats or column in folders:
            return "words" if column in named else "inferred"
        return "stored"

    return {name: loading(name) for name in names}


def with_categories(layout: Layout, sources: Sources) -> Layout:
    """A column whose type is a category needs no --categorical."""
    header = sources.header
    stated = {name for source in sources.each for name in source.categories}
    categorical = layout.categorical | {n for n in layout.features if header.find(n) in stated}
    return replace(layout, textual=categorical, categorical=categorical)


def own_labels(log: Any, header: Header, names: Sequence[str]) -> dict[str, Any]:
    """What the log itself calls the columns that options name in any letter case."""
    labels = {str(label): label for label in log.columns} if is_pandas(log) else {}
    found = {name: header.find(name) or name for name in names}
    return {name: labels.get(stored, stored) for name, stored in found.items()}


def own_frame(log: Any, header: Header, names: Sequence[str], missing: Sequence[str] | None) -> Any:
    """The columns of a pandas log, untouched but for what the user has said is missing."""
    import pandas as pd

    frame, words = Frame.of(log), list(missing or ())
    absent = [*words, *(number for word in words if (number := number_in(word)) is not None)]
    columns = {}
    for name in names:
        values = frame.data[frame.columns.index(header.require(name, "asked for by a model"))]
        column = pd.Series(values).reset_index(drop=True)
        is_masked = absent and column.dtype != bool and column.isin(absent).any()
        columns[name] = column.mask(column.isin(absent)) if is_masked else column
    return pd.DataFrame(columns, copy=False)
