"""The least that E[Σₐ d(a|s) R(a) | s] can be, when only the rewards given s are in doubt.

Every score here is a pair: what the models predict, and a correction whose mean is their error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.estimands.shifted.predicted import Predicted, Weights, summed
from dropel_tasks.models.law import Cells
from dropel_tasks.sets import Divergence
from dropel_tasks.sets.tangent import Tangent


class Score(NamedTuple):
    fitted: Floats
    correction: Floats


Tangents = dict[int, list[Tangent]]  # for each cell: of its reward (1), and of the negative (-1)


def ordinary(pred: Predicted, d: Weights, odds: float = 1.0) -> Score:
    """(rows,): the doubly robust score, under hidden causes of strength L = `odds`.

    What the logging policy gets is seen in the log, so no hidden cause can change it.
    """
    if odds == 1:
        fitted = summed(d.chosen, pred.mean)
        correction: Floats = d.chosen[pred.logged] / pred.propensity
        correction *= pred.reward - pred.mean[pred.logged]
    else:
        by_action = _by_sign(d.chosen, [_confounded_mean(pred, odds, sign) for sign in (1, -1)])
        fitted, correction = (summed(d.chosen, part) for part in by_action)
    if not d.logger:
        return Score(fitted, correction)
    assert pred.logging is not None
    usual = summed(pred.logging, pred.mean)
    return Score(fitted + d.logger * usual, correction + d.logger * (pred.reward - usual))


def tangents(ball: Divergence, cells: Cells, radius: float, signs: Sequence[int]) -> Tangents:
    pairs = list(zip(cells.nodes, cells.masses, strict=True))
    return {sign: [Tangent.at(ball, sign * x, p, radius) for x, p in pairs] for sign in signs}


def shifted_rewards(pred: Predicted, d: Weights, by_sign: Tangents) -> Score:
    """(rows,): each (s, a) has a ball of its own, with the worst case ρ(s, a).

    Gₐ = ρ̂ + 1{A=a}/e · (T(R) - ρ̂). Where d is negative, the worst case is the greatest mean.
    """
    whole = d.whole(pred)
    sides = [_ball_score(pred, by_sign[sign], sign) for sign in by_sign]
    fitted, correction = _by_sign(whole, sides) if len(sides) > 1 else sides[0]
    total = summed(whole, correction) + d.logger_term(pred, fitted)
    return Score(summed(whole, fitted), total)


def confounded(
    pred: Predicted,
    odds: float,
    plain: Floats,
    worst: Floats,
    seen: Floats,
    cut: Floats,
    is_bad: Mask,
) -> Score:
    """(rows, actions): the sharp bound on E[g(R(a)) | s] for a monotone g, under the marginal
    sensitivity model (Tan, 2006; Dorn, Guo and Kallus, 2024).

    The bound is e E g + (1 - e) ρ, where ρ = E T, and T stretches g about its value at the
    1/(1+L) quantile: by L on the bad side, and 1/L on the other. Its score is
    ρ̂ + 1{A=a} (g - ρ̂ + (1 - e)/e · (T - ρ̂)). `plain` and `worst` model E g and ρ; `seen` is
    g(R), and `cut` is g at the quantile.
    """
    assert pred.logging is not None
    fitted, own, e = worst + pred.logging * (plain - worst), worst[pred.logged], pred.propensity
    stretched = cut + np.where(is_bad, odds, 1 / odds) * (seen - cut)
    correction = worst - fitted
    correction[pred.logged] += seen - own + (1 / e - 1) * (stretched - own)
    correction[np.isinf(e)] = 0.0  # a learner's way to ask for the models alone
    return Score(fitted, correction)


def _confounded_mean(pred: Predicted, odds: float, sign: int) -> Score:
    if (key := ("confounded", odds, sign)) not in pred.memo:
        cells, cut = pred.cells.confounded(odds, sign)
        worst = pred.from_cells(cells.means) + pred.mean - pred.centre
        cut = pred.from_cells(cut)[pred.logged]
        is_bad = sign * (pred.reward - cut) < 0
        pred.memo[key] = confounded(pred, odds, pred.mean, worst, pred.reward, cut, is_bad)
    return pred.memo[key]


def _ball_score(pred: Predicted, by_cell: list[Tangent], sign: int) -> Score:
    if (key := ("ball", by_cell[0].solution.radius, sign)) not in pred.memo:
        at, worst = pred.logged, sign * np.array([tangent.solution.value for tangent in by_cell])
        cell, seen = pred.cell[at], pred.cell_reward()
        order = np.argsort(cell, kind="stable")
        present, starts = np.unique(cell[order], return_index=True)
        for number, rows in zip(present, np.split(order, starts[1:]), strict=True):
            seen[rows] = sign * by_cell[number](sign * seen[rows])
        correction = np.zeros(pred.mean.shape)
        correction[at] = pred.spread[at] * (seen - worst[cell]) / pred.propensity
        pred.memo[key] = Score(pred.from_cells(worst), correction)
    return pred.memo[key]


def _by_sign(d: Floats, sides: Sequence[Score]) -> Score:
    return Score(*(np.where(d >= 0, low, high) for low, high in zip(*sides, strict=True)))
