"""The scenarios that `dropel simulate` offers. Arrays are (rows, actions) unless they say not."""

import numpy as np

from dropel.jobs.simulation.contexts import Columns, Number, Text
from dropel.jobs.simulation.items import ITEM_CLICKS, ITEMS
from dropel.jobs.simulation.mixtures import Component
from dropel.jobs.simulation.scenario import Scenario
from dropel_tasks.arrays import Floats


def _softmax(scores: Floats, explore: float = 0.0) -> Floats:
    """Mixed with a share `explore` of uniform play. Scores are small, so none overflows."""
    odds = np.exp(scores)
    odds *= ((1 - explore) / (odds @ np.ones(odds.shape[1])))[:, None]
    return odds + explore / odds.shape[1]


def _sigmoid(scores: Floats) -> Floats:
    return 1 / (1 + np.exp(-scores))


def _alignment(columns: Columns, actions: int, turns: int = 1) -> Floats:
    """How far (x1, x2) points along each of some directions spaced evenly round a circle."""
    angles = 2 * np.pi * turns * np.arange(actions) / actions
    return np.column_stack([columns["x1"], columns["x2"]]) @ [np.cos(angles), np.sin(angles)]


PAPER = Scenario(
    summary="The paper's experiment: linear means, and noise that grows with the action's number.",
    context=(Number("x1"), Number("x2")),
    actions=(0, 1, 2, 3, 4),
    radii=(0.1, 0.2, 0.3),
    logging=lambda columns: _softmax(2 * _alignment(columns, 5)),
    target=lambda columns: _softmax(_alignment(columns, 5)),
    rewards=lambda columns: [Component(1.0, _alignment(columns, 5), np.arange(1, 6) / 10)],
)


def _third(columns: Columns) -> Floats:
    """(rows,): x3, where a missing value acts as a high one, so that the gap is informative."""
    return np.nan_to_num(columns["x3"], nan=0.8)


def _nonlinear_effects(columns: Columns) -> Floats:
    x1, x2, x3, mobile = columns["x1"], columns["x2"], _third(columns), columns["device"] == 0
    by_region = np.array([[3, -2, 0, 1], [-3, 3, 1, 0], [0, 0, -3, 3], [1, -1, 3, -3]]) / 10
    curves = [
        0.7 * np.sin(3 * x1),
        1.2 * x1 * x2 + 0.3 * x3,
        0.9 * x2**2 - 0.3 + np.where(mobile, 0.5, -0.5) * x3,
        0.6 * np.cos(2.5 * (x1 + x3)) - 0.3 * x2,
    ]
    return np.column_stack(curves) + by_region[columns["region"]]


def _nonlinear_base(columns: Columns) -> Floats:
    """(rows, 1): the part of the reward that no action changes."""
    wave = 0.5 * np.sin(2 * columns["x2"] + 2 * columns["x1"] * _third(columns))
    return (wave + np.array([0.2, -0.1, -0.3])[columns["device"]])[:, None]


def _nonlinear_logging(columns: Columns) -> Floats:
    leaning = _nonlinear_base(columns) * np.array([1.0, -1.0, 0.5, -0.5])
    return _softmax(1.5 * _nonlinear_effects(columns) + leaning, explore=0.12)


def _nonlinear_target(columns: Columns) -> Floats:
    x1, x2 = columns["x1"], columns["x2"]
    scores = [1.2 * x1, x2 - 0.5 * x1, 0.8 * (columns["device"] == 0) - x2, -x1 * x2]
    return _softmax(np.column_stack(scores))


def _nonlinear_rewards(columns: Columns) -> list[Component]:
    sd = np.array([0.5, 0.3, 0.4, 0.25]) * (1 + 0.6 * _sigmoid(3 * columns["x2"]))[:, None]
    return [Component(1.0, _nonlinear_base(columns) + _nonlinear_effects(columns), sd)]


NONLINEAR = Scenario(
    summary="Nonlinear, confounded and heteroskedastic, with text, gaps and an idle feature.",
    context=(
        Number("x1"),
        Number("x2"),
        Number("x3", missing=0.1),
        Number("noise"),
        Text("region", ("north", "south", "east", "west"), (0.4, 0.3, 0.2, 0.1)),
        Text("device", ("mobile", "desktop", "tablet"), (0.5, 0.35, 0.15)),
    ),
    actions=("banner", "coupon", "email", "video"),
    radii=(0.05, 0.1, 0.2),
    logging=_nonlinear_logging,
    target=_nonlinear_target,
    rewards=_nonlinear_rewards,
)

_EXPOSURE = np.arange(4.0)


def _risk(columns: Columns) -> Floats:
    """(rows, 1): the log odds of a loss, relative to a typical context."""
    by_history = np.array([0.5, 0.0, -0.6])[columns["history"]]
    return (1.2 * columns["x1"] + 0.6 * columns["x1"] * columns["x2"] + by_history)[:, None]


def _loss_rewards(columns: Columns) -> list[Component]:
    chance = _sigmoid(-5.6 + 0.8 * _EXPOSURE + _risk(columns))
    gain = 0.5 + _EXPOSURE * (0.3 + 0.15 * columns["x2"][:, None])
    return [Component(1 - chance, gain, 0.3), Component(chance, -5 - _EXPOSURE, 0.6)]


RARE_LOSSES = Scenario(
    summary="Higher limits earn more and risk rare large losses, so robustness changes the choice.",
    context=(
        Number("x1"),
        Number("x2"),
        Number("noise"),
        Text("history", ("new", "returning", "loyal"), (0.3, 0.45, 0.25)),
    ),
    actions=("low", "medium", "high", "top"),
    radii=(0.02, 0.05, 0.1),
    logging=lambda columns: _softmax(-0.5 * _risk(columns) * _EXPOSURE, explore=0.2),
    target=lambda columns: _softmax((0.2 + 0.6 * columns["x2"][:, None]) * _EXPOSURE),
    rewards=_loss_rewards,
)

_ITEMS = np.arange(20)


def _appeal(columns: Columns) -> Floats:
    favourite = columns["interest"][:, None] == _ITEMS % 4
    return 1.5 * _alignment(columns, 20) + 1.5 * favourite + 0.6 * np.cos(2.4 * _ITEMS) - 0.4


def _click_rewards(columns: Columns) -> list[Component]:
    rate = 0.01 + 0.02 * _sigmoid(1.5 * _appeal(columns))
    return [Component(1 - rate, 0.0, 0.0), Component(rate, 1.0, 0.0)]


RARE_CLICKS = Scenario(
    summary="Twenty items, with click rates of 1% to 3% that depend on the context.",
    context=(
        Number("x1"),
        Number("x2"),
        Text("interest", ("news", "sport", "music", "travel"), (0.35, 0.3, 0.2, 0.15)),
    ),
    actions=tuple(range(20)),
    radii=(0.0005, 0.002, 0.005),
    logging=lambda columns: _softmax(
        0.4 * _appeal(columns) + 0.6 * _alignment(columns, 20, turns=3), explore=0.2
    ),
    target=lambda columns: _softmax(0.8 * _appeal(columns)),
    rewards=_click_rewards,
)


def _offer_effects(columns: Columns) -> Floats:
    """A discount pays where x1 is high, and a bundle where x2 is. Both put loyal customers off."""
    x1, x2, is_loyal = columns["x1"], columns["x2"], columns["customer"] == 2
    offers = np.column_stack([0.45 + 0.3 * x1, 0.35 + 0.4 * x2]) - 1.05 * is_loyal[:, None]
    return np.column_stack([np.zeros(len(x1)), offers])


def _offer_rewards(columns: Columns) -> list[Component]:
    by_customer = np.array([0.0, 0.3, 0.9])[columns["customer"]]
    base = 2 + 0.5 * np.sin(2 * columns["x1"]) + 0.3 * columns["x2"] + by_customer
    return [Component(1.0, base[:, None] + _offer_effects(columns), np.array([0.5, 0.6, 0.7]))]


def _offer_target(columns: Columns) -> Floats:
    """No offer where x1 and x2 are both low, and elsewhere the one that suits the higher."""
    x1, x2 = columns["x1"], columns["x2"]
    return np.eye(3)[np.where(np.maximum(x1, x2) < -0.2, 0, np.where(x1 > x2, 1, 2))]


UNEVEN_GAIN = Scenario(
    summary="Offers earn more than no offer on average, and less from loyal customers.",
    context=(
        Number("x1"),
        Number("x2"),
        Text("customer", ("new", "returning", "loyal"), (0.35, 0.5, 0.15)),
    ),
    actions=("none", "discount", "bundle"),
    radii=(0.02, 0.05, 0.2),
    logging=lambda columns: _softmax(0.6 * _alignment(columns, 3), explore=0.2),
    target=_offer_target,
    rewards=_offer_rewards,
    baseline="none",
)

SCENARIOS: dict[str, Scenario] = {
    "paper": PAPER,
    "nonlinear": NONLINEAR,
    "rare-losses": RARE_LOSSES,
    "rare-clicks": RARE_CLICKS,
    "uneven-gain": UNEVEN_GAIN,
    "items": ITEMS,
    "item-clicks": ITEM_CLICKS,
}
