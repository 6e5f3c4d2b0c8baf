"""Forecasts through whole runs: their figures, their δ, their words, and awkward logs."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from benchmarks.forecasts import bound_of, real

import dropel
from dropel.report import render

LOG = {"action": "action", "reward": "reward", "features": "x", "backend": "serial", "folds": 2}
PAIR = {"policies": {"new": "always:1", "old": "always:0"}, "baseline": "old"}


def sites(levels, lifts=1.0, rows=75, chances=0.5, centres=0.0, seed=0):
    """A site's reward is its level, plus its lift under action 1, plus x, plus noise."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(levels)), rows)
    level, lift, chance, centre = (
        np.broadcast_to(one, len(levels))[site] for one in (levels, lifts, chances, centres)
    )
    action, x = (rng.random(len(site)) < chance).astype(int), rng.normal(centre)
    reward = rng.normal(level + lift * action + x)
    return pd.DataFrame({"site": site, "x": x, "action": action, "reward": reward})


def spread(count, size=0.5, seed=1):
    return np.random.default_rng(seed).normal(0, size, count)


def calibrate(log, **options):
    return dropel.calibrate(log, **LOG | PAIR | {"by": "site", "min_rows": 10**6} | options)


def forecasts(log, **options):
    return calibrate(log, **options).to_dict()["forecasts"]


def codes(result):
    return {one["code"] for one in result.to_dict()["warnings"]}


def words(result):
    return " ".join(str(result).split())


def column(result, key, baseline=None):
    own = result.to_frame("environment_estimates").query("policy == 'new'")
    return own[own.baseline.notna() == bool(baseline)][key].to_numpy()


@pytest.fixture(scope="module")
def schools(tmp_path_factory):
    log, out = sites(spread(79), 1 + spread(79, 0.3, 2)), tmp_path_factory.mktemp("schools")
    return log, calibrate(log, out=out), out


def test_small_sites_give_a_forecast_and_a_decision(schools):
    _, result, out = schools
    value, _, gain = result.to_dict()["forecasts"]
    assert result.to_dict()["suggested_delta"] is None
    assert value["bound"] == pytest.approx(1 - 1.28 * np.hypot(0.5, 0.3), abs=0.15)
    assert gain["bound"] == pytest.approx(1 - 1.28 * 0.3, abs=0.12)
    assert gain["environments"] == 79 and 66 <= gain["held"] <= 77 and gain["shift_detected"]
    assert gain["held"] == column(result, "held", "old").sum()
    truth = 1 + spread(79, 0.3, 2)
    scores = (column(result, "value", "old") - truth) / column(result, "std_error", "old")
    assert 0.8 < scores.std() < 1.2
    assert words(result).startswith("Switch from 'old' to 'new' in a new site: expect a gain")
    assert "Switch from" in (out / "report.html").read_text(encoding="utf-8")
    assert result.plot().axes[0].get_title("left") == "Gain of 'new' over 'old', by site"
    assert result.plot("forecast").axes


def test_evaluate_and_learn_take_the_matching_delta(schools):
    log, result, out = schools
    given = LOG | {"delta_from": out, "delta_rule": "forecast"}
    found = dropel.evaluate(log, **given, **PAIR).to_dict()
    for one in result.to_dict()["forecasts"]:
        table, key = ("gains", "gain") if one["baseline"] else ("estimates", "value")
        at = {row["delta"]: row[key] for row in found[table] if row["policy"] == one["policy"]}
        assert [at[0], at[one["delta"]]] == pytest.approx([one["pooled"], one["bound"]], abs=0.02)
    largest = max(one["delta"] for one in result.to_dict()["forecasts"][:2])
    learned = dropel.learn(log, **given, candidates="constant").to_dict()
    assert max(one["delta"] for one in learned["estimates"]) == largest
    other = dropel.evaluate(log, **given, policies="logged", shift="contexts")
    assert "other_set" in codes(other) and [*other.to_frame().delta] == [0, largest]
    with pytest.raises(dropel.InputError, match="--delta-rule forecast"):
        dropel.evaluate(log, **LOG, **PAIR, delta_from=out)


@pytest.mark.parametrize(
    ("stored", "message"),
    [([], "holds no forecast"), ([None], "no δ matches"), (["0.1"], "damaged"), ([-1], "damaged")],
)
def test_a_result_with_no_usable_forecast_is_refused(schools, tmp_path, stored, message):
    entries = [{"policy": "new", "delta": one} for one in stored]
    (tmp_path / "result.json").write_text(json.dumps(schools[1].to_dict() | {"forecasts": entries}))
    with pytest.raises(dropel.InputError, match=message):
        dropel.evaluate(schools[0], **LOG, **PAIR, delta_from=tmp_path, delta_rule="forecast")


def test_a_cost_has_an_upper_bound_and_the_same_gain(schools):
    log, result, _ = schools
    costs = forecasts(log.assign(reward=-log.reward), reward=None, cost="reward")
    for cost, one in zip(costs, result.to_dict()["forecasts"], strict=True):
        turned = () if one["baseline"] else ("pooled", "bound", "expected", "best")
        assert cost == pytest.approx(one | {key: -one[key] for key in turned})


@pytest.mark.parametrize(
    ("lifts", "opening", "reason"),
    [
        (-1, "Don't switch", "No shift was detected"),
        (0, "Not enough evidence to switch", "If there is none, "),
        (spread(12, 1), "Not enough evidence to switch", "really differs"),
    ],
)
def test_the_opening_follows_the_gain(lifts, opening, reason):
    said = words(calibrate(sites(spread(12), lifts)))
    assert said.startswith(opening) and reason in said


def test_too_few_environments_give_no_bound():
    result = calibrate(sites([0, 1, 2]))
    assert {(one["bound"], one["status"]) for one in result.to_dict()["forecasts"]} == {
        (None, "too_few")
    }
    assert words(result).count("[no_forecast]") == 1 and "few environments (3)" in words(result)
    assert "too few" in render(result.to_dict())


def test_environments_of_one_row_ask_for_coarser_ones():
    said = words(calibrate(sites(np.zeros(200), rows=1), propensity=0.5))
    assert "0 of 200 environments hold the actions" in said and "coarser --by" in said


def test_with_no_policy_small_sites_point_to_the_forecast():
    assert "With a --policy" in words(calibrate(sites([0, 1]), policies={}, baseline=None))


def test_a_clear_loss_does_not_speak_for_a_policy_that_may_gain(schools):
    document = schools[1].to_dict()
    gain = document["forecasts"][2]
    loser = gain | {"policy": "worse", "bound": -0.3, "expected": -0.2, "best": -0.1}
    document["forecasts"] = [loser, gain | {"bound": -0.5}]
    assert "Not enough evidence to switch from &#39;old&#39; to &#39;new" in render(document)
    document["forecasts"] = [loser]
    assert "Don&#39;t switch" in render(document)


@pytest.mark.slow
def test_the_rows_that_should_settle_a_forecast_do(schools):
    """The sites are alike, and truly gain what the first forecast expects."""
    rng, document, gain = np.random.default_rng(0), schools[1].to_dict(), 0.3
    values, errors = rng.standard_normal(12), np.ones(12)
    bound = bound_of(values - values.mean() + gain, errors)
    figures = {"bound": bound, "expected": gain, "best": 2 * gain - bound, "shift_detected": False}
    document["forecasts"] = [document["forecasts"][2] | figures]
    more = int(re.search(r"about ([\d,]+) more rows", render(document))[1].replace(",", ""))
    errors /= (1 + more / document["rows"]) ** 0.5
    settled = [bound_of(rng.normal(gain, errors), errors) > 0 for _ in range(100)]
    assert 0.65 < np.mean(settled) < 0.99


@pytest.mark.parametrize(("least", "measured"), [(200, 1), (10**6, 0)])
def test_min_rows_does_not_leave_a_forecast_too_few_periods(least, measured):
    log = sites(np.zeros(56), rows=20)
    log["site"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(log.site, "D")
    found = calibrate(log, min_rows=least, propensity=0.5)
    result = found.to_dict()
    assert (result["period"], len(result["shifts"])) == ("month", measured)
    assert result["forecast_period"] == "week" and "in the next week" in words(found)
    assert result["forecasts"] == [
        pytest.approx(one | {"suggested_bound": own["suggested_bound"]})
        for one, own in zip(
            forecasts(log, period="week", propensity=0.5), result["forecasts"], strict=True
        )
    ]
    assert forecasts(log, period="month", propensity=0.5)[0]["status"] == "too_few"


@pytest.mark.slow
@pytest.mark.parametrize("is_growing", [False, True])
def test_a_delta_that_failed_its_backtest_stays_in_doubt(tmp_path, is_growing):
    log = sites(-0.06 * np.arange(8) ** 2 * is_growing, lifts=9, rows=400)
    given = {"propensity": 0.5, "period": "each", "min_rows": 200, "out": tmp_path}
    assert ("suggestion_missed" in codes(calibrate(log, **given))) == is_growing
    later = dropel.evaluate(log, **LOG, **PAIR, propensity=0.5, delta_from=tmp_path)
    assert ("doubtful_delta" in codes(later)) == is_growing
    assert later.to_dict()["recommendation"]["verdict"] == ("switch", "conditional")[is_growing]


def test_sites_that_log_differently_are_compared_within_themselves(tmp_path):
    """The policy takes both actions, which the sites favour unequally and gain from unequally."""
    levels, chances = np.linspace(-2, 2, 8), np.linspace(0.15, 0.85, 8)
    log = sites(levels, lifts=2 * levels, rows=500, chances=chances)
    result = calibrate(log, policies={"new": "uniform", "old": "always:0"}, out=tmp_path)
    later = dropel.evaluate(log, **LOG, **PAIR, delta_from=tmp_path, delta_rule="forecast")
    assert "doubtful_delta" in codes(later)
    assert column(result, "value", "old") == pytest.approx(levels, abs=0.25)
    assert "environment_confounds" in codes(result)
    assert result.to_dict()["forecasts"][2]["pooled"] == pytest.approx(0, abs=0.1)


def test_a_site_that_never_took_the_action_is_left_out_and_named():
    log = sites(spread(6), chances=[0, *[0.5] * 5])
    result = calibrate(log, policies={"new": "uniform", "old": "always:0"})
    assert [one["used"] for one in result.to_dict()["forecasts"]] == [5, 6, 5]
    assert "The log of '0' lacks actions that 'new' takes" in words(result)


def test_a_tiny_site_with_no_spread_is_not_believed():
    tiny = pd.DataFrame({"site": 99, "x": 0.0, "action": 1, "reward": [-3.0, -3.0]})
    log = sites(np.zeros(10), rows=200)
    result = calibrate(pd.concat([log, tiny]), propensity=0.5)
    assert column(result, "std_error")[-1] == pytest.approx(1, rel=0.3)


def test_rare_events_keep_the_bound_within_the_rewards():
    log = sites(np.zeros(10), rows=100)
    rare = log.assign(reward=((log.site < 2) & (log.index % 3 == 0) & (log.action == 1)) * 1.0)
    value, never, _ = forecasts(rare, propensity=0.5)
    assert value["bound"] == 0 < value["pooled"] and value["delta"] > 0
    assert never["bound"] == 0 < never["best"]


def test_a_gain_under_another_divergence_has_a_bound_but_no_delta():
    result = calibrate(sites(spread(8)), divergence="chi2")
    value, _, gain = result.to_dict()["forecasts"]
    assert value["delta"] > 0 and gain["delta"] is None and gain["bound"] < gain["pooled"]
    assert "no_forecast_delta" in codes(result)


def test_clusters_weights_and_repeats_count_as_they_should():
    log, given = sites(spread(10), rows=60), {"propensity": 0.5, "estimator": "snips"}
    errors = column(calibrate(log, **given), "std_error").mean()
    copies = log.assign(unit=log.index).loc[log.index.repeat(4)]
    for rows, options, ratio in [
        (copies, {}, 0.5),
        (copies, {"cluster": "unit"}, 1),
        (log, {"cluster": "site"}, 1),
        (log, {"repeats": 3}, 1),
        (copies.assign(w=np.tile([5.0, 0, 0, 0], len(log))), {"weight": "w"}, 1),
    ]:
        found = column(calibrate(rows, **given, **options), "std_error").mean()
        assert found / errors == pytest.approx(ratio, rel=0.1), options


def test_a_target_is_forecast_from_what_its_contexts_leave():
    log = sites(spread(12, 0.1), rows=150, centres=np.linspace(-1.5, 1.5, 12))
    target = pd.DataFrame({"x": np.random.default_rng(5).normal(1, 0.7, 1500)})
    plain, aimed = (forecasts(log, propensity=0.5, target=one)[0] for one in (None, target))
    assert plain["bound"] < 0 and 1.6 < aimed["bound"] < 2 < aimed["best"] < 2.4
    assert aimed["pooled"] == pytest.approx(2, abs=0.15) and aimed["delta"] < plain["delta"] / 4


def test_features_that_only_name_the_site_explain_nothing_of_a_new_one():
    log = sites(spread(10, 1), rows=150)
    log["kind"] = np.random.default_rng(6).random(10)[log.site]
    target = log[["x", "kind"]]
    value, *_ = forecasts(log, propensity=0.5, features="x,kind", target=target)
    assert value["best"] - value["bound"] > 2 * spread(10, 1).std()


@pytest.mark.parametrize("unit", ["s", "ms", "day"])
def test_times_as_numbers_are_periods_whose_drift_is_forecast(unit, tmp_path):
    log = sites(-0.5 * np.arange(10), rows=200)
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(log.site, "D")
    seconds = (days - pd.Timestamp(0)).dt.total_seconds().astype(int) + log.index
    times = {"s": seconds, "ms": 1000 * seconds, "day": days.dt.strftime("%Y%m%d")}[unit]
    log.assign(site=times).to_csv(tmp_path / "log.csv", index=False)
    result = calibrate(tmp_path / "log.csv", min_rows=201, period="day", estimator="snips")
    value = result.to_dict()["forecasts"][0]
    assert -4.8 < value["bound"] < -3.9 and value["environments"] == 7
    assert "in the next day" in words(result)
    found = dropel.calibrate(log.assign(site=times)[:400], **LOG, by="site").to_dict()
    assert [one["environment"] for one in found["shifts"]] == ["2024-03-02"]


@pytest.mark.parametrize(("name", "step"), [("site", 1), ("store_id", 100_000)])
def test_long_identifiers_stay_labels(name, step):
    log = sites([0, 0]).rename(columns={"site": name})
    log[name] = 1_700_000_000 + step * log[name]
    assert dropel.calibrate(log, **LOG, by=name).to_dict()["period"] is None


@pytest.mark.parametrize(
    ("names", "options", "kept"),
    [(["EU", "AS"], {}, 3), (["EU", "AS"], {"missing_values": "NA"}, 2), (["1", "2"], {}, 2)],
)
def test_na_is_a_name_among_names(tmp_path, names, options, kept):
    log = sites([0, 0, 0])
    log.assign(site=np.array([*names, "NA"])[log.site]).to_csv(tmp_path / "log.csv", index=False)
    result = dropel.calibrate(tmp_path / "log.csv", **LOG, by="site", **options)
    assert len(result.to_dict()["not_measured"]) == kept
    assert ("no_environment" in codes(result)) == (kept == 2)


@pytest.mark.slow
def test_more_sites_than_can_be_measured_are_forecast_alike_on_any_files(tmp_path):
    log = sites(spread(1200), rows=12)
    for start in range(0, len(log), 5000):
        log[start : start + 5000].to_parquet(tmp_path / f"part-{start:05}.parquet")
    options = {"min_rows": 12, "estimator": "snips"}
    whole = calibrate(log, **options).to_dict()
    assert whole["forecasts"][0]["bound"] == pytest.approx(1 - 1.28 * 0.5, abs=0.1)
    assert whole["forecasts"][0]["used"] > 1190 and len(whole["environment_estimates"]) == 3000
    parts = forecasts(tmp_path, **options, backend="processes", workers=2)
    assert parts == [pytest.approx(one) for one in whole["forecasts"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "other"}, "not among the policies"),
        ({"forecast_level": 90}, "0.999"),
        ({"target": "a.csv", "estimator": "snips"}, "doubly robust"),
        ({"target": "a.csv", "features": "x,site"}, "Leave it out of --features"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(dropel.InputError, match=re.escape(message)):
        calibrate(sites([0, 1]), **options)


@pytest.mark.slow
def test_real_sites_keep_their_bounds_which_are_as_tight_as_a_plain_models(shared):
    rows = [*real(shared, ["bad_tipper", "belief_act"])]
    held, tested = np.sum([[*map(int, row["Held"].split()[:3:2])] for row in rows], axis=0)
    assert 0.85 <= held / tested <= 0.96
    ratios = ",".join(row["Distance, over the raw model's"] for row in rows)
    assert max(map(float, ratios.split(","))) <= 1.3
