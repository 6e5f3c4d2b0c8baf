"""Learning counts effective units, never rows, and a cost is a negated reward."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dropel
from dropel.jobs.learning.choice import choose
from dropel_tasks.data.rows import Rows
from dropel_tasks.policies.tree import Leaf
from dropel_tasks.sets import KL
from dropel_tasks.training.classes import PolicyClass, Tuning
from dropel_tasks.training.evidence import Evidence
from dropel_tasks.training.goals import JointGoal
from dropel_tasks.training.learners import Learner, alternate, try_start
from dropel_tasks.training.sample import Sample

JOB = {"action": "a", "reward": "r", "features": "x", "propensity": 0.5, "delta": 0.05}
JOB |= {"folds": 2, "restarts": 1, "refit": False, "backend": "serial"}
GOAL = JointGoal(KL(), 0.05)
GRID = np.linspace(-1, 1, 201)[:, None]
CLASSES, LEARNERS = ["mlp", "linear", "tree"], ["plug-in", "cdr", "snips", "ips", "constant"]


def make_log(rows=800):
    """1 is best where x > 0, but in the rows of weight 4 only where x > 0.8."""
    rng = np.random.default_rng(0)
    x, a, w = rng.uniform(-1, 1, rows), rng.integers(2, size=rows), rng.choice([1, 4], rows)
    r = (2 * a - 1) * (x - 0.8 * (w == 4)) + 0.3 * rng.normal(size=rows)
    return pd.DataFrame({"x": x, "a": a, "r": r, "w": w, "id": np.arange(rows)})


def figures(result):
    table = result.to_frame().query("policy == 'learned' and delta > 0")
    return table[["value", "ci_low", "ci_high"]].to_numpy()[0]


def agreement(one, other):
    return np.mean(one.policy.predict(GRID) == other.policy.predict(GRID))


def assert_alike(one, other):
    """Up to the models' noise, which is a fraction of the interval."""
    found, expected = figures(one), figures(other)
    assert agreement(one, other) > 0.93
    assert found == pytest.approx(expected, abs=0.2 * (expected[2] - expected[1]))


@pytest.mark.slow
@pytest.mark.parametrize("policy_class", CLASSES)
def test_a_weight_gives_what_repeating_the_row_gives(policy_class):
    log, job = make_log(), JOB | {"policy_class": policy_class, "cluster": "id"}
    weighted = dropel.learn(log, weight="w", **job)
    assert_alike(dropel.learn(log.loc[log.index.repeat(log.w)], **job), weighted)
    assert agreement(weighted, dropel.learn(log, **job)) < 0.93


@pytest.mark.slow
@pytest.mark.parametrize("policy_class", CLASSES)
def test_copies_within_clusters_change_neither_value_nor_interval(policy_class):
    log, job = make_log(), JOB | {"policy_class": policy_class, "cluster": "id"}
    assert_alike(dropel.learn(log.loc[log.index.repeat(8)], **job), dropel.learn(log, **job))


@pytest.mark.parametrize("policy_class", CLASSES)
def test_a_cost_is_a_negated_reward(policy_class):
    log = make_log(400)
    job = JOB | {"policy_class": policy_class, "weight": "w", "candidates": LEARNERS}
    reward = dropel.learn(log, **job)
    cost = dropel.learn(log.assign(r=-log.r), **job | {"reward": None, "cost": "r"})
    assert agreement(cost, reward) == 1
    assert -figures(cost)[[0, 2, 1]] == pytest.approx(figures(reward))
    for entries in ("warnings", "code"), ("comparisons", "std_error"):
        one, other = ([e[entries[1]] for e in r.to_dict()[entries[0]]] for r in (cost, reward))
        assert one == pytest.approx(other)


def make_sample(count=150):
    """A small, noisy sample, whose policy turns on how firmly the learner is held back."""
    rng, index = np.random.default_rng(1), np.arange(count)
    x, action = rng.uniform(-1, 1, (count, 2)), rng.integers(2, size=count)
    rates = 0.5 + 0.3 * np.column_stack([-x[:, 0], x[:, 0]])
    rows = Rows(index, index, x, action, (rng.random(count) < rates[index, action]) * 1.0)
    believed = np.clip(rates + 0.1 * rng.normal(size=rates.shape), 0, 1)
    modelled = np.stack([1 - believed, believed], axis=2).astype(np.float32)
    return Sample(rows, np.full(count, 0.5), modelled, np.array([0.0, 1.0]))


def members(kind, is_text=(False, False)):
    return PolicyClass(kind, is_text, np.ones(2, bool), 0.0, 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("name", LEARNERS)
def test_each_learner_takes_copies_and_weights_for_what_they_are(name, kind):
    sample, learner = make_sample(), Learner(name, members(kind), GOAL, 0)
    weight = 1 + 3 * (sample.rows.features[:, 1] > 0)
    weighted = replace(sample, rows=replace(sample.rows, weight=weight * 1.0))
    repeated = sample.take(np.repeat(sample.rows.index, 20 * weight))
    fits = [alternate(one, learner, [try_start(one, learner, 0)]) for one in (weighted, repeated)]
    one, other = (
        fit.decider.model.preferences(sample.rows.features).argmax(axis=1) for fit in fits
    )
    assert np.mean(one == other) >= (1 if kind == "tree" else 0.9)


def fit(kind, features, best, unit=None, weight=None, is_text=False, penalty=1.0):
    index = np.arange(len(best))
    rows = Rows(index, index if unit is None else unit, features[:, None] * 1.0, index, index)
    tuning = Tuning(penalty, False, np.random.default_rng(0))
    scores = np.eye(2)[best * 1]
    return members(kind, (is_text,)).fit(replace(rows, weight=weight), scores, None, tuning)


def test_neither_copies_nor_weight_make_two_units_enough_for_a_leaf():
    x = np.r_[np.zeros(60), 1, 1]
    at = np.repeat(np.arange(62), 50)
    assert not isinstance(fit("tree", x[at], x[at] > 0), Leaf)
    assert isinstance(fit("tree", x[at], x[at] > 0, unit=at), Leaf)
    assert isinstance(fit("tree", x, x > 0, weight=1 + 7 * x), Leaf)
    at = np.repeat(np.arange(62), 1 + 7 * x.astype(int))
    assert isinstance(fit("tree", x[at], x[at] > 0, unit=at), Leaf)


@pytest.mark.parametrize("kind", CLASSES)
def test_the_heavier_rows_decide_where_rows_disagree(kind):
    x, is_heavy = np.tile(np.linspace(-1, 1, 100), 3), np.arange(300) < 100
    model = fit(kind, x, (x > 0) == is_heavy, weight=1.0 + 4 * is_heavy)
    assert list(model.preferences(np.array([[-0.5], [0.5]])).argmax(axis=1)) == [0, 1]


def test_copies_do_not_make_a_rare_level_an_input():
    level = np.repeat(np.r_[np.arange(60) % 2, 2, 2], 50)
    for unit, inputs in ((None, 3), (np.arange(len(level)) // 50, 2)):
        assert len(fit("linear", level, level > 0, unit, is_text=True).design.source) == inputs


def test_copies_leave_a_network_held_back_as_firmly():
    x = np.random.default_rng(0).normal(size=300)
    at = np.repeat(np.arange(300), 200)
    plain, copied = (
        fit("linear", x[one], x[one] > 0, one, penalty=100.0) for one in (np.arange(300), at)
    )
    sizes = [np.abs(network.parameters[0]).sum() for network in (plain, copied)]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.1)


def test_starts_are_not_judged_on_a_few_units_however_often_copied():
    sample, learner = make_sample(40), Learner("cdr", members("tree"), GOAL, 0)
    copied = sample.take(np.repeat(sample.rows.index, 50))
    assert [try_start(one, learner, 0).rows for one in (sample, copied)] == [40, 2000]


def test_large_clusters_of_unrelated_rows_keep_their_evidence():
    rng, index = np.random.default_rng(0), np.arange(4000)
    rows, scores = Rows(index, index % 40, index, index, index), rng.normal(size=(4000, 3))
    assert Evidence.of(rows, scores).units() > 2500
    assert Evidence.of(rows, scores[index % 40]).units() == pytest.approx(40)


@pytest.mark.parametrize(("units", "chosen"), [(1, 0), (2, 0), (1000, 1)])
def test_a_lead_of_two_standard_errors_is_clear_only_on_many_units(units, chosen):
    assert choose(np.array([0.0, 1.0]), np.array([[0.0, 0.5]]), units, 1.0) == chosen


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_eight_sites_give_a_policy_and_an_interval(seed):
    log = make_log().eval("site = id % 8")
    job = JOB | {"cluster": "site", "seed": seed, "policy_class": "tree", "folds": 5}
    result = dropel.learn(log, **job)
    rows = result.to_dict()["learning"]["rows"]
    assert [rows[part] for part in ("train", "choose", "report")] == [400, 200, 200]
    assert np.isfinite(figures(result)).all()
    assert list(result.policy.predict([[-0.5], [0.95]])) == [0, 1]


def test_four_sites_are_too_few():
    with pytest.raises(dropel.InputError, match="too few clusters: 4"):
        dropel.learn(make_log().eval("site = id % 4"), **JOB, cluster="site")


def test_an_action_seen_only_at_weight_zero_is_never_chosen():
    log = make_log(400)
    log.loc[:40, ["a", "w"]] = [2, 0]
    result = dropel.learn(log, **JOB, weight="w", candidates="constant", min_probability=0.1)
    assert result.policy.predict_proba(GRID)[:, 2].max() == 0
