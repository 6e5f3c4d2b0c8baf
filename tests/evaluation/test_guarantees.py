"""What must hold over many logs: double robustness, coverage, and invariances."""

import json

import numpy as np
import pandas as pd
import pytest
from benchmarks import trials
from evaluation.logs import column, evaluate, simulated, warned
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.dummy import DummyClassifier, DummyRegressor

import dropel
from dropel.jobs.simulation.scenarios import PAPER

WRONG = {"propensity_model": DummyClassifier(), "outcome_model": DummyRegressor()}


def standard_errors_off(**options):
    (found,) = evaluate(simulated(20_000), delta=0.1, **options)["estimates"]
    return abs(found["value"] - PAPER.true_value(0.1)) / found["std_error"]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ldr", "cdr"])
@pytest.mark.parametrize("wrong", WRONG)
def test_one_right_model_is_enough(wrong, estimator):
    assert standard_errors_off(estimator=estimator, **{wrong: WRONG[wrong]}) < 4


def test_two_wrong_models_are_seen_to_be_biased():
    assert standard_errors_off(**WRONG) > 20


@pytest.mark.slow
def test_errors_are_near_the_oracles_and_intervals_cover():
    case = trials.Case("paper", 1000, seeds=40, radii=(0.2,))
    records = [trials.trial(case, seed)[0] for seed in range(case.seeds)]
    errors, oracle = (trials.column(records, key) for key in ("error", "oracle_error"))
    assert np.mean(errors**2) < 1.5 * np.mean(oracle**2)
    assert trials.column(records, "covered").mean() >= 0.85


@pytest.mark.slow
def test_nonlinear_confounding_leaves_little_beyond_the_oracles_error():
    case = trials.Case("nonlinear", 10_000, seeds=10, radii=(0.1,))
    records = [trials.trial(case, seed)[0] for seed in range(case.seeds)]
    excess = trials.column(records, "error") - trials.column(records, "oracle_error")
    assert np.mean((excess / trials.column(records, "std_error")) ** 2) < 0.5


@pytest.mark.parametrize("estimator", ["ldr", "cdr", "snips", "dm"])
@pytest.mark.parametrize("divergence", ["kl", "chi2", "cressie-read:3", "cvar"])
def test_every_estimator_finds_every_divergences_value(estimator, divergence):
    options = {"estimator": estimator, "divergence": divergence, "propensity": "propensity"}
    (found,) = evaluate(simulated(4000), delta=0.3, folds=2, **options)["estimates"]
    assert found["status"] == "ok"
    error = max(found["std_error"], 0.01)  # dm's own leaves out the model's error
    assert abs(found["value"] - PAPER.true_value(0.3, divergence)) < 3.5 * error


def test_a_divergence_given_by_its_conjugate_agrees_with_the_built_in_one():
    own = evaluate(simulated(), divergence=dropel.FDivergence(np.expm1))
    built_in = evaluate(simulated())
    np.testing.assert_allclose(column(own), column(built_in), atol=1e-3)
    np.testing.assert_allclose(column(own, "std_error"), column(built_in, "std_error"), rtol=0.03)


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("paper", {}),
        ("paper", {"estimator": "cdr", "divergence": "chi2"}),
        ("nonlinear", {"features": "x1,x2,x3,region", "folds": 2}),
    ],
)
def test_values_follow_a_change_of_units(scenario, options):
    log = simulated(3000, scenario=scenario)
    plain = evaluate(log, **options)
    moved = evaluate(log.assign(reward=1000 * log.reward + 1e6), **options)
    for key in ("value", "ci_low", "ci_high"):
        back = (column(moved, key) - 1e6) / 1000
        np.testing.assert_allclose(back, column(plain, key), atol=1e-4 * log.reward.std())


def test_costs_are_negated_rewards():
    log, options = simulated(), {"policies": ["probs:pi_", "logged"], "baseline": "logged"}
    rewards = evaluate(log, **options)
    costs = evaluate(log.assign(loss=-log.reward), cost="loss", **options)
    for table in ("estimates", "comparisons"):
        np.testing.assert_allclose(
            column(costs, "ci_low", table), -column(rewards, "ci_high", table)
        )
    np.testing.assert_allclose(column(costs), -column(rewards))


def test_other_policies_and_radii_in_the_run_change_nothing():
    alone = evaluate(simulated(), delta=0.1)["estimates"][0]
    many = evaluate(simulated(), delta=[0.1, 0.3], policies={"target": "probs:pi_", "u": "uniform"})
    assert many["estimates"][0]["value"] == pytest.approx(alone["value"], abs=1e-12)


def test_copies_in_one_cluster_add_no_certainty():
    log = simulated(500).reset_index(names="unit")
    copied = log.loc[log.index.repeat(9)]
    options = {"propensity": "propensity", "estimator": "snips"}
    error = column(evaluate(log, **options), "std_error")
    clustered = column(evaluate(copied, cluster="unit", **options), "std_error")
    np.testing.assert_allclose(clustered, error, rtol=0.1)
    assert (column(evaluate(copied, **options), "std_error") < 0.4 * error).all()


@pytest.mark.slow
def test_repeats_steady_the_value_and_keep_its_error():
    def runs(repeats):
        log, options = simulated(200), {"delta": 0, "folds": 2, "repeats": repeats}
        options["propensity"] = "propensity"
        return [evaluate(log, seed=seed, **options)["estimates"][0] for seed in range(25)]

    once, often = pd.DataFrame(runs(1)), pd.DataFrame(runs(6))
    assert often.value.std() < 0.8 * once.value.std()
    assert 0.7 < often.std_error.mean() / once.std_error.mean() < 1.05


def test_simultaneous_intervals_lie_between_pointwise_and_bonferroni():
    policies = [f"always:{action}" for action in range(5)]
    options = {"policies": policies, "estimator": "snips", "propensity": "propensity", "delta": 0}

    def widths(**more):
        found = evaluate(simulated(), **options, **more)
        return column(found, "ci_high") - column(found, "ci_low")

    # These five estimates are independent, so the level that each needs is known.
    np.testing.assert_allclose(widths(simultaneous=True), widths(confidence=0.95**0.2), rtol=0.02)
    assert (widths(simultaneous=True) > 1.2 * widths()).all()


@pytest.mark.slow
def test_a_poor_initial_estimate_is_localized_again(monkeypatch):
    from dropel_tasks.estimands.robust_value import estimand
    from dropel_tasks.models.initial import Anchor

    good = evaluate(simulated(), delta=0.3)
    monkeypatch.setattr(estimand, "initial_anchors", lambda *_: [[Anchor(), Anchor((0.1, 0.0))]])
    once, again = (evaluate(simulated(), delta=0.3, localizations=count) for count in (1, 3))
    assert [one["diagnostics"]["localizations"] for one in (good, once, again)] == [1, 1, 2]
    assert column(again, "std_error") == pytest.approx(column(good, "std_error"), rel=0.03)
    assert column(once, "std_error") > 1.1 * column(good, "std_error")


def test_an_unbounded_ips_dual_falls_back_and_says_so():
    log = simulated().assign(propensity=1.0)
    found = evaluate(log, propensity="propensity", estimator="ips", delta=0.01)
    assert (found["estimates"][0]["status"], found["estimates"][0]["estimator"]) == (
        "fallback",
        "snips",
    )
    assert warned(found, "fallback") and warned(found, "mean_weight")


ROWS = st.tuples(
    st.sampled_from("abc"),
    st.sampled_from([0.0, 0.0, 1.0, -1.0, 1e-7, 3.5, 1e6]) | st.floats(-10, 10, width=32),
    st.sampled_from([1e-6, 0.01, 0.3, 0.5, 1.0]),
    st.sampled_from([0.0, 1.0, 2.5, np.nan]),
)


@pytest.mark.slow
@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    rows=st.lists(ROWS, min_size=2, max_size=25),
    estimator=st.sampled_from(["ldr", "cdr", "snips", "ips", "dm"]),
    divergence=st.sampled_from(["kl", "chi2", "cressie-read:1.2", "cvar"]),
    propensity=st.sampled_from([None, "p"]),
    unit=st.sampled_from([1.0, 1e-30, 1e30]),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_small_log_gives_finite_values_within_its_rewards(
    rows, estimator, divergence, propensity, unit
):
    log = pd.DataFrame(rows, columns=["action", "reward", "p", "x1"]).assign(x2=1.0)
    log["reward"] *= unit
    log.loc[0, "x1"] = 0.0
    found = evaluate(
        log, policies=["uniform", f"always:{rows[0][0]}", "logged"], baseline="logged", folds=2,
        threshold=0.5 * unit, delta=[0, 0.01, 0.9], estimator=estimator, divergence=divergence,
        propensity=propensity,
    )  # fmt: skip
    json.dumps(found, allow_nan=False)
    for one in found["estimates"]:
        assert (
            log.reward.min() <= one["ci_low"] <= one["value"] <= one["ci_high"] <= log.reward.max()
        )
        assert one["std_error"] >= 0
    if estimator != "ips":
        values = column(found).reshape(3, 3)
        assert (values <= values[:, :1] + 1e-9 * log.reward.abs().max()).all()
