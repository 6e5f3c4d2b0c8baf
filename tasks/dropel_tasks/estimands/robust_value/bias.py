"""How much bias the models may have left, judged from their residuals on all scored rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.estimands.estimate import length
from dropel_tasks.estimands.robust_value.distributions import Weighted
from dropel_tasks.estimands.robust_value.residuals import Partitions, ResidualSums
from dropel_tasks.models.rules import Rule
from dropel_tasks.models.structure import Structure

_CHANCE = 3.0  # standard errors that the largest of many partitions' estimates reaches by luck
_LEAST_ROWS_IN_CELL = 3
_MOST_LEADS = 3
# Of the bias that the search's faintest finds suggest, random worlds show about this share, and
# seldom more than this many standard errors.
_UNSEEN_SHARE, _MOST_UNSEEN = 0.15, 0.6


@dataclass(frozen=True)
class Bias:
    """Sizes in standard errors of a policy's value."""

    seen: float = 0.0  # in the residuals, beyond chance
    unseen: float = 0.0  # in terms too faint to find
    leads: tuple[Rule, ...] = ()  # the cells that hold most of what was seen

    @property
    def size(self) -> float:
        return math.hypot(self.seen, self.unseen)


def unseen_bias(structure: Structure | None) -> float:
    """What the driver needs of a fold's basis."""
    return 0.0 if structure is None else structure.unseen_bias


def remaining_bias(
    weighted: Weighted, sums: ResidualSums, partitions: Partitions, unseen: Sequence[float]
) -> Bias:
    """With U = Σ (1{A=a}/ê - 1), V = Σ 1{A=a} r/ê and W = Σ 1{A=a}/ê over a cell, its part of
    the bias is π̄ U V / W, where π̄ is the policy's mean probability of the action there.
    """
    folds, policy = weighted.folds, weighted.policy
    actions = len(folds[0].sums.action_masses)
    row_weight, weight, residual, weight_squared, residual_squared = sums.cells / weighted.repeats
    in_set = np.bincount(np.arange(actions) % partitions.sets)
    row_weight, sampled = row_weight.sum(axis=1, keepdims=True), sums.shares[policy]
    overall = sampled.sum(axis=0) / max(sampled.sum(), 1e-300)
    prior = sampled.sum() / len(partitions.parts) * 1e-4 + 1e-300
    share = (sampled + prior * overall) / (sampled.sum(axis=1, keepdims=True) + prior) / in_set

    excess = weight - in_set * row_weight
    is_filled = weight**2 > (_LEAST_ROWS_IN_CELL - 0.5) * weight_squared
    factor = np.divide(share, weight, out=np.zeros_like(share), where=is_filled)
    products = (factor * excess * residual).sum(axis=1)

    scores = weighted.by_group([fold.sums.policies[policy].location for fold in folds])
    error = length(scores - weighted.group_shares * scores.sum()) / weighted.repeats
    if not error > 1e-9 * weighted.total:
        return Bias()
    # With no bias, U and V are independent with mean 0, and clusters make both noisier.
    noise = np.maximum(excess**2, weight_squared * (1 - 1 / actions) * weighted.clustering)
    variances = (factor**2 * noise * residual_squared).sum(axis=1) * weighted.clustering
    totals, doubts = np.add.reduceat([products, variances], partitions.starts[:-1], axis=1)
    seen = np.sqrt(np.maximum(totals**2 - _CHANCE**2 * doubts, 0.0)) / error

    leads: list[Rule] = []
    for part in np.argsort(-seen, kind="stable")[:_MOST_LEADS]:
        start, stop = partitions.starts[part : part + 2]
        cell = start + int(np.argmax(np.sign(totals[part]) * products[start:stop]))
        if seen[part]:
            leads.append(partitions.rule(cell))
    rows = sum(fold.sums.rows for fold in folds) / weighted.repeats
    rows *= weighted.effective_size / weighted.kish_rows
    faint = min(_UNSEEN_SHARE * float(np.mean(unseen)) * rows**0.5, _MOST_UNSEEN)
    return Bias(float(seen.max()), faint, tuple(dict.fromkeys(leads)))
