"""The policy step for items: fits a `Ranker` to the scores of the items on offer.

It is least squares, up to a constant in each row, with weights on the options. Most of the weight
lies on those that the ranker now likes best, which makes the step that of a softmax policy. The
rest is even, so that poorer items are ranked too: on another day they may be all that is on offer.
"""

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.offers import Offers
from dropel_tasks.design import Design
from dropel_tasks.hashing import uniform
from dropel_tasks.perceptron import Adam, backward, forward
from dropel_tasks.policies.menu import Menu
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.ranker import Ranker, level_places
from dropel_tasks.training.evidence import Evidence
from dropel_tasks.training.inputs import choose_inputs

_RANK = 16
_EVEN_SHARE = 0.1
_HOT, _COLD = 0.5, 0.04  # a row's best score is on average 1 above its mean
_STEPS, _RATE = (300, 1500), 0.02  # between these, the steps grow as the root of the pairs
_SHARED_PAIRS, _OWN_PAIRS, _BATCH_ROWS = 10_000, 2_500, (16, 256)
_DESIGN_PAIRS, _LEAST_LEVEL_SHARE = 5000, 0.01
_MOST_CELLS = 40_000_000  # pairs times inputs
_MOST_ERROR = 1.5  # a tilt can make a poor item's score huge, and only its rank matters
_PRICE_RATE = 0.05


@dataclass(frozen=True)
class ScoredItems:
    """What a ranker is fitted to."""

    features: Floats  # (rows, features) of the contexts
    menu: Menu
    scores: Floats  # (rows, options)
    row_weight: Floats  # of mean 1
    budget: float | None
    is_noisy: bool
    decay: float


def first_ranker(
    features: Floats, is_text: tuple[bool, ...], menu: Menu, evidence: Evidence, hidden: int,
    rng: np.random.Generator,
) -> Ranker:  # fmt: skip
    """It scores every pair alike. With no `is_text`, it reads nothing of the context."""
    offers = _offers(menu)
    offered = np.flatnonzero(menu.usable)
    items = offers.at(*np.divmod(rng.choice(offered, _DESIGN_PAIRS), offers.slots))
    design = choose_inputs(items, offers.categorical, Evidence.of_rows(len(items)))
    item = Network.start(_without_rare_levels(design, items), hidden, _RANK, rng)
    *first, last, biases = item.parameters
    last = rng.normal(0, max(len(last), 1) ** -0.5, last.shape)
    context = Network.start(choose_inputs(features, is_text, evidence), hidden, _RANK + 1, rng)
    most = np.fmax.reduce(offers.features.reshape(-1, len(offers.categorical)), initial=0)
    effects: dict[int, Floats] = {
        at: np.zeros(int(most[at]) + 1) for at, text in enumerate(offers.categorical) if text
    }
    return Ranker(context, replace(item, parameters=(*first, last, biases)), effects)


def fit_ranker(start: Ranker, data: ScoredItems, is_warm: bool, rng: np.random.Generator) -> Ranker:
    """Adam on minibatches, with a rate that falls to zero."""
    fitting = _Fitting(start, data)
    steps = int(np.clip(2 * data.menu.usable.sum() ** 0.5, *_STEPS)) // (1 + is_warm)
    adam, pairs = Adam(fitting.start), _SHARED_PAIRS if fitting.is_shared else _OWN_PAIRS
    size = int(np.clip(pairs // data.menu.usable.shape[1], *_BATCH_ROWS))
    temperatures = np.geomspace(_COLD if is_warm else _HOT, _COLD, steps)
    for step, temperature in enumerate(temperatures.tolist()):
        # Every third step hides the levels' effects, so that the features serve a new item alone.
        batch, sees_levels = rng.integers(len(fitting.rows), size=size), step % 3 > 0
        slopes = fitting.gradient(adam.parameters, batch, temperature, sees_levels)
        adam.step(slopes, _RATE / (1 + is_warm) * min(1, 1.5 * (1 - step / steps)))
    context, item, effects = fitting.parts([part.astype(float) for part in adam.parameters])
    return Ranker(
        replace(start.context, parameters=tuple(context)),
        replace(start.item, parameters=tuple(item)),
        {at: own[:-1].round(5) for at, own in zip(start.effects, effects, strict=True)},
    )


class _Fitting:
    """The data's arrays in float32. With a budget, it also tracks the price that meets it."""

    def __init__(self, ranker: Ranker, data: ScoredItems) -> None:
        menu, offers = data.menu, _offers(data.menu)
        self.data, self.is_shared, self.price = data, offers.is_shared, 0.0
        effects = [np.append(own, 0.0) for own in ranker.effects.values()]
        self.start = [*ranker.context.parameters, *ranker.item.parameters, *effects]
        self.cuts = np.cumsum([len(ranker.context.parameters), len(ranker.item.parameters)])

        width = len(ranker.item.design.source)
        self.rows, items = np.arange(len(menu.usable)), offers
        if not self.is_shared:
            share = _MOST_CELLS / (menu.usable.size * (width + 2 * len(effects) + 1))
            self.rows = self.rows[uniform(self.rows, 0, "ranker") < share]
            items = offers[self.rows]
        shape = items.features.shape[:-1]
        flat = items.features.reshape(np.prod(shape), -1)
        self.items = ranker.item.inputs(flat, np.float32).reshape(*shape, width)
        self.levels = [
            level_places(flat[:, at], len(own)).reshape(shape) for at, own in ranker.effects.items()
        ]
        self.contexts = ranker.context.inputs(data.features, np.float32)
        self.scores, self.options = data.scores.astype(np.float32), menu.options
        self.kept = None if menu.baseline is None else menu.kept.astype(np.float32)
        if self.kept is not None:  # to take the baseline's one item is to keep the baseline
            self.options = self.options & ~np.pad(self.kept > 0.999, ((0, 0), (0, 1)))
        if data.budget is not None:
            unit = float(menu.option_costs.std(where=menu.options)) or 1.0
            self.costs = ((menu.option_costs - data.budget) / unit).astype(np.float32)

    def parts(self, parameters: list[Floats]) -> tuple[list[Floats], list[Floats], list[Floats]]:
        first, second = self.cuts
        return parameters[:first], parameters[first:second], parameters[second:]

    def gradient(
        self, parameters: list[Floats], batch: Ints, temperature: float, sees_levels: bool
    ) -> list[Floats]:
        """Of the loss, on the rows at these places in `rows`."""
        (context, item, effects), rows = self.parts(parameters), self.rows[batch]
        items, levels = self.items, self.levels
        if not self.is_shared:
            items, levels = items[batch], [own[batch] for own in levels]
        of_context = forward(context, self.contexts[rows])
        of_item = forward(item, items.reshape(np.prod(items.shape[:-1]), -1))
        tastes, traits = of_context.output[:, :-1], of_item.output.reshape(*items.shape[:-1], -1)
        fitted = tastes @ traits.T if self.is_shared else (traits @ tastes[:, :, None])[:, :, 0]
        for own, places in zip(effects, levels, strict=True) if sees_levels else ():
            fitted += own[places]

        bonus = np.zeros(len(rows), np.float32)
        if self.kept is None:
            slope = self._slope(fitted, rows, temperature)
        else:
            keeping = (self.kept[rows] * fitted).sum(axis=1) + of_context.output[:, -1]
            slope = self._slope(np.column_stack([fitted, keeping]), rows, temperature)
            slope, bonus = slope[:, :-1] + slope[:, -1:] * self.kept[rows], slope[:, -1]

        if self.is_shared:
            to_tastes, to_traits, slope = slope @ traits, slope.T @ tastes, slope.sum(axis=0)
        else:
            to_tastes = (slope[:, None] @ traits)[:, 0]
            to_traits = (slope[:, :, None] * tastes[:, None]).reshape(slope.size, -1)
        slopes = backward(context, of_context, np.column_stack([to_tastes, bonus]))
        slopes += backward(item, of_item, to_traits)
        for at in range(0, len(slopes), 2):
            slopes[at] += self.data.decay * parameters[at]
        for own, places in zip(effects, levels, strict=True):
            sums = np.bincount(places.ravel(), slope.ravel(), len(own)) * sees_levels
            slopes.append((sums + self.data.decay * own).astype(np.float32))
            slopes[-1][-1] = 0
        return slopes

    def _slope(self, fitted: Floats, rows: Ints, temperature: float) -> Floats:
        """Of the loss in the fitted scores, (batch, options)."""
        data, options = self.data, self.options[rows]
        net = fitted if data.budget is None else fitted - self.price * self.costs[rows]
        net = np.where(options, net, -np.inf)
        # The bound keeps float32 away from subnormal numbers, which are many times slower.
        weights = np.exp(np.maximum((net - net.max(axis=1, keepdims=True)) / temperature, -30))
        weights *= (1 - _EVEN_SHARE) / weights.sum(axis=1, keepdims=True)
        weights += options * (_EVEN_SHARE / options.sum(axis=1, keepdims=True)).astype(np.float32)
        row_weight = (data.row_weight[rows] / len(rows)).astype(np.float32)
        if data.budget is not None:
            excess = float(row_weight @ self.costs[rows, net.argmax(axis=1)])
            self.price = max(self.price + _PRICE_RATE * excess, 0.0)
        errors = fitted - self.scores[rows]
        for _ in range(1 if data.is_noisy else 2):
            errors -= np.einsum("ia,ia->i", weights, errors)[:, None]
            errors = errors if data.is_noisy else errors.clip(-_MOST_ERROR, _MOST_ERROR)
        return errors * weights * row_weight[:, None]


def _offers(menu: Menu) -> Offers:
    assert menu.offers is not None
    return menu.offers


def _without_rare_levels(design: Design, items: Floats) -> Design:
    """Those have an effect alone, as in the model of the reward."""
    kept = ~(design.level >= 0) | (design.matrix(items)[:, 1:].mean(axis=0) >= _LEAST_LEVEL_SHARE)
    parts = (design.source, design.level, design.center, design.scale, design.low, design.high)
    return Design(*(part[kept] for part in parts))
