"""The reward's whole distribution given (context, action), in a form that duals can be solved on.

Rows of one action with a like location share a *cell*, which holds a discrete distribution X. A
row's standardised reward is modelled as centre + spread · (X - E X).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.rows import Rows
from dropel_tasks.models import tuned
from dropel_tasks.models.outcome import Baseline, OutcomeModel
from dropel_tasks.models.pairs import fit_pairs
from dropel_tasks.models.regression import Regression, fit_regression
from dropel_tasks.models.sample import Draw, Fold

_STEP, _STEPS = 0.03, 236  # the cumulants' grid: the rates ±(step · j)², for j up to steps


@dataclass(frozen=True)
class Cells:
    nodes: Floats  # (cells, nodes), ascending
    masses: Floats  # (cells, nodes)

    @cached_property
    def means(self) -> Floats:
        return (self.nodes * self.masses).sum(axis=1)

    @cached_property
    def deviations(self) -> Floats:
        return np.sqrt(((self.nodes - self.means[:, None]) ** 2 * self.masses).sum(axis=1))

    @cached_property
    def _cumulants(self) -> tuple[Floats, Floats]:
        """log E exp(s X) / s, which is smooth through s = 0, and its rise to the next point.

        Both are (cells, grid), flattened.
        """
        roots = _STEP * np.arange(-_STEPS, _STEPS + 1)
        rates = np.where(roots, roots * np.abs(roots), 1e-7)
        ends = np.where(self.masses > 0, self.nodes, np.nan)
        table = np.empty((len(self.nodes), len(rates)))
        least, most = np.nanmin(ends, axis=1), np.nanmax(ends, axis=1)
        for at, rate in enumerate(rates):
            end = most if rate > 0 else least
            terms = np.exp(np.clip(rate * (self.nodes - end[:, None]), -600, 0))
            table[:, at] = end + np.log(np.einsum("ck,ck->c", terms, self.masses)) / rate
        return table.ravel(), np.diff(table, axis=1, append=table[:, -1:]).ravel()

    def certainty_equivalent(self, cell: Ints, root: Floats) -> tuple[Floats, Floats]:
        """log E exp(s X) / s at each rate s, given as ±√|s|; and its derivative in that root."""
        place = np.clip(root * (1 / _STEP) + _STEPS, 0, 2 * _STEPS)
        left = place.astype(np.intp)
        place -= left
        left += cell * (2 * _STEPS + 1)
        low, rise = (table.take(left) for table in self._cumulants)
        place *= rise
        return np.add(place, low, out=place), rise / _STEP

    def confounded(self, odds: float, sign: int) -> tuple["Cells", Floats]:
        """The distributions with the least mean (sign 1) or the most (-1) whose density ratios lie
        between 1/L and L; and the reward (cells,) at which the ratio jumps.
        """
        below = np.cumsum(self.masses[:, ::sign], axis=1)
        worst = np.minimum(odds * below, 1 - (1 - below) / odds)
        masses = np.maximum(np.diff(worst, axis=1, prepend=0.0), 0.0)[:, ::sign]
        edge = np.argmax(below >= 1 / (1 + odds), axis=1)
        return Cells(self.nodes, masses), self.nodes[:, ::sign][np.arange(len(edge)), edge]


@dataclass(frozen=True)
class Law:
    cells: Cells
    cell_at: Ints  # this and the next two are by the place that `Baseline.place` gives
    mean_at: Floats
    spread_at: Floats | None  # None for rewards with atoms, which a shift or a stretch would miss
    spread: Regression | None = None  # of the spread's relative error

    def predict(self, rows: Rows, outcome: OutcomeModel) -> tuple[Floats, Ints, Floats, Floats]:
        """The mean, the cell, the centre and the spread, each (rows, actions)."""
        every = np.ones((len(rows), rows.slots(outcome.baseline.actions)), bool)
        location = outcome.mean.predict(rows, every)
        place = outcome.baseline.place(location, np.arange(every.shape[1]))
        mean = location if outcome.baseline.scale.is_linear else self.mean_at[place]
        cell = self.cell_at[place]
        if self.spread_at is None:
            return mean, cell, self.cells.means[cell], np.ones(mean.shape)
        spread = self.spread_at[place]
        if self.spread is not None:
            spread *= np.clip(1 + self.spread.predict(rows, every, location), *tuned.SPREADS)
        return mean, cell, mean, spread


def fit_law(
    fold: Fold,
    probe: Rows,
    draws: Sequence[Draw],
    grid: RewardGrid,
    outcome: OutcomeModel,
    with_spread: bool,
) -> Law:
    """`with_spread` adds a regression, for the sets whose dual point differs from row to row."""
    rows, baseline, knots = fold.training(probe), outcome.baseline, grid.standard_knots
    fold = replace(fold, actions=baseline.actions)  # which items all share
    location, steps = outcome.mean.predict_logged(rows), len(baseline.means)
    place = baseline.place(location, rows.action)
    bins = int(np.clip(tuned.LAW_CELLS // fold.actions, *tuned.LAW_BINS))
    middles = np.unique(np.quantile(place % steps, (np.arange(bins) + 0.5) / bins, method="lower"))
    nearest = np.abs(np.arange(steps)[:, None] - middles).argmin(axis=1)
    cell_at = (len(middles) * np.arange(fold.actions)[:, None] + nearest).ravel()
    cells = _cells(baseline, grid, middles)
    mean_at, squares = baseline.table(np.column_stack([knots, knots**2])).T
    if len(knots) <= len(grid.coarse) or grid.masses.max() > tuned.LEAST_ATOM:
        return Law(cells, cell_at, mean_at, None)
    sizes = np.sqrt(np.maximum(squares - mean_at**2, 1e-12))
    own = (steps * np.arange(fold.actions)[:, None] + middles).ravel()
    law = Law(cells, cell_at, mean_at, np.clip(sizes / sizes[own][cell_at], *tuned.SPREADS))
    if not with_spread or law.spread_at is None:
        return law
    usual = (np.abs(cells.nodes - cells.means[:, None]) * cells.masses).sum(axis=1)
    mean = location if baseline.scale.is_linear else mean_at[place]
    error = np.abs(grid.standardize(rows.reward) - mean)
    error /= np.maximum(usual[cell_at[place]] * law.spread_at[place], 1e-9)
    if rows.offers is not None:
        return replace(law, spread=fit_pairs(rows, error - 1, fold, is_quick=True))
    return replace(law, spread=fit_regression(rows, error - 1, fold, outcome.basis, location))


def _cells(baseline: Baseline, grid: RewardGrid, middles: Ints) -> Cells:
    """The baseline's blend of its two models, at some of its locations, for each action."""
    actions, coarse = baseline.actions, grid.standardize(grid.coarse)
    if len(grid.knots) <= len(coarse):
        masses = baseline.table(grid.splines).reshape(actions, -1, len(coarse))[:, middles]
        masses = np.maximum(masses, 0.0) + tuned.TRACE * grid.masses
        nodes = np.broadcast_to(coarse, masses.shape)
    else:
        scores = baseline.means[middles, None] + baseline.residuals
        shifted = np.interp(scores, baseline.scale.scores, grid.standard_knots)
        banded = np.maximum(
            baseline.band_shares[middles] @ (baseline.band_masses @ grid.splines), 0
        )
        share, shape = baseline.shift_share, (actions, len(middles))

        def joined(*parts: Floats) -> Floats:
            return np.concatenate(
                [np.broadcast_to(p, (*shape, p.shape[-1])) for p in parts], axis=2
            )

        nodes = joined(shifted, coarse)
        masses = joined(share * baseline.residual_masses[:, None], (1 - share) * banded)
    nodes, masses = (table.reshape(-1, table.shape[-1]) for table in (nodes, masses))
    order = np.argsort(nodes, axis=1, kind="stable")
    nodes, masses = (np.take_along_axis(table, order, axis=1) for table in (nodes, masses))
    return Cells(nodes, masses / masses.sum(axis=1, keepdims=True))
