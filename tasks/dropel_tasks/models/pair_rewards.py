"""The reward's location and whole distribution, where actions have features.

A slot is no identity, so all share one distribution of residuals. What sets a risky item apart is
a regression of the residuals' size on the pair.
"""

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.grid import RewardGrid, locate, place_knots
from dropel_tasks.data.rows import Rows
from dropel_tasks.models import tuned
from dropel_tasks.models.outcome import Baseline, OutcomeModel
from dropel_tasks.models.pairs import PairRegression, fit_pairs
from dropel_tasks.models.sample import Fold


@dataclass(frozen=True)
class AroundPair:
    """As `AroundMean`, with classes of spread in the place of the baseline's actions."""

    baseline: Baseline
    expected: Floats  # (places, J)
    spread: PairRegression | None = None  # of the residual's size, over the usual size

    def predict(self, rows: Rows, mean: Floats, needed: Mask) -> Floats:
        kind = 0 if self.spread is None else _classes(self.spread.predict(rows, needed))
        return self.expected.take(self.baseline.place(mean, np.asarray(kind)), axis=0)

    def predict_logged(self, rows: Rows, mean: Floats) -> Floats:
        kind = 0 if self.spread is None else _classes(self.spread.predict_logged(rows))
        return self.expected[self.baseline.place(mean, np.asarray(kind))]

    def mapped(self, matrix: Floats) -> "AroundPair":
        return replace(self, expected=self.expected @ matrix)


def fit_around_pair(rows: Rows, grid: RewardGrid, outcome: OutcomeModel, fold: Fold) -> AroundPair:
    """It rises with the location throughout, since a learner looks only at the best of many items,
    which lie where bands of logged rows have run out.
    """
    baseline, spread = outcome.baseline, None
    baseline = replace(baseline, shift_share=max(baseline.shift_share, 0.5))
    residuals = baseline.scale.of(rows.reward) - outcome.mean.predict_logged(rows)
    usual = np.average(np.abs(residuals), weights=rows.row_weight)
    if len(grid.knots) <= 2:  # the mean says all
        baseline = _with_residuals(baseline, np.zeros(1), np.ones(1), np.ones(1))
    elif usual > 0 and grid.masses.max() < 0.5:
        of_size = fit_pairs(rows, np.abs(residuals) / usual, fold, is_quick=True)
        if of_size.gain > tuned.LOCALIZED_GAIN or of_size.of_items:
            spread, sizes = of_size, np.geomspace(*tuned.PAIR_SPREADS)
            residuals /= sizes[_classes(of_size.predict_logged(rows))]
            residuals -= np.average(residuals, weights=rows.row_weight)
            baseline = _with_residuals(baseline, residuals, rows.row_weight, sizes)
    return AroundPair(baseline, baseline.table(grid.splines), spread)


def _classes(size: Floats) -> Ints:
    least, most, count = tuned.PAIR_SPREADS
    steps = np.log(np.clip(size, least, most) / least) / np.log(most / least)
    return np.rint(steps * (count - 1)).astype(np.intp)


def _with_residuals(
    baseline: Baseline, residuals: Floats, weight: Floats, sizes: Floats
) -> Baseline:
    """One whose residuals are these, stretched by each of the sizes."""
    knots = place_knots(np.sort(residuals.round(7)), tuned.RESIDUAL_KNOTS)
    masses = locate(knots, residuals).spread(weight / weight.sum(), len(knots))[0]
    wide = place_knots(np.sort(np.outer(sizes, knots), axis=None), 2 * tuned.RESIDUAL_KNOTS)
    stretched = np.vstack([locate(wide, size * knots).spread(masses, len(wide)) for size in sizes])
    return replace(baseline, residuals=wide, residual_masses=stretched, shift_share=1.0)
