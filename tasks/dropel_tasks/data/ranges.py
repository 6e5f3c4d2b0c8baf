"""Each feature cut into a few segments that have names in the user's own terms."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dropel_tasks.arrays import Floats, Ints, sum_by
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
        return sum_by(self.codes, amounts, len(self.names))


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
    return [range_name(above, up_to) for above, up_to in pairwise([None, *ends, None])], edges


def range_name(above: str | None, up_to: str | None) -> str:
    """From its ends as they are spelled. None is an open end."""
    ends = [f"{word} {end}" for word, end in (("over", above), ("up to", up_to)) if end is not None]
    return ", ".join(ends)


def is_binary(distinct: Floats) -> bool:
    """Whether a column with these distinct values, in order, is a yes or no written as 1 or 0."""
    return np.array_equal(distinct, [0, 1])


def binary_words(name: str, is_true: bool, kind: str) -> str:
    """The rows on one side of such a column. `kind` is flag if the log spelled it in words."""
    if kind == "flag":
        return f"{name} is {'true' if is_true else 'false'}"
    return name if is_true else f"not {name}"


def group_words(
    name: str, kind: str, distinct: Floats, above: float = -np.inf, up_to: float = np.inf
) -> str:
    """The rows whose number lies in one range, in a column with these `distinct` values."""
    spell, inside = SPELLINGS[kind], distinct[(distinct > above) & (distinct <= up_to)]
    if len(inside) == len(distinct):
        return f"{name} is not missing"
    if len(inside) == 1 and is_binary(distinct):
        return binary_words(name, bool(inside[0]), kind)
    if len(inside) == 1:
        return f"{name} is {spell(inside[0])}"
    if above < distinct[0]:
        return f"{name} is at most {spell(up_to)}"
    return f"{name} is {range_name(spell(above), spell(up_to) if up_to < distinct[-1] else None)}"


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
