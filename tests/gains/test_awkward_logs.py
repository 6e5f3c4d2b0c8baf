"""Gains on logs with rare or skewed rewards, and with actions that some contexts never got."""

import numpy as np
import pandas as pd
import pytest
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
    assert not run(log, target=log, **job)["warnings"]
    target = log.assign(x1=log.index % 2)
    assert "in the target" in warned(run(log, target=target, **job), "mean_weight")
    message = warned(run(log, segments="part", **job), "mean_weight")
    assert "part: first" in message and "part: rest" not in message


def test_with_no_features_no_search_is_claimed():
    found = dropel.evaluate(make_log(normal), **JOB | {"features": "", "propensity": "p"})
    assert "A search found" not in repr(found)
