"""One shift with its interval: some groups of a sample against some others.

A fitted ratio understates the shift on rows that it did not see, by its own error, and overstates
it on its training rows by about as much. The estimate is halfway; the interval spans both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.matching import at_one_width
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.split import Split
from dropel_tasks.data.units import Units, quantile
from dropel_tasks.models.sample import Fold
from dropel_tasks.sets import Divergence
from dropel_tasks.shifts.evidence import LEAST_CLUSTERS, shortfall
from dropel_tasks.shifts.ratio import ACTIONS, CONTEXTS, REWARDS, fit_factored_ratio
from dropel_tasks.shifts.samples import Sampling, Side, is_drawn, reweighted
from dropel_tasks.shifts.size import Sides, Size, best_cap, size_of

_FOLDS = 3
_GROUPS = 8192
_NOMINAL_PER_SHIFTED = 4  # more nominal rows than this add little to a fit
_LEAST_NOMINAL = 2000
_NEARLY_ALL = 0.999
_CLEAR_GAP = 0.5  # in log ratio; any sample has a few rows just past the other's extreme
_LEAST_OUTSIDE = 3  # clusters; one or two may lie anywhere by chance
_MOST_APART = 0.8  # beyond it, the rest is mostly a border that the classifier has blurred
_MOST_RADIUS = 1e12  # high orders of Cressie-Read overflow where the sides barely overlap


@dataclass(frozen=True)
class Measuring:
    ball: Divergence
    confidence: float
    sampling: Sampling
    actions: int
    categorical: tuple[bool, ...]
    least_rows: int
    large: frozenset[int]  # the groups that are known to be worth that many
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
    rewards: Estimate | None  # what they add to the contexts' shift, if any could be compared
    outside: float  # the share of the shifted side that is unlike nearly all of the nominal one


def measure_shift(
    sample: Rows, shifted_groups: Sequence[int], nominal_groups: Sequence[int], plan: Measuring
) -> Shift | str:
    """The shift, or the reason why these rows cannot measure it."""
    sides = [plan.sampling.side(sample, groups) for groups in (shifted_groups, nominal_groups)]
    lacks = [shortfall(side.count, side.effective, plan.least_rows) for side in sides]
    if lacks[0]:
        return f"it has {lacks[0]}"
    # A few large clusters beside a group that is enough by itself only widen the interval.
    if lacks[1] and not (sides[1].size and plan.large.intersection(nominal_groups)):
        return f"the rows to compare it with have {lacks[1]}"
    rows = Rows.concat([replace(side.rows, weight=side.rows.relative_weight) for side in sides])
    rows = replace(rows, index=np.arange(len(rows)), features=at_one_width(rows.features))
    nominal_size = sides[1].size
    shifted = rows.index < len(sides[0].rows)
    logs = _cross_fit(rows, shifted, plan)
    if logs is None:
        return "its rows come from too few clusters"
    plain = Sides.of(shifted, rows.row_weight)
    contexts = _sizes(plan.ball, logs[:, CONTEXTS], [plain, plain], nominal_size)
    error = _Error.of(plan, rows, sides)
    outside = _outside(logs[0].sum(axis=0), rows, shifted)
    first = error.estimate(contexts)
    if not plan.with_outcomes:
        return Shift(first, first, None, outside)
    # Rewards can be compared only under actions that the nominal side takes in such contexts too.
    compared = shifted & ~_beyond(logs[0, ACTIONS], rows, shifted)
    # Another logging policy is no shift, so the nominal rows take on the shifted side's actions.
    alike = [
        Sides.of(
            shifted, rows.row_weight * np.where(shifted, compared, np.exp(np.clip(part, -8, 4)))
        )
        for part in logs[:, ACTIONS]
    ]
    if apart := float(plain.weight @ (shifted & ~compared)):
        left = replace(rows, weight=alike[0].weight)
        used_up = (_is_used_up(rows.take(side), left.take(side)) for side in (shifted, ~shifted))
        if apart > _MOST_APART or any(used_up):
            return Shift(first, first, None, outside=1.0)
        outside = max(outside, apart)
    # Taking both sizes under those weights cancels the weights' own error.
    before = _sizes(plan.ball, logs[:, CONTEXTS], alike, nominal_size)
    after = _sizes(plan.ball, logs[:, CONTEXTS] + logs[:, REWARDS], alike, nominal_size)
    added = [both - alone for both, alone in zip(after, before, strict=True)]
    whole = [size + more for size, more in zip(contexts, added, strict=True)]
    total, second = error.estimate(whole), error.estimate(added)
    value = max(total.value, first.value)
    total = Estimate(value, max(total.low, first.low), max(total.high, first.high))
    rest = value - first.value
    return Shift(
        total, first, Estimate(rest, min(second.low, rest), max(second.high, rest)), outside
    )


def _outside(log_ratio: Floats, rows: Rows, shifted: Mask) -> float:
    return float(
        rows.row_weight @ _beyond(log_ratio, rows, shifted) / rows.row_weight[shifted].sum()
    )


def _beyond(log_ratio: Floats, rows: Rows, shifted: Mask) -> Mask:
    """The shifted rows that are unlike nearly all the nominal ones."""
    edge = quantile(log_ratio[~shifted], _NEARLY_ALL, rows.row_weight[~shifted])
    beyond = shifted & (log_ratio > edge + _CLEAR_GAP)
    return beyond & (_clusters(rows.take(beyond)) >= _LEAST_OUTSIDE)


def _is_used_up(rows: Rows, left: Rows) -> bool:
    return _clusters(left) < min(LEAST_CLUSTERS, _clusters(rows) / 2)


def _clusters(rows: Rows) -> int:
    return round(Units.of(rows).effective(rows.row_weight))


def _cross_fit(rows: Rows, shifted: Mask, plan: Measuring) -> Floats | None:
    """(2, 3, rows): each log factor from a model that did not see the row, and one that did."""
    seed = plan.sampling.seed
    split = Split(seed, _FOLDS, 1, _GROUPS, row_is_group=False)
    group = split.group(rows)
    folds = [split.holds(number)[group] for number in range(_FOLDS)]
    wanted = max(_NOMINAL_PER_SHIFTED * shifted.sum(), _LEAST_NOMINAL) / (~shifted).sum()
    threshold = np.where(shifted | (wanted >= 1), 0.0, 1 / wanted)
    trained = is_drawn(rows, threshold, seed, "shift training")
    thinned = reweighted(rows, threshold).row_weight / np.maximum(threshold, 1.0)
    logs = np.zeros((2, 3, len(rows)))
    for number, held in enumerate(folds):
        training = trained & ~held
        if len(np.unique(shifted[training])) < 2:
            return None
        fold = Fold(split, number, plan.actions, plan.categorical)
        fitted_on = replace(rows, weight=thinned).take(training)
        ratio = fit_factored_ratio(fitted_on, shifted[training], fold, plan.with_outcomes)
        for factors, scored in zip(logs, (held, folds[number - 1]), strict=True):
            if scored.any():
                factors[:, scored] = ratio.logs(rows.take(scored))
    return logs


def _sizes(
    ball: Divergence, log_ratios: Floats, sides: Sequence[Sides], nominal_size: float
) -> list[Size]:
    cap = best_cap(ball, log_ratios[0], sides[0], nominal_size)
    return [size_of(ball, logs, side, cap) for logs, side in zip(log_ratios, sides, strict=True)]


@dataclass(frozen=True)
class _Error:
    units: Units
    critical: float
    unseen: float  # a shift this small can escape the classifiers altogether
    most: float

    @staticmethod
    def of(plan: Measuring, rows: Rows, sides: Sequence[Side]) -> "_Error":
        from scipy.special import stdtrit

        clusters = min(Units.of(side.rows).effective(side.rows.row_weight) for side in sides)
        critical = float(stdtrit(max(clusters - 1, 1.0), 0.5 + plan.confidence / 2))
        terms, variance = len(plan.categorical) + 4, sum(1 / side.size for side in sides)
        kl = (critical**2 + critical * (2 * terms) ** 0.5) / 2 * variance
        move = min((kl / 2) ** 0.5, 0.49)
        unseen = plan.ball.between(np.array([0.5 + move, 0.5 - move]), np.array([0.5, 0.5]))
        most = min(plan.ball.max_radius - 1e-6, _MOST_RADIUS)
        return _Error(Units.of(rows), critical, unseen, most)

    def estimate(self, sizes: Sequence[Size]) -> Estimate:
        values = [size.value for size in sizes]
        totals = self.units.totals((sizes[0].influence + sizes[1].influence) / 2)
        margin = self.critical * float(np.hypot.reduce(totals))
        # A fit that gains nothing on unseen rows has found only noise, however good it looks.
        value = min(sum(values) / 2, 2 * values[0])
        ends = min(values) - margin, max(*values, 0.0) + float(np.hypot(margin, self.unseen))
        held = np.clip(np.nan_to_num([value, *ends], nan=self.most), 0.0, self.most)
        return Estimate(float(held[0]), float(held[:2].min()), float(held.max()))
