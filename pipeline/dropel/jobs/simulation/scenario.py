"""A simulated world: logs drawn from it, and its true values by quadrature."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from dropel.jobs.simulation import contexts
from dropel.jobs.simulation.contexts import Columns, Features
from dropel.jobs.simulation.mixtures import Component, Mixture
from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.sets import Divergence, Solution, parse_divergence

TablePolicy = Callable[[pa.Table], Floats]
"""Maps a table of features to probabilities of shape (rows, actions), in the scenario's order."""


@dataclass(frozen=True)
class Scenario:
    summary: str
    context: Features
    actions: tuple[int, ...] | tuple[str, ...]
    radii: tuple[float, ...]  # KL radii that suit the rewards
    logging: Callable[[Columns], Floats]
    target: Callable[[Columns], Floats]
    rewards: Callable[[Columns], list[Component]]
    baseline: int | str | None = None  # the action whose constant policy the target would replace
    items: pa.Table | None = None  # the actions' features, as --action-features takes them

    @property
    def features(self) -> list[str]:
        return [feature.name for feature in self.context]

    def sample(self, rows: int, seed: int | Sequence[int] = 0, sites: int = 0) -> pa.Table:
        """Features, `action`, `reward`, `propensity`, and the target policy as `pi_<label>`.

        With `sites`, a `site` column sorts the same rows into environments that differ.
        """
        rng = np.random.default_rng(seed)
        columns = contexts.draw(self.context, rows, rng)
        propensities = self.logging(columns)
        action, row = _choose(propensities, rng.random(rows)), np.arange(rows)
        uniform, noise = rng.random(rows), rng.standard_normal(rows)

        def logged(values: list[Floats | float]) -> Floats:
            return np.column_stack(
                [np.broadcast_to(value, propensities.shape)[row, action] for value in values]
            )

        components = self.rewards(columns)
        drawn = _choose(logged([part.chance for part in components]), uniform)
        mean = logged([part.mean for part in components])[row, drawn]
        sd = logged([part.sd for part in components])[row, drawn]
        target = np.ascontiguousarray(self.target(columns).T)
        table = pa.table(
            {
                **contexts.to_arrays(self.context, columns),
                "action": pa.array(self.actions).take(action),
                "reward": mean + sd * noise,
                "propensity": propensities[row, action],
                **{f"pi_{label}": target[place] for place, label in enumerate(self.actions)},
            }
        )
        if not sites:
            return table
        # A site depends on the context and the reward's noise but not on the action, so the
        # logged propensities hold within each site, and the true values hold for the whole.
        angles = 2.4 * np.arange(sites)
        odds = np.exp(
            np.outer(columns["x1"], 0.8 * np.cos(angles))
            + np.outer(0.4 * noise + uniform, np.sin(angles))
        )
        site = _choose(odds / odds.sum(axis=1, keepdims=True), rng.random(rows))
        names = pa.array([f"site-{number + 1}" for number in range(sites)])
        return table.append_column("site", names.take(site))

    def true_propensities(self, table: pa.Table) -> Floats:
        """(rows, actions): the logging policy."""
        return self.logging(contexts.from_table(self.context, table))

    def true_means(self, table: pa.Table, function: Callable[[Floats], Floats]) -> Floats:
        """(rows, actions): E[function(R) | context, action], for an elementwise function."""
        components = self.rewards(contexts.from_table(self.context, table))
        return Mixture(components, (table.num_rows, len(self.actions))).means(function)

    def true_distribution(self, policy: TablePolicy | None = None) -> tuple[Floats, Floats]:
        """The rewards and their masses under a policy, by default the target."""
        if policy is None:
            return self._target_distribution
        table = pa.table(contexts.to_arrays(self.context, self._nodes[0]))
        return self._distribution(np.asarray(policy(table), float))

    def true_solution(
        self, delta: float, divergence: str | Divergence = "kl", policy: TablePolicy | None = None
    ) -> Solution:
        return parse_divergence(divergence).solve(*self.true_distribution(policy), delta)

    def true_value(
        self, delta: float, divergence: str | Divergence = "kl", policy: TablePolicy | None = None
    ) -> float:
        return self.true_solution(delta, divergence, policy).value

    def best_constant_value(self, delta: float, divergence: str | Divergence = "kl") -> float:
        """The robust value of the best single action."""
        solve = parse_divergence(divergence).solve
        constants = np.eye(len(self.actions))
        return max(solve(*self._distribution(row), delta).value for row in constants)

    def best_value(self, delta: float, divergence: str | Divergence = "kl") -> float:
        """The robust value of the best of all policies.

        At a fixed dual point the best action is known for each context, so the two are improved
        in turn, from dual points on both sides of the answer.
        """
        ball, best = parse_divergence(divergence), -np.inf
        for multiple in (0.0, 1.0, 2.0):
            radius = min(multiple * delta, (delta + ball.max_radius) / 2)
            solution, value = self.true_solution(radius, ball), -np.inf
            for _ in range(50):
                solution = ball.solve(*self._distribution(self._greedy(ball, solution)), delta)
                best = max(best, solution.value)
                if solution.value < value + 1e-8:
                    break
                value = solution.value
        return float(best)

    def _greedy(self, ball: Divergence, solution: Solution) -> Floats:
        scores = self._mixture.means(lambda rewards: ball.influence(rewards, solution))
        return np.eye(len(self.actions))[scores.argmax(axis=1)]

    def _distribution(self, probabilities: Floats) -> tuple[Floats, Floats]:
        return self._mixture.distribution(self._nodes[1][:, None] * probabilities)

    @cached_property
    def _nodes(self) -> tuple[Columns, Floats]:
        return contexts.quadrature(self.context)

    @cached_property
    def _mixture(self) -> Mixture:
        columns, weights = self._nodes
        return Mixture(self.rewards(columns), (len(weights), len(self.actions)))

    @cached_property
    def _target_distribution(self) -> tuple[Floats, Floats]:
        return self._distribution(self.target(self._nodes[0]))


def _choose(probabilities: Floats, uniform: Floats) -> Ints:
    left, chosen = uniform.copy(), np.zeros(len(probabilities), np.int64)
    for column in probabilities.T[:-1]:
        left -= column
        chosen += left >= 0
    return chosen
