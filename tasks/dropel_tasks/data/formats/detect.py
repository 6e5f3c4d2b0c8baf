"""Recognises a file's format by its content."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

from dropel_tasks.data.formats.columnar import probe_arrow, probe_parquet
from dropel_tasks.data.formats.dialect import check_width
from dropel_tasks.data.formats.file import File
from dropel_tasks.data.formats.members import probe_member
from dropel_tasks.data.formats.pieces import TIME, Options, Source
from dropel_tasks.data.formats.text import Text, sniff_text
from dropel_tasks.errors import InputError

_BINARY = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"\xd0\xcf\x11\xe0": "xlsx",
}
_PACKAGES = ("dta", "sav", "por", "sas7bdat", "xpt", "rda", "rds")
_REFUSED = {
    b"\x80\x02": "a pickle, which is never opened since it can run code",
    b"\x80\x03": "a pickle, which is never opened since it can run code",
    b"\x80\x04": "a pickle, which is never opened since it can run code",
    b"\x80\x05": "a pickle, which is never opened since it can run code",
    b"SQLite format": "an SQLite database",
    b"\x93NUMPY": "a NumPy array",
    b"Obj\x01": "Avro",
    b"FEA1": "Feather version 1",
    bytes(12) + b"\xc2\xea\x81\x63": "a SAS catalogue of formats, which holds no rows",
    b"**COMPRESSED**": "a SAS CPORT file, which only SAS reads",
    b"%PDF": "a PDF",
    b"version https://git-lfs": "a Git LFS pointer to a file that was not fetched",
}
_OTHER_KINDS = {
    r"slates +(shared|action|slot)\b": "slates",
    r"ccb +(shared|action|slot)\b": "conditional bandits (ccb)",
    r"ca +[^\s:|]+:[^\s:|]+:": "continuous actions (cats)",
}
_EVENT_KEY = re.compile(r'"(_label_\w+|_label[Ii]ndex|_multi|_slots)"\s*:')
_CB_LABEL = re.compile(r'"_label"\s*:\s*(\{[^}]*"[Pp]robability"|"[\d ]+:[^":]+:)')
_VW_LABEL = re.compile(r"\s*(?:\d+\s+)*\d+:[^\s:|,]+:[^\s:|,]+(\s+[^\s|]+)*\s*\|")
_VW_UNLABELLED = re.compile(r"shared +\|.*\n('\S+ *)?\|")
_VW_START = re.compile(r"\s*(\||shared\b|['\d])")


def probe_files(files: Sequence[File], options: Options) -> list[Source]:
    sources = []
    for file in files:
        if file.member is None:
            source = replace(_probe(file, options), partitions=file.partitions)
        else:
            source = probe_member(file, file.member, options)
        check_width(len(source.columns), file.name)
        sources.append(source)
    return sources


def own_time_column(file: File) -> str | None:
    """The column of times that a file's format names, as Decision Service's does."""
    if file.member is not None or _binary_format(file):
        return None
    text = sniff_text(file, None)
    start = text.decode(text.head())
    return TIME if _EVENT_KEY.search(start) and f'"{TIME}"' in start else None


def _probe(file: File, options: Options) -> Source:
    format = options.format or _binary_format(file)
    if format == "parquet":
        return probe_parquet(file, options)
    if format in ("arrow", "feather"):
        return probe_arrow(file, options)
    if format == "xlsx":
        from dropel_tasks.data.formats.excel import probe_excel

        return probe_excel(file, options)
    text = sniff_text(file, options.encoding)
    if format in (None, *_PACKAGES):
        from dropel_tasks.data.formats.packages import package_format, probe_package

        binary = replace(text, encoding="utf-8")
        if package := format or package_format(binary.head(64)):
            return probe_package(binary, options, package)
    if file.size < 1024 and not text.decode(text.head()).strip("\ufeff \t\r\n"):
        return Source(file.name, (), [], {"format": "empty"})
    format = format or _text_format(text, options.expected)
    if format in ("csv", "tsv"):
        from dropel_tasks.data.formats.delimited import probe_delimited

        tab = "\t" if format == "tsv" else None
        return probe_delimited(text, replace(options, delimiter=options.delimiter or tab))
    if format in ("jsonl", "json"):
        from dropel_tasks.data.formats.jsonl import probe_jsonl

        return probe_jsonl(text, options)
    from dropel_tasks.data.formats.events import probe_events

    _refuse_other_kinds(text.decode(text.head()), file.name)
    return probe_events(text, options, format)


def _binary_format(file: File) -> str | None:
    with file.open() as handle:
        magic = handle.read(32)
        if magic.startswith(b"PK\x03\x04"):
            tail = handle.read_at(min(file.size, 1 << 16), max(file.size - (1 << 16), 0))
            return "xlsx" if b"xl/workbook." in tail or b"META-INF/manifest.xml" in tail else None
    return next((name for mark, name in _BINARY.items() if magic.startswith(mark)), None)


def _text_format(text: Text, expected: Sequence[str]) -> str:
    head, name = text.head(), text.file.name
    kind = next((kind for mark, kind in _REFUSED.items() if head.startswith(mark)), None)
    if text.compression and head.startswith(tuple(_BINARY)):
        raise InputError(f"{name} is a binary table inside {text.compression}. Unpack it first.")
    if kind or b"\x00" in head[:4096]:
        line = head.partition(b"\x00")[0].count(b"\n") + 1
        unknown = f"not text, for line {line} holds a NUL byte, nor a table in a known format"
        raise InputError(
            f"{name} is {kind or unknown}. Save the log as CSV, Parquet, Arrow, JSON Lines or xlsx."
        )
    start = text.decode(head).lstrip("\ufeff \t\r\n")
    is_array = False
    if start[:1] == "[" and _EVENT_KEY.search(start):
        from dropel_tasks.data.formats.dsjson import is_checkpoint

        lines = [line.strip() for line in start.splitlines()]
        start = "\n".join(line for line in lines if not is_checkpoint(line)).lstrip() or start
        is_array = start[0] in "[,"
    if is_array or re.match(r'\{[ \t]*\r?\n\s*"|\[[\s\[]*\{', start):
        raise InputError(
            f"{name} is one JSON {'object' if start[0] == '{' else 'array'}. "
            "Save it as JSON Lines, with one object on each line."
        )
    objects = [bool(re.match(r'\s*\{\s*["}]', line)) for line in start.splitlines()[:20] if line]
    is_stray = start.startswith(("#", "//", "`")) and 2 * sum(objects) >= len(objects)
    if any(objects[:1]) or is_stray:  # a remark above them is reported as a bad line
        return "dsjson" if _holds_events(start, expected) else "jsonl"
    _refuse_other_kinds(start, name)
    return _vowpal_format(start, expected) or "csv"


def _holds_events(start: str, expected: Sequence[str]) -> bool:
    """Whether JSON is Vowpal Wabbit's. With no labels, the features asked for may show it."""
    if _EVENT_KEY.search(start):
        return True
    if any(name.startswith("_label") or f'"{name}"' in start for name in expected):
        return False
    return bool(_CB_LABEL.search(start)) or any("^" in name for name in expected)


def _refuse_other_kinds(start: str, name: str) -> None:
    for label, kind in _OTHER_KINDS.items():
        if re.match(rf"\s*(?:#.*\s+)*+{label}[^|\n]*\|", start.lstrip("\ufeff")):
            raise InputError(
                f"{name} is Vowpal Wabbit's text for {kind}, which cannot be evaluated: a decision "
                "must be one action from a list. Write a table with a row for each such decision."
            )


def _vowpal_format(start: str, expected: Sequence[str]) -> str | None:
    lines = [line.strip() for line in start.splitlines()[:2000] if not line.startswith("#")]
    filled = list(filter(None, lines))
    # A table with | between its fields may start each row with a time, but not its header.
    if not (filled and _VW_START.match(filled[0]) and "|" in filled[0]):
        return None
    is_known = any("^" in name for name in expected) or _VW_UNLABELLED.match("\n".join(filled[:2]))
    if not (is_known or any(map(_VW_LABEL.match, filled))):
        return None
    blocks = [list(block) for is_filled, block in itertools.groupby(lines, bool) if is_filled]
    labels = [sum(":" in line.partition("|")[0] for line in block) for block in blocks]
    parted = max(map(len, blocks)) > 1 and labels.count(1) > sum(count > 1 for count in labels)
    parted = parted or (not any(labels) and 1 < len(blocks) < len(filled))
    return "vw-adf" if parted or any(line.startswith("shared") for line in filled) else "vw"
