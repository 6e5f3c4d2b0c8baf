"""Multinomial logistic regression, with a penalty for each group of terms that the data choose."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.design import blocks
from dropel_tasks.models import tuned
from dropel_tasks.models.basis import CONSTANT, LEARNED, SELECTED, Basis
from dropel_tasks.models.ridge import Linear, first_penalties, updated_penalties
from dropel_tasks.perceptron import softmax


@dataclass(frozen=True)
class _LogLoss:
    """Held as (actions, rows), so that sums over the few actions run along memory."""

    action: Ints
    weight: Floats

    def loss_and_residuals(self, logits: Floats) -> tuple[float, Floats]:
        """The residuals are times the weights."""
        chosen = (self.action, np.arange(len(self.action)))
        logits = logits - logits.max(axis=0)
        odds = np.exp(logits)
        total = odds.sum(axis=0)
        residuals = odds * (-self.weight / total)
        residuals[chosen] += self.weight
        return float(self.weight @ (np.log(total) - logits[chosen])), residuals


def chance(log_odds: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(log_odds / 2)


def fit_logit(basis: Basis, rows: Rows, actions: int) -> Linear:
    """The result predicts logits."""
    log_loss, groups = _LogLoss(rows.action, rows.relative_weight), basis.groups
    start = np.log(np.bincount(rows.action, log_loss.weight, actions) + 0.5)
    coefficients: Floats = np.zeros((len(groups), actions))
    if actions > 1 and len(groups) > 1:
        coefficients = _fit(log_loss, Units.of(rows), start, basis.matrix(rows.features).T, groups)
    coefficients[0] += start
    return Linear(basis, coefficients)


def _fit(log_loss: _LogLoss, units: Units, start: Floats, terms: Floats, groups: Ints) -> Floats:
    """The strongest of the terms (terms, rows) are fitted first, and then all of them.

    Each step's penalties are chosen on the problem as linearised at the step before.
    """
    root, actions = np.sqrt(log_loss.weight), len(start)
    gram = np.zeros((len(terms), len(terms)), terms.dtype)
    for at in blocks(len(root)):
        gram += (scaled := terms[:, at] * root[at]) @ scaled.T
    coefficients = np.zeros((len(groups), actions))
    first = np.flatnonzero((groups <= SELECTED) | (groups == LEARNED))
    for used in [first] * (1 < len(first) < len(groups)) + [np.arange(len(groups))]:
        logits = start[:, None] + _times(coefficients.T, terms)
        residuals = log_loss.loss_and_residuals(logits)[1]
        # The Hessian is about `curvature` times the Gram matrix, in each of actions - 1 directions.
        spread = 1 - np.average((softmax(logits.T) ** 2).sum(axis=1), weights=log_loss.weight)
        curvature = max(spread / (actions - 1), 1e-4)
        part, columns = gram[np.ix_(used, used)], terms[used] if used is first else terms
        moments = _times(residuals, columns.T).T / curvature + part @ coefficients[used]
        noise = units.design_effects(columns.T, (residuals / log_loss.weight).T, log_loss.weight)
        noise /= curvature
        penalties = _penalties(part, moments, groups[used], noise)
        coefficients[used] = _descend(
            log_loss,
            start,
            columns.T,
            curvature * part,
            curvature * penalties,
            coefficients[used],
        )
    return coefficients


def _times(matrix: Floats, terms: Floats) -> Floats:
    """In the terms' own precision, which saves a copy of them."""
    return (matrix.astype(terms.dtype, copy=False) @ terms).astype(float, copy=False)


def _penalties(gram: Floats, moments: Floats, groups: Ints, noise: Floats) -> Floats:
    penalties = first_penalties(groups, noise)
    for _ in range(2 * tuned.PENALTY_ROUNDS):
        penalties[groups == CONSTANT] = tuned.LEAST_PENALTY
        covariance = np.linalg.inv(gram + np.diag(penalties))
        freedom = (moments.shape[1] - 1) * (1 - penalties * np.diag(covariance))
        squares = ((covariance @ moments) ** 2).sum(axis=1)
        penalties = updated_penalties(groups, squares, freedom, noise)
    return np.where(groups == CONSTANT, tuned.LEAST_PENALTY, np.maximum(penalties, noise / 4))


def _descend(
    log_loss: _LogLoss,
    start: Floats,
    terms: Floats,
    hessian: Floats,
    penalties: Floats,
    at: Floats,
) -> Floats:
    """The coefficients that minimise the penalised loss, sought from `at` in whitened terms."""
    from scipy.optimize import minimize

    whiten = np.linalg.inv(np.linalg.cholesky(hessian + np.diag(penalties))).T

    def objective(flat: Floats) -> tuple[float, Floats]:
        beta = at + whiten @ flat.reshape(at.shape)
        loss, residuals = log_loss.loss_and_residuals(start[:, None] + _times(beta.T, terms.T))
        slope = penalties[:, None] * beta - _times(residuals, terms).T
        return loss + float(penalties @ (beta**2).sum(axis=1)) / 2, (whiten.T @ slope).ravel()

    # In whitened terms a slope of 1 is about one standard error.
    options = {"maxiter": 60, "gtol": 0.05, "ftol": 0.0}
    optimum = minimize(objective, np.zeros(at.size), jac=True, method="L-BFGS-B", options=options)
    return at + whiten @ optimum.x.reshape(at.shape)
