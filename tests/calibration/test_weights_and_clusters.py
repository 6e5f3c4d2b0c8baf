"""Weights, clusters, costs and logging policies: what must not change a calibration."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, stdtrit

import dropel
from dropel.report import render
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.split import Split
from dropel_tasks.models.sample import Fold
from dropel_tasks.shifts.classifier import Columns, fit_classifier

COLUMNS = {"action": "action", "reward": "reward", "features": "x", "backend": "serial"}
ENDS = ("delta", "ci_low", "ci_high")


def sites(moves, rows, seed=0):
    """At each site x is normal about its move, and the action 1 pays 1 more."""
    rng, size = np.random.default_rng(seed), rows * len(moves)
    x, action = np.repeat(moves, rows) + rng.standard_normal(size), rng.integers(2, size=size)
    reward = x / 2 + action + rng.standard_normal(size)
    columns = {"x": x, "action": action, "reward": reward, "unit": np.arange(size)}
    return pd.DataFrame({"site": np.repeat(np.arange(len(moves)), rows), **columns})


def calibrate(log, **options):
    return dropel.calibrate(log, **COLUMNS | options).to_dict()


def last_shift(log, **options):
    return calibrate(log, by="site", period="each", **options)["shifts"][-1]


def ends(shift):
    return [shift[key] for key in ENDS]


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


def test_a_weighted_log_is_no_shift_from_itself(tmp_path):
    log, path = sites([0], 3000), tmp_path / "log.csv"
    log.assign(w=np.where(log.x > 0, 9, 1)).to_csv(path, index=False)
    result = calibrate(path, weight="w", target=path)
    assert result["suggested_delta"] == 0
    assert result["target_columns"] == {"weight": "w", "cluster": None}
    assert codes(result) == ["lower_bound"]


def test_a_target_that_lacks_the_weights_or_the_clusters_is_warned_of():
    log = sites([0], 3000)
    log["w"] = np.where(log.x > 0, 9, 1)
    result = calibrate(log, weight="w", cluster="unit", target=log[["x"]])
    assert codes(result) == ["unweighted_target", "unclustered_target", "lower_bound"]
    assert result["suggested_delta"] == pytest.approx(np.log(5 / 3), rel=0.2)


@pytest.mark.parametrize(
    ("column", "words"),
    [({"w": -1}, "negative"), ({"w": 0}, "0 in every row"), ({"unit": None}, "'unit' is missing")],
)
def test_a_targets_weights_and_clusters_are_checked(column, words):
    log = sites([0], 300).assign(w=1)
    with pytest.raises(dropel.InputError, match=words):
        calibrate(log, weight="w", cluster="unit", target=log.assign(**column))


def test_a_weight_of_2_is_a_doubled_row():
    log = sites([0, 0], 2500)
    log["w"] = np.where((log.site == 1) & (log.x > 0), 2, 1)
    doubled = log.loc[log.index.repeat(log.w)]
    weighted = last_shift(log, weight="w", cluster="unit")
    assert ends(last_shift(doubled, cluster="unit")) == pytest.approx(ends(weighted))
    truth = np.log(4 / 3) * 2 / 3 + np.log(2 / 3) / 3
    for shift in (weighted, last_shift(log, weight="w"), last_shift(doubled)):
        assert shift["ci_low"] < truth < shift["ci_high"] < 2 * truth


def test_a_few_heavy_rows_do_not_make_a_group_large():
    log = sites([0, 0], 400)
    result = calibrate(log.assign(w=np.where(log.index < 30, 500, 1)), by="site", weight="w")
    left = {one["environment"]: one for one in result["not_measured"]}["0"]
    assert left["effective_rows"] == 31 and "--min-rows" in left["reason"]


@pytest.mark.parametrize("rows_in_cluster", [1, 4])
@pytest.mark.parametrize("is_target", [False, True])
def test_copies_within_a_cluster_change_nothing(rows_in_cluster, is_target):
    def measured(rows):
        if not is_target:
            return last_shift(rows, cluster="unit")
        target = rows.loc[rows.site == 1, ["x", "unit"]]
        return calibrate(rows[rows.site == 0], target=target, cluster="unit")["shifts"][0]

    log = sites([0, 0.7], 600)
    log["unit"] //= rows_in_cluster
    once, copied = measured(log), measured(pd.concat([log] * 5))
    assert once["ci_low"] > 0
    assert ends(copied) == pytest.approx(ends(once))


def test_copies_do_not_count_towards_the_least_rows():
    copies = pd.concat([sites([0, 1], 60)] * 10)
    result = calibrate(copies, by="site", cluster="unit")
    assert result["suggested_delta"] is None and "small_group" in codes(result)
    assert [(one["rows"], one["effective_rows"]) for one in result["not_measured"]] == [
        (600, 60)
    ] * 2
    assert last_shift(copies, cluster="unit", min_rows=60)["effective_rows"] == 60


def test_unrelated_rows_of_a_cluster_do_count():
    log = sites([0, 1], 1200)
    assert last_shift(log.assign(unit=log.unit // 30), cluster="unit")["effective_rows"] > 600


def schools(seed, clusters=80, rows=25):
    """Both sites draw their schools from one population. A school's rows are much alike."""
    rng, unit = np.random.default_rng(seed), np.arange(clusters).repeat(rows)
    x, z, level = rng.standard_normal((3, clusters))[:, unit]
    own, action = rng.standard_normal((2, len(unit))) / 2, rng.integers(2, size=len(unit))
    columns = {"x": x + own[0], "z": z, "action": action, "reward": action + level + own[1]}
    return pd.DataFrame({"site": unit % 2, "unit": unit, **columns})


@pytest.mark.slow
def test_clusters_from_one_population_seldom_show_a_shift():
    options = {"features": "x,z", "min_rows": 12}
    shifts = [last_shift(schools(seed), cluster="unit", **options) for seed in range(20)]
    assert sum(shift["ci_low"] > 0 for shift in shifts) <= 2
    assert sum(shift["delta"] > 0.02 for shift in shifts) <= 4
    assert last_shift(schools(0), **options)["ci_low"] > 0.1  # taken as independent rows


def test_a_classifier_takes_chance_differences_between_clusters_for_noise():
    def finds_something(log, unit):
        index, features = np.arange(len(log)), log[["x", "z"]].to_numpy()
        rows = Rows(index, np.asarray(unit, np.uint64), features, index, index)
        columns = Columns([features], features[:, :0], ())
        fold = Fold(Split(0, 3, 1, 8192, False), 0, 2, ())
        fitted = fit_classifier(columns, rows, log.site.to_numpy() == 1, np.zeros(len(log)), fold)
        return fitted.coefficients.any()

    logs = [schools(seed) for seed in range(50)]
    assert np.mean([finds_something(log, log.unit) for log in logs]) <= 0.1
    assert np.mean([finds_something(log, log.index) for log in logs]) > 0.5


def test_alike_rows_of_a_few_clusters_give_students_interval_between_clusters():
    def shift(**options):
        sides = log[log.site == 0], log[log.site == 1]
        return calibrate(sides[0], target=sides[1], min_rows=12, **options)["shifts"][0]

    log, levels = schools(0, clusters=40), np.array([0.6, 0.8, 0.95])
    log["x"] += 1.5 * log.site
    lows = [shift(cluster="unit", confidence=level)["ci_low"] for level in levels]
    errors = -np.diff(lows) / np.diff(stdtrit(19, (1 + levels) / 2))
    assert errors[0] == pytest.approx(errors[1])
    by_rows = shift()
    assert errors[0] > 1.5 * (by_rows["delta"] - by_rows["ci_low"]) / 1.96


@pytest.mark.parametrize("propensity", ["p", None])
def test_sites_that_only_log_differently_test_one_policy(propensity):
    log, rng = sites([0, 0, 0], 1000), np.random.default_rng(1)
    chance = expit(1.5 * (log.site - 1))
    log["reward"] -= log.action
    log["action"] = (rng.random(len(log)) < chance).astype(int)
    log["reward"] += 2 * log.action
    log["p"] = np.where(log.action == 1, chance, 1 - chance)
    options = {"features": "x,site", "propensity": propensity, "folds": 2}
    result = calibrate(log, by="site", backtest=True, **options)
    assert np.ptp(log.groupby("site").reward.mean()) > 1
    assert [entry["actual"] for entry in result["backtest"]] == pytest.approx([1] * 3, abs=0.2)
    (total,) = result["backtest_summary"]
    assert total["modelled"] and (total["environments"], total["clearly_failed"]) == (3, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("flips", "seed"), [(False, 0), *((True, seed) for seed in range(4))])
def test_sites_that_share_no_action_in_any_context_show_no_shift_of_rewards(flips, seed):
    log = sites([0, 0], 600, seed)
    action = (log.site ^ (flips & (log.x > 0))).astype(int)
    log = log.assign(action=action, reward=log.reward - log.action + action)
    result = calibrate(log, by="site", period="each")
    (shift,) = result["shifts"]
    assert shift["delta"] < 0.02 and shift["rewards"] is None and shift["lower_bound"]
    assert "shift_outside_support" in codes(result)
    assert "lower bound" in render(result)


def test_rewards_are_compared_under_the_actions_that_sites_share():
    log = sites([0, 0], 1500)
    shift = last_shift(log.assign(action=log.action + log.site, reward=log.reward + 2 * log.site))
    assert shift["lower_bound"] and shift["ci_low"] < 0.5 < shift["ci_high"] < 1


def test_a_few_rows_with_a_shared_action_do_not_speak_for_the_rewards():
    log = sites([0, 0], 300)
    action = np.where(log.site, 1 + (log.index % 2), log.index < 6)
    shift = last_shift(log.assign(action=action))
    assert shift["rewards"] is None and shift["lower_bound"]


@pytest.mark.slow
def test_the_backtest_takes_weights_and_copies_for_what_they_are():
    def figures(rows, **options):
        found = calibrate(rows, by="site", cluster="unit", backtest=True, folds=2, **options)
        keys = ("delta", "robust", "ordinary", "actual", "ci_low", "ci_high")
        return np.array([[entry[key] for key in keys] for entry in found["backtest"]])

    log = sites([0, 0.5, -0.5], 300)
    log["w"] = 1 + log.action
    weighted = figures(log, weight="w")
    assert figures(log.loc[log.index.repeat(4 * log.w)]) == pytest.approx(weighted, abs=0.02)
    # One policy is valued at every site, and it takes the action 1 about as the weighted log does.
    without, under = log.groupby(["action", "site"]).reward.mean().unstack().to_numpy()
    shares = (weighted[:, 3] - without) / (under - without)
    assert np.ptp(shares) < 0.04  # adjusting for x moves each by about 0.01
    assert shares.mean() == pytest.approx(np.average(log.action, weights=log.w), abs=0.05)


@pytest.mark.slow
def test_a_cost_mirrors_the_reward_of_its_negative():
    log = sites([0, 0.3, -1], 300)
    options = {"by": "site", "folds": 2, "policies": {"logged": "logged", "all": "always:1"}}
    gains = calibrate(log, **options)
    costs = calibrate(log.assign(loss=-log.reward), reward=None, cost="loss", **options)
    for key in ("shifts", "suggestion", "backtest_summary"):
        assert costs[key] == gains[key]
    assert len(gains["backtest"]) == 6 and any(one["needed_delta"] for one in gains["backtest"])
    for cost, gain in zip(costs["backtest"], gains["backtest"], strict=True):
        mirrored = {key: -gain[key] for key in ("robust", "ordinary", "actual")}
        mirrored |= {"ci_low": -gain["ci_high"], "ci_high": -gain["ci_low"]}
        assert cost == pytest.approx(gain | mirrored)
