"""Looks at a log's files or frame, and divides them into the runs of parts that tasks read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from dropel.backends import Backend
from dropel.backends.choice import is_ray_dataset
from dropel.inputs import open_bandit
from dropel.inputs.files import Files
from dropel.inputs.odd_files import NAME_THE_LOG, warn_of_odd_files
from dropel.inputs.probing import probe
from dropel.inputs.pruning import may_hold
from dropel.inputs.side_files import PassedOver, describe_passed, warn_of_passed
from dropel.settings.log import ReadingSettings
from dropel_tasks.data import limits
from dropel_tasks.data.formats.columnar import frame_source
from dropel_tasks.data.formats.file import File
from dropel_tasks.data.formats.pieces import Options, Source
from dropel_tasks.data.frames import Frame
from dropel_tasks.data.labelled import with_labels
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.names import Header, fold
from dropel_tasks.data.screening import Part
from dropel_tasks.data.spelling import MISSING, Spelling
from dropel_tasks.data.where import Condition
from dropel_tasks.errors import InputError, Notice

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
    passed_over: Sequence[PassedOver] = ()
    pruned: int = 0  # files that were never opened, since their partitions are not selected

    @cached_property
    def header(self) -> Header:
        """Every column that some source has, as the first of them spells it."""
        columns: list[str] = []
        key = str if self.each[0].roles else fold  # letter case tells a format's features apart
        for names in dict.fromkeys((*s.columns, *_own_partitions(s)) for s in self.each):
            known = set(map(key, columns))
            columns += [name for name in names if key(name) not in known]
        owners = {file.member.table.name if file.member else file.name for file in self.files}
        owners = owners or {source.name for source in self.each}
        return Header(columns, owners.pop() if len(owners) == 1 else "The log")

    @property
    def notices(self) -> list[Notice]:
        """The first of each kind, since the files of a log tend to be alike."""
        found = [notice for source in self.each for notice in source.notices]
        found += warn_of_passed(self.passed_over) + warn_of_odd_files(self.each, self.files)
        return list({notice.code: notice for notice in reversed(found)}.values())

    @property
    def description(self) -> dict[str, Any]:
        kinds = {repr(source.detected): source.detected for source in self.each}
        return {
            "files": len(self.files),
            "first_files": [file.name for file in self.files[:5]],
            "detected": list(kinds.values())[:10],
            **({"files_not_selected": self.pruned} if self.pruned else {}),
            **describe_passed(self.passed_over),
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
            try:
                parts = list(_parts(source, layout, most, every))
            except InputError as error:  # it lacks a column
                raise InputError(
                    f"{error} {NAME_THE_LOG}" if self.files[1:] else str(error)
                ) from None
            for part in parts:
                rows, size = rows + part.piece.rows, size + part.piece.size
                if not groups or rows > most * 1.05 or size > 2 * limits.SHARD_BYTES:
                    groups.append([])
                    rows, size = part.piece.rows, part.piece.size
                groups[-1].append((source.name, part))
        return [Run(_name(group), tuple(part for _, part in group)) for group in groups]


def find_sources(
    log: Any,
    files: Files,
    settings: ReadingSettings,
    backend: Backend,
    expected: Iterable[str],
    every_column: bool = False,
    matrix_columns: Sequence[str] | None = None,
    *,
    where: Condition | None = None,
    by_position: bool = False,
) -> Sources:
    """`expected` are the names of columns that the user has mentioned.

    `by_position` says that arrays are to be paired with all the rows, selected or not.
    """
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
    if files:
        sources = _of_files(files, options, backend, None if by_position else where)
    else:
        sources = Sources(list(_of_frames(log, options, backend, matrix_columns)), [])
    is_one_file = len(files) == 1
    if by_position and not is_one_file and not all(source.ordered for source in sources.each):
        raise InputError(
            f"{sources.header.owner} keeps its rows in no fixed order, so an array cannot be "
            "paired with them. Put the array's values in a column and name that, or load the rows "
            "into a data frame."
        )
    return sources


def _of_files(files: Files, options: Options, backend: Backend, where: Condition | None) -> Sources:
    kept = may_hold(files, where, options.spelling) if where else files
    found = probe(kept, options, backend)
    # A column in a file outranks a folder of its name, which then says nothing about the rows.
    tested = set(map(fold, where.columns)) if where and len(kept) < len(files) else set()
    if any(tested & {*map(fold, s.partitions)} & {*map(fold, s.columns)} for s in found if tested):
        return _of_files(files, options, backend, None)
    is_empty = [not (s.columns or any(piece.rows for piece in s.pieces)) for s in found]
    if all(is_empty):
        if tested:
            return _of_files(files, options, backend, None)
        raise InputError(f"{found[0].name} is empty: it has no header and no rows.")
    each = list(zip(found, kept, is_empty, strict=True))
    return Sources(
        [source for source, _, empty in each if not empty],
        [file for _, file, empty in each if not empty],
        [*files.passed_over, *(PassedOver(file.name, "empty") for _, file, empty in each if empty)],
        len(files) - len(kept),
    )


def _of_frames(
    log: Any, options: Options, backend: Backend, matrix_columns: Sequence[str] | None
) -> Iterator[Source]:
    several = isinstance(log, list | tuple) and all(hasattr(t, "columns") for t in log)
    for number, table in enumerate(log if several else [log], 1):
        name = f"Table {number}" if several else "The table"
        if is_ray_dataset(table):
            from dropel.backends.ray_data import dataset_source

            yield dataset_source(table, options, name, backend)
        else:
            yield frame_source(Frame.of(table, matrix_columns), options, name)


def over_runs(
    runs: Sequence[Run], backend: Backend, task: Callable[..., T], *args: Any
) -> Iterator[T]:
    is_small = len(runs) == 1 and runs[0].rows <= _SURVEYED_HERE
    if is_small and not any(part.piece.on_cluster for part in runs[0].parts):
        return iter([task(runs[0].parts, *args)])
    return backend.stream(backend.submit(f"read: {r.name}", task, r.parts, *args) for r in runs)


def _own_partitions(source: Source) -> list[str]:
    stored = set(map(fold, source.columns)) if source.partitions else set()
    return [key for key in source.partitions if fold(key) not in stored]


def _parts(source: Source, layout: Layout, most: int, every: set[str]) -> Iterator[Part]:
    partitions = _own_partitions(source)
    header = Header([*source.columns, *partitions], source.name)
    names, constants = {}, {}
    for name, use in layout.uses.items():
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
                yield Part(
                    with_labels(share, source, names, layout), names, constants, source.spelling
                )


def _name(group: list[tuple[str, Part]]) -> str:
    first, last = group[0][0], group[-1][0]
    return first if first == last else f"{first} to {last}"
