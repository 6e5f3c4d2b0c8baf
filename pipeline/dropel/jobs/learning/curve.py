"""The gain against the budget, for the learned ranking and for spending at random.

The curves come from the sample that policies are judged on. At the budget that was asked for, the
result has a better estimate h of the curve's own ĉ. So each point moves by β (h - ĉ), where β is
the slope of its error on that of ĉ, and the curves pass through the figures that are reported.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import hypot, inf

import numpy as np

from dropel.inference.intervals import Interval, interval
from dropel.jobs.entries import figures
from dropel.jobs.learning.problem import Problem
from dropel.jobs.learning.training import Training
from dropel.jobs.learning.valuing import AgainstRandom
from dropel.schema.learning import BudgetPoint, Spending
from dropel.settings.learn import LEARNED, SINGLE
from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimate import Estimate, Reach, critical_value
from dropel_tasks.policies.policy import Decider
from dropel_tasks.training.classes import PolicyClass
from dropel_tasks.training.judging import budget_curve
from dropel_tasks.training.profile import Profile

RANDOM = "random"
_STEPS = 8

Valued = tuple[PolicyClass, Sequence[Decider]]  # as the result values it: one, or one for each fold


@dataclass(frozen=True)
class _Curve:
    """One policy's figures at one radius, by budget."""

    spends: Floats
    gains: Floats
    influence: Floats  # (groups, budgets)
    shares: Floats  # (groups,)

    def less(self, gain: float, influence: Floats) -> "_Curve":
        return replace(self, gains=self.gains - gain, influence=self.influence - influence)

    def point(self, at: int) -> Estimate:
        return Estimate(float(self.gains[at]), self.influence[:, at], self.shares, units=inf)

    def moved(self, at: int, asked: int, better: Interval | None, most_slope: float) -> Estimate:
        """One point, given a `better` estimate of the point `asked`."""
        point, anchor = self.point(at), self.point(asked)
        if better is None or not anchor.std_error:
            return point
        fitted = (point.influence / anchor.std_error) @ (anchor.influence / anchor.std_error)
        slope = float(np.clip(fitted, 0.0, most_slope))
        rest = replace(point, influence=point.influence - slope * anchor.influence)

        def of_both(critical: float) -> Reach:
            return Reach(*(hypot(critical * rest.std_error, slope * side) for side in better.reach))

        return replace(
            point,
            value=point.value + slope * (better.value - anchor.value),
            influence=np.r_[rest.influence, slope * better.estimate.std_error],  # as one more group
            shares=np.r_[self.shares, 0.0],
            noise={"of both estimates": of_both},
        )


def spending(
    problem: Problem, training: Training, policies: Mapping[str, Valued], reported: AgainstRandom,
    proposed: Profile, saved_spend: float,
) -> Spending:  # fmt: skip
    """The curve is that of the `proposed` policy, even where the baseline is saved in its place."""
    unlimited = proposed.free_spend
    limit, bounds = problem.settings.budget or 0.0, problem.bounds
    budgets = _budgets(bounds.least_spend, limit, unlimited)
    return Spending(
        limit=limit, spend=saved_spend, least=bounds.least_spend, unlimited=unlimited,
        baseline_spend=bounds.baseline_spend, baseline_fits=bounds.is_baseline_affordable,
        curve=_points(problem, training, policies, reported, budgets, proposed.spend),
    )  # fmt: skip


def _budgets(least: float, budget: float, most: float) -> list[float]:
    """From the least that any policy spends, to what this one would spend with no limit."""
    steps = np.linspace(least, max(most, least), _STEPS + 1)
    gap = (steps[1] - steps[0]) / 3
    rounded = {float(f"{step:.3g}") for step in steps[1:] if abs(step - budget) > gap > 0}
    return sorted({least, max(budget, least), *(step for step in rounded if step > least)})


def _points(
    problem: Problem, training: Training, policies: Mapping[str, Valued], reported: AgainstRandom,
    budgets: list[float], spend: float,
) -> list[BudgetPoint]:  # fmt: skip
    limit = max(problem.settings.budget or 0.0, budgets[0])
    asked, curves = budgets.index(limit), dict[tuple[str, float], _Curve]()
    for name, policy in policies.items():
        by_radius = _held_out(problem, training, name, policy, budgets, asked)
        curves |= {(name, radius): curve for radius, curve in by_radius.items()}
    points = []
    for (name, radius), curve in curves.items():
        critical = critical_value(problem.settings.confidence, curve.point(asked).groups)
        better = reported.gains.get((LEARNED if name == LEARNED else SINGLE, radius))
        if problem.baseline_name is None:
            # A gain is then the rise from the least spend, and only the curves' gap is reported.
            learned, lead = curves[LEARNED, radius], reported.leads[radius].gain
            curve = curve.less(learned.gains[0], learned.influence[:, :1])
            own = curve.point(asked)
            if name == RANDOM and lead is not None:
                own = replace(own, value=learned.gains[asked] - learned.gains[0] - lead)
            better = interval(own, critical)
        for at, budget in enumerate(budgets):
            most_slope = max(budget / limit, 1.0) if limit else 1.0
            ends = interval(curve.moved(at, asked, better, most_slope), critical)
            spent = spend if (name, at) == (LEARNED, asked) else curve.spends[at]
            fields = figures("gain", better if at == asked else ends)
            points.append(
                BudgetPoint(policy=name, budget=budget, spend=spent, delta=radius, **fields)
            )
    return points


def _held_out(
    problem: Problem, training: Training, name: str, policy: Valued, budgets: Sequence[float],
    asked: int,
) -> dict[float, _Curve]:  # fmt: skip
    """By radius.

    At the budget `asked` the policy keeps its own price. At the others the price λ is set on the
    rows that are scored, so a row's influence is πΓ - λ π·cost, where λ is the curve's slope.
    """
    members, deciders = policy
    goals = [*map(problem.goal.at, problem.radii)]
    limits: list[float | None] = [0.0, *budgets[1:]]  # each fold has a least spend of its own
    limits[asked] = None
    by_fold = [*deciders] * (len(training.samples) // len(deciders))
    means = training.held_out(f"curve, {name}", budget_curve, members, by_fold, goals, limits)
    values = means.values.reshape(len(budgets), 1 + len(goals))
    influence = means.influence.reshape(-1, *values.shape)
    spends = values[:, 0]
    is_repriced = np.array([bool(limit) for limit in limits]) & (spends > 0.99 * np.array(budgets))
    curves = {}
    for column, radius in enumerate(problem.radii, 1):
        slopes = np.gradient(values[:, column], budgets) if len(budgets) > 1 else np.zeros(1)
        prices = np.maximum(slopes, 0.0) * is_repriced
        errors = influence[:, :, column] - prices * influence[:, :, 0]
        curves[radius] = _Curve(
            spends, values[:, column], errors, means.weights / means.weights.sum()
        )
    return curves
