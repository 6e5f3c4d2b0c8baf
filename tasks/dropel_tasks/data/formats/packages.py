"""The files of Stata, SPSS, SAS and R. A library reads each whole, once, and runs nothing in it."""

from __future__ import annotations

import importlib
import io
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.data import arrow
from dropel_tasks.data.dates import to_seconds
from dropel_tasks.data.formats import r_objects
from dropel_tasks.data.formats.columnar import InMemory
from dropel_tasks.data.formats.dialect import pick_table
from dropel_tasks.data.formats.file import File, sas_catalogue
from dropel_tasks.data.formats.pieces import Options, Source
from dropel_tasks.data.formats.text import Text
from dropel_tasks.data.frames import Frame, to_arrow
from dropel_tasks.data.labels import number_in
from dropel_tasks.data.names import shorten
from dropel_tasks.data.spelling import tidy
from dropel_tasks.data.value_labels import ValueLabels
from dropel_tasks.errors import InputError, Notice

_MARKS = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00",
    "sav": rb"\$FL[23]@",
    "por": rb"(?s).{40}ASCII SPSS PORT FILE",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "rda": rb"RD[ABX][23]\r?\n[ABX]\r?\n",
    "rds": rb"X\n\x00{3}[\x02\x03]|B\n[\x02\x03]\x00{3}|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)",
}
_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xpt": "SAS"}
_READSTAT = {"sav": "read_sav", "por": "read_por", "xpt": "read_xport"}
Labels = Mapping[str, Mapping[Any, Any]]  # by column, and then by code


def package_format(head: bytes) -> str | None:
    return next((format for format, mark in _MARKS.items() if re.match(mark, head)), None)


def probe_package(text: Text, options: Options, format: str) -> Source:
    """`text` stands for the file's bytes, whatever they are compressed with."""
    file, program = text.file, _PROGRAMS.get(format, "R")
    with text.open() as stream:
        data = stream.read()
    detected: dict[str, Any] = {"format": format}
    detected |= {"compression": text.compression} if text.compression else {}
    notices: list[Notice] = []
    labels: Labels
    with _reading(file.name, program):
        if program == "R":
            _library("rdata", file.name)
            tables = r_objects.tables(data, format, options.encoding, file.name)
            headers = {name: table.names for name, table in tables.items()}
            chosen, notices = pick_table(headers, options, file.name, "object")
            columns, labels = tables[chosen].read()
            detected |= {"sheet": chosen} if chosen else {}
        else:
            if format == "sas7bdat":
                table, labels, notices = _read_sas(data, options.encoding, file)
            else:
                table, labels = _read_table(data, format, options.encoding, file)
            columns = [(str(name), _as_days(to_arrow(values))) for name, values in table.items()]
    names, arrays, value_labels = [], [], {}
    for name, array in columns:
        if labels.get(name):
            array, value_labels[name] = _labelled(array, labels[name], options)
        names.append(name)
        arrays.append(array)
    frame = Frame(tuple(names), tuple(arrays), len(arrays[0]) if arrays else 0, format)
    value_labels = {name: each for name, each in value_labels.items() if each.labelled}
    categories = [name for name, each in value_labels.items() if each.is_complete]
    return Source(
        file.name,
        frame.columns,
        [InMemory(file.name, frame, frame.rows)],
        detected,
        options.spelling,
        notices=notices,
        categories=(*frame.categories, *categories),
        value_labels=value_labels,
    )


def _as_days(column: pa.Array) -> pa.Array:
    """pandas gives a date the time of midnight."""
    if not pa.types.is_timestamp(column.type) or np.nansum(to_seconds(column) % 86_400):
        return column
    return column.cast(pa.date32())


def _labelled(
    codes: pa.Array, labels: Mapping[Any, Any], options: Options
) -> tuple[pa.Array, ValueLabels]:
    """Labels that are all numerals, as Stata's `encode` leaves them, are the values themselves."""
    codes = tidy(codes, options.spelling, numeric=False, verbatim=True).column
    named = ValueLabels.of(codes, labels)
    if named.is_complete and None not in map(number_in, named.names.values()):
        return arrow.plain(named.read(codes)), ValueLabels({})
    return codes, named


@contextmanager
def _reading(name: str, program: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries raise every kind of error on a damaged file
        cause = shorten(str(error) or type(error).__name__, 200).rstrip(".")
        is_text = isinstance(error, UnicodeError) or "encoding" in cause
        advice = "Name its encoding with --encoding" if is_text else "If it is whole"
        raise InputError(
            f"{name} cannot be read as a file of {program}: {cause}. {advice},"
            f"{' or' * is_text} save it from {program} as CSV."
        ) from None


def _library(module: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {name} needs {module}. Install dropel's extra 'stats', or: "
            f"pip install {module}"
        ) from None


def _read_table(data: bytes, format: str, encoding: str | None, file: File) -> tuple[Any, Labels]:
    """A pandas frame of the codes, in which every kind of missing value is missing."""
    if format == "dta":
        import pandas as pd

        with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
            table, sets = reader.read(), reader.value_labels()
            # pandas has no public way to say which set of labels a column uses.
            labels = dict(zip(table.columns, map(sets.get, reader._lbllist), strict=True))
        if not re.search(rb"<release>1(1[89]|[2-9])", data[:64]):
            return _recoded(table, labels, encoding)
        return table, labels
    if format == "xpt" and len(data) % 80:  # nothing else in it says how many rows it has
        raise EOFError("it does not end with a whole record of 80 bytes")
    options = {"encoding": encoding} if encoding and format != "por" else {}
    table, about = _through_readstat(_READSTAT[format], data, file.name, **options)
    return table, about.variable_value_labels


def _recoded(table: Any, labels: Labels, encoding: str | None) -> tuple[Any, Labels]:
    """Before version 14, Stata states no encoding, and pandas takes Latin-1."""

    def recode(text: str) -> str:
        for guess in [encoding] if encoding else ["utf-8", "cp1252"]:
            with suppress(UnicodeError):
                return text.encode("latin-1").decode(guess)
        return text

    for name in table.select_dtypes(["object", "string"]):
        table[name] = table[name].map(lambda cell: recode(cell) if type(cell) is str else cell)
    return table, {
        name: {code: recode(label) for code, label in own.items()}
        for name, own in labels.items()
        if own
    }


def _read_sas(data: bytes, encoding: str | None, file: File) -> tuple[Any, Labels, list[Notice]]:
    table, about = _through_readstat("read_sas7bdat", data, file.name, encoding=encoding)
    if (place := sas_catalogue(file)) is None:
        return table, {}, []
    stored = place.read()
    try:
        with _reading(place.base_name, "SAS"):
            _, catalogue = _through_readstat("read_sas7bcat", stored, file.name, encoding=encoding)
    except InputError:
        message = f"{place.base_name} cannot be read, so {file.name} has its codes and no labels."
        return table, {}, [Notice("labelled_codes", message)]
    sets = {_without_width(own): labels for own, labels in catalogue.value_labels.items()}
    formats = about.variable_to_label
    return table, {name: sets.get(_without_width(own), {}) for name, own in formats.items()}, []


def _without_width(format: str) -> str:
    """The name of a SAS format, such as ARM in `arm8.`"""
    return format.upper().rstrip("0123456789.")


def _through_readstat(function: str, data: bytes, name: str, **options: Any) -> tuple[Any, Any]:
    read = getattr(_library("pyreadstat", name), function)
    with tempfile.TemporaryDirectory() as folder:
        with open(path := os.path.join(folder, "data"), "wb") as copy:
            copy.write(data)
        return read(path, **options)
