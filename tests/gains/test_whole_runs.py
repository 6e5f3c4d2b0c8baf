"""Whole runs on normal worlds, whose worst cases under KL are a mean less √(2δ) spreads."""

import json

import numpy as np
import pandas as pd
import pytest
from benchmarks import shifted_truth
from evaluation.logs import column, warned
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import norm

import dropel
from dropel.inference.shifted import allowances
from dropel_tasks.estimands.shifted import tails

FALL = 0.2**0.5  # at δ = 0.1
ARMS = {"new": "always:1", "old": "always:0"}


def make_log(rows=4000, seed=0, effect=lambda x: 0.5 + 0.6 * x[:, 1]):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3))
    chance = expit(0.5 * x[:, 0])
    action = 1 * (rng.random(rows) < chance)
    log = pd.DataFrame(x).add_prefix("x").assign(a=action, p=np.where(action, chance, 1 - chance))
    reward = x[:, 0] + action * effect(x) + rng.normal(size=rows)
    return log.assign(r=reward, site=rng.choice(["a", "b"], rows), id=log.index)


def run(log, **options):
    job = {"action": "a", "features": "x*", "policies": ARMS, "baseline": "old", "folds": 2}
    job |= {"delta": [0, 0.1], "backend": "serial"} | ({} if "cost" in options else {"reward": "r"})
    return dropel.evaluate(log, **job | options).to_dict()


def assert_near(entry, key, true):
    assert abs(entry[key] - true) < 3 * entry["std_error"] < 0.2


@pytest.mark.parametrize(
    ("options", "value_spread", "gain_spread"),
    [
        ({}, 2.36**0.5, 2.36**0.5),
        ({"shift": "contexts"}, 1.36**0.5, 0.6),
        ({"shift": "rewards"}, 1, 2),
        ({"shift": "contexts", "reward_delta": 0.1}, 1 + 1.36**0.5, 2.6),
    ],
    ids=["joint", "contexts", "rewards", "both"],
)
def test_each_set_gives_its_closed_form(options, value_spread, gain_spread):
    found = run(make_log(), **options)
    assert_near(found["estimates"][1], "value", 0.5 - FALL * value_spread)
    assert_near(found["gains"][1], "gain", 0.5 - FALL * gain_spread)
    if "reward_delta" not in options:
        (breakdown,) = found["gain_breakdowns"]
        assert breakdown["ci_low"] < breakdown["delta"] < breakdown["ci_high"]
        assert breakdown["delta"] == pytest.approx(0.5**2 / 2 / gain_spread**2, rel=0.4)


def test_where_the_policies_agree_a_shift_costs_nothing():
    log = make_log(effect=lambda x: 0.5).assign(few=lambda frame: 1 * (frame.x2 > 1.28))
    policies = {"few": "action:few", "twin": "always:0", "old": "always:0"}
    found = run(log, policies=policies, shift="rewards")
    _, few, _, twin = found["gains"]
    assert_near(few, "gain", 0.1 * (0.5 - 2 * FALL))
    assert (twin["gain"], twin["ci_low"], twin["ci_high"], twin["status"]) == (0, 0, 0, "same")


@pytest.mark.parametrize("propensity", [None, "p"])
def test_the_gain_over_the_logging_policy(propensity):
    found = run(make_log(), policies=ARMS | {"old": "logged"}, propensity=propensity)
    x = np.random.default_rng(1).normal(size=(200_000, 2))
    d, effect = expit(-0.5 * x[:, 0]), 0.5 + 0.6 * x[:, 1]
    rates = np.linspace(0.2, 1.5, 40)
    levels = [np.mean(np.exp(-rate * d * effect + (rate * d) ** 2)) for rate in rates]
    assert found["gains"][0]["gain"] == pytest.approx(found["comparisons"][0]["difference"])
    assert_near(found["gains"][1], "gain", np.max(-(np.log(levels) + 0.1) / rates))


def test_a_gain_that_is_the_same_for_everyone_survives_any_change_of_contexts():
    gains = pd.DataFrame(
        run(make_log(1500, seed, lambda x: 0.5), shift="contexts", delta=0.3)["gains"][0]
        for seed in range(12)
    )
    assert abs(gains.gain.mean() - 0.5) < 0.7 * gains.std_error.mean()
    assert ((gains.ci_low < 0.5) & (gains.ci_high > 0.5)).sum() >= 10


def test_the_interval_allows_for_contexts_that_the_models_cannot_tell_apart(monkeypatch):
    def reach():
        log = make_log(1000, effect=lambda x: 0.5)
        (found,) = run(log, shift="contexts", delta=0.5, propensity="p")["gains"]
        return (found["gain"] - found["ci_low"]) / found["std_error"]

    assert reach() > 3.2
    monkeypatch.setattr(allowances, "unseen_shift", lambda *_: 0.0)
    assert reach() < 2.6


@pytest.mark.parametrize("shift", ["joint", "contexts"])
def test_a_target_moves_the_population(shift):
    target = pd.DataFrame(np.random.default_rng(1).normal([0, 0.7, 0], 1, (3000, 3))).add_prefix(
        "x"
    )
    found = run(make_log(), target=target, shift=shift)
    spread = 0.6 if shift == "contexts" else 2.36**0.5
    assert_near(found["estimates"][0], "value", 0.92)
    assert_near(found["gains"][1], "gain", 0.92 - FALL * spread)
    assert found["shift"]["target_rows"] == 3000 and not found["warnings"]


def test_a_small_target_adds_its_own_noise():
    target = make_log(100, seed=1)
    (error, *_) = column(run(make_log(), target=target), "std_error")
    assert error == pytest.approx((1.36 / 100) ** 0.5, rel=0.3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"site": "c"}, "site is missing or is a value that the log lacks"),
        ({"x1": 9.0}, "x1 is well above"),
    ],
)
def test_strangers_in_the_target_are_counted_and_get_no_number(change, words):
    target = make_log(1000, seed=1)
    target.loc[:199, [*change]] = [*change.values()]
    found = run(make_log(2000), target=target, features="x*,site")
    assert words in warned(found, "target_outside_log") and "(20%)" in warned(
        found, "target_outside_log"
    )
    assert {*column(found, "status"), *column(found, "status", "gains")} == {"unsupported"}


def test_segments_have_their_own_worst_cases_and_hold_together():
    log = make_log().assign(side=lambda frame: np.where(frame.x1 > 0, "high", "low"))
    found = pd.DataFrame(run(log, segments="side,x2", shift="rewards")["segments"])
    sides = found.query("column == 'side' and policy == 'new'")
    true = 0.5 + 0.6 * 0.798 * np.array([1, 1, -1, -1]) - 2 * FALL * np.array([0, 1, 0, 1])
    assert ((sides.gain_ci_low < true) & (true < sides.gain_ci_high)).all()
    assert (sides.gain_ci_high - sides.gain_ci_low).max() < 0.4
    assert found.query("column == 'x2'").share.to_numpy() == pytest.approx(0.25, abs=0.01)
    assert ((found.ci_high - found.ci_low) > 2 * 2.6 * found.std_error).all()


def test_a_segment_that_never_got_the_action_has_no_value():
    log = make_log(1000)
    log.loc[(log.a == 0) & (log.index < 200), "site"] = "closed"
    found = pd.DataFrame(run(log, segments="site", propensity="p", delta=0)["segments"])
    closed = found.query("level == 'closed' and policy == 'new'")
    assert closed.value.isna().all() and closed.gain.isna().all()


@pytest.mark.slow
def test_a_losing_corner_is_named_and_a_world_with_none_names_nobody():
    def effect(x):
        return np.where((x[:, 1] > 0.5) & (x[:, 2] < -0.5), -0.7, 0.3)

    (loser,) = run(make_log(12_000, effect=effect), delta=0, propensity="p")["losers"]
    assert "x1 is over" in loser["group"] and "x2 is at most" in loser["group"]
    assert loser["ci_high"] < 0 and 0.05 < loser["share"] < 0.15
    logs = (make_log(1000, seed, lambda x: 0.0) for seed in range(30))
    assert sum(len(run(log, delta=0, propensity="p")["losers"]) for log in logs) <= 3


def hidden_cause_log(odds, rows=6000):
    """No effect. Good noise raises the odds of action 1 by `odds`, as far as the model allows."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, rows))
    is_high = noise > 0
    chance = np.where(is_high, odds, 1) / (1 + odds)
    return pd.DataFrame({"x": x, "a": 1 * (rng.random(rows) < chance), "r": x + noise})


def test_the_bounds_hold_the_truth_under_a_hidden_cause():
    found = run(hidden_cause_log(2.0), confounding=2.0, delta=0)
    gain = found["confounding_bounds"][-1]
    assert gain["ci_low"] < 0 < gain["ci_high"]
    assert gain["lower"] == pytest.approx(
        0, abs=0.1
    )  # they are sharp, and this cause is nearly the worst
    assert found["confounding_breakdowns"][0]["odds"] == pytest.approx(2.0, rel=0.15)
    assert run(hidden_cause_log(2.0), delta=0)["gains"][0]["ci_low"] > 0.4


def test_the_bounds_have_their_closed_form_and_close_at_one():
    log, half = make_log(), 0.5 * (2 - 1 / 2) * norm.pdf(norm.ppf(1 / 3))
    value, *_ = run(log, confounding=2, delta=0)["confounding_bounds"]
    assert value["upper"] - value["lower"] == pytest.approx(2 * half, rel=0.06)
    closed, plain = run(log, confounding=1), run(log)
    assert closed["estimates"] == plain["estimates"]
    bound = closed["confounding_bounds"][-1]
    assert (
        bound["lower"] == pytest.approx(bound["upper"]) == pytest.approx(plain["gains"][0]["gain"])
    )
    strongest = closed["feature_odds"][0]
    assert (strongest["feature"], strongest["odds"]) == (
        "x0",
        pytest.approx(np.exp(0.98), rel=0.15),
    )


QUESTIONS = [
    {},
    {"shift": "contexts", "reward_delta": 0.05, "segments": "site"},
    {"shift": "rewards", "divergence": "cvar"},
    {"confounding": 1.5},
    {"target": make_log(500, seed=1).assign(w=1)},
]


def numbers(found, tables=("estimates", "gains", "segments")):
    return np.array([[e["ci_low"], e["ci_high"]] for key in tables for e in found.get(key, [])])


@pytest.mark.slow
@pytest.mark.parametrize("options", QUESTIONS)
def test_weights_copies_and_costs_reach_every_question(options):
    log = make_log(1500).assign(w=lambda frame: 1 + 2 * (frame.x1 > 0))
    job = options | {"cluster": "id", "propensity": "p"}
    weighted = run(log, weight="w", **job)
    copied = run(log.loc[log.index.repeat(3 * log.w)], **job)
    np.testing.assert_allclose(numbers(copied), numbers(weighted), atol=0.04)
    costs = run(log.assign(loss=-log.r), cost="loss", weight="w", **job)
    np.testing.assert_allclose(numbers(costs, ["gains"]), numbers(weighted, ["gains"]))
    values = ["estimates", "segments"]
    np.testing.assert_allclose(numbers(costs, values), -numbers(weighted, values)[:, ::-1])
    if "target" not in options:
        assert weighted["gains"][0]["gain"] > run(log, **job)["gains"][0]["gain"] + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["processes", "ray"])
def test_every_backend_gives_the_serial_result(backend, monkeypatch):
    from dropel_tasks.data import limits

    job = {"shift": "contexts", "confounding": 1.5, "segments": "site"}
    whole = run(make_log(1500), **job)
    monkeypatch.setattr(limits, "SHARD_ROWS", 400)
    cut = run(make_log(1500), backend=backend, workers=2, **job)
    np.testing.assert_allclose(numbers(cut), numbers(whole), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reward_delta": 0.1}, "--shift contexts"),
        ({"shift": "contexts", "estimator": "snips"}, "--estimator ldr"),
        ({"shift": "rewards", "confounding": 2}, "--shift joint"),
        ({"confounding": 2, "policies": ARMS | {"old": "logged"}}, "--delta 0"),
        ({"segments": "r"}, "before the action"),
    ],
)
def test_a_question_with_no_sound_method_is_refused_before_the_log_is_read(options, words):
    with pytest.raises(dropel.InputError, match=words):
        run("no such log.csv", **options)


@pytest.mark.parametrize("options", [{"divergence": "chi2"}, {"estimator": "snips"}])
def test_what_ran_without_gains_still_runs_and_says_what_it_lacks(options):
    found = run(make_log(500), **options)
    assert list(column(found, "status", "gains")) == ["ok", "unsupported"]
    assert warned(found, "no_shifted_gain") and len(found["comparisons"]) == 2


ROW = st.tuples(
    st.sampled_from([0, 1, 2]),
    st.sampled_from([0.0, 0.0, 1.0, -2.5, 1e4]),
    st.sampled_from([0.0, 1.0, np.nan]),
)


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    rows=st.lists(ROW, min_size=4, max_size=25),
    options=st.sampled_from(QUESTIONS),
    old=st.sampled_from(["uniform", "always:0"]),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_small_log_gives_figures_within_its_rewards(rows, options, old):
    log = pd.DataFrame(rows, columns=["a", "r", "x0"]).assign(site="a")
    log.loc[:1, ["a", "x0"]] = [[0, 0.0], [1, 1.0]]
    found = run(log, policies=ARMS | {"old": old}, **options)
    json.dumps(found, allow_nan=False)
    for one in found["gains"]:
        if one["status"] != "unsupported":
            assert -np.ptp(log.r) <= one["ci_low"] <= one["gain"] <= one["ci_high"] <= np.ptp(log.r)


def test_a_baseline_with_a_long_upper_tail_is_warned_of_where_rewards_may_shift():
    log = make_log(3000)
    money = log.assign(r=np.exp(log.r))
    assert "best outcomes" in warned(run(money, propensity="p"), "heavy_tail")
    assert not warned(run(money, propensity="p", shift="contexts"), "heavy_tail")
    assert not warned(run(log, propensity="p"), "heavy_tail")


def test_the_interval_reaches_a_worst_case_that_windfalls_beyond_the_log_decide(monkeypatch):
    scores = np.linspace(-6, 6, 201)
    rewards, chances = np.exp(1.2 * scores), norm.pdf(scores) / norm.pdf(scores).sum()
    world = (np.ones(1), np.tile(rewards, (1, 2, 1)), np.tile(chances, (1, 2, 1)))
    true = shifted_truth.joint_gain(*world, np.array([[-1, 1]]), 0.1)
    log = make_log(8000)
    log["r"] = np.exp(1.2 * np.random.default_rng(1).normal(size=len(log)))
    gain = run(log, propensity="p")["gains"][1]
    assert gain["ci_low"] < true < gain["ci_high"]
    monkeypatch.setattr(tails, "_extreme", lambda *_: None)
    assert true < run(log, propensity="p")["gains"][1]["ci_low"]
