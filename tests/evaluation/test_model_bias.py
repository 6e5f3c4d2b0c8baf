"""What the models miss is found in their residuals, fitted further, or put in the interval."""

import numpy as np
import pandas as pd
import pytest
from benchmarks.random_worlds import Recipe, build
from evaluation.logs import column, evaluate, warned
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from dropel.inference.paper import refinement
from dropel_tasks.estimands.robust_value import estimand
from dropel_tasks.models import sample, tuned

JOB = {"features": "x*", "policies": ["always:1"], "delta": 0, "folds": 2}
LINEAR = {"propensity_model": LogisticRegression(), "outcome_model": LinearRegression()}


def corner_log(rows, edge, effect):
    """Linear but for a corner that differs in logging and in reward; and the oracle's estimate."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 4))
    corner = (x[:, 0] > edge) & (x[:, 1] > edge)
    chance = expit(0.4 * x[:, 0] - 0.3 * x[:, 2] - 2 * corner * bool(effect))
    action, mean = 1 * (rng.random(rows) < chance), x @ [0.5, 0.3, 0.2, 0] + effect * corner
    reward = mean + rng.normal(size=rows)
    log = pd.DataFrame(x).add_prefix("x").assign(action=action, reward=reward)
    return log, np.mean(mean + action / chance * (reward - mean))


def errors_off(found, oracle):
    return abs(column(found)[0] - oracle) / column(found, "std_error")[0]


@pytest.mark.slow
def test_a_corner_that_the_first_sample_misses_is_fitted_further(monkeypatch):
    rates = sample.SampleRates(probe=0.004, pool=0.5)
    monkeypatch.setattr(sample.SampleRates, "for_log", lambda *_: rates)
    log, oracle = corner_log(300_000, edge=1.28, effect=1.5)
    found = evaluate(log, **JOB)
    assert found["diagnostics"]["fitted_further"] and errors_off(found, oracle) < 1
    assert not found["warnings"]
    monkeypatch.setattr(refinement, "_BIAS_TO_FIT_FURTHER", np.inf)
    assert errors_off(evaluate(log, **JOB), oracle) > 2


@pytest.mark.slow
def test_bias_that_remains_widens_the_interval_and_the_advice_removes_it():
    log, oracle = corner_log(40_000, edge=0.67, effect=2)
    found = evaluate(log, **JOB, **LINEAR)
    assert errors_off(found, oracle) > 4
    assert column(found, "ci_low") < oracle < column(found, "ci_high")
    assert "default models" in warned(found, "nonlinear_confounding")
    better = evaluate(log, **JOB)
    assert errors_off(better, oracle) < 1 and not better["warnings"]


@pytest.mark.parametrize("models", [{}, LINEAR], ids=["default", "linear"])
def test_right_models_draw_no_allowance(models):
    found = evaluate(corner_log(20_000, edge=0, effect=0)[0], **JOB, **models)
    assert found["diagnostics"]["policies"][0]["bias_allowance"] < 0.2
    assert not found["diagnostics"]["fitted_further"] and not found["warnings"]


@pytest.mark.slow
def test_cut_offs_among_many_features_leave_little_beyond_the_oracles_error():
    world = build(Recipe(0, ("stepped",), features=38, rows=5000, population=20_000))
    excess = []
    for seed in range(8):
        log = world.sample(seed)
        value = column(evaluate(log, **world.options | {"delta": 0.1}))[0]
        error, size = world.oracle(log, 0.1)
        excess.append((value - world.solution(0.1).value - error) / size)
    assert np.mean(np.square(excess)) < 0.5


@pytest.mark.slow
def test_a_thousand_stores_that_sway_action_and_reward_leave_no_effect(monkeypatch):
    rng = np.random.default_rng(0)
    store, taste = rng.integers(1000, size=20_000), rng.normal(size=1000)
    chance, noise = 0.05 + 0.9 * expit(taste[store]), rng.normal(size=len(store))
    action = 1 * (rng.random(len(store)) < chance)
    log = pd.DataFrame({"x": store.astype(str), "action": action, "reward": taste[store] + noise})
    log["x"] = "store " + log.x
    oracle = np.mean((action / chance - (1 - action) / (1 - chance)) * noise)

    def off():
        policies = {"all": "always:1", "none": "always:0"}
        job = JOB | {"policies": policies, "baseline": "none", "folds": 5}
        (found,) = evaluate(log, **job)["comparisons"]
        return abs(found["difference"] - oracle) / found["std_error"]

    assert off() < 0.75
    monkeypatch.setattr(tuned, "BACKFITS", 1)
    assert off() > 1


@pytest.mark.parametrize("cluster", [None, "id"])
def test_no_row_is_scored_by_a_model_that_saw_it_or_its_cluster(cluster):
    """A model that memorises would leave no residual, and so far too small an error."""
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"x1": rng.normal(size=1000), "action": rng.integers(2, size=1000)})
    log = log.assign(reward=rng.normal(size=1000), id=log.index)
    log = log.loc[log.index.repeat(1 if cluster is None else 4)]
    options = {"outcome_model": DecisionTreeRegressor(), "propensity": 0.5, "cluster": cluster}
    (model,) = evaluate(log, **JOB, **options)["diagnostics"]["models"]
    assert model["loss"] == pytest.approx(2 * model["constant_loss"], rel=0.15)


@pytest.mark.slow
def test_terms_too_faint_to_find_widen_the_interval(monkeypatch):
    log = corner_log(2000, edge=0, effect=0)[0]

    def width(faint):
        monkeypatch.setattr(estimand, "unseen_bias", lambda _: faint)
        found = evaluate(log, **JOB)
        return (column(found, "ci_high") - column(found, "ci_low"))[0]

    assert 1.05 < width(1.0) / width(0.0) < 1.3
