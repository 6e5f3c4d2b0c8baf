"""On the experiments that teams really run, dropel says what a plain analyst would."""

import numpy as np
import pandas as pd
import pytest
from benchmarks import ordinary
from benchmarks.ordinary import Experiment
from evaluation.logs import column, evaluate, warned

import dropel
from dropel_tasks.estimands.robust_value import far_rewards
from dropel_tasks.models import propensity

ARMS = {"policies": {"new": "always:1", "old": "always:0"}, "baseline": "old", "delta": 0}


def experiment(rows, share, gain, seed=0):
    rng = np.random.default_rng([seed, rows])
    action, x = 1 * (rng.random(rows) < share), rng.normal(size=rows)
    reward = gain * action + x + rng.normal(size=rows)
    return pd.DataFrame({"action": action, "x1": x, "reward": reward})


def mean_weights(result):
    return [policy["mean_weight"] for policy in result["diagnostics"]["policies"]]


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 32))]
)
def test_the_gain_its_interval_and_the_verdict_are_the_plain_analysts(seed):
    found = ordinary.compare(Experiment.random(seed))
    if found["is_fair"]:
        assert abs(found["apart"]) < 0.75
        assert found["width"] <= ordinary.MOST_WIDTH
    if abs(found["plain_z"]) > ordinary.CLEAR_Z:
        assert ordinary.has_plain_verdict(found)
    assert found["width"] > 0.8 and set(found["warnings"]) <= {"influential_rows"}


def test_the_plain_analyst_is_welch_without_features():
    log, _ = Experiment(0, 900, (0.2, 0.3, 0.5), 0, True, "money", 1.0, 0.5, 3.0).sample()
    old, new = (log.reward[log.arm == arm] for arm in (0, 2))
    welch = new.mean() - old.mean(), np.hypot(old.sem(), new.sem())
    assert ordinary.plain_gain(log) == pytest.approx(welch)


@pytest.mark.parametrize("features", ["", "x1"])
@pytest.mark.parametrize("share", [0.02, 0.1, 0.2, 0.9])
def test_weights_average_one_at_any_split(share, features):
    found = evaluate(experiment(10_000, share, 0.8), features=features, **ARMS)
    assert mean_weights(found) == pytest.approx([1, 1], abs=0.03)
    assert found["recommendation"]["verdict"] == "switch" and not found["warnings"]


@pytest.mark.parametrize("is_logged", [False, True])
@pytest.mark.parametrize("share", [0.005, 0.018, 0.995])
def test_a_tiny_arm_of_enough_rows_lacks_no_overlap(share, is_logged):
    log = experiment(30_000, share, 0.8)
    log["p"] = np.where(log.action, share, 1 - share)
    found = evaluate(log, features="x1", propensity="p" if is_logged else None, **ARMS)
    assert found["recommendation"]["verdict"] == "switch" and not found["warnings"]


def test_exploring_towards_an_even_split_is_what_biased_them(monkeypatch):
    explored = propensity.explored
    monkeypatch.setattr(propensity, "explored", lambda *given: explored(*given[:-1], None))
    found = evaluate(experiment(10_000, 0.1, 0.8), features="x1", **ARMS)
    assert mean_weights(found)[0] < 0.8


def test_weights_average_one_where_not_every_action_is_on_offer():
    log = experiment(6000, 0.03, 0.8).assign(can_0=True, can_1=True, can_2=False)
    log.loc[:59, ["action", "can_2"]] = 2, True
    found = evaluate(log, features="x1", available="can_", **ARMS)
    assert mean_weights(found) == pytest.approx([1, 1], abs=0.05)


@pytest.mark.slow
def test_the_voters_get_the_letter(shared):
    log = pd.read_parquet(shared / "data/voters.parquet")
    found = dropel.evaluate(
        log,
        action="messages",
        reward="primary2006",
        features="sex,yearofbirth,primary2004,hhsize",
        policies={"letter": "always:Neighbors", "none": "always:Control"},
        baseline="none",
        delta=0,
        backend="serial",
    ).to_dict()
    turnout = log.groupby("messages").primary2006.mean()
    assert found["recommendation"]["verdict"] == "switch" and not found["warnings"]
    assert found["gains"][0]["gain"] == pytest.approx(turnout.Neighbors - turnout.Control, abs=2e-3)


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_actions_drawn_by_a_common_seed_are_no_leak(seed):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame({"action": 1 * (rng.random(4000) < 0.5), "x1": rng.integers(2, size=4000)})
    log["reward"] = rng.normal(size=4000)
    assert not evaluate(log, features="x1", estimator="snips", propensity=0.5, **ARMS)["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("small", [100, 2000])
def test_on_skewed_money_the_gain_is_covered_as_often_as_by_the_plain_interval(small):
    """With an even split the skews cancel. A small arm's interval must reach further."""

    def covers(seed):
        rng, action = np.random.default_rng(seed), 1 * (np.arange(small + 2000) < small)
        log = pd.DataFrame({"action": action, "reward": rng.lognormal(0, 1.5, len(action))})
        log["p"] = np.where(action, small, 2000) / len(log)
        job = {"features": "", "propensity": "p", "estimator": "snips", "folds": 2}
        (gain,) = evaluate(log, **job, **ARMS)["comparisons"]
        plain = log.groupby("action").reward.agg(["mean", "sem"])
        is_plain = abs(np.diff(plain["mean"])[0]) < 1.96 * np.hypot(*plain["sem"])
        return gain["ci_low"] < 0 < gain["ci_high"], is_plain

    ours, plain = np.array([covers(seed) for seed in range(60)]).T
    assert ours[plain].all()
    assert small == 2000 or ours.sum() > plain.sum()


@pytest.mark.parametrize("outcome", ["reward", "cost"])
def test_a_small_arm_that_missed_the_long_tail_of_losses_is_no_gain(outcome):
    """Both arms are alike, and the losses come in every size, so no gap sets them apart."""
    fooled = []
    for seed in range(30):
        rng, action = np.random.default_rng(seed), 1 * (np.arange(3000) < 150)
        losses = (rng.random(3000) < 0.01) * rng.exponential(80, 3000)
        log = pd.DataFrame({"action": action, "y": rng.normal(10, 2, 3000) - losses})
        plain = log.groupby("action").y.agg(["mean", "sem"])
        if np.diff(plain["mean"])[0] > 1.96 * np.hypot(*plain["sem"]):
            log["p"] = np.where(action, 0.05, 0.95)
            log["y"] *= -1 if outcome == "cost" else 1
            found = evaluate(log, features="", propensity="p", **{outcome: "y"}, **ARMS)
            fooled.append(found["gains"][0]["ci_low"] > 0)
    assert len(fooled) > 4 and sum(fooled) <= 1


@pytest.mark.parametrize(("outcome", "sign"), [("reward", 1), ("reward", -1), ("cost", 1)])
@pytest.mark.parametrize("outliers", [1, 3])
def test_outliers_are_named_and_spare_the_other_arm(outcome, sign, outliers):
    log = experiment(4000, 0.5, 0.0).rename(columns={"reward": "y"})
    rows = log.index[log.action == 0][7 : 7 + outliers]
    log.loc[rows, "y"] = sign * np.array([5000, 4000, 4500][:outliers])
    found = evaluate(log, features="", **{outcome: "y"}, **ARMS)
    new, own = found["estimates"][0], log.y[log.action == 1]
    assert new["ci_high"] - new["ci_low"] == pytest.approx(2 * 1.96 * own.sem(), rel=0.1)
    message = warned(found, "outlier")
    assert f"Row {rows[0] + 1} " in message and f"{sign * 5000:,}" in message and "'0'" in message


def test_taking_an_outlier_for_a_kind_of_event_is_what_widened_it(monkeypatch):
    monkeypatch.setattr(far_rewards, "_ROWS_OF_A_KIND", 0.5)
    log = experiment(4000, 0.5, 0.0)
    log.loc[log.action.idxmin(), "reward"] = 5000
    assert column(evaluate(log, features="", **ARMS), "ci_high")[0] > 1  # for about 0.06


def test_a_plain_gain_outweighs_one_influential_row():
    def verdict(gain):
        log = experiment(2000, 0.5, gain)
        log.loc[log.action.idxmin(), "reward"] = 150
        found = evaluate(log, features="", **ARMS)
        assert warned(found, "influential_rows") and found["gains"][0]["ci_low"] > 0
        return found["recommendation"]["verdict"]

    assert (verdict(0.62), verdict(0.9)) == ("undecided", "switch")


@pytest.mark.slow
def test_the_game_has_one_player_who_never_stops(shared):
    job = {"action": "version", "reward": "sum_gamerounds", "features": "", "delta": [0, 0.01]}
    job |= {"policies": {"new": "always:gate_40", "old": "always:gate_30"}, "baseline": "old"}
    found = evaluate(shared / "data/game.parquet", **job)
    new = found["estimates"][0]
    assert (new["ci_low"], new["ci_high"]) == pytest.approx((50.3, 52.2), abs=0.15)
    assert "49,854" in warned(found, "outlier") and "gate_30" in warned(found, "outlier")
    assert "hopeful" not in warned(found, "thin_tail")
