"""Turns encoded features into the inputs of a network: standardised numbers and indicators."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.policies.evidence import Evidence, commonest, quantiles

MOST_LEVELS = 64
LEAST_UNITS_PER_LEVEL = 5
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
    def fit(
        features: Floats, is_text: tuple[bool, ...], evidence: Evidence | None = None
    ) -> Design:
        evidence = evidence or Evidence.of_rows(len(features))
        inputs: list[Input] = []
        for feature, text in enumerate(is_text):
            column = features[:, feature]
            known = np.isfinite(column)
            seen, mass = column[known], evidence.mass[known]
            if 0 < len(seen) < len(column):
                inputs.append(Input(feature, "missing"))
            if len(seen) and seen.min() < seen.max():
                if text:
                    inputs += _levels(feature, column, commonest(seen, mass, MOST_LEVELS), evidence)
                else:
                    inputs.append(_number(feature, seen, mass))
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


def _levels(feature: int, column: Floats, codes: Floats, evidence: Evidence) -> list[Input]:
    known = (c for c in codes if evidence.units(column == c) > LEAST_UNITS_PER_LEVEL - 0.5)
    return [Input(feature, "level", float(code)) for code in known]


def _number(feature: int, seen: Floats, mass: Floats) -> Input:
    low, high = quantiles(seen, mass, np.array([TAIL, 1 - TAIL]))
    core = seen.clip(low, high) if low < high else seen
    mean = float(np.average(core, weights=mass))
    deviation = float(np.sqrt(np.average((core - mean) ** 2, weights=mass)))
    return Input(feature, "number", mean, deviation or 1.0)
