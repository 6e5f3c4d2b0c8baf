"""The gain against the budget, for the learned ranking and for spending at random.

The curves come from the sample that policies are judged on. At the budget that was asked for, the
result has a better estimate h of the curve's own ĉ. So each point moves by β (h - ĉ), where β is
the slope of its error on that of ĉ, and the curves pass through the figures that are reported.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import hypot
from typing import Any

import numpy as np

from dropel.jobs.learning.problem import Problem
from dropel.jobs.learning.training import Training
from dropel.jobs.learning.valuing import AgainstRandom
from dropel.schema.learning import BudgetPoint, Spending
from dropel.settings.learn import LEARNED
from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimate import critical_value, length
from dropel_tasks.policies.policy import Decider
from dropel_tasks.training.classes import PolicyClass
from dropel_tasks.training.judging import budget_curve
from dropel_tasks.training.profile import Profile

RANDOM = "random"
_STEPS = 8

Valued = tuple[PolicyClass, Sequence[Decider]]  # as the result values it: one, or one for each fold
Figures = dict[str, Any]  # a gain, its standard error and its interval, as in a `BudgetPoint`


@dataclass(frozen=True)
class _Curve:
    """One policy's figures at one radius, by budget."""

    spends: Floats
    gains: Floats
    influence: Floats  # (groups, budgets)
    critical: float

    def less(self, gain: float, influence: Floats) -> "_Curve":
        return replace(self, gains=self.gains - gain, influence=self.influence - influence)

    def figures(self, gain: float, influence: Floats) -> Figures:
        error = length(influence)
        reach = self.critical * error
        return {"gain": gain, "std_error": error, "ci_low": gain - reach, "ci_high": gain + reach}

    def moved(self, at: int, asked: int, better: Figures, most_slope: float) -> Figures:
        """The figures of one point, given `better` ones of the point `asked`."""
        gain, influence, anchor = self.gains[at], self.influence[:, at], self.influence[:, asked]
        if None in better.values() or not (scale := length(anchor)):
            return self.figures(gain, influence)
        slope = float(np.clip((influence / scale) @ (anchor / scale), 0.0, most_slope))
        gain += slope * (better["gain"] - self.gains[asked])
        rest = length(influence - slope * anchor)
        below, above = (
            hypot(self.critical * rest, slope * (better[end] - better["gain"]))
            for end in ("ci_low", "ci_high")
        )
        error = hypot(rest, slope * better["std_error"])
        return {"gain": gain, "std_error": error, "ci_low": gain - below, "ci_high": gain + above}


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
        if problem.baseline_name is not None:
            gain = (reported.learned if name == LEARNED else reported.random)[radius]
            better = gain.model_dump(include={"gain", "std_error", "ci_low", "ci_high"})
        else:  # a gain is the rise from the least spend, and only the curves' gap is reported
            learned, lead = curves[LEARNED, radius], reported.leads[radius].gain
            curve = curve.less(learned.gains[0], learned.influence[:, :1])
            own = curve.gains[asked]
            if name == RANDOM and lead is not None:
                own = learned.gains[asked] - learned.gains[0] - lead
            better = curve.figures(own, curve.influence[:, asked])
        for at, budget in enumerate(budgets):
            most_slope = max(budget / limit, 1.0) if limit else 1.0
            figures = better if at == asked else curve.moved(at, asked, better, most_slope)
            spent = spend if (name, at) == (LEARNED, asked) else curve.spends[at]
            points.append(
                BudgetPoint(policy=name, budget=budget, spend=spent, delta=radius, **figures)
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
    critical = critical_value(problem.settings.confidence, int(np.count_nonzero(means.weights)))
    curves = {}
    for column, radius in enumerate(problem.radii, 1):
        slopes = np.gradient(values[:, column], budgets) if len(budgets) > 1 else np.zeros(1)
        prices = np.maximum(slopes, 0.0) * is_repriced
        errors = influence[:, :, column] - prices * influence[:, :, 0]
        curves[radius] = _Curve(spends, values[:, column], errors, critical)
    return curves
