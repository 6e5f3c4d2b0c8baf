"""Logs and policies that have broken other tools."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
from evaluation.logs import column, evaluate, simulated, warned, weights
from sklearn.ensemble import ExtraTreesRegressor, RandomForestClassifier

import dropel


def test_a_tiny_propensity_is_reported_and_clipped_only_on_request():
    log = simulated()
    log.loc[7, "propensity"] = 1e-6
    found = evaluate(log, propensity="propensity")
    (overlap,) = found["diagnostics"]["policies"]
    weight = weights(log)
    assert overlap["largest_weight"] == pytest.approx(weight.max())
    assert overlap["effective_sample_size"] == pytest.approx(weight.sum() ** 2 / (weight @ weight))
    assert overlap["clipped_rows"] == 0 and warned(found, "low_overlap")

    clipped = evaluate(log, propensity="propensity", clip=0.02)
    assert clipped["diagnostics"]["policies"][0]["clipped_rows"] == (log.propensity < 0.02).sum()
    assert warned(clipped, "clipped")


@pytest.mark.parametrize("estimator", ["ldr", "cdr", "snips", "ips", "dm"])
def test_a_policy_that_never_agrees_has_no_number(estimator):
    log = simulated(400).assign(other=lambda frame: (frame.action + 1) % 5)
    options = {"policies": {"never": "action:other", "old": "logged"}, "baseline": "old"}
    found = evaluate(log, estimator=estimator, **options)
    assert list(column(found, "status")) == ["unsupported"] * 2 + ["ok"] * 2
    assert found["estimates"][0]["value"] is found["comparisons"][0]["difference"] is None
    assert "never agrees" in warned(found, "no_overlap")


def test_an_action_that_the_log_lacks_is_named_with_its_share():
    log = simulated(400)
    found = evaluate(log.assign(pick=np.where(log.index < 100, 9, 1)), policies=["action:pick"])
    assert set(column(found, "status")) == {"unsupported"}
    assert "25%" in warned(found, "unlogged_action") and "'9'" in warned(found, "unlogged_action")


@pytest.mark.parametrize("model", [None, RandomForestClassifier(10, min_samples_leaf=10)])
def test_an_action_seen_once_is_named_and_shifts_no_column(model):
    action = ["a"] + ["b", "c", "c"] * 20
    log = pd.DataFrame({"action": action, "x1": np.arange(61) % 7})
    log["reward"] = log.action.map({"a": 5.0, "b": 1.0, "c": 2.0})
    options = {"features": "x1", "propensity_model": model, "delta": 0}
    found = evaluate(log, policies=["always:b", "always:c"], **options)
    np.testing.assert_allclose(column(found), [1, 2], atol=0.05)
    assert "'a'" in warned(found, "rare_action")


@pytest.mark.parametrize("estimator", ["ldr", "cdr", "snips", "ips", "dm"])
def test_a_constant_reward_is_the_value_at_every_radius(estimator):
    log = simulated(300).assign(reward=0.7, weight=lambda frame: 1 + frame.index % 5)
    found = evaluate(log, weight="weight", estimator=estimator, delta=[0, 0.1, 5])
    for key in ("value", "ci_low", "ci_high"):
        assert list(column(found, key)) == [0.7] * 3


def test_the_floor_is_reported_with_the_radius_where_it_starts():
    log = pd.DataFrame({"action": "a", "reward": np.arange(4000) < 40})
    found = evaluate(log, features="", policies=["logged"], delta=[0.005, 0.011, 0.1])
    assert list(column(found, "status")) == ["ok", "at_floor", "at_floor"]
    _, near, far = found["estimates"]
    assert far["floor_delta"] == pytest.approx(-np.log(0.99))
    assert near["value"] == far["ci_high"] == 0 < near["ci_high"]
    assert "below 0.01" in warned(found, "at_floor")


def test_a_policy_with_no_logged_click_still_gets_a_wide_interval():
    log = pd.DataFrame({"action": ["a", "b"] * 200, "reward": [0, 1, 0, 0] * 100})
    found = evaluate(log, features="", propensity=0.5, policies=["always:a"], delta=0)
    assert found["estimates"][0]["ci_high"] == pytest.approx(3.84 / 203.84, rel=0.1)


def test_the_outcome_model_learns_a_feature_with_hundreds_of_levels():
    rng = np.random.default_rng(0)
    store, action = rng.integers(300, size=8000), rng.integers(2, size=8000)
    reward = rng.standard_normal((300, 2))[store, action] + 0.5 * rng.standard_normal(8000)
    log = pd.DataFrame({"action": action, "reward": reward, "store": [f"s{s}" for s in store]})
    found = evaluate(log, features="store", propensity=0.5, policies=["uniform"], delta=0, folds=3)
    assert found["diagnostics"]["models"][0]["loss"] < 1.4 * 0.5**2


def test_five_hundred_actions():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"action": rng.integers(500, size=20_000), "x1": rng.random(20_000)})
    log["reward"] = log.x1 + rng.standard_normal(len(log))
    found = evaluate(log, features="x1", propensity=1 / 500, policies=["uniform"], folds=2)
    exact = [dropel.robust_value(log.reward, delta=delta) for delta in (0, 0.1)]
    np.testing.assert_allclose(column(found), exact, atol=0.02)


@pytest.mark.parametrize("scenario", ["paper", "rare-losses"])
def test_features_that_give_the_game_away_are_named(scenario):
    log = simulated(600, scenario=scenario)
    log = log.assign(later=3 * log.reward - 1, label="arm " + log.action.astype(str))
    found = evaluate(log, features="x1,later,label", delta=0, folds=2)
    assert "'later'" in warned(found, "feature_leaks_reward")
    assert "'label'" in warned(found, "feature_reveals_action")
    assert not any("'x1'" in warning["message"] for warning in found["warnings"])


def test_a_heavy_tail_is_warned_of_only_on_the_side_that_hurts():
    log = simulated(3000)
    log["reward"] += np.random.default_rng(0).pareto(4, len(log))
    assert not warned(evaluate(log, folds=2, delta=0.02), "heavy_tail")
    assert warned(evaluate(log, cost="reward", folds=2, delta=0.02), "heavy_tail")


def test_a_normal_tail_is_seldom_called_heavy():
    def is_warned(seed):
        log = pd.DataFrame({"action": 0, "reward": np.random.default_rng(seed).normal(size=1000)})
        return bool(
            warned(evaluate(log, features="", policies=["logged"], delta=0.2), "heavy_tail")
        )

    assert sum(map(is_warned, range(40))) <= 4


def test_an_ordinary_log_raises_no_warning():
    assert evaluate(simulated(5000))["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"features": "x1,x2,x3,region"},
        {"estimator": "cdr"},
        {
            "propensity_model": RandomForestClassifier(5, min_samples_leaf=50, n_jobs=-1),
            "outcome_model": ExtraTreesRegressor(3, min_samples_leaf=20, n_jobs=-1),
        },
    ],
    ids=["default", "cdr", "unseeded"],
)
def test_processes_agree_with_serial_after_lightgbm_was_used_here(options):
    log = simulated(2500, scenario="nonlinear")
    lightgbm.LGBMRegressor(n_estimators=2, verbose=-1).fit(log[["x1"]], log.reward)
    serial = evaluate(log, folds=2, **options)
    parallel = evaluate(log, folds=2, backend="processes", workers=2, **options)
    for key in ("value", "std_error"):
        np.testing.assert_allclose(column(parallel, key), column(serial, key), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"policies": {}}, "no policy"),
        ({"baseline": "old"}, "not among the policies"),
        ({"delta": -0.1}, "0 or more"),
        ({"delta": 1, "divergence": "cvar"}, "below 1"),
        ({"delta": np.linspace(0, 1, 2001)}, "at most"),
        ({"propensity_model": ExtraTreesRegressor()}, "predict_proba"),
        ({"outcome_model": "python:no_such_module:Model"}, "cannot be loaded"),
        ({"cluster": "one"}, "none is left to train on"),
    ],
)
def test_questions_with_no_answer_are_refused(options, words):
    with pytest.raises(dropel.InputError, match=words):
        evaluate(simulated(100).assign(one=1), **options)
