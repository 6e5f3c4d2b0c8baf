"""Multinomial logistic regression: constant, then plain terms, then smooth ones."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.nuisances.design import Design
from dropel_tasks.nuisances.ridge import Ridge, shrink


@dataclass(frozen=True)
class _Problem:
    """Held as (actions, rows), so that sums over the few actions run along memory."""

    action: Ints
    weight: Floats

    def loss_and_residuals(self, logits: Floats) -> tuple[float, Floats]:
        chosen = (self.action, np.arange(len(self.action)))
        logits = logits - logits.max(axis=0)
        odds = np.exp(logits)
        total = odds.sum(axis=0)
        residuals = odds * (-self.weight / total)
        residuals[chosen] += self.weight
        return float(self.weight @ (np.log(total) - logits[chosen])), residuals


def chance(log_odds: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(log_odds / 2)


def softmax(logits: Floats) -> Floats:
    """Along the actions of (rows, actions)."""
    odds = np.ascontiguousarray(logits.T)
    odds = np.exp(odds - odds.max(axis=0))
    return (odds / odds.sum(axis=0)).T


def fit_logit(
    design: Design, features: Floats, action: Ints, actions: int, weight: Floats
) -> Ridge:
    """The result predicts logits. Each stage's penalty is chosen on the linearised problem."""
    problem = _Problem(action, weight / weight.mean())
    terms = design.matrix(features)
    gram = (terms.T * problem.weight) @ terms
    coefficients = np.zeros((terms.shape[1], actions))
    coefficients[0] = np.log(np.bincount(action, problem.weight, actions) + 0.5)
    plain, used = design.plain_width, 0
    for width, hurdle in ((plain, 1.0), (terms.shape[1], 6.0)):
        if width <= max(used, 1) or actions < 2:
            continue
        logits = coefficients.T @ terms.T
        residuals = problem.loss_and_residuals(logits)[1]
        noise = float((residuals**2 / problem.weight).sum()) / len(action) / actions
        moments = (residuals @ terms[:, :width]).T
        step = shrink(gram[None, :width, :width], moments[None], noise, hurdle)
        if step is not None:
            coefficients[:width] += _descend(
                problem, logits, terms[:, :width], gram[:width, :width], step.penalty, noise
            )
            used = width
    if used <= plain:
        design, coefficients = design.plain(), coefficients[:plain]
    return Ridge(design, coefficients, is_null=not used)


def _descend(
    problem: _Problem, start: Floats, terms: Floats, gram: Floats, penalty: float, noise: float
) -> Floats:
    """The change in coefficients that minimises the penalised loss, found in whitened terms."""
    from scipy.optimize import minimize

    curvature = max(noise, 1e-3)
    scales, basis = np.linalg.eigh(gram)
    whiten = basis / np.sqrt(curvature * (np.maximum(scales, 0.0) + penalty))
    shape = (len(gram), len(start))

    def objective(flat: Floats) -> tuple[float, Floats]:
        change = whiten @ flat.reshape(shape)
        loss, residuals = problem.loss_and_residuals(start + change.T @ terms.T)
        slope = curvature * penalty * change - (residuals @ terms).T
        loss += curvature * penalty * float((change**2).sum()) / 2
        return loss, (whiten.T @ slope).ravel()

    # In whitened terms a slope of 1 is about one standard error.
    options = {"maxiter": 60, "gtol": 0.05, "ftol": 0.0}
    found = minimize(
        objective, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return whiten @ found.x.reshape(shape)
