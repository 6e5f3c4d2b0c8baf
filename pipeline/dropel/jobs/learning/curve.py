"""The gain against the budget, for the learned ranking and for spending at random."""

from collections.abc import Mapping, Sequence

import numpy as np

from dropel.jobs.learning.choice import Candidate
from dropel.jobs.learning.problem import Problem
from dropel.jobs.learning.search import Found
from dropel.jobs.learning.training import Training
from dropel.schema.learning import BudgetPoint, Spending
from dropel.settings.learn import LEARNED
from dropel_tasks.estimands.estimate import critical_value, length
from dropel_tasks.training.judging import budget_curve

_STEPS = 8


def spending(
    problem: Problem, training: Training, found: Found, spend: float, unlimited: float
) -> Spending:
    limit, bounds = problem.settings.budget or 0.0, problem.bounds
    budgets = _budgets(bounds.least_spend, limit, unlimited)
    ranked = {LEARNED: found.chosen, "random": found.single}
    return Spending(
        limit=limit, spend=spend, least=bounds.least_spend, unlimited=unlimited,
        baseline_spend=bounds.baseline_spend, baseline_fits=bounds.is_baseline_affordable,
        curve=_points(problem, training, ranked, budgets),
    )  # fmt: skip


def _budgets(least: float, budget: float, most: float) -> list[float]:
    """From the least that any policy spends, to what this one would spend with no limit."""
    steps = np.linspace(least, max(most, least), _STEPS + 1)
    gap = (steps[1] - steps[0]) / 3
    rounded = {float(f"{step:.3g}") for step in steps[1:] if abs(step - budget) > gap > 0}
    return sorted({least, max(budget, least), *(step for step in rounded if step > least)})


def _points(
    problem: Problem, training: Training, candidates: Mapping[str, Candidate],
    budgets: Sequence[float],
) -> list[BudgetPoint]:  # fmt: skip
    """With no baseline, a gain is the rise in the worst case from that at the least spend.

    The price λ is set on the rows that are scored, so a row's influence is πΓ - λ π·cost, where λ
    is the curve's slope.
    """
    goals, confidence = [*map(problem.goal.at, problem.radii)], problem.settings.confidence
    points, shape = [], (len(budgets), 1 + len(goals))
    for name, one in candidates.items():
        # Each fold has a least spend of its own, which a budget of 0 finds.
        given = (one.learner.policy_class, training.deciders(one.fits), goals, [0.0, *budgets[1:]])
        means = training.held_out(f"curve, {name}", budget_curve, *given)
        values, influence = means.values.reshape(shape), means.influence.reshape(-1, *shape)
        if problem.baseline_name is None:
            values[:, 1:] -= values[0, 1:].copy()
            influence[:, :, 1:] -= influence[:, :1, 1:].copy()
        critical = critical_value(confidence, int(np.count_nonzero(means.weights)))
        for column, goal in enumerate(goals, 1):
            slopes = np.gradient(values[:, column], budgets) if len(budgets) > 1 else [0.0]
            for at, budget in enumerate(budgets):
                spend, gain = values[at, [0, column]].tolist()
                price = max(slopes[at], 0.0) * (at > 0 and spend > 0.99 * budget)
                error = length(influence[:, at, column] - price * influence[:, at, 0])
                points.append(
                    BudgetPoint(
                        policy=name, budget=budget, spend=spend, delta=goal.radius, gain=gain,
                        std_error=error, ci_low=gain - critical * error,
                        ci_high=gain + critical * error,
                    )
                )  # fmt: skip
    return points
