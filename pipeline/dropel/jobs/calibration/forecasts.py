"""Forecasts of each value and gain in a new environment, their backtests, and their warnings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from dropel.inference.answers import Answers
from dropel.inference.environments import Observed
from dropel.inference.forecast import (
    LEAST_ENVIRONMENTS,
    Prediction,
    chance_of_spread,
    predict,
    tail_of,
)
from dropel.inference.intervals import Interval
from dropel.inference.questions import Question, Subject
from dropel.jobs.calibration.adjustment import Explained
from dropel.jobs.calibration.environments import Environments
from dropel.schema.calibration import EnvironmentEstimate, Forecast
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.arrays import Floats
from dropel_tasks.data.schema import Schema
from dropel_tasks.errors import Notice
from dropel_tasks.wording import count, prose_list, quoted

_MOST_LISTED = 1000
_TINY_ROWS = 10
_CLEAR_ERRORS = 3.0
_RARE = 0.02  # a backtest this bad has about this chance, if the model is right
_FIGURES = ("pooled", "bound", "delta", "expected", "best", "chance", "margin", "suggested_bound")


@dataclass(frozen=True)
class Forecasting:
    """What all the forecasts of a run share."""

    found: Environments
    answers: Answers  # of the whole log
    schema: Schema
    settings: CalibrateSettings
    suggested_delta: float | None


@dataclass(frozen=True)
class Forecaster:
    """One value or gain. It works in rewards, and gives its entries in the user's units."""

    run: Forecasting
    subject: Subject
    observed: Observed
    explained: Explained

    def forecast(self) -> tuple[Forecast, list[EnvironmentEstimate], list[Notice]]:
        known, level = self.observed.known, self.run.settings.forecast_level
        entry = Forecast(
            policy=self.subject.policy,
            baseline=self.subject.baseline,
            level=level,
            status="unsupported",
            **dict.fromkeys(_FIGURES),
            shift_detected=None,
            used=0,
            held=0,
            environments=0,
        )
        if (pooled := self.run.answers.interval(Question(self.subject))) is None:
            return entry, [], []
        entry.used, entry.pooled = len(known), self._shown(pooled.value)
        notices, bounds = [*self._of_support()], np.full(len(self.observed.values), np.nan)
        if len(known) < LEAST_ENVIRONMENTS:
            entry.status = "too_few"
            return entry, self._estimates(bounds), [*notices, self._too_few()]
        if self.run.answers.is_same(self.subject):
            zeros = dict.fromkeys(("pooled", "bound", "delta", "expected", "best"), 0.0)
            return entry.model_copy(update=zeros | {"status": "same"}), [], []

        left = (self.observed.values - self.explained.environments)[known]
        errors, times = self.observed.errors[known], self.run.found.times
        prediction = predict(left, errors, None if times is None else times[[*known, -1]])
        entry.status, entry.shift_detected = "ok", chance_of_spread(left, errors) < 0.05
        notices += self._bound(entry, pooled, prediction, left)
        bounds[known] = self.observed.values[known] - left + prediction.bounds(errors, level)
        bounds = np.clip(bounds, *self._limits)
        notices += self._backtest(entry, bounds)
        notices += self._of_confounding(entry, pooled)
        return entry, self._estimates(bounds), notices

    def _bound(
        self, entry: Forecast, pooled: Interval, prediction: Prediction, left: Floats
    ) -> Iterator[Notice]:
        shared = math.hypot(self._shared_error(pooled, left), self.explained.target_error)
        new, tail = prediction.new.moved(1.0, self.explained.target), tail_of(entry.level)
        new = new.blurred(shared)
        ends = [new.quantile(share)[0] for share in (tail, 0.5, 1 - tail)]
        bound, expected, best = np.clip(ends, *self._limits).tolist()
        if not np.ptp(left) > 1e-9 * np.ptp(self._limits):
            # With no spread at all, as when no event was seen, only the log's interval is left.
            bound, best = min(bound, pooled.low), max(best, pooled.high)
        elif entry.baseline is not None:
            entry.chance = 1 - float(new.below(0.0)[0])
        entry.bound, entry.expected, entry.best = map(self._shown, (bound, expected, best))
        answers = self.run.answers
        breakdown = answers.breakdown(self.subject, bound)
        entry.delta = breakdown.place
        if (radius := self.run.suggested_delta) is not None:
            entry.suggested_bound = self._shown(answers.worst_at(self.subject, radius))
        if entry.delta is None:
            reason = "no worst case of the log is that bad, since a δ only reweights what it holds"
            if breakdown.status == "unsupported":
                reason = "a gain's worst case needs --divergence kl, and --estimator ldr or cdr"
            message = f"No δ matches the forecast of {self._what}: {reason}. Use the bound itself."
            yield Notice("no_forecast_delta", message, entry.policy)

    def _shared_error(self, pooled: Interval, left: Floats) -> float:
        """What all the estimates have in common, and so their spread cannot show.

        That is the bias which the models may have left, and clusters that span environments.
        """
        estimate, known = pooled.estimate, self.observed.known
        bias = estimate.bias * estimate.std_error
        if not self.run.schema.has_cluster:
            return bias
        shares = self.observed.weights[known] / self.observed.weights.sum()
        apart = np.maximum(self.observed.errors[known], np.abs(left - shares @ left))
        ratio = min(float(np.hypot.reduce(shares * apart)) / (estimate.std_error or math.inf), 1.0)
        return math.hypot(bias, estimate.std_error * (1 - ratio**2) ** 0.5)

    def _backtest(self, entry: Forecast, bounds: Floats) -> Iterator[Notice]:
        from scipy.special import bdtr

        margins = self._margins(bounds)[~np.isnan(bounds)]
        entry.held, entry.environments = int((margins >= 0).sum()), len(margins)
        entry.margin = float(np.median(margins))
        # With thousands of environments, even a trifling shortfall would be beyond chance.
        if bdtr(entry.held, entry.environments, 1 - 1.3 * (1 - entry.level)) < _RARE:
            message = (
                f"The {entry.level:.0%} bound on {self._what} held in only {entry.held:,} of "
                f"{count(entry.environments, self._noun)} that were left out, so it may be too "
                "hopeful. Look at those that missed, and use a higher --forecast-level."
            )
            yield Notice("forecast_missed", message, entry.policy)

    def _of_confounding(self, entry: Forecast, pooled: Interval) -> Iterator[Notice]:
        """Estimates within the environments should average to the one that ignores them."""
        observed, run = self.observed, self.run
        is_whole = observed.weights.all() and run.settings.target is None
        rows = sum(one.rows for one in run.found.counts)
        if run.schema.has_propensity or not is_whole or rows < run.schema.rows:
            return
        within, error = observed.mean()
        if abs(within - pooled.value) > _CLEAR_ERRORS * error > 0:
            message = (
                f"The actions were chosen differently in each {self._noun}, which misleads "
                f"models that pool them: they put {self._what} at {entry.pooled:.4g}, and "
                f"comparisons within each at {self._shown(within):.4g}. The forecast rests on the "
                f"latter, but its δ on the former. Add {run.settings.by} to --features, here and "
                "in evaluate, or give the logged --propensity."
            )
            entry.pooled = self._shown(within)
            yield Notice("environment_confounds", message, entry.policy)

    def _of_support(self) -> Iterator[Notice]:
        lacking, found = np.flatnonzero(self.observed.weights == 0).tolist(), self.run.found
        # That one or two tiny environments happen to lack an action changes nothing.
        is_material = any(found.counts[at].rows >= _TINY_ROWS for at in lacking)
        if self.subject.baseline is None and (is_material or len(lacking) > len(found.names) / 10):
            lacking = sorted(lacking, key=lambda at: -found.counts[at].rows)
            names = prose_list([quoted(found.names[at]) for at in lacking], 8)
            message = (
                f"The log of {names} lacks actions that {quoted(self.subject.policy)} takes there, "
                f"so its forecasts rest on the other {count(len(self.observed.known), self._noun)}."
                " That is fair only if those left out are like them."
            )
            yield Notice("environment_unsupported", message, self.subject.policy)

    def _too_few(self) -> Notice:
        found, enough = self.run.found, LEAST_ENVIRONMENTS
        if len(found.names) < enough:
            message = (
                f"No bound is given: {count(len(found.names), self._noun)} cannot show how much a "
                f"new one may differ. That takes {enough}, however small: use "
                f"{'a shorter --period' if found.period else 'a finer --by column'}."
            )
            return Notice("no_forecast", message)
        message = (
            f"No bound is given for {self._what}: {len(self.observed.known)} of "
            f"{count(len(found.names), self._noun)} hold the actions that it rests on, and that "
            f"takes {enough}. Log those actions in more of them, or use "
            f"{'a longer --period' if found.period else 'a coarser --by column'}."
        )
        return Notice("no_forecast", message, self.subject.policy)

    def _estimates(self, bounds: Floats) -> list[EnvironmentEstimate]:
        """The latest periods, or the largest sites, if there are too many to list."""
        found, observed, margins = self.run.found, self.observed, self._margins(bounds)
        known = observed.known.tolist()
        listed = known if found.period else sorted(known, key=lambda at: found.counts[at].rows)
        critical, entries = NormalDist().inv_cdf((1 + self.run.settings.confidence) / 2), []
        for at in sorted(listed[-_MOST_LISTED:]):
            value, error = observed.values[at], observed.errors[at]
            figures = np.clip(value + critical * error * np.array([-1, 0, 1]), *self._limits)
            low, value, high = sorted(map(self._shown, figures.tolist()))
            entries.append(
                EnvironmentEstimate(
                    environment=found.names[at], rows=found.counts[at].rows,
                    policy=self.subject.policy, baseline=self.subject.baseline, value=value,
                    std_error=error, ci_low=low, ci_high=high, bound=self._shown(bounds[at]),
                    held=None if np.isnan(bounds[at]) else bool(margins[at] >= 0),
                )
            )  # fmt: skip
        return entries

    def _margins(self, bounds: Floats) -> Floats:
        return np.clip(self.observed.values, *self._limits) - bounds

    def _shown(self, figure: Any) -> Any:
        """A value is a cost again. A gain stays as it is, so that a positive one is better."""
        is_negated = self.run.schema.is_cost and self.subject.baseline is None
        return None if figure is None else float(0.0 - figure if is_negated else figure)

    @property
    def _limits(self) -> tuple[float, float]:
        least, most = self.run.schema.reward_min, self.run.schema.reward_max
        return (least, most) if self.subject.baseline is None else (least - most, most - least)

    @property
    def _noun(self) -> str:
        return "period" if self.run.found.period else "environment"

    @property
    def _what(self) -> str:
        figure = "value" if self.subject.baseline is None else "gain"
        return f"the {figure} of {quoted(self.subject.policy)}"
