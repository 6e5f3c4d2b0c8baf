"""The joint set, in which one radius covers both the contexts and the rewards."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.shifted.conditional import Score, confounded, ordinary
from dropel_tasks.estimands.shifted.predicted import Predicted, Weights, summed
from dropel_tasks.estimands.shifted.sets import Set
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

    def prepare(self, pred: Predicted, d: Weights) -> tuple[Any, ...]:
        return pred, d

    def duals(self, weight: Floats, *prepared: Any) -> Any:
        pred, d = prepared
        weight, cells = weight * d.importance(pred), pred.cells
        worst, cut = cells.confounded(self.odds, 1)
        if self.odds > 1 and not d.logger:
            cell = pred.cell[pred.logged]
            weight *= 1 + np.maximum(1 - pred.propensity, 0.0) * (
                _ratios(pred, worst, cut[cell], self.odds) - 1
            )
        weight = weight if weight.any() else np.ones(len(weight))
        by_radius = []
        for radius in self.radii:
            tangent = Tangent.at(self.ball, pred.reward, weight, radius)
            # The model may reach below any reward that the policy got, where T is huge.
            nodes = np.maximum(cells.nodes, tangent.solution.least)
            both = np.stack([tangent(nodes), tangent.slope(nodes)])
            both[1] *= not tangent.solution.at_floor
            tables = [(both * law.masses).sum(axis=2) for law in (cells, worst)]
            by_radius.append((tangent, *tables))
        return by_radius, cut

    def scores(self, duals: Any, *prepared: Any) -> list[Score]:
        pred, d = prepared
        by_radius, whole, at = [], d.whole(pred), pred.logged
        offset = pred.mean - pred.cells.means[pred.cell]
        for tangent, *tables in duals[0]:
            if not tangent.solution.radius:
                by_radius.append(ordinary(pred, d, self.odds))
                continue
            seen = tangent(pred.reward)
            modelled = (mean[pred.cell] + slope[pred.cell] * offset for mean, slope in tables)
            plain = next(modelled)
            if self.odds == 1 or d.logger:
                fitted = summed(whole, plain)
                correction = d.importance(pred) * (seen - plain[at]) + d.logger_term(pred, plain)
            else:
                cut = pred.from_cells(duals[1])[at]
                given = (plain, next(modelled), seen, tangent(cut), pred.reward < cut)
                fitted, correction = (summed(whole, p) for p in confounded(pred, self.odds, *given))
            by_radius.append(Score(fitted, correction))
        return by_radius


def _ratios(pred: Predicted, worst: Cells, cut: Floats, odds: float) -> Floats:
    """Each row's density ratio in its cell's worst distribution. An atom at the cut is split."""
    cell, reward = pred.cell[pred.logged], pred.cell_reward()
    on_cut = pred.cells.nodes[cell] == cut[:, None]
    in_worst, in_usual = worst.masses[cell] * on_cut, pred.cells.masses[cell] * on_cut
    split = in_worst.sum(axis=1) / in_usual.sum(axis=1)
    return np.where(np.abs(reward - cut) < 1e-9, split, np.where(reward < cut, odds, 1 / odds))


@dataclass(frozen=True)
class JointGain(Set):
    """KL(contexts) + E Σₐ KL(reward | s, a) ≤ δ, which only KL's chain rule makes tractable.

    With fₐ(s) = E[exp(-d(a|s) R/α) | s, a] and F = Πₐ fₐ, the gain is max -α log E F - αδ. The
    score for E F is F̂ (1 + Σₐ cₐ / f̂ₐ), where cₐ corrects f̂ₐ.
    """

    radii: Sequence[float]
    odds: float = 1.0

    def prepare(self, pred: Predicted, d: Weights) -> tuple[Any, ...]:
        return pred, d

    def duals(self, weight: Floats, *prepared: Any) -> Any:
        """By radius, 1/α and log E F, from a spline through a ladder of rates; the reach; and
        the least d R, below which the scores go on straight, as a `Tangent` does.

        Beyond the reach, the last sound rate gives a bound that is too cautious.
        """
        from scipy.interpolate import CubicSpline

        pred, d = prepared
        weight, radii = weight / weight.sum(), [radius for radius in self.radii if radius]
        size = _spread(pred, d.whole(pred), weight)
        if not radii or size < 1e-9:
            return {}, np.inf
        first = (2 * max(min(radii), _LEAST_RADIUS)) ** 0.5 / size / _RATE_STEP**4
        tilting = _Tilting(pred, d, self.odds)
        rates, levels, reach = self._ladder(tilting, weight, first, True)
        if len(rates) < _LEAST_RATES:  # wild corrections, as from a few huge rewards
            (rates, levels, _), reach = self._ladder(tilting, weight, first, False), 0.0
        if len(rates) < 2:
            return {}, np.inf
        fine = np.geomspace(rates[0], rates[-1], _FINE_RATES * len(rates))
        curve = CubicSpline(np.log(rates), levels)(np.log(fine))
        best = {radius: int(np.argmin(curve + radius / fine)) for radius in radii}
        points = {radius: (fine[at], curve[at] * fine[at]) for radius, at in best.items()}
        return points, reach, float(tilting.gained.min())

    def reach(self, duals: Any) -> float:
        return float(duals[1])

    def _ladder(
        self, tilting: "_Tilting", weight: Floats, rate: float, is_corrected: bool
    ) -> tuple[list[float], list[float], float]:
        """Rates t and log E F / t, for as long as that is convex in α, as the truth is.

        Its slope in α is minus the radius at which a rate is the best.
        """
        rates: list[float] = []
        levels: list[float] = []
        radii = [0.0, 0.0]
        while len(rates) < _MOST_RATES and radii[-2] < max(self.radii):
            logs, relative = tilting.terms(rate)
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
        pred, d = prepared
        by_radius, tilting = [], _Tilting(pred, d, self.odds)
        for radius in self.radii:
            if radius not in duals[0]:
                by_radius.append(ordinary(pred, d, self.odds))
                continue
            rate, level = duals[0][radius]
            logs, relative = tilting.terms(rate, duals[2])
            tilt = np.exp(np.minimum(logs - level, _LARGEST_EXPONENT))
            by_radius.append(Score((1 - tilt - level - radius) / rate, -tilt * relative / rate))
        return by_radius


class _Tilting:
    """log F̂ and Σₐ cₐ / f̂ₐ at any rate 1/α. What no rate changes is computed once."""

    def __init__(self, pred: Predicted, d: Weights, odds: float) -> None:
        self.pred, self.d, self.odds, self.whole = pred, d, odds, d.whole(pred)
        self.stretch = self.whole * pred.spread
        self.root = -np.copysign(np.sqrt(np.abs(self.stretch)), self.stretch)
        self.offset = pred.mean - pred.spread * pred.cells.means[pred.cell]
        self.shift = self.whole * self.offset
        self.own = pred.action + self.whole.shape[1] * np.arange(len(pred.action))  # flattened
        self.gained = self.whole.take(self.own) * pred.reward

    def terms(self, rate: float, least: float = -np.inf) -> tuple[Floats, Floats]:
        """Both are (rows,)."""
        pred, root = self.pred, self.root * rate**0.5
        equivalent, slope = pred.cells.certainty_equivalent(pred.cell, root)
        logs = -rate * (self.shift + self.stretch * equivalent)  # log f̂ₐ
        own = logs.take(self.own)
        held, total = np.maximum(self.gained, least), np.einsum("ia->i", logs)
        seen = _ratio(-rate * held - own) * (1 + rate * (held - self.gained))
        if self.odds == 1:
            correction = (seen - 1) / pred.propensity
            if self.d.logger:  # log f̂ₐ has the slope -rate · (the tilted mean) in d
                tilted = self.offset + pred.spread * (equivalent + slope * root / 2)
                correction -= rate * self.d.logger_term(pred, tilted)
            return total, correction
        if ("sides", self.odds) not in pred.memo:
            pred.memo["sides", self.odds] = [pred.cells.confounded(self.odds, s) for s in (1, -1)]
        (low, low_cut), (high, high_cut) = pred.memo["sides", self.odds]
        sides = (cells.certainty_equivalent(pred.cell, root)[0] for cells in (low, high))
        worst = _ratio(-rate * self.stretch * (np.where(self.whole > 0, *sides) - equivalent))
        cut = np.where(self.whole > 0, pred.from_cells(low_cut), pred.from_cells(high_cut))
        at_cut = (self.whole * cut).take(self.own)
        given = (worst, seen, _ratio(-rate * at_cut - own), self.gained < at_cut)
        fitted, correction = confounded(pred, self.odds, np.ones(logs.shape), *given)
        return total + np.log(fitted).sum(axis=1), (correction / fitted).sum(axis=1)


def _ratio(logs: Floats) -> Floats:
    return np.exp(np.clip(logs, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def _spread(pred: Predicted, d: Floats, weight: Floats) -> float:
    """The standard deviation of Σₐ d R(a) under the models, with the actions independent."""
    mean, within = (d * pred.mean).sum(axis=1), ((d * pred.deviation) ** 2).sum(axis=1)
    return float(np.sqrt(weight @ (within + (mean - weight @ mean) ** 2)))
