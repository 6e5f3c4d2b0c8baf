"""One shift with its interval: some groups of a sample against some others.

A fitted ratio understates the shift on rows that it did not see, by its own error, and overstates
it on its training rows by about as much. The estimate is halfway; the interval spans both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.duals import Divergence
from dropel_tasks.hashing import uniform
from dropel_tasks.logs.rows import Rows
from dropel_tasks.nuisances.sample import Fold
from dropel_tasks.scores.split import Split
from dropel_tasks.shifts.ratio import ACTIONS, CONTEXTS, REWARDS, fit_ratio
from dropel_tasks.shifts.samples import Sampling
from dropel_tasks.shifts.size import Sides, Size, best_cap, size_of

LEAST_CLUSTERS = 12

_FOLDS = 3
_GROUPS = 8192
_NOMINAL_PER_SHIFTED = 4  # more nominal rows than this add little to a fit
_LEAST_NOMINAL = 2000
_NEARLY_ALL = 0.999
_CLEAR_GAP = 0.5  # in log ratio; any sample has a few rows just past the other's extreme
_MOST_RADIUS = 1e12  # high orders of Cressie-Read overflow where the sides barely overlap


@dataclass(frozen=True)
class Measuring:
    ball: Divergence
    confidence: float
    sampling: Sampling
    actions: int
    categorical: tuple[bool, ...]
    least_rows: int
    with_outcomes: bool


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Shift:
    whole: Estimate
    contexts: Estimate
    rewards: Estimate | None  # what they add to the contexts' shift
    outside: float  # the share of the shifted side that is unlike nearly all of the nominal one


def measure_shift(
    sample: Rows, shifted_groups: Sequence[int], nominal_groups: Sequence[int], plan: Measuring
) -> Shift | str:
    """The shift, or the reason why these rows cannot measure it."""
    sides = [plan.sampling.side(sample, groups) for groups in (shifted_groups, nominal_groups)]
    for side, subject in zip(sides, ("it has", "the rows to compare it with have"), strict=True):
        if lack := _lack(side, plan):
            return f"{subject} {lack}"
    rows = Rows.concat([replace(side, weight=side.mass / side.mass.mean()) for side in sides])
    shifted = np.arange(len(rows)) < len(sides[0])
    logs = _cross_fit(rows, shifted, plan)
    if logs is None:
        return "its rows come from too few clusters"
    plain = Sides.of(shifted, rows.mass)
    contexts = _sizes(plan.ball, logs[:, CONTEXTS], [plain, plain])
    error = _Error.of(plan, rows, plain)
    scores = logs[0].sum(axis=0)
    edge = np.quantile(scores[~shifted], _NEARLY_ALL, method="higher")
    outside = plain.mean(scores > edge + _CLEAR_GAP, shifted).value
    first = error.estimate(contexts)
    if not plan.with_outcomes:
        return Shift(first, first, None, outside)
    # Another logging policy is no shift, so the nominal rows take on the shifted side's actions.
    alike = [
        Sides.of(shifted, rows.mass * np.where(shifted, 1.0, np.exp(np.clip(part, -8, 4))))
        for part in logs[:, ACTIONS]
    ]
    # Taking both sizes under those weights cancels the weights' own error.
    before = _sizes(plan.ball, logs[:, CONTEXTS], alike)
    after = _sizes(plan.ball, logs[:, CONTEXTS] + logs[:, REWARDS], alike)
    added = [both - one for both, one in zip(after, before, strict=True)]
    whole = [one + more for one, more in zip(contexts, added, strict=True)]
    total, second = error.estimate(whole), error.estimate(added)
    value = max(total.value, first.value)
    total = Estimate(value, max(total.low, first.low), max(total.high, first.high))
    rest = value - first.value
    return Shift(
        total, first, Estimate(rest, min(second.low, rest), max(second.high, rest)), outside
    )


def _lack(side: Rows, plan: Measuring) -> str:
    clusters = len(np.unique(side.unit))
    if clusters < LEAST_CLUSTERS:
        return f"rows from {clusters} clusters, and {LEAST_CLUSTERS} are needed"
    effective = side.mass.sum() ** 2 / (side.mass @ side.mass)
    if effective < min(plan.least_rows, len(side)) / 2:
        return f"weights so uneven that they count as {effective:.0f} rows"
    return ""


def _cross_fit(rows: Rows, shifted: Mask, plan: Measuring) -> Floats | None:
    """(2, 3, rows): each log factor from a model that did not see the row, and one that did."""
    seed = plan.sampling.seed
    split = Split(seed, _FOLDS, 1, _GROUPS, row_is_group=False)
    group = split.group(rows)
    folds = [split.holds(number)[group] for number in range(_FOLDS)]
    wanted = max(_NOMINAL_PER_SHIFTED * shifted.sum(), _LEAST_NOMINAL) / (~shifted).sum()
    trained = shifted | (uniform(rows.index, seed, "shift training") < wanted)
    logs = np.zeros((2, 3, len(rows)))
    for number, held in enumerate(folds):
        training = trained & ~held
        if len(np.unique(shifted[training])) < 2:
            return None
        fold = Fold(split, number, plan.actions, plan.categorical)
        ratio = fit_ratio(rows.take(training), shifted[training], fold, plan.with_outcomes)
        for found, scored in zip(logs, (held, folds[number - 1]), strict=True):
            if scored.any():
                found[:, scored] = ratio.logs(rows.take(scored))
    return logs


def _sizes(ball: Divergence, log_ratios: Floats, sides: Sequence[Sides]) -> list[Size]:
    cap = best_cap(ball, log_ratios[0], sides[0])
    return [size_of(ball, logs, side, cap) for logs, side in zip(log_ratios, sides, strict=True)]


@dataclass(frozen=True)
class _Error:
    cluster: Ints
    quantile: float
    unseen: float  # a shift this small can escape the classifiers altogether
    most: float

    @staticmethod
    def of(plan: Measuring, rows: Rows, sides: Sides) -> "_Error":
        quantile = NormalDist().inv_cdf(0.5 + plan.confidence / 2)
        terms = len(plan.categorical) + 4
        kl = (quantile**2 + quantile * (2 * terms) ** 0.5) / 2 * float(sides.weight @ sides.weight)
        move = min((kl / 2) ** 0.5, 0.49)
        unseen = plan.ball.between(np.array([0.5 + move, 0.5 - move]), np.array([0.5, 0.5]))
        cluster = np.unique(rows.unit, return_inverse=True)[1]
        return _Error(cluster, quantile, unseen, min(plan.ball.max_radius - 1e-6, _MOST_RADIUS))

    def estimate(self, sizes: Sequence[Size]) -> Estimate:
        values = [size.value for size in sizes]
        totals = np.bincount(self.cluster, (sizes[0].influence + sizes[1].influence) / 2)
        margin = self.quantile * float(np.hypot.reduce(totals))
        # A fit that gains nothing on unseen rows has found only noise, however good it looks.
        value = min(sum(values) / 2, 2 * values[0])
        ends = min(values) - margin, max(*values, 0.0) + float(np.hypot(margin, self.unseen))
        held = np.clip(np.nan_to_num([value, *ends], nan=self.most), 0.0, self.most)
        return Estimate(float(held[0]), float(held[:2].min()), float(held.max()))
