"""A question that dropel has never heard of gets folds, backends, clusters and an interval."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from dropel.backends import open_backend
from dropel.backends.checkpoints import Checkpoints
from dropel.inference import intervals, notices
from dropel.inputs import open_log
from dropel.jobs.asking import fit_folds
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.estimands.estimand import Estimand, Needs, Sums
from dropel_tasks.estimands.estimate import Estimate, critical_value, kish_units
from dropel_tasks.models.nuisance import Fitted
from dropel_tasks.models.outcome import OutcomeModel
from dropel_tasks.models.propensity import Propensity
from dropel_tasks.models.weights import at_logged, propensities


def relative_lift(grid):
    """Defined inside a function, so that it travels to the workers by value."""

    @dataclass(frozen=True)
    class LiftModels(Fitted):
        propensity: Propensity
        outcome: OutcomeModel

    @dataclass
    class LiftSums(Sums):
        by_fold: list  # (groups, 4): of the sampling weight m, m w, and m times each mean's score
        squared_weight: float = 0.0  # of (m w)²

    class RelativeLift(Estimand):
        """E R(1) / E R(0) - 1, from the doubly robust score of each mean."""

        def needs(self, standard):
            return Needs(LiftModels.of(propensity=standard.propensity, outcome=standard.outcome))

        def empty(self, split, models):
            return LiftSums([np.zeros((len(split.members(k)), 4)) for k in range(len(split))])

        def score(self, batch, sums, models):
            rows, outcome = batch.rows, models.outcome
            location = outcome.mean.predict(rows, np.ones((len(rows), 2), bool))
            mean = grid.center + grid.scale * outcome.standard_means(location, np.arange(2), grid)
            weight = 1 / propensities(rows, models.propensity, batch.clip).logged
            correction = weight * (rows.reward - at_logged(mean, rows))
            scores = mean + np.eye(2)[rows.action] * correction[:, None]
            terms = np.column_stack([np.ones(len(rows)), weight, scores])
            sums.by_fold[batch.fold][batch.span] += batch.total(rows.row_weight[:, None] * terms)
            sums.squared_weight += float(rows.row_weight**2 @ weight**2)

        def solve(self, sums, split, summaries):
            totals = split.by_group(sums.by_fold)
            weight, importance, scores = totals[:, 0], totals[:, 1], totals[:, 2:]
            old, new = means = scores.sum(axis=0) / weight.sum()
            errors = (scores - np.outer(weight, means)) @ [-new / old**2, 1 / old] / weight.sum()
            units = importance.sum() ** 2 / sums.squared_weight / split.repeats
            units = kish_units(importance, units) if split.clustered else units
            return Estimate.of_mean(new / old - 1, errors, weight, units)

    return RelativeLift()


def make_log(users=6000):
    """Confounded, with means of 4 and 5: a lift of a quarter."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, users)
    chance = 1 / (1 + np.exp(-1.5 * x))
    action, noise = 1 * (rng.random(users) < chance), rng.normal(size=users)
    log = pd.DataFrame({"x": x, "a": action, "r": 4 + action + 2 * x + noise})
    oracle = (np.column_stack([4 + 2 * x, 5 + 2 * x]) + np.eye(2)[action] * noise[:, None]
              / np.column_stack([1 - chance, chance]))  # fmt: skip
    error = (oracle @ [-5 / 16, 1 / 4]).std() / users**0.5
    return log.assign(user=log.index), error


def estimate(log, backend, **options):
    settings = EvaluateSettings(log=log, action="a", reward="r", features="x", folds=2, **options)
    fits = fit_folds(open_log(settings, backend), settings, backend)
    return fits.run(relative_lift(fits.grid))


@pytest.mark.parametrize(
    "name", ["serial", "processes", pytest.param("ray", marks=pytest.mark.slow)]
)
def test_it_runs_on_every_backend_with_clusters_and_an_interval(name):
    log, error = make_log()
    copied = log.loc[log.index.repeat(4)]
    with open_backend(name, workers=2) as backend:
        found = estimate(copied, backend, cluster="user")
    with open_backend("serial") as backend:
        assert found.value == pytest.approx(estimate(copied, backend, cluster="user").value)
    interval = intervals.interval(found, critical_value(0.95, found.groups))
    assert interval.low < 0.25 < interval.high
    assert interval.high - interval.low == pytest.approx(2 * 1.96 * error, rel=0.1)


def test_it_gets_weights_checkpoints_and_warnings(tmp_path):
    log, _ = make_log(400)
    log["w"] = np.where(log.index < 6, 300, 1)

    def run():
        with open_backend("serial") as backend:
            backend.checkpoints = Checkpoints(tmp_path)
            found = estimate(log, backend, weight="w")
            return found, {record.stage for record in backend.records if record.resumed}

    (first, none), (again, resumed) = run(), run()
    assert again.value == first.value and not none and resumed >= {"propensity", "outcome"}
    assert [notice.code for notice in notices.of_sample(first.shares, False)] == ["small_sample"]
    interval = intervals.interval(first, 1.96)
    assert interval.high - interval.low > 2 * 2.2 * first.std_error
