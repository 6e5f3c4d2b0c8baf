"""Environments and periods, the backtest, and the stored result."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dropel
from dropel.jobs.stored_delta import read_suggested_delta, suggestion_notices
from dropel.report import render
from dropel_tasks.shifts import samples

COLUMNS = {"action": "action", "reward": "reward", "features": "x", "backend": "serial"}
FIXTURE = Path(__file__).with_name("calibrate_v1.json")


def sites(means, rows=400):
    """Rewards are normal about each site's mean, plus 1 under the action 'b'."""
    rng, size = np.random.default_rng(0), rows * len(means)
    action = rng.choice(["a", "b"], size)
    reward = np.repeat([*means.values()], rows) + (action == "b") + rng.standard_normal(size)
    site = [name for name in means for _ in range(rows)]
    return pd.DataFrame({"site": site, "x": rng.random(size), "action": action, "reward": reward})


def calibrate(log, **options):
    return dropel.calibrate(log, **{**COLUMNS, "by": "site", **options}).to_dict()


def deltas(result):
    return {shift["environment"]: shift["delta"] for shift in result["shifts"]}


def warning(result, code):
    (message,) = [entry["message"] for entry in result["warnings"] if entry["code"] == code]
    return message


def test_the_largest_shift_is_suggested_and_small_groups_are_named():
    log = pd.concat([sites({"a": 0, "b": 0, "c": 0, "d": -1}, 1500), sites({"tiny": 9}, 30)])
    result = calibrate(log)
    assert result["suggested_delta"] == deltas(result)["d"] == pytest.approx(0.5, rel=0.2)
    assert "largest" in result["suggestion"]["rule"]
    assert [(one["environment"], one["rows"]) for one in result["not_measured"]] == [("tiny", 30)]
    assert "tiny" not in deltas(result) and "'tiny'" in warning(result, "small_group")


@pytest.mark.slow
def test_a_lower_cover_passes_over_the_largest_shifts():
    result = calibrate(sites({"a": 0, "b": 0, "c": 0.8, "d": -2}), cover=0.6, backtest=True)
    assert result["suggested_delta"] == sorted(deltas(result).values())[-2]
    assert result["suggestion"]["cover"] == pytest.approx(0.6)
    assert "largest but 1" in result["suggestion"]["rule"]


def test_nothing_is_suggested_when_every_group_is_small():
    result = dropel.calibrate(sites({"a": 0, "b": 1}, 60), **COLUMNS, by="site", backtest=True)
    assert result.to_dict()["suggested_delta"] is None
    assert "no δ is suggested" in str(result)


def test_a_group_of_few_clusters_is_named():
    log = sites({"a": 0, "b": 0, "c": 1})
    result = calibrate(log.assign(unit=np.where(log.site == "c", -1, log.index)), cluster="unit")
    assert list(deltas(result)) == ["a", "b"]
    assert "cluster" in result["not_measured"][0]["reason"]


def test_the_column_itself_and_its_gaps_are_left_out():
    log = sites({"a": 0, "b": 0, None: 5})
    result = calibrate(log, features="x,site", by=" SITE")
    assert result["suggested_delta"] < 0.05
    assert warning(result, "by_is_feature") and "400 rows" in warning(result, "no_environment")


@pytest.mark.parametrize(
    "spelling", [None, "%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%Y", "%d %b %Y"]
)
@pytest.mark.parametrize("features", ["x", "x,site"])
def test_each_period_meets_only_the_earlier_ones(spelling, features):
    days = pd.to_datetime(["2023-12-31 09:30", "2024-01-01 23:10", "2024-01-02 00:05"])
    log = sites(dict(zip(days, (0, 0, 1.5), strict=True)), 200)
    log["site"] = log.site.dt.strftime(spelling) if spelling else log.site
    result = calibrate(log[::-1], features=features)
    assert result["period"] == "day" and list(deltas(result)) == ["2024-01-01", "2024-01-02"]
    assert deltas(result)["2024-01-01"] < 0.1 and deltas(result)["2024-01-02"] > 0.5


def test_periods_grow_until_they_hold_enough_rows():
    log = sites({"a": 0}, 910).assign(site=pd.date_range("2024-01-01", periods=91).repeat(10))
    assert list(deltas(calibrate(log))) == ["2024-02", "2024-03"]
    assert list(deltas(calibrate(log[:210], period="week", min_rows=50))) == [
        "2024-W02",
        "2024-W03",
    ]


def test_numbers_are_periods_only_on_request():
    log = sites({9: 0, 10: 0}, 200)
    assert list(deltas(calibrate(log))) == ["9", "10"]
    assert list(deltas(calibrate(log, period="each"))) == ["10"]


@pytest.mark.parametrize(
    ("names", "options", "words"),
    [
        ("ab", {"by": None}, "either --by"),
        ("ab", {"target": "contexts.csv"}, "either --by"),
        ("ab", {"by": None, "target": "contexts.csv", "backtest": True}, "needs the outcomes"),
        ("ab", {"by": "sight"}, "Did you mean 'site'"),
        ("ab", {"period": "week"}, "needs dates or times"),
        ("a", {}, "only 'a'"),
        (["2024-01-01", "soon"], {}, "also 'soon'"),
        (["01/02/2024", "02/03/2024"], {}, "--date-order"),
        (range(201), {"min_rows": 50}, "the limit is 200"),
    ],
)
def test_bad_input_is_explained(names, options, words):
    with pytest.raises(dropel.InputError, match=re.escape(words)):
        calibrate(sites(dict.fromkeys(names, 0), 50), **options)


@pytest.mark.slow
def test_bounded_samples_are_the_same_for_any_files_and_backend(tmp_path, monkeypatch):
    monkeypatch.setattr(samples, "_MOST_CELLS", 40_000)
    log = sites({"a": 0, "b": 0, "c": -1}, 3000)
    for start in range(0, len(log), 2000):
        log[start : start + 2000].to_parquet(tmp_path / f"part-{start}.parquet")
    whole = calibrate(log)
    assert calibrate(tmp_path, backend="processes", workers=2)["shifts"] == whole["shifts"]
    assert deltas(whole)["c"] == pytest.approx(0.5, rel=0.25)
    monkeypatch.undo()
    assert deltas(calibrate(log))["c"] != deltas(whole)["c"]


@pytest.mark.slow
@pytest.mark.parametrize("sense", ["reward", "cost"])
def test_the_backtest_fails_where_the_others_gave_no_hint(sense):
    sign = 1 if sense == "reward" else -1
    log = sites({"a": 0.3, "b": 0, "c": -0.3, "odd": -2}, 600)
    options = {"reward": None, sense: "reward", "propensity": 0.5, "policies": "always:b"}
    result = calibrate(log.assign(reward=sign * log.reward), **options)
    found = {entry["environment"]: entry for entry in result["backtest"]}
    assert [entry["held"] for entry in found.values()] == [True, True, True, False]
    odd, others = found["odd"], log.query("site != 'odd' and action == 'b'").reward
    assert odd["delta"] == pytest.approx(
        calibrate(log[log.site != "odd"])["suggested_delta"], abs=0.02
    )
    assert odd["delta"] < 0.2 < 1 < result["suggested_delta"]
    assert sign * odd["ordinary"] == pytest.approx(others.mean(), abs=0.03)
    assert sign * odd["robust"] == pytest.approx(
        dropel.robust_value(others, delta=odd["delta"]), abs=0.05
    )
    assert sign * odd["actual"] == pytest.approx(-1, abs=0.15)
    assert odd["ci_low"] < odd["actual"] < odd["ci_high"]
    reached = dropel.robust_value(others, delta=odd["needed_delta"])
    assert reached == pytest.approx(sign * odd["actual"], abs=0.05)
    (total,) = result["backtest_summary"]
    assert total["clearly_failed"] == total["clearly_too_hopeful"] == 1
    assert (total["environments"], total["held"], total["too_hopeful"]) == (4, 3, 1)


def test_a_periods_backtest_knows_nothing_of_later_ones():
    log = sites({"2024-01": 0, "2024-02": 0.5, "2024-03": 0, "2024-04": -2})
    result = calibrate(log, policies="always:b", propensity=0.5, estimator="snips")
    march, april = result["backtest"]
    rewards = log.reward.where(log.action == "b")
    assert march["delta"] == deltas(result)["2024-02"]
    assert march["ordinary"] == pytest.approx(rewards[:800].mean())
    assert march["actual"] == pytest.approx(rewards[800:1200].mean())
    assert march["held"] and not april["held"]


def test_periods_are_tested_on_the_logging_policy_of_those_before_the_first_test():
    log = sites({"2024-01": 0, "2024-02": 0, "2024-03": 0})
    log = log[(log.site != "2024-03") | (log.action == "b") | (log.index % 5 == 0)]
    late = log[log.site == "2024-03"]
    (march,) = calibrate(pd.concat([log, *[late] * 5]), backtest=True, folds=2)["backtest"]
    assert late.reward.mean() > 0.7
    assert march["ordinary"] == pytest.approx(log.reward[:800].mean(), abs=0.02)
    assert march["actual"] == pytest.approx(late.groupby("action").reward.mean().mean(), abs=0.1)


def test_two_environments_are_too_few_to_backtest():
    assert "three groups" in warning(
        calibrate(sites({"a": 0, "b": 1}), backtest=True), "no_backtest"
    )


def test_the_report_keeps_labels_as_text_and_evaluate_takes_its_delta(tmp_path):
    log = sites({"<b>a</b>": 0, "b": 0.3, "c": 1})
    result = calibrate(log, backtest=True, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;a" in page and "<b>a" not in page and "the bound held in" in page
    evaluated = dropel.evaluate(log, **COLUMNS, policies="logged", delta_from=tmp_path)
    assert evaluated.to_dict()["estimates"][-1]["delta"] == result["suggested_delta"]


def test_a_result_of_version_1_is_still_read():
    stored = json.loads(FIXTURE.read_text(encoding="utf-8"))
    assert read_suggested_delta(FIXTURE, "kl") == stored["suggested_delta"] > 0
    assert "Backtest" in render(stored)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"kind": "evaluate"}, "not a result of calibrate"),
        ({"format_version": 2}, "Upgrade"),
        ({"divergence": "chi2"}, "same --divergence"),
        ({"suggested_delta": None}, "suggests none"),
        ({"suggested_delta": "0.1"}, "damaged"),
        ({"suggested_delta": float("nan")}, "damaged"),
        (None, "not a result of calibrate"),
    ],
)
def test_an_unusable_result_is_refused(tmp_path, change, words):
    with pytest.raises(dropel.InputError, match="there is no file"):
        read_suggested_delta(tmp_path, "kl")
    text = FIXTURE.read_text(encoding="utf-8")
    changed = json.dumps(json.loads(text) | change) if change else text[:99]
    (tmp_path / "result.json").write_text(changed, encoding="utf-8")
    with pytest.raises(dropel.InputError, match=words):
        read_suggested_delta(tmp_path, "kl")


@pytest.mark.parametrize("is_bound", [True, False])
def test_a_radius_that_is_a_lower_bound_keeps_its_warning(tmp_path, is_bound):
    stored = json.loads(FIXTURE.read_text(encoding="utf-8"))
    stored["suggestion"]["lower_bound"] = is_bound
    (tmp_path / "result.json").write_text(json.dumps(stored), encoding="utf-8")
    assert [notice.code for notice in suggestion_notices(tmp_path)] == ["lower_bound"] * is_bound
    assert suggestion_notices(None) == []
