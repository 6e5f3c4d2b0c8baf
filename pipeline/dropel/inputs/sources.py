"""Looks at a log's files or frame, and divides them into the runs of parts that tasks read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from dropel.backends import Backend
from dropel.inputs import open_bandit
from dropel.inputs.probing import probe
from dropel.settings.log import ReadingSettings
from dropel_tasks.errors import Notice
from dropel_tasks.logs import limits
from dropel_tasks.logs.formats.columnar import frame_source
from dropel_tasks.logs.formats.file import File
from dropel_tasks.logs.formats.pieces import Options, Source
from dropel_tasks.logs.frames import Frame
from dropel_tasks.logs.layout import Layout
from dropel_tasks.logs.names import Header, fold
from dropel_tasks.logs.screening import Part
from dropel_tasks.logs.spelling import MISSING, Spelling

T = TypeVar("T")
_SURVEYED_HERE = 50_000  # rows, which take less time than a trip to a worker


@dataclass(frozen=True)
class Run:
    """Parts that follow one another, and make one task."""

    name: str
    parts: tuple[Part, ...]

    @property
    def rows(self) -> int:
        return sum(part.piece.rows for part in self.parts)


@dataclass(frozen=True)
class Sources:
    each: list[Source]
    files: list[File]

    @cached_property
    def header(self) -> Header:
        """Every column that some source has, as the first of them spells it."""
        columns: list[str] = []
        key = str if self.each[0].roles else fold  # letter case tells a format's features apart
        for names in dict.fromkeys((*s.columns, *_own_partitions(s)) for s in self.each):
            known = set(map(key, columns))
            columns += [name for name in names if key(name) not in known]
        return Header(columns, self.each[0].name if len(self.each) == 1 else "The log")

    @property
    def notices(self) -> list[Notice]:
        """The first of each kind, since the files of a log tend to be alike."""
        found = [notice for source in self.each for notice in source.notices]
        return list({notice.code: notice for notice in reversed(found)}.values())

    @property
    def description(self) -> dict[str, Any]:
        kinds = {repr(source.detected): source.detected for source in self.each}
        return {
            "files": len(self.files),
            "first_files": [file.name for file in self.files[:5]],
            "detected": list(kinds.values())[:10],
        }

    def runs(self, layout: Layout) -> list[Run]:
        """Their sizes depend on the log alone, never on the backend."""
        total = sum(piece.rows for source in self.each for piece in source.pieces)
        uses = layout.uses
        most = min(max(total // 16, limits.SHARD_ROWS), limits.LARGE_SHARD_ROWS)
        most = max(min(most, limits.SHARD_CELLS // max(len(uses), 1)), 1)
        groups: list[list[tuple[str, Part]]] = []
        every = {name for source in self.each if source.roles for name in source.columns}
        rows = size = 0
        for source in self.each:
            for part in _parts(source, uses, most, every):
                rows, size = rows + part.piece.rows, size + part.piece.size
                if not groups or rows > most * 1.05 or size > 2 * limits.SHARD_BYTES:
                    groups.append([])
                    rows, size = part.piece.rows, part.piece.size
                groups[-1].append((source.name, part))
        return [Run(_name(group), tuple(part for _, part in group)) for group in groups]


def find_sources(
    log: Any,
    files: list[File],
    settings: ReadingSettings,
    backend: Backend,
    expected: Iterable[str],
    every_column: bool = False,
    matrix_columns: Sequence[str] | None = None,
) -> Sources:
    """`expected` are the names of columns that the user has mentioned."""
    missing = MISSING if settings.missing_values is None else tuple(settings.missing_values)
    options = Options(
        **{name: getattr(settings, name) for name in ("format", "encoding", "delimiter", "sheet")},
        quoting=settings.quoting,
        header_line=settings.header_line,
        spelling=Spelling(settings.decimal, None, settings.date_order, missing),
        expected=tuple(expected),
        every_column=every_column,
        rows=limits.SHARD_ROWS,
    )
    if open_bandit.is_feedback(log):
        return Sources([open_bandit.feedback_source(log, options)], [])
    if not files:
        several = isinstance(log, list | tuple) and all(hasattr(t, "columns") for t in log)
        frames = [Frame.of(table, matrix_columns) for table in (log if several else [log])]
        names = [f"Table {n}" for n in range(1, len(frames) + 1)] if several else ["The table"]
        return Sources(
            [frame_source(f, options, n) for f, n in zip(frames, names, strict=True)], []
        )
    return Sources(probe(files, options, backend), files)


def over_runs(
    runs: Sequence[Run], backend: Backend, task: Callable[..., T], *args: Any
) -> Iterator[T]:
    if len(runs) == 1 and runs[0].rows <= _SURVEYED_HERE:
        return iter([task(runs[0].parts, *args)])
    return backend.stream(backend.submit(f"read: {r.name}", task, r.parts, *args) for r in runs)


def _own_partitions(source: Source) -> list[str]:
    stored = set(map(fold, source.columns)) if source.partitions else set()
    return [key for key in source.partitions if fold(key) not in stored]


def _parts(source: Source, uses: dict[str, str], most: int, every: set[str]) -> Iterator[Part]:
    partitions = _own_partitions(source)
    header = Header([*source.columns, *partitions], source.name)
    names, constants = {}, {}
    for name, use in uses.items():
        found = header.find(name) if source.sparse else header.require(name, use)
        if source.roles and "^" in name:  # a format's own feature, in this file or not
            found = name if name in every else found or name
        if found is None or found in partitions:
            constants[name] = source.partitions.get(found or "")
        else:
            names[name] = found
    columns = tuple(dict.fromkeys(names.values()))
    for piece in source.pieces:
        for share in piece.split(most, columns):
            if share.rows:
                yield Part(share, names, constants, source.spelling)


def _name(group: list[tuple[str, Part]]) -> str:
    first, last = group[0][0], group[-1][0]
    return first if first == last else f"{first} to {last}"
