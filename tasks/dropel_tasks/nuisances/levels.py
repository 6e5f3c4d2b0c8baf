"""Shrunken means for text features with more levels than the linear models take, such as stores."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.logs.rows import Rows
from dropel_tasks.nuisances.design import MOST_LEVELS
from dropel_tasks.nuisances.sample import Fold

_HURDLE = 4.0  # standard errors by which the levels must differ more than chance would make them
_MOST_CELLS = 2_000_000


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


def fit_levels(rows: Rows, left: Floats, fold: Fold) -> list[LevelEffects]:
    """For each such feature, an effect shared by the actions and then one for each action."""
    found = []
    for feature in np.flatnonzero(fold.categorical).tolist():
        seen = ~np.isnan(rows.features[:, feature])
        codes = rows.features[seen, feature].astype(int)
        levels = codes.max(initial=0) + 1
        for width in (1, fold.actions):
            if levels <= MOST_LEVELS or levels * width > _MOST_CELLS:
                continue
            cells = codes * width + rows.action[seen] % width
            means = _shrunken_means(cells, (levels + 1) * width, left[seen], rows.mass[seen])
            if means is not None:
                found.append(LevelEffects(feature, means.reshape(-1, width)))
                left = left - found[-1].predict_logged(rows.features, rows.action)
    return found


def _shrunken_means(cells: Ints, size: int, left: Floats, weight: Floats) -> Floats | None:
    """The variance between cells is estimated from products of distinct rows in the same cell."""
    terms = weight * left
    sums, own, totals, squares = (
        np.bincount(cells, one, size) for one in (terms, terms**2, weight, weight**2)
    )
    inverse = np.divide(1, totals, out=np.zeros(size), where=totals > 0)
    products = float(inverse @ (sums**2 - own))
    chance = 2 * float(inverse**2 @ (own**2 - np.bincount(cells, terms**4, size)))
    if not (chance > 0 and products > _HURDLE * chance**0.5):
        return None
    between = products / float(inverse @ (totals**2 - squares))
    within = max(float(np.average(left**2, weights=weight)) - between, 0.0)
    # Half the best shrinkage, since bias costs a doubly robust estimate more than noise does.
    return sums * inverse * between / (between + 0.5 * within * squares * inverse**2)
