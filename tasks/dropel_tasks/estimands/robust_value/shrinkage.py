"""Shrunk importance weights, w λ / (w² + λ), after Su and others (2020).

They correct the models less where a weight is wild, which trades variance for the models' bias.
λ has the least estimate of bias² + variance, where the bias is judged against the whole weights.

That estimate of the bias is as noisy as the whole correction. Allowing for every bias that it
leaves possible gives back the interval of the whole weights. So shrinking moves the value alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats

LADDER = np.append(2.0 ** np.arange(-2, 30), np.inf)  # of λ
MANY_ACTIONS = 10  # with fewer, nobody is advised to shrink, so the sums are not kept


def shrunk(weight: Floats, scale: float | Floats) -> Floats:
    return weight / (1 + weight**2 / scale)


def ladder_sums(ratio: Floats, errors: Floats) -> Floats:
    """(2, ladder): Σ w e and Σ (w e)² at each λ, where e is a row's weighted residual."""
    matched = np.flatnonzero(ratio)
    terms = shrunk(ratio[matched], LADDER[:, None]) * errors[matched]
    return np.array([terms.sum(axis=1), np.einsum("li,li->l", terms, terms)])


@dataclass(frozen=True)
class Shrinkage:
    scale: float = np.inf  # λ
    saving: float = 0.0  # the estimated fall in the squared error of the mean, in standard rewards

    @staticmethod
    def tuned(by_fold: Sequence[Floats], total: float, design_effect: float) -> "Shrinkage":
        means, squares = np.sum(by_fold, axis=0)
        risk = ((means - means[-1]) ** 2 + squares * design_effect) / total**2
        best = len(risk) - 1 - int(np.argmin(risk[::-1]))
        return Shrinkage(float(LADDER[best]), float(risk[-1] - risk[best]))
