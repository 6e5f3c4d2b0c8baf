"""On skewed money, the default estimator loses nothing to the simpler ones."""

import numpy as np
import pandas as pd
import pytest
from evaluation.logs import column, evaluate
from sklearn.tree import DecisionTreeRegressor

from dropel_tasks.estimands.robust_value import policy_value

REWARDS = {
    "lognormal": lambda x, rng: np.exp(1.5 * x + rng.normal(size=len(x))),
    "gamma": lambda x, rng: np.exp(x) * rng.gamma(0.5, size=len(x)),
    "zero-inflated": lambda x, rng: (rng.random(len(x)) < 0.3) * rng.lognormal(x),
    "two-sided": lambda x, rng: np.sinh(1 + x + 0.8 * rng.normal(size=len(x))),
}
JOB = {"features": "x1", "propensity": 0.5, "policies": ["always:1"], "delta": 0.01, "folds": 2}


def make_log(kind, rows=5000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    reward = REWARDS[kind](x, rng)
    return pd.DataFrame({"x1": x, "action": rng.integers(2, size=rows), "reward": reward})


def error(log, **options):
    return column(evaluate(log, **JOB | options), "std_error")[0]


@pytest.mark.parametrize("divergence", ["kl", "chi2", "cressie-read:3", "cvar"])
@pytest.mark.parametrize("kind", REWARDS)
def test_ldr_is_as_precise_as_snips_and_cdr(kind, divergence):
    ldr, cdr, snips = (
        error(make_log(kind), estimator=name, divergence=divergence)
        for name in ("ldr", "cdr", "snips")
    )
    assert ldr <= min(1.05 * snips, 1.1 * cdr)


def test_a_regression_that_only_adds_noise_is_scaled_down(monkeypatch):
    log = make_log("lognormal", 2000)
    log["reward"] = np.random.default_rng(1).normal(size=len(log))
    noisy, snips = {"outcome_model": DecisionTreeRegressor()}, error(log, estimator="snips")
    assert error(log, **noisy) <= 1.02 * snips
    monkeypatch.setattr(policy_value, "harmless", lambda corrected, *_: corrected)
    assert error(log, **noisy) > 1.1 * snips


@pytest.mark.slow
def test_savings_give_one_answer_on_every_seed(shared):
    job = {"action": "e401", "reward": "net_tfa", "delta": 0.01, "baseline": "none"}
    job |= {"features": "age,inc,educ,fsize,marr,twoearn,db,pira,hown"}
    job |= {"policies": {"all": "always:1", "none": "always:0"}}
    found = pd.DataFrame(
        evaluate(shared / "data/savings.csv", seed=seed, **job)["comparisons"][0]
        for seed in range(5)
    )
    assert found.difference.between(6300, 7700).all()
    assert (found.ci_low > 4000).all() and (found.ci_high < 10_000).all()


@pytest.mark.slow
def test_an_outlier_under_another_action_does_not_move_the_value():
    def value(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=2000)
        action, reward = 1 * (rng.logistic(size=2000) < 0.7 * x), x + rng.normal(size=2000)
        reward[np.argmin(action)] = 1e4
        log = pd.DataFrame({"x1": x, "action": action, "reward": reward})
        return column(evaluate(log, **JOB | {"propensity": None, "delta": 0, "folds": 5}))[0]

    assert max(abs(value(seed)) for seed in range(12)) < 0.2
