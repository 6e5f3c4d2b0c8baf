"""For every estimator, a weight is that many copies of a row, and copies add no evidence."""

import numpy as np
import pandas as pd
import pytest
from evaluation.logs import column, evaluate
from hypothesis import given, settings
from hypothesis import strategies as st

ESTIMATORS = ["ldr", "cdr", "snips", "ips", "dm"]
JOB = {"features": "x1,x2", "policies": ["always:1"], "folds": 2, "cluster": "id"}
ANY_JOB = {
    "seed": st.integers(0, 10**6),
    "propensity": st.sampled_from(["p", None]),
    "sense": st.sampled_from(["reward", "cost"]),
    "divergence": st.sampled_from(["kl", "chi2", "cvar"]),
}
QUICK = settings(max_examples=4, deadline=None, derandomize=True)


def make_log(seed, rows=1200):
    """The heavy rows differ in both their logging and their rewards, and no feature shows it."""
    rng = np.random.default_rng(seed)
    x1, x2, heavy = *rng.uniform(-1, 1, (2, rows)), rng.random(rows) < 0.3
    chance = 0.5 + 0.25 * x1 * np.where(heavy, 1, -1)
    action = 1 * (rng.random(rows) < chance)
    reward = x1 + heavy * (1 + x2) + 0.5 * rng.normal(size=rows)
    log = pd.DataFrame({"x1": x1, "x2": x2, "action": action, "y": reward, "w": 1 + 3 * heavy})
    return log.assign(p=np.where(action, chance, 1 - chance), id=log.index)


def assert_alike(one, other):
    """Up to the models' noise, which is a fraction of the interval."""
    width = (column(other, "ci_high") - column(other, "ci_low")).max()
    for key in ("value", "ci_low", "ci_high"):
        np.testing.assert_allclose(column(one, key), column(other, key), rtol=0, atol=0.1 * width)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@QUICK
@given(**ANY_JOB)
def test_a_weight_gives_what_repeating_the_row_gives(estimator, seed, sense, **options):
    log, job = make_log(seed), JOB | options | {"estimator": estimator, sense: "y"}
    weighted = evaluate(log, weight="w", **job)
    assert_alike(evaluate(log.loc[log.index.repeat(log.w)], **job), weighted)
    assert abs(column(weighted) - column(evaluate(log, **job))).max() > 0.1


@pytest.mark.parametrize("estimator", ESTIMATORS)
@QUICK
@given(**ANY_JOB)
def test_copies_within_clusters_change_nothing(estimator, seed, sense, **options):
    log, job = make_log(seed), JOB | options | {"estimator": estimator, sense: "y"}
    once, copied = evaluate(log, **job), evaluate(log.loc[log.index.repeat(7)], **job)
    assert_alike(copied, once)
    assert [one["code"] for one in copied["warnings"]] == [one["code"] for one in once["warnings"]]


@pytest.mark.parametrize("estimator", ["ldr", "cdr"])
def test_a_weight_of_two_gives_the_value_of_a_doubled_row_with_no_cluster_named(estimator):
    log, job = make_log(0), JOB | {"estimator": estimator, "reward": "y", "cluster": None}
    log["w"] = log.w.clip(upper=2)
    weighted, repeated = evaluate(log, weight="w", **job), log.loc[log.index.repeat(log.w)]
    apart = column(evaluate(repeated, **job)) - column(weighted)
    assert (abs(apart) < 0.5 * column(weighted, "std_error")).all()


def test_the_default_models_fit_the_weighted_population():
    """Heavy rows take action 1 and earn 1 with chance 0.8, light rows with chance 0.2."""
    rng, heavy = np.random.default_rng(0), np.arange(2000) % 2
    action, reward = 1 * (rng.random((2, 2000)) < 0.2 + 0.6 * heavy)
    log = pd.DataFrame({"action": action, "reward": reward, "w": 1 + 99 * heavy})
    log[["x1", "x2"]] = rng.normal(size=(2000, 2))
    found = evaluate(log, weight="w", **JOB | {"cluster": None, "delta": 0})
    losses = {one["model"]: one for one in found["diagnostics"]["models"]}
    for name in ("propensity", "mean reward"):
        assert losses[name]["loss"] < 1.15 * losses[name]["constant_loss"], name  # 1.3 unweighted


def test_copies_do_not_lower_the_floor_on_propensities():
    log, job = make_log(0, rows=200), JOB | {"reward": "y", "delta": 0}
    once, copied = evaluate(log, **job), evaluate(log.loc[log.index.repeat(9)], **job)
    assert copied["diagnostics"]["clip"] == pytest.approx(once["diagnostics"]["clip"])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_of_the_weights_changes_nothing(unit):
    log, job = make_log(0, rows=400), JOB | {"reward": "y", "weight": "w"}
    assert_alike(evaluate(log.assign(w=unit * log.w), **job), evaluate(log, **job))
