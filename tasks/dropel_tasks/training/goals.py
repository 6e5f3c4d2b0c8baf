"""What a learner maximises. At a fixed dual point, each goal is a mean of one score for each row.

The paper's estimate W(π, α) of E exp(-R/α) is the mean of exp(-r/α) under one estimate P of the
distribution of π's rewards. So `JointGoal` keeps P, which serves every α and every divergence.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.grid import locate
from dropel_tasks.models.weights import at_logged
from dropel_tasks.policies.menu import Menu
from dropel_tasks.sets import Divergence, Solution
from dropel_tasks.sets.signed import without_negatives
from dropel_tasks.training.sample import Sample

_SHORT_OF_FLOOR = 0.8


@dataclass(frozen=True)
class Objective:
    """Which terms of the doubly robust estimate a learner keeps. Row i has the weight wᵢ."""

    modelled: bool  # those in f
    weighted: bool  # those in 1 / π₀
    centred: bool = False  # self-normalised, which to first order subtracts the policy's own mean

    def distribution(self, sample: Sample, probabilities: Floats) -> Floats:
        """From π (rows, actions) to P (knots,), after the paper's definition of W in section 4.2:

        P(r) ∝ Σᵢ wᵢ [Σₐ π(a | xᵢ) f(r | xᵢ, a) + (1{rᵢ = r} - f(r | xᵢ, aᵢ)) π(aᵢ | xᵢ) / π₀ᵢ]
        """
        rows, knots = sample.rows, len(sample.knots)
        masses = np.zeros(knots)
        chosen = probabilities * rows.row_weight[:, None]
        if self.weighted:
            weight = at_logged(chosen, rows) / sample.propensity
            masses += locate(sample.knots, rows.reward).spread(weight, knots)[0]
            chosen[np.arange(len(rows)), rows.action] -= weight
        if self.modelled:
            masses += chosen.ravel().astype(np.float32) @ sample.modelled.reshape(-1, knots)
        if not masses.sum() > 0:  # the policy never agrees with the log
            return _logged_distribution(sample)
        return without_negatives(sample.knots, masses / masses.sum())

    def scores(self, sample: Sample, influence: Floats, masses: Floats) -> Floats:
        """From u and P (knots,) to Γ (rows, actions): the terms of Σᵣ P(r) u(r) in each π(a | xᵢ).

        Γᵢₐ = m(xᵢ, a) + 1{a = aᵢ} (u(rᵢ) - m(xᵢ, aᵢ)) / π₀ᵢ,  with m(x, a) = Σᵣ f(r | x, a) u(r)
        """
        rows = sample.rows
        if self.modelled or self.centred:
            influence = influence - masses @ influence
        # In unit scale, since float32 would lose rewards in very large or very small units.
        influence = influence / (np.abs(influence).max() or 1.0)
        scores = np.zeros(sample.modelled.shape[:2])
        if self.modelled:
            flat = sample.modelled.reshape(-1, len(influence)) @ influence.astype(np.float32)
            scores += flat.reshape(scores.shape)
        if self.weighted:
            residual = np.interp(rows.reward, sample.knots, influence) - at_logged(scores, rows)
            scores[np.arange(len(rows)), rows.action] += residual / sample.propensity
        return scores


OBJECTIVES = {
    "plug-in": Objective(modelled=True, weighted=False),
    "cdr": Objective(modelled=True, weighted=True),
    "snips": Objective(modelled=False, weighted=True, centred=True),
    "ips": Objective(modelled=False, weighted=True),
    "constant": Objective(modelled=True, weighted=True),
}


def _logged_distribution(sample: Sample) -> Floats:
    row_weight = sample.rows.row_weight
    return locate(sample.knots, sample.rows.reward).spread(
        row_weight / row_weight.sum(), len(sample.knots)
    )[0]


def solve_off_floor(ball: Divergence, knots: Floats, masses: Floats, radius: float) -> Solution:
    """The worst case at `radius`, or at a smaller one where the dual would be flat.

    At the floor no policy looks better than another. Just short of it the dual favours those
    with the least chance of the lowest reward, which are the first to leave the floor.
    """
    solution = ball.solve(knots, masses, radius)
    if not solution.at_floor:
        return solution
    limit = min(radius, ball.floor_radius(solution.least_mass))
    return ball.solve(knots, masses, _SHORT_OF_FLOOR * limit)


@dataclass(frozen=True)
class Point:
    """The dual's solution for one policy."""

    value: float  # by one objective, and only for ranking policies
    radius: float  # below the goal's own where that is at the floor
    dual: Any


@dataclass(frozen=True)
class Goal(ABC):
    ball: Divergence
    radius: float

    @abstractmethod
    def first_point(
        self, sample: Sample, menu: Menu, budget: float | None, multiple: float
    ) -> Point:
        """Where to start, before there is a policy. `multiple` may vary it."""

    @abstractmethod
    def point(self, sample: Sample, objective: Objective, chances: Floats) -> Point: ...

    @abstractmethod
    def scores(self, sample: Sample, objective: Objective, point: Point, menu: Menu) -> Floats:
        """(rows, options), on any scale."""

    @abstractmethod
    def row_values(self, sample: Sample, point: Point, chances: Floats) -> Floats:
        """(rows,): a policy's doubly robust scores at its own point, in rewards."""

    def at(self, radius: float) -> Self:
        return replace(self, radius=radius)

    def for_the_mean(self) -> Self:
        return self.at(0.0)

    def for_second_choices(self) -> Self:
        """One whose first point suits the rewards of every action, and not only of the best."""
        return self

    def for_the_value(self) -> Self:
        """The same, but of a policy by itself and not of its gain."""
        return self


class JointGoal(Goal):
    """The paper's robust value."""

    def first_point(
        self, sample: Sample, menu: Menu, budget: float | None, multiple: float
    ) -> Point:
        """That of the logged rewards, at a multiple of the radius."""
        radius = min(multiple * self.radius, (self.radius + self.ball.max_radius) / 2)
        return self.at(radius)._solved(sample.knots, _logged_distribution(sample))

    def point(self, sample: Sample, objective: Objective, chances: Floats) -> Point:
        """Line 9: maximise the dual at P. For KL that is -α log Σᵣ P(r) exp(-r/α) - αδ, over α."""
        return self._solved(sample.knots, objective.distribution(sample, chances))

    def scores(self, sample: Sample, objective: Objective, point: Point, menu: Menu) -> Floats:
        """For line 10, which raises Σᵣ P(r) u(r), where u is the dual's slope in P.

        For KL, u(r) is a negative multiple of exp(-r/α), so that lowers the paper's W(π, α).
        """
        masses, influence, _ = point.dual
        return menu.by_option(objective.scores(sample, influence, masses))

    def row_values(self, sample: Sample, point: Point, chances: Floats) -> Floats:
        masses, influence, value = point.dual
        scores = OBJECTIVES["cdr"].scores(sample, influence, masses)
        scale = np.abs(influence - masses @ influence).max()
        return value + scale * np.einsum("ia,ia->i", chances, scores)

    def _solved(self, knots: Floats, masses: Floats) -> Point:
        # Every policy must be valued at one radius, and at the floor the mean breaks the tie.
        value = self.ball.solve(knots, masses, self.radius).value
        solution = solve_off_floor(self.ball, knots, masses, self.radius)
        dual = (masses, self.ball.influence(knots, solution), value)
        return Point(value + 1e-3 * float(masses @ knots - value), solution.radius, dual)
