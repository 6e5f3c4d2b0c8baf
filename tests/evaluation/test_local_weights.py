"""Sums over leaves and neighbours against the weights written out in full."""

import numpy as np
import pytest
from evaluation.logs import column, evaluate, simulated

from dropel_tasks.data.rows import Rows
from dropel_tasks.data.split import Split
from dropel_tasks.models import continuum, structure
from dropel_tasks.models.local_weights import ForestWeights, NeighbourWeights
from dropel_tasks.models.sample import Fold

ROWS = 500


@pytest.fixture
def training():
    rng, index = np.random.default_rng(0), np.arange(ROWS)
    features, action = rng.normal(size=(ROWS, 2)), rng.integers(2, size=ROWS)
    reward = features[:, 0] * action + rng.normal(size=ROWS)
    rows = Rows(index, index, features, action, reward, weight=rng.uniform(0.5, 2, ROWS))
    values = np.exp(-reward[:, None] / [0.5, 1.0, 4.0])
    fold = Fold(Split.for_log(ROWS, False, 0, 2, 1), 0, 2, (False, False))
    return rows, np.zeros(ROWS), values, reward[:, None], fold


def test_leaf_sums_equal_explicit_forest_weights(training):
    rows, mean, values, *_ = training
    forest = ForestWeights.fit(*training)
    queries = (rows.features[:40] + 0.3, 1 - rows.action[:40], mean[:40])
    known = forest.leaves(rows.features, rows.action, mean)
    together = (forest.leaves(*queries)[:, None] == known) * rows.weight[:, None]
    explicit = (together / together.sum(axis=1, keepdims=True)).mean(axis=2)
    assert explicit.std() > 0.5 / ROWS
    np.testing.assert_allclose(forest.average(*queries), explicit @ values)


def test_neighbour_averages_equal_explicit_weights(training):
    rows, mean, values, *_ = training
    neighbours = NeighbourWeights.fit(*training)
    distances = np.linalg.norm(neighbours.points[:40, None] - neighbours.points, axis=2)
    distances[rows.action[:40, None] != rows.action] = np.inf
    explicit = (distances.argsort(axis=1).argsort(axis=1) < 20) * rows.weight
    found = neighbours.average(rows.features[:40], rows.action[:40], mean[:40])
    np.testing.assert_allclose(found, explicit @ values / explicit.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("method", ["forest", "neighbors"])
def test_local_weights_learn_a_spread_that_the_mean_does_not_show(method):
    log, rng = simulated(6000), np.random.default_rng(0)
    log["reward"] = np.where(log.x1 > 0, 2.0, 0.1) * rng.standard_normal(len(log))
    options = {"estimator": "cdr", "continuum": method, "propensity": "propensity", "folds": 2}
    found = evaluate(log, **options)
    model = found["diagnostics"]["models"][-1]
    assert model["model"] == "continuum" and model["loss"] < 0.98 * model["constant_loss"]
    assert abs(column(found)[0]) < 3 * column(found, "std_error")[0]


def test_rare_losses_do_not_hide_the_ordinary_rewards_from_the_continuum(monkeypatch):
    def explained(log):
        options = {"propensity": "propensity", "folds": 2}
        model = evaluate(log, estimator="cdr", **options)["diagnostics"]["models"][-1]
        return 1 - model["loss"] / model["constant_loss"]

    log = simulated(3000)
    log["reward"] -= 100 * (np.arange(len(log)) % 33 == 0)
    apart = explained(log)
    monkeypatch.setattr(continuum, "fit_events", lambda *_: None)
    monkeypatch.setattr(structure, "has_long_tails", lambda *_: False)
    assert apart > 2 * max(explained(log), 0.01)
