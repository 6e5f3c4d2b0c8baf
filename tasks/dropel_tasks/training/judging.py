"""Policies on the rows that a fold held back: their values, and the curve of gain against budget.

Each task returns totals by group, (groups, 1 + J), of the weights and then of J weighted scores.
"""

from collections.abc import Sequence

import numpy as np

from dropel_tasks.arrays import Floats, sum_by
from dropel_tasks.data.split import Split
from dropel_tasks.policies.policy import Decider, scores_of
from dropel_tasks.training.classes import PolicyClass
from dropel_tasks.training.goals import OBJECTIVES, Goal
from dropel_tasks.training.sample import Sample

_DUAL_ROWS = 8000


class _Judge:
    """The dual point comes from a sample of all the rows, and the scores from the held ones."""

    def __init__(self, sample: Sample) -> None:
        assert sample.held is not None
        self.sides = sample.thinned(_DUAL_ROWS), sample.take(sample.held)
        self.held = self.sides[1].rows

    def values(self, goal: Goal, chances: Sequence[Floats]) -> Floats:
        """`chances` are a policy's on each of the two sides."""
        point = goal.point(self.sides[0], OBJECTIVES["cdr"], chances[0])
        return goal.row_values(self.sides[1], point, chances[1])

    def totals(self, split: Split, columns: Sequence[Floats]) -> Floats:
        terms = np.column_stack([np.ones(len(self.held)), *columns]) * self.held.row_weight[:, None]
        return sum_by(split.group(self.held), terms, split.groups)


def judge(
    sample: Sample, split: Split, members: PolicyClass, deciders: Sequence[Decider],
    goals: Sequence[Goal],
) -> Floats:  # fmt: skip
    """By policy, and within that by goal."""
    own, columns = _Judge(sample), []
    if not len(own.held):
        return np.zeros((split.groups, 1 + len(deciders) * len(goals)))
    for decider in deciders:
        chances = [decider.probabilities(s.rows.features, members.menu(s.rows)) for s in own.sides]
        columns += [own.values(goal, chances) for goal in goals]
    return own.totals(split, columns)


def budget_curve(
    sample: Sample, split: Split, members: PolicyClass, decider: Decider, goals: Sequence[Goal],
    budgets: Sequence[float | None],
) -> Floats:  # fmt: skip
    """By budget: the spend, and each goal's score, at the price that meets it on the held rows.

    A budget of None stands for the policy's own price.
    """
    own, columns = _Judge(sample), []
    if not len(own.held):
        return np.zeros((split.groups, 1 + len(budgets) * (1 + len(goals))))
    menus = [members.menu(side.rows) for side in own.sides]
    scores = [
        scores_of(decider.model, side.rows.features, menu)
        for side, menu in zip(own.sides, menus, strict=True)
    ]
    for budget in budgets:
        price = decider.price
        if budget is not None:
            price = menus[1].price_for(scores[1], own.held.row_weight, budget)
        chances = [
            menu.probabilities(side, price) for menu, side in zip(menus, scores, strict=True)
        ]
        columns += [menus[1].spent(chances[1]), *(own.values(goal, chances) for goal in goals)]
    return own.totals(split, columns)
