"""Names the files that are read as part of a log, though they look like another table or a copy."""

from __future__ import annotations

import posixpath
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dropel_tasks.data.formats.file import File
from dropel_tasks.data.formats.pieces import Source
from dropel_tasks.data.names import fold, listing
from dropel_tasks.errors import Notice

NAME_THE_LOG = "If it is no part of the log, move it, or name the log's files with a glob."
_ENDINGS = re.compile(
    r"(\.(csv|tsv|tab|txt|dat|jsonl?|ndjson|dsjson|vw|parquet|pq|arrow|feather|ipc|xls[xmb]?|ods"
    r"|dta|z?sav|por|sas7bdat|xpt|rds|rda|rdata|gz|gzip|bz2|xz|zstd?|lz4|zip|snappy)|~)+$"
)
_COPY_MARKS = re.compile(r"^copy of |( ?\(\d+\)|[-_. ]+(copy( \d+)?|backup|bak|old|orig))+$")
_CALENDAR = (
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|oct(ober)?"
    r"|sep(t|tember)?|(nov|dec)(ember)?|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?)"
    r"(?![a-z])"
)
_DATE = re.compile(rf"(?<!\w)(19|20)\d\d([-_.]?\d\d){{1,2}}(?![0-9a-f])|{_CALENDAR}", re.ASCII)
_NUMBERS = re.compile(r"[0-9a-f]*[0-9][0-9a-f]*")  # such as a year, a part's number or a hash
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


@dataclass(frozen=True)
class _Entry:
    """A file, or all the files of a table."""

    name: str
    words: frozenset[str]  # of its name, without what only dates or numbers it
    columns: frozenset[str]
    rows: int


def warn_of_odd_files(sources: Sequence[Source], files: Sequence[File]) -> list[Notice]:
    """A table's files count as one. A file that the user named is meant, unless it is a copy."""
    if len(files) < 2:
        return []
    names: dict[str, None] = {}
    listed = {}
    for source, file in zip(sources, files, strict=True):
        name = file.member.table.name if file.member else file.name
        names[name] = None
        if not file.is_named:
            # A bandit format's files have features of their own.
            columns = frozenset(() if source.roles else map(fold, source.columns))
            rows = sum(piece.rows for piece in source.pieces)
            listed[name] = _Entry(name, _words(name), columns, rows)
    others = _other_tables(list(listed.values()))
    if not (findings := [*others, *_copies(names)]):
        return []
    message = f"{' '.join(findings)} All were read as one log. {NAME_THE_LOG}"
    message += " If it is a part, give each file by name." * bool(others)
    return [Notice("odd_files", message)]


def _paths(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3)


def _stem(name: str) -> str:
    return _ENDINGS.sub("", posixpath.basename(name).lower())


def _words(name: str) -> frozenset[str]:
    stem = _stem(re.sub(r"\.\d+$", "", _stem(name)))  # as of log.csv.1.gz
    if _UUID.search(stem):  # an engine chose the whole name
        return frozenset()
    return frozenset(re.findall(r"[^\W_]+", _NUMBERS.sub(" ", re.sub(_CALENDAR, " ", stem))))


def _is_dated(entry: _Entry) -> bool:
    return bool(_DATE.search(_UUID.sub("", _stem(entry.name)).replace("_", "-")))


def _other_tables(entries: Sequence[_Entry]) -> list[str]:
    """A file that is named as the others are may differ: a log gains columns as it ages."""
    if len(entries) < 2:
        return []
    [(kind, _)] = Counter((entry.words, entry.columns) for entry in entries).most_common(1)
    usual = next(entry for entry in entries if (entry.words, entry.columns) == kind)
    strangers = [entry for entry in entries if not _are_kin(entry, usual)]
    if odd := [entry for entry in strangers if entry.columns != usual.columns]:
        names = _paths([entry.name for entry in odd])
        differing = listing(sorted(odd[0].columns ^ usual.columns), 4)
        return [f"The columns of {names} are not those of {usual.name} ({differing})."]
    dated = sum(map(_is_dated, entries))
    undated = [entry.name for entry in strangers if not _is_dated(entry)]
    if undated and _is_dated(usual) and dated > len(undated):
        return [f"The files are dated, as {usual.name} is, but for {_paths(undated)}."]
    return []


def _are_kin(entry: _Entry, other: _Entry) -> bool:
    """As log_north and log_south are. But log_scored extends log, or has the rows of log_raw."""
    if entry.words == other.words:
        return True
    shared = entry.words & other.words
    return bool(shared) and shared not in (entry.words, other.words) and entry.rows != other.rows


def _copies(names: Iterable[str]) -> list[str]:
    """Such as log.parquet or `log (1).csv`, beside log.csv."""
    alike: dict[tuple[str, str], list[str]] = {}
    for name in names:
        unmarked = _stem(_COPY_MARKS.sub("", _stem(name)))  # as of log.csv.bak
        alike.setdefault((posixpath.dirname(name), unmarked), []).append(name)
    return [
        f"By their names, {_paths(group)} may be copies, whose rows would count twice."
        for (_, original), group in alike.items()
        if len(group) > 1 and original in map(_stem, group)
    ][:1]
