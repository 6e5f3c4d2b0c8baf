"""A question that dropel has never heard of gets folds, backends, clusters and an interval."""

import numpy as np
import pandas as pd
import pytest

from dropel.backends import open_backend
from dropel.backends.checkpoints import Checkpoints
from dropel.inference import intervals, notices
from dropel.inputs import open_log
from dropel.jobs.asking import fit_folds
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.estimands.estimand import Needs
from dropel_tasks.estimands.estimate import critical_value
from dropel_tasks.estimands.moments import Moments
from dropel_tasks.models.weights import at_logged, propensities


def relative_lift(grid):
    """Defined inside a function, so that it travels to the workers by value."""

    class RelativeLift(Moments):
        """E R(1) / E R(0) - 1, from the doubly robust score of each mean."""

        moments = 2

        def needs(self, standard):
            return Needs([standard.propensity, standard.outcome])

        def scores(self, batch, propensity, outcome):
            rows, every = batch.rows, np.ones((len(batch.rows), 2), bool)
            mean = outcome.standard_means(outcome.mean.predict(rows, every), np.arange(2), grid)
            mean = grid.center + grid.scale * mean
            weight = 1 / propensities(rows, propensity, batch.clip).logged
            correction = weight * (rows.reward - at_logged(mean, rows))
            return mean + np.eye(2)[rows.action] * correction[:, None], weight

        def function(self, means):
            return means[1] / means[0] - 1, np.array([-means[1] / means[0] ** 2, 1 / means[0]])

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
