"""Worlds of 300 items with three features, whose truth is known for any contexts.

`items` and `item-clicks` are the scenarios of `dropel simulate`. The others are drawn by the seed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dropel.jobs.simulation.scenarios import SCENARIOS
from dropel_tasks.perceptron import softmax

ITEMS, FEATURES = 300, ["x1", "x2", "x3"]


def dot(rng, x, z):
    return x @ rng.normal(size=(3, 3)) @ z.T


def nearness(rng, x, z):
    return -np.linalg.norm(x[:, None] - z, axis=2)


def steps(rng, x, z):
    cuts = rng.uniform(-0.5, 0.5, (2, 3))
    return 1.0 * ((x[:, None] > cuts[0]) == (z > cuts[1])).all(axis=2) + 0.3 * x[:, :1] * z[:, 1]


def network(rng, x, z):
    first, second = rng.normal(size=(2, 3, 12))
    return np.tanh((x @ first)[:, None] + z @ second + rng.normal(size=12)) @ rng.normal(size=12)


def waves(rng, x, z):
    phase = rng.uniform(0, 6, 2)
    return np.sin(3 * (x[:, :1] + z[:, 0]) + phase[0]) + np.cos(3 * x[:, 1:2] * z[:, 1] + phase[1])


def niches(rng, x, z):
    """Eight kinds of customer, each with a favourite corner of the catalogue."""
    kind = np.linalg.norm(x[:, None] - rng.uniform(-1, 1, (8, 3)), axis=2).argmin(axis=1)
    return np.exp(-2 * ((rng.uniform(-1, 1, (8, 1, 3)) - z) ** 2).sum(axis=2))[kind]


def quirks(rng, x, z):
    """Half of what matters is a quality of each item that no feature shows."""
    return np.abs(x[:, :1] + z[:, 0]) + x[:, 1:2] * z[:, 2] + 0.4 * rng.normal(size=len(z))


TUNED_ON = {shape.__name__: shape for shape in (dot, nearness, steps)}
HELD_OUT = {shape.__name__: shape for shape in (network, waves, niches, quirks)}


@dataclass(frozen=True)
class World:
    """The functions take contexts (rows, 3), and give (rows, items)."""

    items: pa.Table
    means: Callable
    logging: Callable
    target: Callable
    noise: object  # the rewards' standard deviation by item; None for clicks

    def log(self, rows, seed):
        rng = np.random.default_rng([seed, 1])
        x, every = contexts(rows, seed), np.arange(rows)
        chances = self.logging(x)
        action = (chances.cumsum(axis=1) > rng.random((rows, 1))).argmax(axis=1)
        mean = self.means(x)[every, action]
        if self.noise is None:
            reward = 1.0 * (rng.random(rows) < mean)
        else:
            reward = rng.normal(mean, self.noise[action])
        logged = {"action": action, "reward": reward, "propensity": chances[every, action]}
        return pa.table(named(x) | logged)

    @property
    def traits(self):
        return np.column_stack(self.items.columns[1:])


def contexts(rows, seed):
    return np.random.default_rng([seed, 0]).uniform(-1, 1, (rows, 3))


def named(x):
    return dict(zip(FEATURES, x.T, strict=True))


def world(name, seed):
    """A shape's name may end in -clicks. Its signal has half the noise's standard deviation."""
    if name in SCENARIOS:
        return _of_scenario(SCENARIOS[name], name == "item-clicks")
    z = np.random.default_rng([seed, 2]).uniform(-1, 1, (ITEMS, 3))
    shape, is_click = (TUNED_ON | HELD_OUT)[name.removesuffix("-clicks")], name.endswith("-clicks")

    def raw(x):
        return np.vstack([shape(np.random.default_rng([seed, 3]), one, z) for one in _blocks(x)])

    usual = raw(contexts(500, 0))

    def means(x):
        signal = (raw(x) - usual.mean()) / usual.std()
        return 1 / (1 + np.exp(3 - 0.8 * signal)) if is_click else 0.5 * signal

    return World(
        pa.table({"action": np.arange(ITEMS), "z1": z[:, 0], "z2": z[:, 1], "z3": z[:, 2]}),
        means,
        lambda x: 0.8 * softmax(1.5 * x[:, :1] * z[:, 0] + z[:, 1]) + 0.2 / ITEMS,
        lambda x: softmax(6 * x @ z.T),
        None if is_click else np.ones(ITEMS),
    )


def _blocks(x):
    return np.array_split(x, len(x) // 500 + 1)


def _of_scenario(scenario, is_click):
    def means(x):
        parts = scenario.rewards(named(x))
        return sum(part.chance * part.mean for part in parts)

    noise = None if is_click else scenario.rewards(named(contexts(1, 0)))[0].sd
    chances = (lambda x, own=own: own(named(x)) for own in (scenario.logging, scenario.target))
    return World(scenario.items, means, *chances, noise)
