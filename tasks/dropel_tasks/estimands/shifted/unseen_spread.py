"""How much of the variation among contexts the models miss. A shift of contexts can use it all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.models.levels import CellSums

_CLEAR_Z = 1.5
_MOST_NOISES = 2.0  # of a level's own mean: a model that missed more would have noticed


@dataclass(frozen=True)
class Spread:
    """What one fold's model m̂ shows of it."""

    common: Floats  # m̂ on rows that every fold shares
    by_level: Floats  # (text features, 4): `CellSums.products`, and the noise of the levels' means

    @staticmethod
    def of(
        common: Floats, held: Rows, errors: Floats, categorical: Sequence[bool], log_rows: int
    ) -> "Spread":
        """`errors` are the scores less m̂, on the rows `held` that it was not fitted on."""
        weight, units, by_level = held.row_weight, Units.of(held), []
        errors = errors - weight @ errors / (weight.sum() or 1.0)
        for column in held.features.T[np.array(categorical, bool)]:
            codes = np.nan_to_num(column + 1).astype(int)
            cells = CellSums.of(codes, codes.max(initial=0) + 1, errors, weight, units)
            noise = cells.own @ cells.inverse / (weight.sum() or 1.0) * len(held) / log_rows
            by_level.append((*cells.products(), noise))
        return Spread(common, np.array(by_level).reshape(-1, 4))


def missed_variance(spreads: Sequence[Spread], folds: int) -> float:
    """The larger of m̂'s own variance, by the jackknife, and what it leaves between levels.

    The folds shrink small levels alike, so their disagreement does not show the second.
    """
    apart = np.array([spread.common - spread.common.mean() for spread in spreads])
    variances = [float(apart.var(axis=0).mean()) * (folds - 1)]
    repeats = len(spreads) / folds
    for products, chance, pairs, noise in np.sum([spread.by_level for spread in spreads], axis=0):
        if chance > 0 and products > _CLEAR_Z * (repeats * chance) ** 0.5:
            variances.append(float(min(products / pairs, _MOST_NOISES * noise / len(spreads))))
    return max(variances)
