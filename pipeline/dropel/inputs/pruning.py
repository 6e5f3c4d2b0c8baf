"""Finds the files whose partitions cannot meet --where, so that they need not be opened."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from dropel_tasks.data.formats.columnar import frame_source
from dropel_tasks.data.formats.file import File
from dropel_tasks.data.formats.pieces import Options
from dropel_tasks.data.frames import Frame
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.names import Header
from dropel_tasks.data.numbers import read_number
from dropel_tasks.data.screening import Part, Screening
from dropel_tasks.data.spelling import Spelling
from dropel_tasks.data.where import ORDERS, Condition
from dropel_tasks.errors import InputError


def may_hold(files: Sequence[File], where: Condition, spelling: Spelling) -> list[File]:
    """The files that may hold a selected row. If none may, all: their rows explain the refusal."""
    judge = _Judge(spelling)
    return [file for file in files if judge.may_be(True, where, file)] or list(files)


class _Judge:
    def __init__(self, spelling: Spelling) -> None:
        self._spelling = spelling
        self._verdicts: dict[Any, bool] = {}
        self._headers: dict[int, Header] = {}

    def may_be(self, truth: bool, test: Condition, file: File) -> bool:
        """False only if the test has this truth in no row of the file."""
        if test.test == "not":
            return self.may_be(not truth, test.parts[0], file)
        if test.parts:
            join = all if truth == (test.test == "and") else any
            return join(self.may_be(truth, part, file) for part in test.parts)
        value: Any  # a table's array of one value, or the text of a folder
        if file.member and (name := self._header(file.member.table).find(test.column)):
            if name not in file.member.values:
                period = file.member.periods.get(name)
                is_day = pa.types.is_date(file.member.table.columns[name].type)
                return period is None or _may_be_during(truth, test, *period, is_day)
            value = file.member.values[name]
            key = (truth, test, value.type, value[0].as_py())
        elif name := Header(list(file.partitions), file.name).find(test.column):
            value = file.partitions[name]
            key = (truth, test, None, value)
        else:
            return True
        if key not in self._verdicts:
            is_timeless = test.test == "during" and key[-1] is None  # a bad row, to be reported
            asked = test if truth else Condition("not", parts=(test,))
            self._verdicts[key] = is_timeless or self._selects(asked, test.column, value)
        return self._verdicts[key]

    def _header(self, table: Any) -> Header:
        if id(table) not in self._headers:
            self._headers[id(table)] = Header(list(table.columns), table.name)
        return self._headers[id(table)]

    def _selects(self, test: Condition, name: str, value: pa.Array | str | None) -> bool:
        """Screens one row as the file's would be: as a value, and as a label kept as spelt."""
        is_typed = isinstance(value, pa.Array)
        (row,) = frame_source(Frame((name,), (value,), 1, ""), Options(), "").pieces
        names, constants = ({name: name}, {}) if is_typed else ({}, {name: value})
        readings = (
            (self._spelling, Layout(where=test)),
            (replace(self._spelling, missing=()), Layout(where=test, cluster=name)),
        )
        try:
            return not all(
                Screening(Part(row, names, constants, spelling), layout, check=False).excluded
                for spelling, layout in readings
            )
        except InputError:  # reading the file says what is wrong
            return True


def _may_be_during(truth: bool, test: Condition, first: float, last: float, is_day: bool) -> bool:
    """Of a column whose times all lie in one period."""
    if test.test == "missing":
        return not truth
    # A column of days follows the calendar of the window's zone.
    texts = [text[:19] if is_day and test.test == "during" else text for text in test.values]
    read = [read_number(text) for text in texts]
    if any(kind != "date" for _, kind in read):
        return True
    times = [seconds for seconds, _ in read]
    if test.test in ORDERS:
        return any(ORDERS[test.test](end, times[0]) == truth for end in (first, last))
    if test.test == "during":
        return not truth or (first < times[1] and times[0] <= last)
    return not truth or test.test != "in" or any(first <= time <= last for time in times)
