"""The estimators against formulas and implementations that share nothing with them."""

import numpy as np
import pandas as pd
import pytest
from benchmarks import plain
from evaluation.logs import column, evaluate, simulated, target, weights
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import binomtest

from dropel.jobs.simulation.scenarios import PAPER


def kl_dual(reward, weight, delta):
    """The value and alpha, for weights that need not total 1."""

    def negated(alpha):
        return alpha * np.log(weight @ np.exp(-reward / alpha)) + alpha * delta

    found = minimize_scalar(negated, bounds=(0.02, 100), options={"xatol": 1e-12})
    return -found.fun, found.x


@pytest.mark.parametrize("normalize", [True, False])
def test_no_shift_gives_the_ordinary_doubly_robust_value(normalize):
    log = simulated(1500)
    guess = np.column_stack([log.x1 * (action - 2) / 3 for action in range(5)])
    options = {"propensity": "propensity", "outcome_model": guess, "self_normalize": normalize}
    (found,) = evaluate(log, delta=0, **options)["estimates"]

    weight, missed = weights(log), log.reward - guess[np.arange(len(log)), log.action]
    weight = weight / weight.mean() if normalize else weight
    direct, correction = (target(log) * guess).sum(axis=1), np.mean(weight * missed)
    scores = direct + weight * (missed - normalize * correction)
    assert found["value"] == pytest.approx(direct.mean() + correction, abs=1e-10)
    assert found["std_error"] == pytest.approx(scores.std(ddof=1) / len(log) ** 0.5, rel=1e-8)


@pytest.mark.parametrize("estimator", ["snips", "ips"])
def test_weighting_estimators_maximise_their_duals(estimator):
    log = simulated(1500)
    weight = weights(log) / (weights(log).sum() if estimator == "snips" else len(log))
    found = evaluate(log, propensity="propensity", estimator=estimator, delta=[0, 0.2])
    expected = [weight @ log.reward, kl_dual(log.reward.to_numpy(), weight, 0.2)[0]]
    np.testing.assert_allclose(column(found), expected, atol=1e-8)


def test_the_sandwich_agrees_with_the_jackknife():
    log = simulated(1000)
    reward, weight = log.reward.to_numpy(), weights(log)

    def parameters(kept):
        shares = weight * kept / (weight @ kept)
        value, alpha = kl_dual(reward, shares, 0.1)
        tilt = np.exp(-reward / alpha)
        return [alpha, shares @ tilt, shares @ (reward * tilt), value]

    (found,) = evaluate(log, propensity="propensity", estimator="snips", delta=0.1)["estimates"]
    dual = [found["dual"][key] for key in ("alpha", "w0", "w1")]
    np.testing.assert_allclose([*dual, found["value"]], parameters(np.ones(len(log))), rtol=1e-5)
    nudged = np.array([parameters(1 - 0.05 * one) for one in np.eye(len(log))])
    jackknife = np.cov(nudged.T) * len(log) / 0.05**2
    sizes = np.sqrt(np.outer(np.diag(jackknife), np.diag(jackknife)))
    np.testing.assert_allclose(found["covariance"]["matrix"] / sizes, jackknife / sizes, atol=0.04)


def test_ldr_agrees_with_the_plain_algorithm():
    table = PAPER.sample(8000, 1)
    arrays, known = plain.arrays(table, PAPER.features), table["propensity"].to_numpy()
    value, error = plain.evaluate(*arrays, 0.1, known, cores=1)
    (found,) = evaluate(table, propensity="propensity", delta=0.1)["estimates"]
    assert abs(found["value"] - value) < 0.75 * error
    assert found["std_error"] < 1.05 * error
    efficiency_bound = 0.2961  # on rows times the mean squared error, by quadrature
    assert found["std_error"] == pytest.approx((efficiency_bound / 8000) ** 0.5, rel=0.07)


def test_with_clicks_the_interval_is_wilsons_mapped_to_the_worst_case():
    log = pd.DataFrame({"action": "a", "reward": np.arange(2000) < 30})
    found = evaluate(log, features="", policies=["logged"], delta=[0, 0.005])

    def worst(rate):
        def spent(q):
            return q * np.log(q / rate) + (1 - q) * np.log((1 - q) / (1 - rate)) - 0.005

        return brentq(spent, 1e-12, rate)

    low, high = binomtest(30, 2000).proportion_ci(method="wilson")
    for key, rate in (("value", 0.015), ("ci_low", low), ("ci_high", high)):
        np.testing.assert_allclose(column(found, key), [rate, worst(rate)], rtol=1e-3)


def test_a_difference_has_the_paired_standard_error():
    log = simulated(1500)
    options = {"policies": {"new": "probs:pi_", "old": "logged"}, "baseline": "old"}
    found = evaluate(log, propensity="propensity", estimator="snips", delta=0, **options)
    weight, reward = weights(log) / weights(log).mean(), log.reward
    scores = weight * (reward - np.mean(weight * reward)) - (reward - reward.mean())
    (entry,) = found["comparisons"]
    assert entry["difference"] == pytest.approx(np.mean(weight * reward) - reward.mean())
    assert entry["std_error"] == pytest.approx(scores.std() / len(log) ** 0.5, rel=1e-6)


def test_a_sampling_weight_acts_as_copies_of_its_row():
    log = simulated(600).assign(copies=lambda frame: 1 + frame.index % 3)
    options = {"propensity": "propensity", "estimator": "snips"}
    copied = evaluate(log.loc[log.index.repeat(log.copies)], **options)
    np.testing.assert_allclose(column(evaluate(log, weight="copies", **options)), column(copied))
