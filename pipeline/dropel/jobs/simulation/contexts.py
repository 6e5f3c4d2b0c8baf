"""The features of a scenario: how to draw them, and a quadrature rule over them."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dropel_tasks.arrays import Floats

Columns = dict[str, NDArray[Any]]
"""Features by name: numbers with NaN where missing, and text as positions among its levels."""

# Korobov lattices of (points, generator), by the P2 criterion in 2 and in 4 dimensions.
_LARGE_LATTICE = (46368, 28657)
_SMALL_LATTICE = (4093, 1238)


@dataclass(frozen=True)
class Number:
    """Uniform on [-1, 1], or missing."""

    name: str
    missing: float = 0.0

    @property
    def shares(self) -> tuple[float, ...]:
        return (1 - self.missing, self.missing) if self.missing else (1.0,)


@dataclass(frozen=True)
class Text:
    name: str
    levels: tuple[str, ...]
    shares: tuple[float, ...]


Features = tuple[Number | Text, ...]


def draw(features: Features, rows: int, rng: np.random.Generator) -> Columns:
    columns: Columns = {}
    for feature in features:
        if isinstance(feature, Text):
            columns[feature.name] = rng.choice(len(feature.levels), rows, p=feature.shares)
            continue
        columns[feature.name] = rng.uniform(-1, 1, rows)
        if feature.missing:
            columns[feature.name][rng.random(rows) < feature.missing] = np.nan
    return columns


def quadrature(features: Features) -> tuple[Columns, Floats]:
    """Nodes and weights: every mix of levels and gaps, each with a lattice over the numbers.

    Unlike a product rule, a lattice repeats no coordinate, so it also suits the axis-parallel
    jumps of tree policies. Folding it like a tent makes it second order without periodicity.
    """
    cells = list(itertools.product(*(range(len(feature.shares)) for feature in features)))
    points, generator = _LARGE_LATTICE if len(cells) == 1 and len(features) <= 2 else _SMALL_LATTICE
    columns: Columns = {}
    weights = np.full(len(cells) * points, 1 / points)
    multiplier = 1
    for place, feature in enumerate(features):
        level = np.repeat([cell[place] for cell in cells], points)
        weights *= np.array(feature.shares)[level]
        if isinstance(feature, Text):
            columns[feature.name] = level
            continue
        shifts = np.arange(1, len(cells) + 1)[:, None] * math.log(2 + place)
        unit = (np.arange(points) * multiplier / points + shifts).ravel() % 1
        columns[feature.name] = np.where(level == 1, np.nan, 2 * np.abs(2 * unit - 1) - 1)
        multiplier = multiplier * generator % points
    return columns, weights


def to_arrays(features: Features, columns: Columns) -> dict[str, pa.Array]:
    return {
        feature.name: pa.array(feature.levels).take(columns[feature.name])
        if isinstance(feature, Text)
        else pa.array(columns[feature.name], mask=np.isnan(columns[feature.name]))
        for feature in features
    }


def from_table(features: Features, table: pa.Table) -> Columns:
    import pyarrow.compute as pc

    columns: Columns = {}
    for feature in features:
        column = table[feature.name]
        if isinstance(feature, Text):
            column = pc.index_in(column.cast(pa.string()), pa.array(feature.levels))
        columns[feature.name] = column.to_numpy()
    return columns
