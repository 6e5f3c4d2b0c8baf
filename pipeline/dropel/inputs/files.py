"""Finds the files that paths, folders, globs, URIs and tables name."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
import stat
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

from dropel.inputs import tables
from dropel.inputs.side_files import PassedOver, list_passed, reason_to_pass
from dropel.inputs.window import files_in_window
from dropel.settings.log import LogSettings
from dropel.support.redaction import redact
from dropel_tasks.data.formats.file import File, with_slashes
from dropel_tasks.data.names import did_you_mean, natural, shorten
from dropel_tasks.errors import InputError
from dropel_tasks.stores.addresses import Address, address_of, name_of, without_file_scheme
from dropel_tasks.stores.faults import raise_if_passing
from dropel_tasks.stores.locations import Location, open_store

_TABLE_DATA = (b"PAR1", b"PARE", b"ORC", b"Obj\x01")
_PLAIN_TEXT = re.compile(r"\.(csv|tsv|txt|jsonl|ndjson|vw)(\.(gz|bz2|zst|lz4|xz|zip))?$", re.I)


class Files(list[File]):
    """The files to read, in the order of their rows, and what lay beside them."""

    def __init__(self, files: Iterable[File] = (), passed_over: Iterable[PassedOver] = ()) -> None:
        super().__init__(files)
        self.passed_over = list(passed_over)


def list_files(settings: LogSettings) -> Files:
    """The files of the log's time window; none for a frame."""
    files = find_files(settings.log)
    places = (getattr(settings, name, None) for name in ("out", "runs", "events", "prometheus"))
    own = [_as_folder(name_of(place)) for place in places if place is not None]
    passed = [
        each
        for each in files.passed_over
        if not any(place.startswith(_as_folder(each.name)) for place in own)
    ]
    return Files(files_in_window(files, settings), passed) if files else files


def find_files(log: Any) -> Files:
    given = list(log) if isinstance(log, list | tuple) else [log]
    if not given:
        raise InputError("The list of files is empty. Give at least one.")
    if not all(isinstance(e, str | os.PathLike) or tables.is_table_object(e) for e in given):
        return Files()
    search = _Search()
    files = [file for each in given for file in search.expand(each)]
    if not files:
        raise InputError(search.vacancy)
    seen = set()
    for file in files:
        key = (file.path, file.name) if file.filesystem else os.path.realpath(file.path)
        if key in seen:
            raise InputError(f"{file.name} is named twice, so its rows would count twice.")
        seen.add(key)
    return Files(files, search.passed_over)


class _Search:
    """Whatever lies in a table's folder is found through the table, never by listing."""

    def __init__(self) -> None:
        self._tables = tables.Tables()
        self.passed_over: dict[PassedOver, None] = {}
        self.vacancy = ""  # why the last path that led into a table gave no file

    def expand(self, given: Any) -> list[File]:
        if tables.is_table_object(given):
            self.vacancy, files = "The table has no rows.", tables.object_files(given)
        else:
            files = self._files(os.fspath(given))
        return sorted(files, key=lambda file: [natural(part) for part in file.name.split("/")])

    def _files(self, text: str) -> list[File]:
        if not text or "\0" in text:
            raise InputError(f"{text!r} is not a path.")
        text, address = without_file_scheme(text), address_of(text)
        self.vacancy, before = "", len(self.passed_over)
        try:
            found = self._remote(address) if address else self._local(text)
            files = list({file.name: file for file in found}.values())
        except InputError:
            raise
        except (OSError, ValueError, NotImplementedError) as error:
            raise_if_passing(redact(text), error)
            cause = shorten(redact(getattr(error, "strerror", None) or str(error)), 300)
            where = getattr(error, "filename", None) or text
            raise InputError(f"{redact(where)} cannot be read: {cause}.") from None
        if not files and not self.vacancy:
            passed = list(self.passed_over)[before:]
            others = f" Passed over: {list_passed(passed)}. To read one, name it." * bool(passed)
            raise InputError(f"{redact(text)} holds no data file.{others}")
        for file in files:
            tables.refuse_if_named_as_a_table(file)
        return files

    def _local(self, text: str) -> Iterator[File]:
        path = with_slashes(os.path.expanduser(text))
        if os.path.isdir(path):
            yield from self._walk(path)
        elif os.path.exists(path):
            yield from self._named(_here(path), _local_file(path))
        elif glob.has_magic(path):
            depth = len(_fixed_part(path.split("/")))
            if not (matches := glob.glob(path, recursive=True)):
                raise InputError(f"No file matches {text}.")
            for match in map(with_slashes, matches):
                parts = match.rstrip("/").split("/")
                names = ("/".join(parts[: at + 1]) for at in range(depth, len(parts)))
                if not any(self._passes(_here(name), os.path.isdir(name)) for name in names):
                    yield from self._walk(match)
        else:
            folder, name = os.path.split(path)
            beside = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
            raise InputError(f"There is no file {shorten(text, 200)}.{did_you_mean(name, beside)}")

    def _walk(self, name: str, above: frozenset[str] = frozenset()) -> Iterator[File]:
        is_folder = os.path.isdir(name)
        if within := self._tables.holding(_here(name), is_folder):
            yield from self._current(within, is_folder)
        elif not is_folder:
            yield from self._filled(_local_file(name))
        elif (real := os.path.realpath(name)) in above:
            raise InputError(f"{name} links to a folder that holds it. Remove the link.")
        else:
            for entry in list(os.scandir(name)):
                if not self._passes(_here(path := with_slashes(entry.path)), entry.is_dir()):
                    yield from self._walk(path, above | {real})

    def _remote(self, address: Address) -> Iterator[File]:
        """A key is first taken letter for letter, then with its escapes undone, then as a glob."""
        top, typed = open_store(address), address.path.strip("/")
        paths = list(dict.fromkeys([typed, unquote(typed)]))
        choices: list[tuple[str, list[str]]] = [(path, []) for path in paths]
        for segments in (path.split("/") for path in paths if glob.has_magic(path)):
            fixed = _fixed_part(segments)
            choices.append(("/".join(fixed), segments[len(fixed) :]))
        for path, pattern in choices:
            root = top / path if path else top
            if (info := root.info()).type.name == "Directory":
                if (within := self._tables.holding(root, True)) and not pattern:
                    return iter(self._current(within, True))
                return self._listed(root, root.entries(recursive=True), pattern)
            if info.is_file and not pattern:
                return iter(self._named(root, File.at(root, info.size, info.mtime_ns or 0)))
        raise InputError(f"There is nothing at {address.name}.")

    def _listed(self, root: Location, infos: list[Any], pattern: list[str]) -> Iterator[File]:
        paths = {info.path.rstrip("/") for info in infos}
        done: set[str] = set()

        def has(folder: Location, mark: str) -> bool:
            return (folder / mark).path in paths

        for info in infos:
            below = [part for part in info.path.removeprefix(root.path).split("/") if part]
            if not (info.is_file and _fits(below, pattern)):
                continue
            place = root
            for depth, part in enumerate(below, 1):
                place, is_folder = place / part, depth < len(below)
                if place.path in done or self._passes(place, is_folder):
                    break
                within = self._tables.holding(place, is_folder, has)
                if within and _fits(below[:depth], pattern):
                    done.add(place.path)
                    yield from self._current(within, is_folder)
                    break
            else:
                file = File.at(place, info.size, info.mtime_ns or 0)
                yield from self._filled(replace(file, path=info.path))

    def _named(self, place: Location, file: File) -> list[File]:
        """A file that the user named is read whatever its name, unless a table has removed it."""
        file = replace(file, is_named=True)
        if place.is_remote and _PLAIN_TEXT.search(place.name):
            return [file]  # no table's, so the store need not be asked
        within = self._tables.holding(place, False)
        if within and within.kind == "Iceberg" and tables.ICEBERG_METADATA.fullmatch(within.below):
            self.vacancy = f"The Iceberg table has no rows in {place.name}."
            return self._tables.files(within, False, is_version=True)
        if within and place.read(4096).startswith(_TABLE_DATA):
            return self._current(within, False)
        return [file]

    def _current(self, within: tables.Within, is_folder: bool) -> list[File]:
        files = self._tables.files(within, is_folder)
        self.passed_over |= {PassedOver(name, "unfinished"): None for name in self._tables.unlisted}
        if not within.below:
            current = {file.path for file in files}
            texts = (within.root / name for name in within.root.names() if _PLAIN_TEXT.search(name))
            loose = (place.name for place in texts if place.path not in current)
            self.passed_over |= {PassedOver(name, "no part of the table"): None for name in loose}
        if files:
            return files
        table = f"the {within.kind} table {within.root.name}"
        if not within.below:
            self.vacancy = f"There are no rows in {table}."
            return []
        name = (within.root / within.below).name
        self.passed_over[PassedOver(name, "not current in its table")] = None
        self.vacancy = (
            f"{name} lies in {table}, but holds none of its current rows. Give the table's folder, "
            "and select rows with --where. To read other files, move them out of it."
        )
        return []

    def _passes(self, place: Location, is_folder: bool) -> bool:
        reason = reason_to_pass(os.path.basename(place.name), is_folder)
        if reason and not self._tables.holding(place, False):
            self.passed_over[PassedOver(place.name, reason)] = None
        return reason is not None

    def _filled(self, file: File) -> list[File]:
        if not file.size:
            self.passed_over[PassedOver(file.name, "empty")] = None
        return [file] if file.size else []


def _as_folder(name: str) -> str:
    return with_slashes(os.path.realpath(name)) + "/"


def _here(name: str) -> Location:
    return Location(name, os.path.abspath(name))


def _local_file(name: str) -> File:
    status = os.stat(name)
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{name} is a pipe or a device, but a log is read twice. Save it first.")
    return File.at(Location(name, os.path.realpath(name)), status.st_size, status.st_mtime_ns)


def _fixed_part(segments: list[str]) -> list[str]:
    wild = (at for at, segment in enumerate(segments) if glob.has_magic(segment))
    return segments[: next(wild, len(segments))]


def _fits(segments: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether the pattern matches the path, or a folder above it."""
    if not pattern or not segments:
        return not any(pattern)
    if pattern[0] == "**":
        return _fits(segments, pattern[1:]) or _fits(segments[1:], pattern)
    return fnmatch.fnmatchcase(segments[0], pattern[0] or "*") and _fits(segments[1:], pattern[1:])
