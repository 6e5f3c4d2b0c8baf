"""No row is scored by a model, or valued with a policy, that learned from it.

A model that memorises its training rows answers all other rows as its forgetful twin does, so
cross-fitting makes the two give one result. Each check is also shown to fail without cross-fitting.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator

import dropel
from dropel_tasks.data.rows import Rows
from dropel_tasks.models import tuned
from dropel_tasks.models.sample import Fold


class Rewards(BaseEstimator):
    """Knows a row by its `x`. Of any other row it expects far too much."""

    def __init__(self, memorises):
        self.memorises = memorises

    def fit(self, features, outcomes):
        self.seen_ = dict(zip(features["x"], outcomes, strict=True)) if self.memorises else {}
        return self

    def predict(self, features):
        return np.array([self.seen_.get(x, 3.0) for x in features["x"]])


class Propensities(Rewards):
    def predict_proba(self, features):
        second = np.array([self.seen_.get(x, 0.3 if x < 0 else 0.7) for x in features["x"]])
        return np.column_stack([1 - second, second]).clip(0.05, 0.95)


def contexts(rng, rows):
    return pd.DataFrame({"x": rng.normal(size=rows), "plan": rng.choice(["free", "pro"], rows)})


def visited(users, visits):
    """A user keeps their features and their action, and nearly their reward, on every visit."""
    log = pd.concat([users.rename_axis("user").reset_index()] * visits, ignore_index=True)
    return log.assign(reward=log["reward"] + np.random.default_rng(1).normal(0, 0.1, len(log)))


def trial(rows, visits=1):
    """'new' loses 2, and a leak hides some of that."""
    rng = np.random.default_rng(0)
    users = contexts(rng, rows // visits)
    users["action"] = rng.choice(["new", "old"], len(users))
    users["site"] = rng.choice(["north", "south", "west"], len(users))
    users["reward"] = rng.normal(size=len(users)) - 2 * (users["action"] == "new")
    return visited(users, visits)


LOG = {"action": "action", "reward": "reward", "propensity": 0.5, "backend": "serial"}
TRIAL = LOG | {"log": trial(900), "features": "x,plan", "folds": 2}
PAIR = {"policies": {"new": "always:new", "old": "always:old"}, "baseline": "old"}
EVALUATION = TRIAL | PAIR | {"delta": [0, 0.05]}
CLUSTERS = {"log": trial(900, visits=3), "cluster": "user"}
ITEMS = {"action_features": pd.DataFrame({"action": ["new", "old"], "price": [1.0, 2.0]})}
TARGET = {"target": contexts(np.random.default_rng(1), 500)}
# With one allowed action, both twins learn the same policy, and only its valuing can differ.
LEARNING = TRIAL | {"delta": 0.05, "allowed_actions": "new", "baseline": "always:old"}
VALUES_AND_GAINS = ["estimates.value", "gains.gain"]

# By name: the job, its options, and the figures to look at, as TABLE.KEY.
JOBS = {
    "values and gains": (dropel.evaluate, EVALUATION, VALUES_AND_GAINS),
    "cdr": (dropel.evaluate, EVALUATION | {"estimator": "cdr"}, VALUES_AND_GAINS),
    "repeats": (dropel.evaluate, EVALUATION | {"folds": 3, "repeats": 2}, VALUES_AND_GAINS),
    "clusters": (dropel.evaluate, EVALUATION | CLUSTERS, VALUES_AND_GAINS),
    "items": (dropel.evaluate, EVALUATION | ITEMS, VALUES_AND_GAINS),
    "segments": (
        dropel.evaluate,
        EVALUATION | {"segments": "plan", "shift": "contexts"},
        [*VALUES_AND_GAINS, "segments.value", "segments.gain"],
    ),
    "target": (dropel.evaluate, EVALUATION | TARGET, VALUES_AND_GAINS),
    "confounding": (dropel.evaluate, EVALUATION | {"confounding": 1.2}, VALUES_AND_GAINS),
    "calibrate": (
        dropel.calibrate,
        TRIAL | PAIR | {"by": "site", "log": trial(450), "min_rows": 100},
        ["environment_estimates.value", "forecasts.pooled", "backtest.actual", "backtest.ordinary"],
    ),
    "learn": (dropel.learn, LEARNING, VALUES_AND_GAINS),
}
# Even at δ = 0, these take something from a model's fit to its training rows, so the twins differ.
INEXACT = ["target", "confounding"]


def twins(name, model, **changes):
    """The job's results with a model that memorises, and with one that does not."""
    job, options, _ = JOBS[name]
    for memorises in (True, False):
        models = {"outcome_model": Rewards(memorises and model is Rewards)}
        if model is Propensities:
            models |= {"propensity": None, "propensity_model": Propensities(memorises)}
        yield job(**options | models | changes).to_dict()


def is_changed(key, memorising, forgetful):
    return abs(memorising[key] - forgetful[key]) > 1e-3


def is_flattered(key, memorising, forgetful):
    """Whether the memory lifts the whole interval above the twin's figure."""
    return memorising.get(f"{key}_ci_low", memorising["ci_low"]) > forgetful[key]


def noticed(name, model, **changes):
    """Whether the memory shows in each figure with no shift, and in any of the worst cases.

    A worst case takes its dual from the fit to the training rows, so it may change, but not lift.
    """
    memorising, forgetful = twins(name, model, **changes)
    shows = is_flattered if name in INEXACT and model is Rewards else is_changed
    shown, worst_cases = {}, []
    for figure in JOBS[name][2]:
        table, key = figure.split(".")
        pairs = zip(memorising[table], forgetful[table], strict=True)
        pairs = [pair for pair in pairs if pair[0].get(key) is not None]
        plain = [pair for pair in pairs if name == "calibrate" or pair[0]["delta"] == 0]
        assert plain
        shown[figure] = any(shows(key, *pair) for pair in plain)
        worst_cases += [is_flattered(key, *pair) for pair in pairs if pair not in plain]
    if worst_cases and model is Rewards:
        shown["worst cases"] = any(worst_cases)
    return shown


@pytest.mark.parametrize("model", [Rewards, Propensities])
@pytest.mark.parametrize("name", JOBS)
def test_a_model_gains_nothing_by_memorising(name, model):
    assert not any(noticed(name, model).values())


@pytest.mark.slow
@pytest.mark.parametrize("model", [Rewards, Propensities])
@pytest.mark.parametrize("name", JOBS)
def test_without_cross_fitting_every_figure_shows_the_memory(name, model, monkeypatch):
    monkeypatch.setattr(Fold, "training", lambda fold, sample: sample)
    assert all(noticed(name, model).values())


def test_a_cluster_that_is_not_named_leaks_between_folds():
    assert all(noticed("clusters", Rewards, cluster=None).values())


def test_the_larger_sample_of_a_large_log_leaves_out_the_fold_too(monkeypatch):
    monkeypatch.setattr(tuned, "PROBE_ROWS", 0.3)  # 300 rows, with the others in the pool
    assert not any(noticed("values and gains", Rewards).values())

    def whole_pool(fold, training, draws):
        return Rows.concat([replace(training, table=None, arrays={}), *(d.rest for d in draws)])

    monkeypatch.setattr(Fold, "pool", whole_pool)
    assert all(noticed("values and gains", Rewards).values())


def noise(rows=600):
    """Every policy is worth 0, and there are enough features to memorise the rewards by."""
    rng = np.random.default_rng(0)
    log = pd.DataFrame(rng.normal(size=(rows, 30))).add_prefix("x")
    return log.assign(action=rng.choice(["new", "old"], rows), reward=rng.normal(size=rows))


NOISE = LOG | {"log": noise(), "features": "x*"}
EAGER = {"delta": 0, "candidates": "cdr", "restarts": 1}


def errors_above_zero(entries, key):
    entry = next(e for e in entries if (e["policy"], e["delta"]) == ("learned", 0))
    return entry[key] / entry["std_error"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"delta": 0.05, "folds": 2},
        {"policy_class": "tree", "depth": 4, "candidates": "snips", "folds": 2},
        {"folds": 2} | ITEMS,
        {"refit": False},
    ],
    ids=["default", "robust", "tree", "items", "no refit"],
)
def test_a_policy_that_memorises_noise_is_valued_at_nothing(options):
    learned = dropel.learn(**NOISE | EAGER | options)
    assert abs(errors_above_zero(learned.to_dict()["estimates"], "value")) < 3

    on_its_own_rows = dropel.evaluate(**NOISE, policies={"learned": learned.policy}, delta=0)
    assert errors_above_zero(on_its_own_rows.to_dict()["estimates"], "value") > 3


def test_a_policy_that_memorises_noise_does_not_replace_the_baseline():
    learning = dropel.learn(**NOISE | EAGER, baseline="always:old").to_dict()["learning"]
    assert learning["departure"]["ci_low"] < 0 < learning["departure"]["ci_high"]
    assert not learning["departure"]["adopted"]
    # On its own rows, the policy does look better.
    assert learning["cross_fit"]["lead"] > 3 * learning["cross_fit"]["std_error"]


def test_a_policy_that_memorises_clusters_is_valued_at_nothing():
    log = visited(noise(300), 3)

    def errors(**options):
        result = dropel.learn(**NOISE | EAGER | {"log": log, "folds": 3}, **options)
        return errors_above_zero(result.to_dict()["estimates"], "value")

    assert abs(errors(cluster="user")) < 3 < errors()
