"""Rules such as "x1 > 0.3 and x2 <= 5": sharp edges, which smooth models blur, or soft ones."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.design import Design
from dropel_tasks.models import tuned
from dropel_tasks.models.trees import Condition


@dataclass(frozen=True)
class Rule:
    """Holds where all its conditions do. Each is a column, a cut, and whether to be above it."""

    conditions: tuple[Condition, ...]
    softness: float = 0.0  # the width of its edges, in the columns' standard deviations
    slope: int | None = None  # a column that it switches on, as in "x2 matters where x1 > 0.3"

    def values(self, columns: Floats) -> Floats:
        """For each row of (columns, rows): from 0 to 1, or a multiple of the column `slope`."""
        if self.slope is not None:
            return (columns[self.slope] * self.holds(columns) / tuned.RULE_SIZE).astype(np.float32)
        if not self.softness:
            return self.holds(columns).astype(np.float32)
        product = np.ones(columns.shape[1], np.float32)
        for column, cut, above in self.conditions:
            distance = (columns[column] - cut).astype(np.float32, copy=False)
            distance /= self.softness if above else -self.softness
            product *= 1 + np.tanh(distance, out=distance)
        return product / 2 ** len(self.conditions)

    def holds(self, columns: Floats) -> Mask:
        """`columns` is (columns, rows)."""
        inside = np.ones(columns.shape[1], dtype=bool)
        for column, cut, above in self.conditions:
            inside &= columns[column] > cut if above else columns[column] <= cut
        return inside

    def sloped(self) -> list["Rule"]:
        """Each way of reading one of its columns as a slope that the other cuts switch on."""
        columns = dict.fromkeys(column for column, _, _ in self.conditions)
        return [
            Rule(tuple(cut for cut in self.conditions if cut[0] != column), slope=column)
            for column in columns
            if len(columns) > 1
        ]

    def restated(self, design: Design) -> "Rule":
        """From a rule on numeric features to one on columns, less the cuts that have none."""
        conditions = [
            (1 + int(term), float((cut - design.center[term]) / design.scale[term]), above)
            for feature, cut, above in self.conditions
            for term in np.flatnonzero((design.source == feature) & np.isnan(design.level))
        ]
        return Rule(tuple(conditions))

    def sharpened(self, columns: Floats, gains: Floats) -> "Rule":
        """Moves or drops each cut in turn, so that the rows inside have the most `gains`."""
        kept = list(self.conditions)
        for condition in self.conditions:
            kept.remove(condition)
            column, cut, above = condition
            inside = np.flatnonzero(Rule(tuple(kept)).holds(columns))
            values = columns[column, inside] * (-1 if above else 1)
            order = np.argsort(values)
            values, totals = values[order], np.cumsum(gains[inside[order]])
            ends = np.flatnonzero(np.diff(values) > 0)
            ends = ends[ends >= tuned.LEAST_RULE_ROWS - 1]
            if not len(ends):
                kept.append(condition)
                continue
            best = ends[np.argmax(totals[ends])]
            if totals[best] > totals[-1] or not kept:
                cut = float(values[best] + values[best + 1]) / (-2 if above else 2)
                kept.append((column, cut, above))
        return Rule(tuple(sorted(kept)))


def rules_along(paths: list[list[Condition]], most: int) -> list[Rule]:
    """Each path from a tree's root, and its last cut with one or two of the earlier ones."""
    distinct: dict[tuple[Condition, ...], None] = {}
    for path in paths:
        *earlier, last = path
        parts = [part for size in (0, 1, 2) for part in combinations(earlier[-3:], size)]
        for part in [*parts, tuple(earlier[1 - tuned.MOST_CONDITIONS :])]:
            if part or last[2]:  # a lone cut says the same as its opposite
                distinct[_simplest([*part, last])] = None
    return [Rule(conditions) for conditions in list(distinct)[:most]]


def _simplest(conditions: list[Condition]) -> tuple[Condition, ...]:
    """Along a path, a later cut of the same column and side is the tighter one."""
    last = {(column, above): cut for column, cut, above in conditions}
    return tuple(sorted((column, cut, above) for (column, above), cut in last.items()))
