"""What some columns add to the log odds that a row is from the shifted side.

Unlike the propensity's logit it starts from given odds, so that contexts, actions and rewards
can be fitted in turn, each to what the others leave.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.models.logit import chance
from dropel_tasks.models.sample import Fold
from dropel_tasks.models.trees import Trees, boost, clearly_help
from dropel_tasks.shifts.penalty import choose_penalty

_MOST_STEPS = 25
_LEAST_CURVATURE = 0.05


@dataclass(frozen=True)
class Columns:
    """Terms for the linear model, in stages from plain to rich, and inputs for the trees."""

    stages: Sequence[Floats]
    inputs: Floats
    categorical: tuple[bool, ...]
    lever: Floats | None = None  # a term whose coefficient may vary with the first inputs
    levered: int = 0  # how many those are

    def matrix(self) -> Floats:
        return np.column_stack([np.ones(len(self.inputs)), *self.stages])


@dataclass(frozen=True)
class Classifier:
    coefficients: Floats
    slopes: Trees | None  # the lever's coefficient
    trees: Trees | None

    def log_odds(self, columns: Columns) -> Floats:
        odds = columns.matrix() @ self.coefficients
        if self.slopes is not None and columns.lever is not None:
            odds += columns.lever * self.slopes.predict(columns.inputs[:, : columns.levered])
        if self.trees is not None:
            odds += np.diff(self.trees.predict(columns.inputs), axis=1)[:, 0]
        return odds


def fit_classifier(
    columns: Columns, rows: Rows, shifted: Mask, start: Floats, fold: Fold
) -> Classifier:
    """It predicts exactly 0 unless some stage beats noise."""
    terms, weight, units = columns.matrix(), rows.row_weight, Units.of(rows)
    coefficients = np.zeros(terms.shape[1])
    for width in np.unique(1 + np.cumsum([stage.shape[1] for stage in columns.stages])):
        if width > 1:
            odds = start + terms @ coefficients
            coefficients[:width] += _improve(terms[:, :width], shifted, weight, units, odds)
    slopes = _fit_slopes(columns, rows, shifted, start + terms @ coefficients, fold)
    odds = start + Classifier(coefficients, slopes, None).log_odds(columns)
    logits = np.column_stack([np.zeros(len(rows)), odds])
    trees = boost(
        columns.inputs, columns.categorical, shifted.astype(int), weight, fold.validation(rows),
        fold.seed("shift"), start=logits, units=units,
    )  # fmt: skip
    return Classifier(coefficients, slopes, trees if clearly_help(trees) else None)


def _losses(shifted: Mask, odds: Floats) -> Floats:
    return np.logaddexp(0, odds) - shifted * odds


def _fit_slopes(
    columns: Columns, rows: Rows, shifted: Mask, odds: Floats, fold: Fold
) -> Trees | None:
    """One Newton step. It finds a shift in a few contexts long before plain trees would."""
    if columns.lever is None:
        return None
    fitted, lever = chance(odds), np.where(np.abs(columns.lever) < 0.01, 0.01, columns.lever)
    curvature = np.maximum(fitted * (1 - fitted), _LEAST_CURVATURE)
    inputs, held = columns.inputs[:, : columns.levered], fold.validation(rows)
    step, weight = (shifted - fitted) / (curvature * lever), rows.row_weight * curvature * lever**2
    kinds = columns.categorical[: columns.levered]
    trees = boost(inputs, kinds, step, weight, held, fold.seed("slopes"), units=Units.of(rows))
    return trees if clearly_help(trees) else None


def _improve(terms: Floats, shifted: Mask, weight: Floats, units: Units, start: Floats) -> Floats:
    """Ridge logistic regression by Newton's method. The constant, column 0, has no penalty."""

    def linearise(odds: Floats) -> tuple[Floats, Floats]:
        fitted = chance(odds)
        curvature = weight * np.maximum(fitted * (1 - fitted), 1e-9)
        scaled = terms * np.sqrt(curvature)[:, None]
        return scaled.T @ scaled, (weight * (shifted - fitted)) @ terms

    def loss(change: Floats) -> float:
        return float(weight @ _losses(shifted, start + terms @ change) + penalty @ change**2 / 2)

    change = np.zeros(terms.shape[1])
    gram, slope = linearise(start)
    center = gram[0, 1:] / gram[0, 0]
    centred = gram[1:, 1:] - np.outer(center, gram[0, 1:]), slope[1:] - center * slope[0]
    covariance = _score_covariance(terms[:, 1:] - center, shifted, weight, units, start)
    chosen = choose_penalty(*centred, covariance)
    if chosen is None:
        return change
    penalty = np.r_[0.0, chosen]
    before = loss(change)
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(gram + np.diag(penalty), slope - penalty * change)
        while (after := loss(change + step)) > before and np.abs(step).max() > 1e-8:
            step /= 2
        change += step
        if before - after < 0.05:
            break
        before = after
        gram, slope = linearise(start + terms @ change)
    return change


def _score_covariance(
    terms: Floats, shifted: Mask, weight: Floats, units: Units, odds: Floats
) -> Floats:
    """From the spread between clusters; or, where each is one row, from the model itself."""
    from scipy.sparse import csr_array

    fitted, rows, cluster = chance(odds), len(odds), units.codes
    if cluster is None:
        scores = terms * (weight * np.sqrt(fitted * (1 - fitted)))[:, None]
    else:
        scores = csr_array((weight * (shifted - fitted), (cluster, np.arange(rows)))) @ terms
        scores -= np.outer(units.totals(weight) / weight.sum(), scores.sum(axis=0))
    return scores.T @ scores
