"""The simulator's scenarios, and variations that strain the method."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from dropel.jobs.simulation.contexts import Number, Text
from dropel.jobs.simulation.mixtures import Component
from dropel.jobs.simulation.scenario import Scenario
from dropel.jobs.simulation.scenarios import PAPER, SCENARIOS


def _steps(columns):
    x1, x2, x3 = (columns[name] for name in ("x1", "x2", "x3"))
    return np.column_stack([(x1 > 0.2) & (x2 > -0.3), x1 * x3 > 0, np.abs(x2) < 0.4]).astype(float)


def _slopes_and_corner(columns):
    """Linear, but for the 1% of contexts where two features are both large."""
    x1, x2, x3 = (columns[name] for name in ("x1", "x2", "x3"))
    return (0.7 * x1 - 0.5 * x3)[:, None], ((x1 > 0.8) & (x2 > 0.8))[:, None]


def _corner_logging(columns):
    slope, corner = _slopes_and_corner(columns)
    return softmax((slope - 2 * corner) * np.array([0, 1]), axis=1)


def _corner_rewards(columns):
    slope, corner = _slopes_and_corner(columns)
    return [Component(1.0, slope + corner + np.array([0, 0.3]), np.ones(2))]


def _with_tails(columns):
    (normal,) = PAPER.rewards(columns)
    chances = {1: 0.97, 4: 0.028, 12: 0.002}
    return [Component(chance, normal.mean, wider * normal.sd) for wider, chance in chances.items()]


WORLDS = {
    **SCENARIOS,
    "steps": Scenario(
        summary="A log made by rules: rewards and propensities jump together.",
        context=(*map(Number, ("x1", "x2", "x3")), Text("noise", tuple("abcdefgh"), (1 / 8,) * 8)),
        actions=(0, 1, 2),
        radii=(0.05, 0.2),
        logging=lambda columns: softmax(1.8 * _steps(columns), axis=1),
        target=lambda columns: np.eye(3)[(columns["x3"] > 0) + 1 * (columns["x1"] > 0.5)],
        rewards=lambda columns: [Component(1.0, 1.2 * _steps(columns), np.array([0.3, 0.6, 0.4]))],
    ),
    "corner": Scenario(
        summary="Linear, but for a small corner that differs in logging and in reward.",
        context=tuple(map(Number, ("x1", "x2", "x3"))),
        actions=(0, 1),
        radii=(0.1,),
        logging=_corner_logging,
        target=lambda columns: np.eye(2)[np.ones(len(columns["x1"]), int)],
        rewards=_corner_rewards,
    ),
    "poor-overlap": replace(
        PAPER,
        summary="The paper's, logged by a policy five times as sure of itself.",
        logging=lambda columns: softmax(5 * np.log(PAPER.logging(columns)), axis=1),
    ),
    "heavy-tails": replace(
        PAPER, summary="The paper's, with noise that is now and then huge.", rewards=_with_tails
    ),
}
