"""The density ratio between two sides, as one factor each for contexts, actions and rewards."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import quantile
from dropel_tasks.design import Design, bell
from dropel_tasks.models.logit import chance
from dropel_tasks.models.regression import Regression, fit_regression
from dropel_tasks.models.sample import Fold
from dropel_tasks.models.terms import fit_design
from dropel_tasks.shifts.classifier import Classifier, Columns, fit_classifier

CONTEXTS, ACTIONS, REWARDS = range(3)

_MOST_CROSSED = 12  # the strongest plain terms, which are crossed with actions and residuals
_MOST_CROSSED_ACTIONS = 6
_MOST_MARKED_ACTIONS = 64
_REWARD_BINS = 10
_BELLS = (-1.5, -0.5, 0.5, 1.5)


@dataclass(frozen=True)
class Terms:
    """The columns of the contexts' classifier."""

    design: Design
    categorical: tuple[bool, ...]

    def contexts(self, rows: Rows) -> Columns:
        matrix, plain = self.design.matrix(rows.features), self.design.plain_width
        first, second = self.design.pairs.T
        is_square = np.r_[np.zeros(len(self.design.bends), bool), first == second]
        smooth = matrix[:, plain:]
        stages = [matrix[:, 1:plain], smooth[:, is_square], smooth[:, ~is_square]]
        return Columns(stages, rows.features, self.categorical)


@dataclass(frozen=True)
class OutcomeTerms:
    """The columns of the other two. Rewards enter mostly as residuals, which show small shifts."""

    mean: Regression
    spread: Regression  # of the residual's size, over `noise`
    center: float
    scale: float
    noise: float  # the residuals' mean size
    edges: Floats  # of the rewards' bins
    marked: Ints  # the commonest actions

    @staticmethod
    def fit(rows: Rows, fold: Fold) -> "OutcomeTerms":
        share, span = rows.row_weight / rows.row_weight.sum(), float(np.ptp(rows.reward)) or 1.0
        center = float(share @ rows.reward)
        scale = span * float(share @ ((rows.reward - center) / span) ** 2) ** 0.5 or 1.0
        reward = (rows.reward - center) / scale
        mean = fit_regression(rows, reward, fold)
        missed = np.abs(reward - mean.predict_logged(rows))
        noise = max(float(share @ missed), 1e-3)
        spread = fit_regression(rows, np.minimum(missed / noise, 10.0), fold)
        edges = np.unique(rows.reward)
        if len(edges) > _REWARD_BINS:
            cuts = np.arange(1, _REWARD_BINS + 1) / _REWARD_BINS
            edges = np.unique(quantile(rows.reward, cuts, rows.row_weight))
        counts = np.bincount(rows.action, rows.row_weight)
        marked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        return OutcomeTerms(
            mean, spread, center, scale, noise, edges[:-1], marked[:_MOST_MARKED_ACTIONS]
        )

    def actions(self, rows: Rows, contexts: Columns) -> Columns:
        marks = self._marks(rows.action)
        crossed = _cross(marks[:, :_MOST_CROSSED_ACTIONS], contexts.stages[0][:, :_MOST_CROSSED])
        inputs = np.column_stack([rows.features, rows.action])
        return Columns([marks, crossed], inputs, (*contexts.categorical, True))

    def rewards(self, rows: Rows, contexts: Columns, odds: Floats) -> Columns:
        mean, reward = self.mean.predict_logged(rows), (rows.reward - self.center) / self.scale
        missed = 0.8 * (reward - mean) / self.noise  # a normal's mean size is 0.8 of its spread
        spread = np.maximum(self.spread.predict_logged(rows), 0.25)
        residual = np.clip(missed / spread, -6, 6)
        powers = np.column_stack([residual, (residual**2 - 1) / 2])
        # The mean is fitted to both sides, so a residual's zero moves with the side's chance.
        plain = np.column_stack([powers, np.clip(missed, -6, 6), mean, chance(odds)])
        bins = np.searchsorted(self.edges, rows.reward)[:, None] == np.arange(len(self.edges) + 1)
        shape = np.column_stack([2.5 * bins, *(bell(residual, place) for place in _BELLS)])
        by_action = _cross(powers, self._marks(rows.action)[:, : 4 * _MOST_CROSSED_ACTIONS])
        by_context = _cross(powers, np.column_stack([mean, contexts.stages[0][:, :_MOST_CROSSED]]))
        return Columns(
            [plain, shape, by_action, by_context],
            np.column_stack([rows.features, rows.action, mean, residual, reward]),
            (*contexts.categorical, True, False, False, False),
            lever=residual,
            levered=len(contexts.categorical) + 2,
        )

    def _marks(self, action: Ints) -> Floats:
        marked = self.marked if len(self.marked) > 1 else self.marked[:0]
        return 2.0 * (action[:, None] == marked)


@dataclass(frozen=True)
class FactoredRatio:
    terms: Terms
    prior: float  # the log odds of the shifted side in training
    contexts: Classifier
    outcomes: tuple[OutcomeTerms, Classifier, Classifier] | None

    def logs(self, rows: Rows) -> Floats:
        """(3, rows): the log of each factor."""
        logs, columns = np.zeros((3, len(rows))), self.terms.contexts(rows)
        logs[CONTEXTS] = self.contexts.log_odds(columns)
        if self.outcomes is not None:
            terms, actions, rewards = self.outcomes
            logs[ACTIONS] = actions.log_odds(terms.actions(rows, columns))
            odds = self.prior + logs.sum(axis=0)
            logs[REWARDS] = rewards.log_odds(terms.rewards(rows, columns, odds))
        return logs


def fit_factored_ratio(rows: Rows, shifted: Mask, fold: Fold, with_outcomes: bool) -> FactoredRatio:
    scores = rows.row_weight * (shifted - np.average(shifted, weights=rows.row_weight))
    design = fit_design(rows.features, fold.categorical, scores[:, None])
    terms = Terms(design, fold.categorical)
    prior = float(np.log(rows.row_weight[shifted].sum() / rows.row_weight[~shifted].sum()))
    columns, odds = terms.contexts(rows), np.full(len(rows), prior)
    contexts = fit_classifier(columns, rows, shifted, odds, fold)
    if not with_outcomes:
        return FactoredRatio(terms, prior, contexts, None)
    odds += contexts.log_odds(columns)
    outcome_terms = OutcomeTerms.fit(rows, fold)
    action_columns = outcome_terms.actions(rows, columns)
    actions = fit_classifier(action_columns, rows, shifted, odds, fold)
    odds += actions.log_odds(action_columns)
    rewards = fit_classifier(outcome_terms.rewards(rows, columns, odds), rows, shifted, odds, fold)
    return FactoredRatio(terms, prior, contexts, (outcome_terms, actions, rewards))


def _cross(first: Floats, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
