"""Few events, few clusters and heavy rows give wide intervals, however many rows there are."""

import numpy as np
import pandas as pd
import pytest
from evaluation.logs import column, evaluate, warned
from scipy import stats

ARMS = {"policies": {"all": "always:1", "none": "always:0"}, "baseline": "none"}


def interval(found, table="estimates"):
    return found[table][0]["ci_low"], found[table][0]["ci_high"]


@pytest.mark.parametrize("estimator", ["ldr", "cdr", "snips", "ips"])
@pytest.mark.parametrize("event", [1.0, 250.0])
def test_no_event_in_one_arm_leaves_room_for_some(estimator, event):
    rng, action = np.random.default_rng(0), np.arange(400) % 2
    harm = event * (action == 0) * (rng.random(400) < 0.05)
    log = pd.DataFrame({"action": action, "x1": rng.normal(size=400), "harm": harm})
    options = {"features": "x1", "propensity": 0.5, "policies": ["always:1"], "delta": 0}
    found = evaluate(log, cost="harm", estimator=estimator, **options)
    wilson = stats.binomtest(0, 200).proportion_ci(method="wilson").high
    assert interval(found) == pytest.approx((0, event * wilson), rel=0.05)


@pytest.mark.parametrize("propensity", ["p", None])
def test_ten_users_copied_a_hundred_times_are_ten_users(propensity):
    rng, treated = np.random.default_rng(0), np.arange(60) < 10
    log = pd.DataFrame({"user": np.arange(60), "action": 1 * treated, "x1": rng.normal(size=60)})
    log = log.assign(reward=treated | (rng.random(60) < 0.5), p=np.where(treated, 1 / 6, 5 / 6))
    options = {"features": "x1", "propensity": propensity, "policies": ["always:1"], "delta": 0}
    once = evaluate(log, **options)
    copied = evaluate(log.loc[log.index.repeat(100)], cluster="user", **options)
    assert interval(copied) == pytest.approx(interval(once), abs=0.01)
    assert interval(copied)[0] < 0.73
    assert "10 effective rows" in warned(copied, "low_overlap")


def test_an_action_that_few_clusters_took_is_rare():
    log = pd.DataFrame({"user": np.arange(200), "action": 1 * (np.arange(200) < 4)})
    log["reward"] = np.random.default_rng(0).normal(size=200)
    options = {"features": "", "policies": ["always:1"], "cluster": "user"}
    assert warned(evaluate(log.loc[log.index.repeat(20)], **options), "rare_action")


@pytest.mark.slow
def test_a_trial_randomised_by_school_finds_no_effect():
    def trial(seed):
        rng, school = np.random.default_rng(seed), np.arange(3000) // 50
        arm, x, level = rng.integers(2, size=60), *rng.normal(size=(2, 60))
        log = pd.DataFrame({"school": school, "action": arm[school], "x1": x[school]})
        log["reward"] = level[school] + rng.normal(size=3000)
        plain = log.groupby("action").reward.mean().diff().iloc[-1]
        found = evaluate(log, features="x1", cluster="school", delta=0, **ARMS)
        return found["comparisons"][0] | {"plain": plain}

    found = pd.DataFrame(map(trial, range(8)))
    error = (4 * (1 + 1 / 50) / 60) ** 0.5
    assert (found.difference - found.plain).abs().max() < 0.75 * error
    assert found.std_error.between(0.75 * error, 1.35 * error).all()


@pytest.mark.parametrize("sites", [4, 8])
def test_a_few_clusters_get_students_interval(sites):
    rng, site = np.random.default_rng(0), np.arange(sites * 200) // 200
    reward = rng.normal(size=sites)[site] + 10 * rng.normal(size=len(site))
    log = pd.DataFrame({"site": site, "action": 0, "reward": reward})
    found = evaluate(log, features="", policies=["logged"], cluster="site", delta=0)
    means = log.groupby("site").reward.mean()
    low, high = stats.ttest_1samp(means, 0).confidence_interval()
    assert column(found, "std_error") == pytest.approx(stats.sem(means), rel=1e-3)
    assert np.diff(interval(found)) >= 0.98 * (high - low)
    assert f"{sites} clusters" in warned(found, "small_sample")


def test_an_arm_of_a_few_clusters_gets_their_degrees_of_freedom():
    rng, site = np.random.default_rng(0), np.arange(80 * 50) // 50
    reward = rng.normal(size=80)[site] + 3 * rng.normal(size=len(site))
    log = pd.DataFrame({"site": site, "action": 1 * (site < 4), "reward": reward})
    options = {"features": "", "cluster": "site", "estimator": "snips", "delta": 0}
    found = evaluate(log.assign(p=0.05), propensity="p", policies=["always:1"], **options)
    means = log[log.action == 1].groupby("site").reward.mean()
    low, high = stats.ttest_1samp(means, 0).confidence_interval()
    assert np.diff(interval(found)) >= 0.9 * (high - low)


def test_heavy_rows_on_an_unlogged_action_leave_no_value():
    rng, heavy = np.random.default_rng(0), np.arange(4000) < 3
    log = pd.DataFrame({"action": rng.integers(2, size=4000), "reward": rng.normal(size=4000)})
    log = log.assign(weight=np.where(heavy, 500, 1), pick=np.where(heavy, 7, 1))
    options = {"features": "", "propensity": 0.5, "policies": ["action:pick"]}
    found = evaluate(log, weight="weight", **options)
    assert set(column(found, "status")) == {"unsupported"}
    assert "27.3%" in warned(found, "unlogged_action")


def test_a_few_heavy_rows_are_a_small_sample():
    log = pd.DataFrame({"action": 0, "reward": np.random.default_rng(0).normal(size=2000)})
    log["weight"] = np.where(log.index < 5, 2000, 1)
    found = evaluate(log, features="", policies=["logged"], weight="weight", delta=0)
    assert "7 effective rows" in warned(found, "small_sample")


def test_a_large_weight_is_named_with_a_clip_that_narrows_the_interval(shared):
    log = shared / "data/open_bandit/men_bts.csv"
    options = {"action": "item_id", "reward": "click", "propensity": "propensity_score"}
    options |= {"features": "", "policies": ["uniform"], "delta": 0}
    found = evaluate(log, **options)
    message = warned(found, "large_weight")
    assert "178" in message
    clipped = evaluate(log, clip=float(message.split("--clip ")[1].split()[0]), **options)
    before, after = (one["diagnostics"]["policies"][0] for one in (found, clipped))
    assert after["effective_sample_size"] > 1.1 * before["effective_sample_size"]


@pytest.mark.parametrize("estimator", ["ldr", "snips"])
def test_no_event_in_an_arm_of_varied_small_costs_leaves_room_for_some(estimator):
    rng, action = np.random.default_rng(0), np.arange(400) % 2
    harm = 1000 * (action == 0) * (rng.random(400) < 0.05) + rng.random(400)
    log = pd.DataFrame({"action": action, "harm": harm})
    options = {"features": "", "propensity": 0.5, "policies": ["always:1"], "delta": 0}
    found = evaluate(log, cost="harm", estimator=estimator, **options)
    wilson = stats.binomtest(0, 200).proportion_ci(method="wilson").high
    assert interval(found)[1] == pytest.approx(0.5 + 1000 * wilson, rel=0.05)


def test_ten_users_who_all_succeed_are_ten_users_though_their_rows_differ_a_little():
    rng, user = np.random.default_rng(0), np.arange(6000) // 100
    treated = user < 10
    reward = (treated | (rng.random(60) < 0.5)[user]) + 0.001 * rng.normal(size=6000)
    log = pd.DataFrame({"user": user, "action": 1 * treated, "reward": reward})
    options = {"features": "", "policies": ["always:1"], "cluster": "user", "delta": 0}
    assert interval(evaluate(log, **options))[0] < 0.75


def test_no_event_in_the_whole_log_passes_no_gate_in_silence():
    log = pd.DataFrame({"action": np.arange(100) % 2, "harm": 0})
    options = {"features": "", "propensity": 0.5, "policies": {"new": "always:1"}, "delta": 0}
    (gate,) = evaluate(log, cost="harm", gates=["new < 0.0001"], **options)["gates"]
    assert "constant_reward" in gate["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_an_outlier_in_the_other_arm_does_not_shorten_the_far_side_of_the_interval(sign):
    options = {"features": "x1", "propensity": 0.5, "policies": ["always:1"], "delta": 0}
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x, action = rng.normal(size=2000), rng.integers(2, size=2000)
        reward = x + rng.normal(size=2000)
        reward[np.argmin(action)] = sign * 1e6
        found = evaluate(pd.DataFrame({"x1": x, "action": action, "reward": reward}), **options)
        reach = abs(interval(found)[sign < 0] - column(found)[0])
        assert reach > 1.5 * column(found, "std_error")[0]


def test_rows_that_are_alike_within_clusters_are_worth_fewer():
    rng, site = np.random.default_rng(0), np.arange(4000) // 20
    log = pd.DataFrame({"site": site, "action": 0, "noise": rng.normal(size=4000)})
    log["level"] = rng.normal(size=200)[site] + 0.1 * log.noise

    def size(reward):
        found = evaluate(log, features="", policies=["logged"], cluster="site", reward=reward)
        return found["diagnostics"]["policies"][0]["effective_sample_size"]

    assert size("level") == pytest.approx(200, rel=0.15)
    assert size("noise") == pytest.approx(4000, rel=0.3)


@pytest.mark.slow
def test_policies_that_differ_on_a_few_logged_rows_are_not_told_apart():
    def trial(seed):
        rng = np.random.default_rng(seed)
        differs = rng.random(3000) < 0.05
        chance = np.where(differs, 0.015, 0.5)
        action = 1 * (rng.random(3000) < chance)
        log = pd.DataFrame({"action": action, "p": np.where(action, chance, 1 - chance)})
        log = log.assign(new=1 * differs, reward=rng.random(3000) < 0.05 + 0.15 * action * differs)
        job = {"policies": {"new": "action:new", "old": "always:0"}, "baseline": "old"}
        found = evaluate(log, features="", propensity="p", estimator="snips", delta=0, **job)
        assert "'new' would get" in warned(found, "thin_comparison")
        low, high = interval(found, "comparisons")
        return low < 0.05 * 0.15 < high

    assert np.mean([trial(seed) for seed in range(40)]) >= 0.9


def test_identical_policies_differ_by_nothing_and_draw_no_warning():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"action": rng.integers(2, size=500), "reward": rng.normal(size=500)})
    job = {"policies": {"new": "always:0", "old": "always:0"}, "baseline": "old", "delta": 0}
    found = evaluate(log, features="", propensity=0.5, **job)
    assert interval(found, "comparisons") == (0, 0) and not found["warnings"]


def test_one_odd_row_does_not_show_that_copies_are_independent():
    user = np.arange(6000) // 100
    log = pd.DataFrame({"user": user, "action": 1 * (user < 10)})
    log["reward"] = ((user < 10) | (user % 2 == 0)) & (log.index > 0)
    found = evaluate(log, features="", policies=["always:1"], cluster="user", delta=0)
    assert interval(found)[0] < 0.8 and warned(found, "low_overlap")


@pytest.mark.parametrize("propensity", [None, 0.5])
def test_levels_too_rare_to_adjust_for_matter_unless_propensities_are_logged(propensity):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"action": rng.integers(2, size=1500), "reward": rng.normal(size=1500)})
    log["store"] = [f"store {at}" for at in rng.integers(500, size=1500)]
    found = evaluate(log, features="store", propensity=propensity, folds=2, delta=0, **ARMS)
    assert bool(warned(found, "unadjusted_levels")) == (propensity is None)
