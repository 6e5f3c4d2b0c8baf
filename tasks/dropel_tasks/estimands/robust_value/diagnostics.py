"""How well the log covers each policy, and how well the models fit out of fold."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import sum_by
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.schema import Schema
from dropel_tasks.estimands.estimate import length
from dropel_tasks.estimands.robust_value.distributions import Weighted
from dropel_tasks.estimands.robust_value.solution import Solved
from dropel_tasks.estimands.robust_value.sums import LARGEST_KEPT, ScoredFold

_NEGLIGIBLE = 1e-3  # of a policy's probability


@dataclass(frozen=True)
class Overlap:
    """Shares are of the policy's probability."""

    matched: int
    effective: float
    largest: list[float]
    squared_ratios: float  # Σ (π / e)², without the sampling weights
    least_propensity: float  # among the matched rows
    mean_weight: float
    mean_weight_error: float
    clipped: int
    scarce: float
    actions: dict[str, float]
    unlogged: dict[str, float]  # on labels that the log never holds
    unreachable: float  # on those that it could not have held either

    @property
    def is_supported(self) -> bool:
        return self.matched > 0 and self.unreachable <= _NEGLIGIBLE


def overlap(weighted: Weighted, schema: Schema) -> Overlap:
    sums = [fold.sums.policies[weighted.policy] for fold in weighted.folds]
    repeats = weighted.repeats
    outside: Counter[str] = Counter()
    for part in sums:
        outside.update(part.outside)
    unlogged = {label: row_weight / weighted.total for label, row_weight in outside.items()}
    unreachable = sum(unlogged.values())
    shares = np.zeros(len(schema.actions)) + sum(part.action_masses for part in sums)
    actions = dict(zip(schema.actions, (shares / weighted.total).tolist(), strict=True))
    for label, count in zip(schema.actions, schema.action_counts, strict=True):
        if not count and actions[label] > 0:
            unlogged[label] = actions[label]
            unreachable += 0.0 if schema.has_propensity else actions[label]
    weight = float(weighted.weights.sum())
    effective = error = 0.0
    if weight > 0:
        effective = weighted.effective_size
        error = length(weighted.weight / weighted.weight.sum() - weighted.group_shares)
    largest = np.sort(np.concatenate([part.largest for part in sums[: len(sums) // repeats]]))
    return Overlap(
        matched=sum(part.matched for part in sums) // repeats,
        effective=effective,
        largest=largest[::-1][:LARGEST_KEPT].tolist(),
        squared_ratios=sum(part.squared_ratios for part in sums) / repeats,
        least_propensity=min(part.least_propensity for part in sums),
        mean_weight=weight / weighted.total,
        mean_weight_error=error * weight / weighted.total,
        clipped=round(sum(part.clipped for part in sums) / repeats),
        scarce=sum(part.scarce for part in sums) / weighted.total,
        actions=actions,
        unlogged=unlogged,
        unreachable=unreachable,
    )


def tilted_rows(solved: Solved) -> float:
    """The effective sample size of the importance weights times the worst case's tilt."""
    weighted = solved.weighted
    tilt = solved.ball.tilt(solved.knots, solved.solution)
    squares = float(weighted.squares @ tilt**2)
    if not squares:
        return 0.0
    return float(weighted.weights @ tilt) ** 2 / squares / weighted.repeats / weighted.clustering


def tail_risk(solved: Solved) -> float:
    """By how many of SNIPS's standard errors one more row, further down the tail, would move it.

    Of as many independent rows as the policy's are worth, that row lies as far below the worst
    as the worst lies below the fifth worst.
    """
    weighted, knots, rows = solved.weighted, solved.knots, solved.weighted.effective_size
    shares = weighted.weights / weighted.weights.sum()
    worst, fifth = np.searchsorted(np.cumsum(shares), np.minimum([0.5 / rows, 5 / rows], 0.5))
    error = length(
        np.sqrt(weighted.squares * weighted.repeats * weighted.clustering) * solved.slope
    )
    if fifth <= worst or len(knots) <= 2 or not error:
        return 0.0
    rewards, place = np.unique(np.r_[2 * knots[worst] - knots[fifth], knots], return_inverse=True)
    before, after = (
        solved.ball.solve(rewards, sum_by(place, masses), solved.radius).value
        for masses in (np.r_[0.0, shares], np.r_[1, rows * shares] / (rows + 1))
    )
    return (before - after) * float(weighted.weights.sum()) / error


def tail_growth(weighted: Weighted) -> float:
    """The mean shortfall below the twelfth worst row, over that below the worst fifth of them.

    It is 1 for an exponential tail, less for a normal one, and more for a lognormal or a power.
    """
    knots, shares = weighted.grid.knots, weighted.weights / weighted.weights.sum()
    levels = np.array([min(12.5 / weighted.effective_size, 0.1), 0.2])
    cuts = knots[np.searchsorted(np.cumsum(shares), levels)]
    far, near = np.maximum(cuts[:, None] - knots, 0) @ shares / levels
    return float(far / near) if near else 0.0


@dataclass(frozen=True)
class Loss:
    """A model's mean loss out of fold, and that of a constant."""

    model: str
    metric: str
    loss: float
    constant_loss: float


def propensity_loss(folds: Sequence[ScoredFold]) -> Loss:
    shares = np.sum([fold.sums.action_masses for fold in folds], axis=0)
    loss = sum(fold.sums.propensity_loss for fold in folds) / shares.sum()
    shares = shares[shares > 0] / shares.sum()
    return Loss("propensity", "log loss", float(loss), float(-shares @ np.log(shares)))


def reward_losses(folds: Sequence[ScoredFold], grid: RewardGrid, correction: str) -> list[Loss]:
    """Of the mean, and of the corrections that model more than the mean."""
    masses = np.sum([fold.sums.masses for fold in folds], axis=0)
    total, knots, unit = float(masses.sum()), grid.standard_knots, grid.scale * grid.scale
    shares, loss = masses / total, sum(fold.sums.mean_loss for fold in folds) / total
    variance = float(shares @ (knots - shares @ knots) ** 2)
    by_model, pairs = [Loss("mean reward", "squared error", loss * unit, variance * unit)], []
    for fold in folds:
        for key in sorted({key for policy in fold.sums.policies for key in policy.corrections}):
            if (functions := fold.functions[key]).shape[1] > 1:
                constant = (fold.sums.masses @ (functions - shares @ functions) ** 2).sum()
                pairs.append((fold.sums.correction_losses[key], constant))
    if pairs:
        losses = np.mean(pairs, axis=0) * len(folds) / total
        by_model.append(Loss(correction, "squared error", *losses.tolist()))
    return by_model
