"""The scenarios with many items, each described by three features."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from dropel.jobs.simulation.contexts import Columns, Number
from dropel.jobs.simulation.mixtures import Component
from dropel.jobs.simulation.scenario import Scenario
from dropel_tasks.arrays import Floats
from dropel_tasks.hashing import uniform
from dropel_tasks.perceptron import softmax

_ITEMS = np.arange(300)
# The last is a quality of each item that no feature shows.
_PRICE, _STYLE, _NOVELTY, _QUIRK = (
    (2 * uniform(_ITEMS, 0, name) - 1).round(3) for name in ("price", "style", "novelty", "quirk")
)


def _appeal(columns: Columns) -> Floats:
    """x1 is a taste for dear items, x2 is a favourite style, and x3 a liking for the new."""
    x1, x2, x3 = (columns[name][:, None] for name in ("x1", "x2", "x3"))
    fit = 0.8 * x1 * _PRICE + np.exp(-3 * (x2 - _STYLE) ** 2) + 0.4 * np.tanh(3 * x3) * _NOVELTY
    return fit - 0.2 * _PRICE**2 + 0.3 * x3 + 0.1 * _QUIRK


def _logging(columns: Columns) -> Floats:
    """It knows of the taste for prices alone, and likes what is new."""
    scores = 2 * columns["x1"][:, None] * _PRICE + _NOVELTY
    return 0.9 * softmax(scores) + 0.1 / len(_ITEMS)


def _target(columns: Columns) -> Floats:
    distance = (columns["x2"][:, None] - _STYLE) ** 2
    return softmax(3 * columns["x3"][:, None] * _NOVELTY - 12 * distance)


def _clicks(columns: Columns) -> list[Component]:
    chance = 1 / (1 + np.exp(4 - 1.3 * _appeal(columns)))
    return [Component(1 - chance, 0.0, 0.0), Component(chance, 1.0, 0.0)]


ITEMS = Scenario(
    summary="300 items with three features. Rewards are noisy, and more so for newer items.",
    context=(Number("x1"), Number("x2"), Number("x3")),
    actions=tuple(_ITEMS.tolist()),
    radii=(0.02, 0.1, 0.2),
    logging=_logging,
    target=_target,
    rewards=lambda columns: [Component(1.0, _appeal(columns), 1 + 0.3 * _NOVELTY.round(1))],
    items=pa.table({"action": _ITEMS, "price": _PRICE, "style": _STYLE, "novelty": _NOVELTY}),
)

ITEM_CLICKS = replace(
    ITEMS,
    summary="300 items with three features, of which about 4 in 100 that are shown get a click.",
    radii=(0.001, 0.003, 0.01),
    rewards=_clicks,
)
