"""Shrunken means for text features with more levels than a basis takes, such as stores."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask, sum_by
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.design import Design
from dropel_tasks.models import tuned
from dropel_tasks.models.sample import Fold
from dropel_tasks.perceptron import softmax


@dataclass(frozen=True)
class LevelEffects:
    feature: int
    table: Floats  # (levels + 1, actions or 1); the last row is zero, for a level never seen

    def predict(self, features: Floats) -> Floats:
        """(rows, actions or 1)"""
        return self.table[self._codes(features)]

    def predict_logged(self, features: Floats, action: Ints) -> Floats:
        return self.table[self._codes(features), action % self.table.shape[1]]

    def _codes(self, features: Floats) -> Ints:
        return np.fmin(features[:, self.feature], len(self.table) - 1).astype(int)


def fit_levels(rows: Rows, residuals: Floats, design: Design, fold: Fold) -> list[LevelEffects]:
    """For each such feature, an effect shared by the actions and then one for each action."""
    effects, units = [], Units.of(rows)
    for feature, seen, codes, levels in _other_levels(rows, design, fold):
        for width in (1, fold.actions)[: 1 + (levels * fold.actions <= tuned.LEVEL_CELLS)]:
            cells, size = codes * width + rows.action[seen] % width, (levels + 1) * width
            given = (residuals[seen], rows.row_weight[seen], units.take(seen))
            if (means := _shrunken_means(cells, size, *given, tuned.LEVEL_SHRINKAGE)) is not None:
                effects.append(LevelEffects(feature, means.reshape(-1, width)))
                residuals = residuals - effects[-1].predict_logged(rows.features, rows.action)
    return effects


def fit_logit_levels(rows: Rows, logits: Floats, design: Design, fold: Fold) -> list[LevelEffects]:
    """One Newton step for each level and action. Noise here makes wild weights: shrink in full."""
    effects, units = [], Units.of(rows)
    for feature, seen, codes, levels in _other_levels(rows, design, fold):
        if fold.actions > tuned.LEVEL_ACTIONS:
            break
        table, chances = np.zeros((levels + 1, fold.actions)), softmax(logits[seen])
        for action, chance in enumerate(np.maximum(chances.T, 0.01)):
            residuals = ((rows.action[seen] == action) - chances[:, action]) / chance
            given = (residuals, rows.row_weight[seen] * chance, units.take(seen))
            if (means := _shrunken_means(codes, levels + 1, *given, 1.0)) is not None:
                table[:, action] = np.log(np.maximum(1 + means, 0.1))
        if table.any():
            effects.append(LevelEffects(feature, table))
            logits = logits + effects[-1].predict(rows.features)
    return effects


def _other_levels(rows: Rows, design: Design, fold: Fold) -> Iterator[tuple[int, Mask, Ints, int]]:
    """A text feature, its rows whose level has no term, their levels, and the number of levels."""
    for feature in np.flatnonzero(fold.categorical).tolist():
        column = rows.features[:, feature]
        seen = ~np.isnan(column) & ~np.isin(column, design.level[design.source == feature])
        if seen.any():
            codes = column[seen].astype(int)
            yield feature, seen, codes, codes.max() + 1


class CellSums(NamedTuple):
    """By cell, over units: Σ w r and Σ w, each with its terms' squares; and Σ (w r)⁴."""

    sums: Floats
    own: Floats
    totals: Floats
    squares: Floats
    fourths: Floats

    @staticmethod
    def of(cells: Ints, size: int, residuals: Floats, weight: Floats, units: Units) -> "CellSums":
        terms: Floats = weight * residuals
        if units.codes is not None:
            parts, part = np.unique(units.codes * size + cells, return_inverse=True)
            cells, terms, weight = parts % size, sum_by(part, terms), sum_by(part, weight)
        powers = (terms, terms**2, weight, weight**2, terms**4)
        return CellSums(*(sum_by(cells, power, size) for power in powers))

    @property
    def inverse(self) -> Floats:
        return np.divide(1, self.totals, out=np.zeros(len(self.totals)), where=self.totals > 0)

    def products(self) -> tuple[float, float, float]:
        """Of distinct units in the same cell: their sum, its variance by chance, and its weight.

        The sum over the weight estimates the variance between cells.
        """
        inverse = self.inverse
        return (
            float(inverse @ (self.sums**2 - self.own)),
            2 * float(inverse**2 @ (self.own**2 - self.fourths)),
            float(inverse @ (self.totals**2 - self.squares)),
        )


def _shrunken_means(
    cells: Ints, size: int, residuals: Floats, weight: Floats, units: Units, shrinkage: float
) -> Floats | None:
    by_cell = CellSums.of(cells, size, residuals, weight, units)
    (products, chance, pairs), inverse = by_cell.products(), by_cell.inverse
    if not (chance > 0 and products > tuned.LEVELS_Z * chance**0.5):
        return None
    between = products / pairs
    within = max(float(by_cell.own.sum() / by_cell.squares.sum()) - between, 0.0)
    noise = shrinkage * within * by_cell.squares * inverse**2
    return by_cell.sums * inverse * between / (between + noise)
