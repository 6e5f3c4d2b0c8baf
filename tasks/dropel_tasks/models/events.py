"""Rewards that are mostly ordinary, with a few far-off events such as defaults or purchases.

The events' noise hides everything else from a model of the mean. So their chance gets a logistic
model, in which actions can share a risk factor, and the ordinary rewards get a model of their own.
"""

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.grid import RewardGrid, locate
from dropel_tasks.data.rows import Rows
from dropel_tasks.models import tuned
from dropel_tasks.models.basis import Basis
from dropel_tasks.models.logit import chance
from dropel_tasks.models.outcome import OutcomeModel, fit_outcome
from dropel_tasks.models.ridge import Linear, fit_ridge
from dropel_tasks.models.sample import Fold
from dropel_tasks.models.scale import RewardScale
from dropel_tasks.models.structure import Structure


@dataclass(frozen=True)
class EventModel:
    """The means of J functions of the reward, as a mix of the two parts."""

    odds: Linear
    in_event: Floats  # (actions, J)
    ordinary: OutcomeModel
    otherwise: Floats  # (places, J), as from `Baseline.table`

    def predict(self, rows: Rows, mean: Floats, needed: Mask) -> Floats:
        own = self.ordinary.mean.predict(rows, needed)
        return self._mix(self.odds.predict(rows.features), own, np.arange(own.shape[1]))

    def predict_logged(self, rows: Rows, mean: Floats) -> Floats:
        odds = self.odds.predict_logged(rows.features, rows.action)
        return self._mix(odds, self.ordinary.mean.predict_logged(rows), rows.action)

    def mapped(self, matrix: Floats) -> "EventModel":
        return replace(self, in_event=self.in_event @ matrix, otherwise=self.otherwise @ matrix)

    def _mix(self, odds: Floats, mean: Floats, action: Ints) -> Floats:
        fitted = self.otherwise.take(self.ordinary.baseline.place(mean, action), axis=0)
        fitted += chance(odds)[..., None] * (self.in_event[action] - fitted)
        return fitted


def fit_events(rows: Rows, grid: RewardGrid, basis: Basis, fold: Fold) -> EventModel | None:
    """A model of the linear B-splines, or None if the rewards are not of this kind."""
    event = _find_events(grid.standardize(rows.reward))
    if event is None:
        return None
    events, knots = rows.take(event), len(grid.coarse)
    weight = events.relative_weight
    counts = locate(grid.coarse, events.reward).spread(weight, knots, events.action, fold.actions)
    counts += tuned.PRIOR_EVENTS * counts.sum(axis=0) / len(events)
    structure = Structure(RewardScale.standard(grid), basis, is_pooled=False, unseen_bias=0.0)
    ordinary = fit_outcome(fold, rows.take(~event), [], grid, structure, None)
    return EventModel(
        _fit_odds(rows, event.astype(float), basis, fold),
        counts / counts.sum(axis=1, keepdims=True),
        ordinary,
        ordinary.baseline.table(grid.splines),
    )


def _find_events(rewards: Floats) -> Mask | None:
    """The smaller side of the cut that explains most variance."""
    ordered, rows = np.sort(rewards), len(rewards)
    if ordered[0] == ordered[-1]:
        return None
    centred, below = ordered - ordered.mean(), np.arange(1, rows)
    explained = np.cumsum(centred)[:-1] ** 2 * rows / (below * (rows - below))
    cut = int(np.argmax(explained))
    event = rewards <= ordered[cut] if 2 * cut < rows else rewards > ordered[cut]
    most = min(tuned.MOST_EVENTS, tuned.MOST_EVENT_SHARE * rows)
    is_far = explained[cut] > tuned.LEAST_EXPLAINED * (centred @ centred)
    return event if is_far and tuned.LEAST_EVENTS <= event.sum() <= most else None


def _fit_odds(rows: Rows, event: Floats, basis: Basis, fold: Fold) -> Linear:
    """Logistic regression by reweighted least squares, so that it shares the ridge's penalties."""
    rate = float(np.average(event, weights=rows.row_weight))
    odds = np.full(len(rows), np.log(rate / (1 - rate)))
    for _ in range(tuned.EVENT_ROUNDS):
        fitted = np.clip(chance(odds), rate / 30, 0.95)
        variance = fitted * (1 - fitted)
        goal = odds + (event - fitted) / variance
        model = fit_ridge(basis, rows, goal, fold.actions, variance)
        odds = model.predict_logged(rows.features, rows.action)
    return model
