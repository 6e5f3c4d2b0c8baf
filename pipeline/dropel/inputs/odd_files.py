"""Names the files that are read as part of a log, though they look like another table or a copy."""

from __future__ import annotations

import posixpath
import re
from collections import Counter
from collections.abc import Sequence

from dropel_tasks.data.formats.file import File
from dropel_tasks.data.formats.pieces import Source
from dropel_tasks.data.names import fold, listing
from dropel_tasks.errors import Notice

NAME_THE_LOG = "If it is no part of the log, move it, or name the log's files with a glob."
_ENDINGS = re.compile(r"(\.[a-z][a-z0-9]{0,7}|~)+$")
_COPY_MARKS = re.compile(r"^copy of |( ?\(\d+\)|[-_ ]+(copy( \d+)?|backup|bak|old|orig))+$")
_NUMBERS = re.compile(r"[0-9a-f-]*[0-9][0-9a-f-]*")  # such as a date, a part's number or a hash


def warn_of_odd_files(sources: Sequence[Source], files: Sequence[File]) -> list[Notice]:
    """A table's files count as one, under its name."""
    if len(files) < 2 or sources[0].roles:  # a bandit format's files have features of their own
        columns: dict[str, frozenset[str]] = {file.name: frozenset() for file in files}
    else:
        columns = {
            file.member.table.name if file.member else file.name: frozenset(map(fold, own.columns))
            for own, file in zip(sources, files, strict=True)
        }
    findings = [*_other_tables(columns), *_copies(list(columns))]
    if not findings:
        return []
    return [Notice("odd_files", f"{' '.join(findings)} All were read as one log. {NAME_THE_LOG}")]


def _paths(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3)


def _stem(name: str) -> str:
    return _ENDINGS.sub("", posixpath.basename(name).lower())


def _other_tables(columns: dict[str, frozenset[str]]) -> list[str]:
    """A file that is named as the others are may differ: a log gains columns as it ages."""
    kinds = {name: (_NUMBERS.sub("0", _stem(name)), own) for name, own in columns.items()}
    if len({*columns.values()}) < 2:
        return []
    [(usual, _)] = Counter(kinds.values()).most_common(1)
    odd = [name for name, (stem, own) in kinds.items() if stem != usual[0] and own != usual[1]]
    if not odd:
        return []
    example = next(name for name, kind in kinds.items() if kind == usual)
    differing = listing(sorted(columns[odd[0]] ^ usual[1]), 4)
    return [f"The columns of {_paths(odd)} are not those of {example} ({differing})."]


def _copies(names: Sequence[str]) -> list[str]:
    """Such as log.csv beside log.parquet, or beside `log (1).csv`."""
    alike: dict[tuple[str, str], list[str]] = {}
    for name in names:
        original = (posixpath.dirname(name), _COPY_MARKS.sub("", _stem(name)))
        alike.setdefault(original, []).append(name)
    return [
        f"By their names, {_paths(group)} may be copies, whose rows would count twice."
        for group in alike.values()
        if len(group) > 1
    ][:1]
