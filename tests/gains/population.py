"""A small discrete world, scored with its true models on every row that it can produce."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.estimands.shifted.predicted import Predicted, Weights
from dropel_tasks.models.law import Cells

CONTEXTS, ACTIONS, OUTCOMES = 4, 3, 4


@dataclass
class World:
    shares: np.ndarray  # (contexts,)
    logging: np.ndarray  # (contexts, actions)
    rewards: np.ndarray  # (contexts, actions, outcomes), ascending
    chances: np.ndarray
    new: np.ndarray
    old: np.ndarray

    @staticmethod
    def drawn(seed):
        rng, shape = np.random.default_rng(seed), (CONTEXTS, ACTIONS)
        logging, new, old = rng.dirichlet(np.full(ACTIONS, 3.0), (3, CONTEXTS))
        new[:2], old[:2] = np.eye(ACTIONS)[[0, 1]], np.eye(ACTIONS)[[0, 2]]
        rewards = np.sort(rng.normal(size=(*shape, OUTCOMES)) + rng.normal(size=(*shape, 1)))
        chances = rng.dirichlet(np.full(OUTCOMES, 4.0), shape)
        return World(rng.dirichlet(np.full(CONTEXTS, 5.0)), logging, rewards, chances, new, old)

    def mean_score(self, chosen, d, chances=None, logging=None):
        """The set's figure at its last radius. `chances` and `logging` are the models, if wrong."""
        s, a, o = np.indices(self.rewards.shape).reshape(3, -1)
        weight = self.shares[s] * self.logging[s, a] * self.chances[s, a, o]
        chances = self.chances if chances is None else chances
        logging = self.logging if logging is None else logging
        cells = Cells(self.rewards.reshape(-1, OUTCOMES), chances.reshape(-1, OUTCOMES))
        cell = s[:, None] * ACTIONS + np.arange(ACTIONS)
        mean, ones = cells.means[cell], np.ones(cell.shape)
        pred = Predicted(
            a, self.rewards[s, a, o], logging[s, a], logging[s], mean, cell, mean, ones, cells
        )
        one = chosen(cells)
        prepared = one.prepare(pred, Weights(d[s], 0))
        fitted, correction = one.scores(one.duals(weight, *prepared), *prepared)[-1]
        return weight @ (fitted + correction)
