"""Ridge regression by action, with a penalty for each group of terms that the data choose."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units, kish
from dropel_tasks.design import blocks
from dropel_tasks.models import tuned
from dropel_tasks.models.basis import CONSTANT, SELECTED, Basis

_FEW_ACTIONS = 32  # for which one matrix product is quicker than picking each row's coefficients


@dataclass(frozen=True)
class Linear:
    """A linear model in a basis, for each action."""

    basis: Basis
    coefficients: Floats  # (terms, actions)
    gain: float = 0.0  # over a constant, by Mallows' Cp, in noise variances

    def predict(self, features: Floats) -> Floats:
        """(rows, actions)"""
        out = np.empty((len(features), self.coefficients.shape[1]))
        for at, terms in self.basis.in_blocks(features):
            out[at] = terms @ self.coefficients.astype(terms.dtype)
        return out

    def predict_logged(self, features: Floats, action: Ints) -> Floats:
        out = np.empty(len(features))
        for at, terms in self.basis.in_blocks(features):
            weights = self.coefficients.astype(terms.dtype)
            if weights.shape[1] <= _FEW_ACTIONS:
                out[at] = (terms @ weights)[np.arange(len(terms)), action[at]]
            else:
                out[at] = np.einsum("ij,ji->i", terms, weights[:, action[at]])
        return out


def first_penalties(groups: Ints, noise: Floats) -> Floats:
    return np.where(groups <= SELECTED, *tuned.FIRST_PENALTIES) * noise


def updated_penalties(groups: Ints, squares: Floats, freedom: Floats, noise: Floats) -> Floats:
    """MacKay's (1992) update: a group's prior variance is Σβ² over its degrees of freedom."""
    variance = np.bincount(groups, squares) / (np.bincount(groups, np.maximum(freedom, 0)) + 1e-9)
    return np.clip(noise / (variance[groups] + 1e-300), tuned.LEAST_PENALTY, tuned.MOST_PENALTY)


def fit_ridge(
    basis: Basis,
    rows: Rows,
    target: Floats,
    actions: int,
    precision: Floats | float = 1.0,
    undersmooth: bool = False,
) -> Linear:
    """Each term has an effect that the actions share, and one for each action around it.

    `precision` is one over the variance of each row's target, up to a constant. To `undersmooth`
    is to shrink less than would predict best, which trades a little noise for less bias.
    """
    weight, groups, units = rows.row_weight * precision, basis.groups, Units.of(rows)
    weight = weight / weight.mean()
    mean = float(weight @ target) / len(target)
    target = target - mean
    grams, moments = _normal_equations(basis, rows, actions, target, weight)
    total = float(weight @ target**2)

    def fitted(terms: Ints, inflation: Floats) -> Linear:
        systems = grams[:, terms][:, :, terms], moments[:, terms]
        coefficients = np.zeros((len(groups), actions))
        by_action, gain = _solve(
            *systems, groups[terms], total, len(target), inflation[terms], undersmooth
        )
        coefficients[terms] = by_action.T
        return Linear(basis, coefficients, gain)

    inflation = np.full(len(groups), len(rows) / kish(rows.row_weight))
    if units.codes is not None:
        pilot = fitted(np.flatnonzero(groups <= SELECTED), inflation)
        residuals = target - pilot.predict_logged(rows.features, rows.action)
        residuals, some = residuals * np.sqrt(precision), units.sample(tuned.DESIGN_ROWS)
        given = (basis.matrix(rows.features[some]), residuals[some, None], rows.row_weight[some])
        inflation = units.take(some).design_effects(*given)
    model = fitted(np.arange(len(groups)), inflation)
    model.coefficients[0] += mean
    return model


def _solve(
    grams: Floats,
    moments: Floats,
    groups: Ints,
    total: float,
    rows: int,
    inflation: Floats,
    undersmooth: bool,
) -> tuple[Floats, float]:
    """Coefficients (actions, terms) and their gain. The actions' own effects are eliminated first.

    With G a Gram matrix, Λ the penalties on own effects and K = (G + Λ)⁻¹, an action adds
    Λ - ΛKΛ to the Gram matrix of the shared effects.
    """
    if not total > 0:
        return np.zeros(moments.shape), 0.0
    shared, own = first_penalties(groups, inflation), first_penalties(groups, inflation)
    identity = np.eye(len(groups))
    for rounds_left in reversed(range(tuned.PENALTY_ROUNDS)):
        if undersmooth and not rounds_left:
            shared, own = shared * tuned.UNDERSMOOTHING[0], own * tuned.UNDERSMOOTHING[1]
        shared[groups == CONSTANT] = tuned.LEAST_PENALTY
        inverses = np.linalg.inv(grams + np.diag(own))
        taken = identity - inverses * own  # how much of a shared effect an own one can take over
        alone = np.einsum("aij,aj->ai", inverses, moments)
        covariance = np.linalg.inv(own[:, None] * taken.sum(axis=0) + np.diag(shared))
        common = covariance @ (own * alone.sum(axis=0))
        apart = alone - taken @ common
        variances = np.einsum("aii->ai", inverses) + ((taken @ covariance) * taken).sum(axis=2)
        freedoms = 1 - shared * np.diag(covariance), (1 - own * variances).sum(axis=0)
        coefficients, freedom = common + apart, float(np.sum(freedoms))
        fitted = np.einsum("aij,aj->ai", grams, coefficients)
        explained = float((coefficients * (2 * moments - fitted)).sum())
        noise = inflation * max(total - explained, 1e-9 * total) / max(rows - freedom, 1.0)
        shared = updated_penalties(groups, common**2, freedoms[0], noise)
        own = updated_penalties(groups, (apart**2).sum(axis=0), freedoms[1], noise)
    return coefficients, explained / float(noise.mean()) - 2 * (freedom - 1)


def _normal_equations(
    basis: Basis, rows: Rows, actions: int, target: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    width, action = basis.width, rows.action
    grams, moments = np.zeros((actions, width, width)), np.zeros((actions, width))
    order = np.argsort(action.astype(np.int16 if actions < 2**15 else int), kind="stable")
    for at in blocks(len(order)):
        some = order[at]
        root = np.sqrt(weight[some])
        terms, scaled = basis.matrix(rows.features[some]) * root[:, None], target[some] * root
        present, starts = np.unique(action[some], return_index=True)
        for taken, start, stop in zip(present, starts, [*starts[1:], len(some)], strict=True):
            grams[taken] += terms[start:stop].T @ terms[start:stop]
            moments[taken] += scaled[start:stop] @ terms[start:stop]
    return grams, moments
