"""Turns encoded features into the inputs of a network: standardised numbers and indicators."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats

MOST_LEVELS = 64
LEAST_ROWS_PER_LEVEL = 5
# One wild value would otherwise flatten the rest of its column, or swamp a gradient step.
TAIL = 0.005
MOST_DEVIATIONS = 6.0


@dataclass(frozen=True)
class Input:
    """One input: a standardised `number`, or a flag for `missing` or for the `level` `at`."""

    feature: int
    kind: str
    at: float = 0.0
    scale: float = 1.0

    def read(self, features: Floats) -> Floats:
        column = features[:, self.feature]
        if self.kind == "missing":
            return np.isnan(column)
        if self.kind == "level":
            return column == self.at
        with np.errstate(over="ignore"):
            standard = (column - self.at) / self.scale
        return np.nan_to_num(standard.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS))


@dataclass(frozen=True)
class Design:
    inputs: tuple[Input, ...]

    @staticmethod
    def fit(features: Floats, is_text: tuple[bool, ...]) -> Design:
        inputs: list[Input] = []
        for feature, text in enumerate(is_text):
            column = features[:, feature]
            seen = column[np.isfinite(column)]
            if 0 < len(seen) < len(column):
                inputs.append(Input(feature, "missing"))
            if len(seen) and seen.min() < seen.max():
                inputs += _levels(feature, seen) if text else [_number(feature, seen)]
        return Design(tuple(inputs))

    def expand(self, features: Floats, dtype: type = np.float64) -> Floats:
        """(rows, features) to (rows, inputs)."""
        expanded: Floats = np.empty((len(features), len(self.inputs)), dtype)
        for position, one in enumerate(self.inputs):
            expanded[:, position] = one.read(features)
        return expanded

    def to_json(self) -> list[dict[str, Any]]:
        return [asdict(one) for one in self.inputs]

    @staticmethod
    def from_json(stored: list[dict[str, Any]], features: int) -> Design:
        inputs = tuple(Input(**one) for one in stored)
        for one in inputs:
            known = one.kind in ("number", "missing", "level")
            placed = type(one.feature) is int and 0 <= one.feature < features
            if not (known and placed and np.isfinite([one.at, one.scale]).all() and one.scale > 0):
                raise ValueError(f"the input {asdict(one)} is not valid")
        return Design(inputs)


def _levels(feature: int, seen: Floats) -> list[Input]:
    codes, counts = np.unique(seen, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:MOST_LEVELS]
    common = common[counts[common] >= LEAST_ROWS_PER_LEVEL]
    return [Input(feature, "level", float(code)) for code in codes[common]]


def _number(feature: int, seen: Floats) -> Input:
    low, high = np.quantile(seen, [TAIL, 1 - TAIL])
    core = seen.clip(low, high) if low < high else seen
    return Input(feature, "number", float(core.mean()), float(core.std()) or 1.0)
