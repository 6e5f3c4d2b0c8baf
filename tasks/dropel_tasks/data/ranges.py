"""Each feature cut into a few segments that have names in the user's own terms."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.encoding import Encoding

_MOST_VALUES = 6  # a numeric feature with more is cut at its quartiles


@dataclass(frozen=True)
class Segments:
    feature: str
    names: list[str]
    codes: Ints  # each row's segment

    def take(self, rows: Ints) -> Segments:
        return replace(self, codes=self.codes[rows])

    def total(self, amounts: Floats) -> Floats:
        return np.bincount(self.codes, amounts, len(self.names)).astype(float)


def cut_segments(features: Floats, encoding: Encoding) -> list[Segments]:
    found = []
    for name, levels, column in zip(encoding.names, encoding.levels, features.T, strict=True):
        missing = np.isnan(column)
        if levels is not None:
            names, codes = [*levels, "missing or rare"], np.nan_to_num(column)
        else:
            names, edges = ranges(column[~missing], SPELLINGS[encoding.kind(name)])
            names, codes = [*names, "missing"], np.searchsorted(edges, column)
        found.append(Segments(name, names, np.where(missing, len(names) - 1, codes).astype(int)))
    return found


def ranges(values: Floats, spell: Callable[[float], str]) -> tuple[list[str], Floats]:
    """The segments' names, and their largest values."""
    distinct = np.unique(values)
    if len(distinct) <= _MOST_VALUES:
        return [spell(value) for value in distinct], distinct
    edges = np.unique(np.quantile(values, [0.25, 0.5, 0.75], method="lower"))
    edges = edges[edges < distinct[-1]] if edges[0] < distinct[-1] else distinct[-2:-1]
    ends = [spell(edge) for edge in edges]
    middle = [f"over {low}, up to {high}" for low, high in pairwise(ends)]
    return [f"up to {ends[0]}", *middle, f"over {ends[-1]}"], edges


def _date(seconds: float) -> str:
    try:
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=round(seconds))
    except OverflowError:  # such as a database's infinity
        return "after 9999" if seconds > 0 else "before year 1"
    return str(moment).removesuffix(" 00:00:00")


SPELLINGS: dict[str, Callable[[float], str]] = {
    "number": lambda value: f"{value:.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}",
    "flag": lambda value: "yes" if value else "no",
    "date": _date,
}
