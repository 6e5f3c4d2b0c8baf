"""Finds each file's format, columns and pieces."""

from __future__ import annotations

from dataclasses import replace

from dropel.backends import Backend
from dropel_tasks.data import limits
from dropel_tasks.data.formats.detect import probe_files
from dropel_tasks.data.formats.file import File
from dropel_tasks.data.formats.pieces import Options, Source, even_cuts

_PROBED_HERE = 32  # files; more go to the workers, as do several large ones


def probe(files: list[File], options: Options, backend: Backend) -> list[Source]:
    """A file whose numbers do not show their decimal mark follows the files that are like it."""
    sources = _probe(files, options, backend)
    alike: dict[object, dict[int, str | None]] = {}
    for at, source in enumerate(sources):
        kind = source.detected["format"], source.detected.get("delimiter")
        alike.setdefault(kind, {})[at] = source.spelling.likely_decimal
    for marks in alike.values():
        shown = {*marks.values()} & {".", ","}
        unsure = [at for at, mark in marks.items() if mark in (None, "?")]
        if len(shown) == 1 and unsure and options.spelling.decimal is None:
            spelling = replace(options.spelling, likely_decimal=shown.pop())
            again = [replace(sources[at], spelling=spelling) for at in unsure]
            if spelling.mark == ",":  # this changes how the file is parsed, too
                again = _probe(
                    [files[at] for at in unsure], replace(options, spelling=spelling), backend
                )
            for at, source in zip(unsure, again, strict=True):
                sources[at] = source
    return sources


def _probe(files: list[File], options: Options, backend: Backend) -> list[Source]:
    small = sum(file.size for file in files) < limits.SHARD_BYTES
    if len(files) == 1 or (small and len(files) <= _PROBED_HERE):
        return probe_files(files, options)
    cuts = even_cuts(len(files), -(-len(files) // (4 * backend.workers)))
    tasks = (
        backend.submit(f"open: {files[a].name}", probe_files, files[a:b], options) for a, b in cuts
    )
    return [source for found in backend.stream(tasks) for source in found]
