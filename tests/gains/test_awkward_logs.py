"""Gains on logs with rare or skewed rewards, and with actions that some contexts never got."""

import numpy as np
import pandas as pd
import pytest
from benchmarks.shifted_truth import kl_worst
from evaluation.logs import warned

import dropel

JOB = {
    "action": "a", "reward": "r", "features": "x*", "folds": 2, "backend": "serial",
    "policies": {"new": "always:1", "old": "always:0"}, "baseline": "old",
}  # fmt: skip


def make_log(reward, rows=1000, seed=0, chance=0.5):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame(rng.normal(size=(rows, 2))).add_prefix("x")
    log["a"] = 1 * (rng.random(rows) < chance)
    return log.assign(p=np.where(log.a, chance, 1 - chance), r=reward(log, rng))


def normal(log, rng):
    return 0.5 * log.a + rng.normal(size=len(log))


def run(log, **options):
    return dropel.evaluate(log, **JOB | options).to_dict()


@pytest.mark.slow
def test_a_few_large_rewards_do_not_wreck_the_gain_at_a_small_radius():
    def money(log, rng):
        return np.exp(0.5 * log.x0 + log.a * (0.4 + 0.4 * log.x1) + 1.3 * rng.normal(size=len(log)))

    for seed in range(12):
        log = make_log(money, seed=seed)
        plain, shifted = run(log, delta=[0, 0.01])["gains"]
        assert plain["gain"] - shifted["gain"] < log.r.std()


def test_a_tiny_radius_does_not_change_the_gain_at_another():
    log = make_log(normal)
    alone, beside = (run(log, delta=radii)["gains"][-1]["gain"] for radii in (0.1, [1e-20, 0.1]))
    assert beside == pytest.approx(alone, abs=1e-3)


@pytest.mark.slow
def test_an_action_with_few_rare_rewards_by_chance_names_no_loser():
    def rare(log, rng):
        return 1.0 * (rng.random(len(log)) < 0.03)

    logs = (make_log(rare, 1500, seed, chance=0.1) for seed in range(40))
    assert sum(len(run(log, delta=0, propensity="p")["losers"]) for log in logs) <= 2


def test_a_target_or_segment_full_of_those_who_never_got_the_action_is_warned_of():
    log = make_log(normal, 3000)
    log["x1"] = 1.0 * (log.index < 120)
    log.loc[log.x1 == 1, ["a", "p"]] = [0, 1.0]
    log["part"] = np.where(log.index < 240, "first", "rest")
    job = {"delta": 0, "propensity": "p"}
    assert [one["code"] for one in run(log, target=log, **job)["warnings"]] == ["low_overlap"]
    target = log.assign(x1=log.index % 2)
    assert "in the target" in warned(run(log, target=target, **job), "mean_weight")
    message = warned(run(log, segments="part", **job), "mean_weight")
    assert "part: first" in message and "part: rest" not in message


def test_with_no_features_no_search_is_claimed():
    found = dropel.evaluate(make_log(normal), **JOB | {"features": "", "propensity": "p"})
    assert "A search found" not in repr(found)


def messages(result, code):
    return " ".join(one["message"] for one in result["warnings"] if one["code"] == code)


def barred_log(share, level):
    """One group never gets action 1, though it would gain 0.3 like everyone."""
    log = make_log(lambda log, rng: rng.normal(size=len(log)), 6000)
    barred = np.random.default_rng(1).random(len(log)) < share
    log = log.assign(xs=np.where(barred, "vip", "rest"), a=log.a * ~barred)
    return log.assign(p=np.where(barred, 1, 0.5), r=log.r + 0.3 * log.a + level * barred)


@pytest.mark.parametrize("propensity", [None, "p"])
@pytest.mark.parametrize(("share", "level"), [(0.03, 3), (0.1, 3), (0.1, -10)])
def test_a_group_that_never_gets_an_action_is_named_and_not_as_a_loser(share, level, propensity):
    result = run(barred_log(share, level), propensity=propensity, delta=0)
    assert "xs is vip" in messages(result, "low_overlap")
    assert not result["losers"]


def test_a_logged_propensity_of_one_shows_the_gap_with_no_feature_for_it():
    result = run(barred_log(0.05, 0), propensity="p", features="x0", delta=0)
    assert "almost never took" in messages(result, "low_overlap")
    assert not messages(run(barred_log(0, 0), propensity="p", delta=0), "low_overlap")


def test_new_levels_of_a_target_do_not_pass_for_the_missing_values_of_the_log():
    log, rng = make_log(normal, 3000), np.random.default_rng(1)
    log["xs"] = rng.choice(["north", "south", None], len(log), p=[0.45, 0.45, 0.1])
    blank, new = (run(log, delta=0, target=log.assign(xs=one)) for one in (None, "mars"))
    assert blank["gains"][0]["gain"] is not None
    assert new["gains"][0]["gain"] is None
    assert "xs is a value that the log lacks" in messages(new, "target_outside_log")


def test_new_levels_of_a_target_may_be_as_common_as_the_rare_ones_of_the_log():
    rng = np.random.default_rng(1)
    log, target = (
        make_log(normal, 6000, seed).assign(xs=[f"shop {i}" for i in rng.zipf(1.4, 6000)])
        for seed in (0, 1)
    )
    assert run(log, delta=0, target=target)["gains"][0]["gain"] is not None
    assert run(log, delta=0, target=target.assign(xs="mars"))["gains"][0]["gain"] is None


def test_with_hidden_causes_no_policy_is_the_same_as_the_logger():
    policies = {"new": "uniform", "old": "logged"}
    result = run(make_log(normal), policies=policies, propensity=0.5, delta=0, confounding=2)
    assert result["gains"][0]["status"] == "ok"
    assert result["gains"][0]["ci_high"] < 0


def test_a_shift_of_contexts_says_that_it_leaves_out_a_segment():
    log, options = make_log(normal), {"shift": "contexts", "delta": 0.1, "segments": "x1"}
    assert "'x1'" in messages(run(log, **options, features="x0"), "narrow_shift")
    assert not messages(run(log, **options), "narrow_shift")


def test_a_near_copy_does_not_hide_the_strength_of_a_feature():
    log, rng = make_log(normal, 4000), np.random.default_rng(1)
    log["a"] = 1 * (rng.random(len(log)) < 1 / (1 + np.exp(-log.x0)))
    log["x2"] = log.x0 + 0.05 * rng.normal(size=len(log))
    strongest = run(log, delta=0, confounding=1.2)["feature_odds"][0]
    assert strongest["odds"] == pytest.approx(np.exp(1.96), rel=0.25)


def test_a_shift_among_many_small_levels_is_allowed_for():
    """The models shrink such levels, and see less than half of the fall."""
    covered = 0
    for seed in range(5):
        rng = np.random.default_rng(seed)
        effects, shop = 0.6 * rng.normal(size=300), rng.integers(300, size=4000)
        log = make_log(normal, 4000, seed).assign(xs=[f"shop {one}" for one in shop])
        log["r"] += log.a * effects[shop]
        gain = run(log, features="xs", propensity="p", shift="contexts", delta=0.2)["gains"][0]
        true = 0.5 + kl_worst(effects, np.full(300, 1 / 300), 0.2)
        covered += gain["ci_low"] < true < gain["ci_high"]
    assert covered >= 4


def test_a_vanishing_propensity_is_warned_of_or_refused():
    log = make_log(normal, 300)
    log.loc[log.a.idxmax(), "p"] = 1e-59
    assert messages(run(log, propensity="p", delta=0.1), "low_overlap")
    log.loc[log.a.idxmax(), "p"] = 1e-300
    with pytest.raises(dropel.InputError, match="'p' is 0"):
        run(log, propensity="p", delta=0.1)
