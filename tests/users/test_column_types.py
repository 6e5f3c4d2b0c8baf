"""A column that comes in another type than it was learned or logged in is matched or refused."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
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


def regional():
    """Action 1 is better in the region NA, and some regions are missing."""
    log = trial(region=["NA", "EU", "AS", None])
    return log.assign(r=1.0 * (log.a == (log.region == "NA")))


def learn_regions(**options):
    fixed = {"propensity": 0.5, "delta": 0, "policy_class": "tree", "folds": 2}
    return dropel.learn(regional(), features="region", **COLUMNS, **fixed, **options).policy


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_a_saved_policy_is_valued_with_the_level_na_that_it_learned(form, tmp_path):
    log, policy = regional(), learn_regions(missing_values="")
    policies = {"saved": policy, "method": policy.predict, "right": 1 * (log.region == "NA")}
    for name in ("saved", "method"):
        asked = {key: policies[key] for key in (name, "right")}
        found, right = values(evaluate(stored(log, form, tmp_path)[0], asked))
        assert found == pytest.approx(right)


def test_apply_copies_na_in_a_feature_of_a_policy_that_never_learned_it(tmp_path):
    log, policy, out = regional(), learn_regions(), tmp_path / "out.parquet"
    dropel.apply(policy, log, out=out, keep="region", backend="serial")
    written = pd.read_parquet(out)
    assert written.region.fillna("").tolist() == log.region.fillna("").tolist()
    assert written.action.tolist() == policy.predict(log).tolist()


def test_an_older_policy_finds_its_level_0e_9_in_text():
    text = policy_text(learn_regions(missing_values="")).replace('"NA"', '"0E-9"')
    contexts = pd.DataFrame({"region": ["0E-9", "0.000000000", "EU"]})
    assert parse_policy(text).predict(contexts).tolist() == [1, 1, 0]


@pytest.mark.parametrize(("kind", "label"), [(bool, 1), (int, "true")])
def test_propensity_of_takes_true_for_1(kind, label):
    log = trial()
    log["p"] = np.where((log.a == 0) & (log.x1 > 1), 0, 0.3)
    options = {"policies": {"u": "uniform"}, "propensity": "p"}
    found = evaluate(log.astype({"a": kind}), propensity_of=label, **options)
    assert values(found) == values(evaluate(log, propensity_of=1, **options))


@pytest.mark.parametrize(("kind", "end"), [("date32", 2**31 - 1), ("timestamp[us]", 2**63 - 1)])
def test_a_databases_infinite_date_is_a_label_or_a_late_date(kind, end):
    log = trial()
    ends = pa.array((2 * log.a - 1) * end, pa.int32() if kind == "date32" else pa.int64())
    table = pa.table(log).append_column("until", ends.cast(kind))
    found = evaluate(table, {"u": "always:infinity"}, action="until")
    assert values(found) == values(evaluate(log, {"u": "always:1"}))
    assert evaluate(table, {"u": "uniform"}, features="until", delta=0.1)["rows"] == len(log)


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_weights_too_extreme_to_square_count_by_their_ratios(scale):
    options = {"policies": {"u": "uniform"}, "weight": "w", "estimator": "ldr", "delta": 0.1}
    found, right = (evaluate(trial(w=[unit / 2, unit]), **options) for unit in (scale, 1.0))
    assert found["estimates"] == right["estimates"]


def test_check_counts_the_levels_of_a_column_that_one_file_lacks_values_of(tmp_path):
    trial(tier=["gold", "tin"], action=[None]).to_csv(tmp_path / "1.csv", index=False)
    trial(tier=[None], action=[None]).to_csv(tmp_path / "2.csv", index=False)
    found = dropel.check(tmp_path, backend="serial").to_dict()
    levels = {column["name"]: column["levels"] for column in found["columns"]}
    assert (levels["tier"], levels["action"]) == (2, None)
    assert "--action action" not in found["command"]
