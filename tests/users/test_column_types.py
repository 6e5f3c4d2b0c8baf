"""A column that comes in another type than it was learned or logged in is matched or refused."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from users.trials import COLUMNS, evaluate, stored, trial, values

import dropel
from dropel_tasks.policies.policy import policy_text
from dropel_tasks.policies.saved import parse_policy
from dropel_tasks.training.bins import bin_feature

DAYS = pd.date_range("2024-01-10", periods=12)
DRAWN = {
    "tenths": np.arange(10) / 10,
    "day": DAYS,
    "stamp": DAYS.strftime("%Y%m%d").astype(int),
    "epoch": DAYS.as_unit("s").astype(int),
    "wait": pd.to_timedelta([1, 2, 3, 4], "h"),
    "share": ["10%", "20%", "30%", "40%"],
    "offer": ["10%", "free", "20%"],
    "zip": pd.Categorical(["007", "010", "120"]),
    "twins": pd.Categorical(["007", "07", "120"]),
    "tier": ["gold", "tin", "lead"],
    "member": [False, True],
}
FIRST = {"tenths": 4, "day": 6, "stamp": 6, "epoch": 6, "wait": 2, "share": 2}


@cache
def learned(name):
    """A log where action 1 suits the first values of one column, a tree for it, and its choices."""
    log = trial(800, v=DRAWN[name])
    best = log.v.isin(list(DRAWN[name][: FIRST.get(name, 1)])).astype(int)
    log["r"] = (log.a == best) + 0.05 * log.x2
    options = {"policy_class": "tree", "depth": 1, "restarts": 1, "folds": 2, "propensity": 0.5}
    result = dropel.learn(log, features="v", delta=0.01, **COLUMNS, **options)
    return log, parse_policy(policy_text(result.policy)), best


def by_predict(policy, log, folder):
    return policy.predict(log)


def by_apply(policy, log, folder):
    dropel.apply(policy, stored(log, "csv", folder)[0], out=folder / "out.csv", backend="serial")
    return pd.read_csv(folder / "out.csv").action


def seconds(days):
    return days.dt.as_unit("s").astype(int)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("tenths", lambda v: v.astype("float32")),
        ("tenths", lambda v: v.astype("float32").astype(float)),
        ("day", lambda v: v.dt.strftime("%Y-%m-%d")),
        ("day", seconds),
        ("epoch", lambda v: pd.to_datetime(v, unit="s")),
        ("share", lambda v: v.str[:-1].astype(int) / 100),
        ("offer", lambda v: v),
        ("zip", lambda v: v.astype(str)),
        ("member", lambda v: v.astype(int)),
    ],
)
def test_the_same_values_in_another_type_give_the_same_decisions(name, change, tmp_path):
    log, policy, best = learned(name)
    log = log.assign(v=change(log.v))
    for job in (by_predict, by_apply):
        np.testing.assert_array_equal(job(policy, log, tmp_path), best)
    for form in ("frame", "csv"):
        first, second = values(evaluate(stored(log, form, tmp_path)[0], {"a": policy, "b": best}))
        assert first == second


def test_labels_that_lost_their_zeros_are_matched_by_value():
    log, policy, best = learned("zip")
    np.testing.assert_array_equal(policy.predict(log.astype({"v": str}).astype({"v": int})), best)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("day", lambda v: v.dt.strftime("%Y%m%d").astype(int)),
        ("day", lambda v: v.dt.strftime("%Y%m%d%H")),
        ("day", lambda v: seconds(v) * 1000),
        ("day", lambda v: seconds(v) // 86_400),
        ("stamp", lambda v: pd.to_datetime(v.astype(str))),
        ("tier", lambda v: v.astype("category").cat.codes),
        ("member", lambda v: v + 1),
    ],
)
def test_values_on_another_scale_are_refused_by_name_in_every_job(name, change, tmp_path):
    log, policy, _ = learned(name)
    other = log.assign(v=change(log.v))
    for job in (
        lambda: by_predict(policy, other, tmp_path),
        lambda: by_apply(policy, other, tmp_path),
        lambda: evaluate(other, policy),
        lambda: dropel.calibrate(log, target=other, features="v", **COLUMNS),
    ):
        with pytest.raises(dropel.InputError, match="feature 'v'"):
            job()


def test_a_number_that_two_levels_could_mean_is_refused():
    with pytest.raises(dropel.InputError, match=r"'v' holds 7.*0?07, 0?07"):
        learned("twins")[1].predict({"v": [7]})


def test_files_that_hold_a_feature_as_dates_and_as_numbers_are_refused():
    log = trial(v=DAYS)
    with pytest.raises(dropel.InputError, match="'v' holds dates in one part"):
        evaluate([log, log.assign(v=seconds(log.v))], "uniform", features="v")


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("day", "v <= 2024-01-15:"),
        ("wait", "v <= 2:"),
        ("share", "v <= 25%:"),
        ("offer", "v is '10%':"),
        ("member", "v is false:"),
    ],
)
def test_rules_are_in_the_columns_own_units(name, rule):
    assert learned(name)[1].rules.startswith(f"if {rule}")


def test_rows_are_selected_by_value_in_a_column_of_levels():
    log, _, best = learned("offer")
    assert evaluate(log, "uniform", features="v", where="v != 0.1")["rows"] == (1 - best).sum()


def test_a_policy_that_holds_a_level_respelled_still_finds_it():
    log, policy, best = learned("offer")
    older = json.loads(policy_text(policy).replace("10%", "10e-2").replace("20%", "20e-2"))
    np.testing.assert_array_equal(parse_policy(json.dumps(older)).predict(log), best)


@pytest.mark.parametrize(
    "column", [np.arange(-9, 10) * 0.1, np.arange(300) / 100, np.arange(30) / 3, np.arange(99.0)]
)
def test_no_cut_lies_where_float32_would_cross_it(column):
    narrow, mass = column.astype(np.float32).astype(float), np.ones(len(column))
    for seen in (column, narrow):
        for question in bin_feature(0, seen, False, mass[:, None], mass).questions:
            np.testing.assert_array_equal(question.ask(column), question.ask(narrow))


def test_float_width_is_no_shift():
    log = trial(4000, v=np.arange(10) * 0.1)

    def shift(target):
        found = dropel.calibrate(log, target=target, features="v", **COLUMNS).to_dict()
        return found["suggested_delta"], found["warnings"]

    assert shift(log.astype({"v": "float32"})) == shift(log)


def test_apply_passes_a_feature_through_as_it_was_written(tmp_path):
    log, policy, _ = learned("share")
    for contexts in (log, stored(log, "csv", tmp_path)[0]):
        dropel.apply(policy, contexts, out=tmp_path / "out.csv", keep="v", backend="serial")
        assert pd.read_csv(tmp_path / "out.csv").v.tolist() == log.v.tolist()
