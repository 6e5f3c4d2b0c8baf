"""The joint set, in which one radius covers both the contexts and the rewards."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.shifted.conditional import Score, confounded, ordinary
from dropel_tasks.estimands.shifted.sets import Set
from dropel_tasks.estimands.shifted.view import View, Weights
from dropel_tasks.models.law import Cells
from dropel_tasks.sets import Divergence
from dropel_tasks.sets.tangent import Tangent

_LARGEST_EXPONENT = 40.0
_RATE_STEP = 1.4  # between the values of 1/α that the dual is tried at
_LEAST_RATES, _MOST_RATES = 6, 48
_LEAST_RADIUS = 1e-8  # a smaller one takes this one's rate, and loses next to nothing
_MOST_NOISE = 0.5  # the standard error of E F, over E F
_FINE_RATES = 40  # between each two of those, along a spline


@dataclass(frozen=True)
class JointValue(Set):
    """The paper's value, as E T(R) under the policy. T rises, so hidden causes can act on it."""

    ball: Divergence
    radii: Sequence[float]
    odds: float = 1.0

    def prepare(self, view: View, d: Weights) -> tuple[Any, ...]:
        return view, d

    def duals(self, weight: Floats, *prepared: Any) -> Any:
        view, d = prepared
        weight, cells = weight * d.importance(view), view.cells
        worst, cut = cells.confounded(self.odds, 1)
        if self.odds > 1 and not d.logger:
            cell = view.cell[view.logged]
            weight *= 1 + (1 - view.propensity) * (_ratios(view, worst, cut[cell], self.odds) - 1)
        weight = weight if weight.any() else np.ones(len(weight))
        found = []
        for radius in self.radii:
            tangent = Tangent.at(self.ball, view.reward, weight, radius)
            # The model may reach below any reward that the policy got, where T is huge.
            nodes = np.maximum(cells.nodes, tangent.solution.least)
            both = np.stack([tangent(nodes), tangent.slope(nodes)])
            both[1] *= not tangent.solution.at_floor
            found.append((tangent, *((both * one.masses).sum(axis=2) for one in (cells, worst))))
        return found, cut

    def scores(self, duals: Any, *prepared: Any) -> list[Score]:
        view, d = prepared
        found, whole, at = [], d.whole(view), view.logged
        offset = view.mean - view.cells.means[view.cell]
        for tangent, *tables in duals[0]:
            if not tangent.solution.radius:
                found.append(ordinary(view, d, self.odds))
                continue
            seen = tangent(view.reward)
            plain, worst = (one[0][view.cell] + one[1][view.cell] * offset for one in tables)
            if self.odds == 1 or d.logger:
                fitted = (whole * plain).sum(axis=1)
                correction = d.importance(view) * (seen - plain[at]) + d.logger_term(view, plain)
            else:
                cut = view.from_cells(duals[1])[at]
                given = (plain, worst, seen, tangent(cut), view.reward < cut)
                fitted, correction = (
                    (whole * p).sum(axis=1) for p in confounded(view, self.odds, *given)
                )
            found.append(Score(fitted, correction))
        return found


def _ratios(view: View, worst: Cells, cut: Floats, odds: float) -> Floats:
    """Each row's density ratio in its cell's worst distribution. An atom at the cut is split."""
    cell, reward = view.cell[view.logged], view.cell_reward()
    on_cut = view.cells.nodes[cell] == cut[:, None]
    split = (worst.masses[cell] * on_cut).sum(axis=1) / (view.cells.masses[cell] * on_cut).sum(
        axis=1
    )
    return np.where(np.abs(reward - cut) < 1e-9, split, np.where(reward < cut, odds, 1 / odds))


@dataclass(frozen=True)
class JointGain(Set):
    """KL(contexts) + E Σₐ KL(reward | s, a) ≤ δ, which only KL's chain rule makes tractable.

    With fₐ(s) = E[exp(-d(a|s) R/α) | s, a] and F = Πₐ fₐ, the gain is max -α log E F - αδ. The
    score for E F is F̂ (1 + Σₐ cₐ / f̂ₐ), where cₐ corrects f̂ₐ.
    """

    radii: Sequence[float]
    odds: float = 1.0

    def prepare(self, view: View, d: Weights) -> tuple[Any, ...]:
        return view, d

    def duals(self, weight: Floats, *prepared: Any) -> Any:
        """By radius, 1/α and log E F, from a spline through a ladder of rates; and the reach.

        Beyond the reach, the last sound rate gives a bound that is too cautious.
        """
        from scipy.interpolate import CubicSpline

        view, d = prepared
        weight, radii = weight / weight.sum(), [radius for radius in self.radii if radius]
        size = _spread(view, d.whole(view), weight)
        if not radii or size < 1e-9:
            return {}, np.inf
        first = (2 * max(min(radii), _LEAST_RADIUS)) ** 0.5 / size / _RATE_STEP**4
        rates, levels, reach = self._ladder(view, d, weight, first, True)
        if len(rates) < _LEAST_RATES:  # wild corrections, as from a few huge rewards
            (rates, levels, _), reach = self._ladder(view, d, weight, first, False), 0.0
        if len(rates) < 2:
            return {}, np.inf
        fine = np.geomspace(rates[0], rates[-1], _FINE_RATES * len(rates))
        curve = CubicSpline(np.log(rates), levels)(np.log(fine))
        best = {radius: int(np.argmin(curve + radius / fine)) for radius in radii}
        return {radius: (fine[at], curve[at] * fine[at]) for radius, at in best.items()}, reach

    def reach(self, duals: Any) -> float:
        return float(duals[1])

    def _ladder(
        self, view: View, d: Weights, weight: Floats, rate: float, is_corrected: bool
    ) -> tuple[list[float], list[float], float]:
        """Rates t and log E F / t, for as long as that is convex in α, as the truth is.

        Its slope in α is minus the radius at which a rate is the best.
        """
        rates: list[float] = []
        levels: list[float] = []
        radii = [0.0, 0.0]
        while len(rates) < _MOST_RATES and radii[-2] < max(self.radii):
            logs, relative = self._terms(view, d, rate)
            terms = weight * np.exp(logs - logs.max()) * (1 + is_corrected * relative)
            total = float(terms.sum())
            if not np.linalg.norm(terms - weight * total) < _MOST_NOISE * total:
                break
            level = (np.log(total) + logs.max()) / rate
            if rates:
                radius = (level - levels[-1]) / (1 / rates[-1] - 1 / rate)
                if radius <= 0.8 * radii[-1]:  # at a floor it stays level
                    break
                radii.append(radius)
            rates.append(rate)
            levels.append(level)
            rate *= _RATE_STEP
        return rates, levels, _RATE_STEP**2 * radii[-1]

    def scores(self, duals: Any, *prepared: Any) -> list[Score]:
        view, d = prepared
        found = []
        for radius in self.radii:
            if radius not in duals[0]:
                found.append(ordinary(view, d, self.odds))
                continue
            rate, level = duals[0][radius]
            logs, relative = self._terms(view, d, rate)
            tilt = np.exp(np.minimum(logs - level, _LARGEST_EXPONENT))
            found.append(Score((1 - tilt - level - radius) / rate, -tilt * relative / rate))
        return found

    def _terms(self, view: View, d: Weights, rate: float) -> tuple[Floats, Floats]:
        """log F̂, and Σₐ cₐ / f̂ₐ. Both are (rows,)."""
        rates, at = -rate * d.whole(view), view.logged

        def log_mean(cells: Cells, centre: Floats) -> tuple[Floats, Floats]:
            found = cells.certainty_equivalent(view.cell, rates * view.spread)
            offset = centre - view.spread * view.cells.means[view.cell]
            return rates * (offset + view.spread * found[0]), offset + view.spread * found[1]

        def relative(logs: Floats) -> Floats:
            return np.exp(np.clip(logs, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

        logs, tilted = log_mean(view.cells, view.mean)
        seen = relative(rates[at] * view.reward - logs[at])
        if self.odds == 1:
            correction = (seen - 1) / view.propensity - rate * d.logger_term(view, tilted)
            return logs.sum(axis=1), correction
        if ("sides", self.odds) not in view.memo:
            view.memo["sides", self.odds] = [view.cells.confounded(self.odds, s) for s in (1, -1)]
        (low, low_cut), (high, high_cut) = view.memo["sides", self.odds]
        worst = np.where(rates < 0, log_mean(low, view.mean)[0], log_mean(high, view.mean)[0])
        cut = np.where(rates < 0, view.from_cells(low_cut), view.from_cells(high_cut))[at]
        given = (relative(worst - logs), seen, relative(rates[at] * cut - logs[at]))
        is_bad = rates[at] * (view.reward - cut) > 0
        fitted, correction = confounded(view, self.odds, np.ones(logs.shape), *given, is_bad)
        return (logs + np.log(fitted)).sum(axis=1), (correction / fitted).sum(axis=1)


def _spread(view: View, d: Floats, weight: Floats) -> float:
    """The standard deviation of Σₐ d R(a) under the models, with the actions independent."""
    cells, mean = view.cells, (d * view.mean).sum(axis=1)
    variances = ((cells.nodes - cells.means[:, None]) ** 2 * cells.masses).sum(axis=1)
    within = ((d * view.spread) ** 2 * variances[view.cell]).sum(axis=1)
    return float(np.sqrt(weight @ (within + (mean - weight @ mean) ** 2)))
