"""A gain over a baseline, or a value under a separate shift, with the scores that evaluate uses."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.units import Units
from dropel_tasks.estimands.shifted.estimand import Curve, Shifted
from dropel_tasks.estimands.shifted.predicted import Predicted, Weights
from dropel_tasks.estimands.shifted.sets import Contexts, Set
from dropel_tasks.policies.menu import FREE, Menu, changes
from dropel_tasks.training.classes import BASELINE
from dropel_tasks.training.goals import OBJECTIVES, Goal, Objective, Point
from dropel_tasks.training.sample import Sample

_DUAL_ROWS = 8000
_MOST_SCORED = 12  # actions in a row, since each takes a pass over all of them
_DEPARTURE_ERRORS = 2.0
_ITEMS_AS_ACTIONS = 8
# A worst case of contexts is flat wherever they do well enough. There the mean decides.
_TIE_BREAK = 0.05


@dataclass(frozen=True)
class ShiftedGoal(Goal):
    """The worst case of E[Σₐ d(a|S) R(a)], with d = π, or if `is_gain`, d = π - π₀.

    A row's score for an option is the estimand's own, had the policy taken that option there. A
    departure from the baseline also pays a penalty, so that where the actions are as good as each
    other, noise changes no decision.
    """

    question: Shifted  # for its kind of set; of its one curve, only the odds play a part
    is_gain: bool = False
    is_logger: bool = False  # whether the baseline is the logging policy

    def first_point(
        self, sample: Sample, menu: Menu, budget: float | None, multiple: float
    ) -> Point:
        """That of the policy that the models think best with no shift."""
        means = menu.by_option(self._pred(sample, False).mean)
        price = FREE if budget is None else menu.price_for(means, sample.rows.row_weight, budget)
        return self.point(sample, OBJECTIVES["cdr"], menu.probabilities(means, price))

    def point(self, sample: Sample, objective: Objective, chances: Floats) -> Point:
        kind, weight = self._set(sample), sample.rows.row_weight
        prepared = self._prepared(sample, self._pred(sample, objective.weighted), chances)
        some = slice(None, None, -(-len(weight) // _DUAL_ROWS))
        duals = kind.duals(weight[some], *(part[some] for part in prepared))
        scores = self._training_scores(kind, duals, prepared)
        if self._penalises_departures:
            scores -= _departure_penalty(sample) * changes(chances, sample.rows.arrays[BASELINE])
        return Point(float(np.average(scores, weights=weight)), self.radius, duals)

    def scores(self, sample: Sample, objective: Objective, point: Point, menu: Menu) -> Floats:
        kind, pred = self._set(sample), self._pred(sample, objective.weighted)
        every, scores = np.arange(len(pred.action)), np.full(menu.options.shape, np.nan)
        penalty = _departure_penalty(sample) if self._penalises_departures else 0.0
        for option in _shortlist(pred, menu):
            chances = menu.taking(option)
            own = self._training_scores(kind, point.dual, self._prepared(sample, pred, chances))
            if penalty:
                own -= penalty * changes(chances, sample.rows.arrays[BASELINE])
            scores[every, option] = own
        rest = np.nanmin(scores, axis=1, keepdims=True)
        if menu.offers is not None and np.isnan(scores).any():
            rest = _by_their_means(scores, menu.by_option(pred.mean), menu, pred.action)
        scores = np.where(np.isnan(scores), rest, scores)
        # Far from the dual point an exponential tilt is huge, and would swamp every other row.
        scores -= np.median(scores)
        most = 3 * np.quantile(np.abs(scores), 0.999)
        return np.clip(scores, -most, most) if most else scores

    def row_values(self, sample: Sample, point: Point, chances: Floats) -> Floats:
        prepared = self._prepared(sample, self._pred(sample, True), chances)
        scores = self._set(sample).scores(point.dual, *prepared)[0]
        grid = self.question.grid
        return grid.scale * (scores.fitted + scores.correction) + grid.center * (not self.is_gain)

    def for_the_mean(self) -> Self:
        plain = [replace(self.question.curves[0], odds=1.0)]
        question = replace(self.question, reward_radius=0.0, curves=plain)
        return replace(self, radius=0.0, question=question)

    def for_second_choices(self) -> Self:
        return self.for_the_mean()

    def for_the_value(self) -> Self:
        return replace(self, is_gain=False)

    @property
    def _penalises_departures(self) -> bool:
        return self.is_gain and not self.is_logger

    def _set(self, sample: Sample) -> Set:
        assert sample.pred is not None
        odds = self.question.curves[0].odds
        if (
            key := (self.radius, self.question.reward_radius, odds, self.is_gain)
        ) not in sample.memo:
            curve = Curve("policy", "baseline" if self.is_gain else None, (self.radius,), odds)
            sample.memo[key] = replace(self.question, curves=[curve]).sets(sample.pred.cells)[0]
        return sample.memo[key]

    def _pred(self, sample: Sample, is_corrected: bool) -> Predicted:
        """With infinite propensities no reward corrects the models."""
        pred = sample.pred
        assert pred is not None
        return pred if is_corrected else replace(pred, propensity=np.full(len(pred.action), np.inf))

    def _prepared(self, sample: Sample, pred: Predicted, chances: Floats) -> tuple[Floats, ...]:
        d = Weights(chances, 0)
        if self.is_gain and not self.is_logger:
            d = Weights(chances - sample.rows.arrays[BASELINE], 0)
        elif self.is_gain and pred is sample.pred:
            d = Weights(chances, -1)
        elif self.is_gain:  # the logger's own rewards would be a correction too
            d = Weights(Weights(chances, -1).whole(pred), 0)
        return self._set(sample).prepare(pred, d)

    def _training_scores(self, kind: Set, duals: object, prepared: tuple[Floats, ...]) -> Floats:
        scores = np.add(*kind.scores(duals, *prepared)[0])
        return scores + _TIE_BREAK * np.add(*prepared) if isinstance(kind, Contexts) else scores


def _departure_penalty(sample: Sample) -> float:
    """A few standard errors of the mean gain of one action over another."""
    pred, weight = sample.pred, sample.rows.row_weight / sample.rows.row_weight.sum()
    assert pred is not None
    residuals = weight * (pred.reward - pred.mean[pred.logged]) / pred.propensity
    error = (
        np.linalg.norm(Units.of(sample.rows).totals(residuals)) * (2 / pred.mean.shape[1]) ** 0.5
    )
    if sample.rows.offers is not None:  # what is learned of one item serves the others
        error *= min(_ITEMS_AS_ACTIONS / pred.mean.shape[1], 1.0) ** 0.5
    return _DEPARTURE_ERRORS * float(error)


def _by_their_means(scores: Floats, means: Floats, menu: Menu, logged: Ints) -> Floats:
    """For the items that were not scored, a line through those that were."""
    seen = ~np.isnan(scores) & menu.options
    seen[np.arange(len(seen)), logged] = False  # whose score may hold a wild correction
    seen[:, menu.usable.shape[1] :] = False
    counts = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    levels = [part.sum(axis=1, where=seen, keepdims=True) / counts for part in (scores, means)]
    rise, run = (scores - levels[0])[seen], (means - levels[1])[seen]
    return levels[0] + max(rise @ run / (run @ run + 1e-300), 0.0) * (means - levels[1])


def _shortlist(pred: Predicted, menu: Menu) -> list[Ints]:
    """Options to score, each (rows,). Of many actions, the best by their means and the cheapest."""
    rows, actions = pred.mean.shape
    keeping = [np.full(rows, actions)] * (menu.baseline is not None)
    if actions <= _MOST_SCORED:
        return [*(np.full(rows, action) for action in range(actions)), *keeping]
    best = np.argsort(np.where(menu.usable, -pred.mean, np.inf), axis=1)[:, :_MOST_SCORED]
    cheapest = [] if menu.costs is None else [menu.best(-menu.option_costs, 0.0)]
    return [*best.T, *cheapest, *keeping]
