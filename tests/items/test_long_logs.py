"""Long logs as people export them: padded, sorted by item, or with a stray cell."""

import gc
import json
import shlex
import tempfile

import numpy as np
import pandas as pd
import pytest
from items.shop import FEATURES, LONG, Shop

import dropel
from dropel.cli import invoke
from dropel_tasks.data import limits
from dropel_tasks.data.screening import Screening

SHOP = Shop(visits=200, items=6, most=5)
QUICK = LONG | {"features": FEATURES, "delta": 0, "folds": 2}


def evaluate(log, **more):
    given = QUICK | {"policies": {"new": "probs:new"}, "estimator": "ips"} | more
    return dropel.evaluate(log, **given).to_dict()


def value(result):
    return result["estimates"][0]["value"]


def by_weighting(shop):
    own = (np.arange(shop.visits), shop.taken)
    return np.mean(shop.target[own] / shop.logging[own] * shop.sale)


def said(result, code):
    return " ".join(one["message"] for one in result["warnings"] if one["code"] == code)


@pytest.mark.parametrize(("column", "stray"), [("age", 0.123456), ("town", "leeds ltd")])
def test_a_stray_cell_in_a_context_is_named(column, stray, tmp_path):
    log = SHOP.long().assign(town=lambda rows: np.where(rows["mood"] > 1, "york", "leeds"))
    target = log.drop_duplicates("visit")[["age", "mood", "town"]]
    row = log.index[log.groupby("visit")["item"].transform("size") > 2][40]
    log.loc[row, column] = stray
    log.to_csv(path := tmp_path / "log.csv", index=False)
    cell = f"log.csv line {row + 2} ('{stray}') differs"
    given = {"features": [*FEATURES, "town"], "estimator": "ldr"}
    for more in ({"target": target}, {"segments": [column]}):
        with pytest.raises(dropel.InputError) as error:
            evaluate(path, **given, **more)
        assert cell in str(error.value) and f"'{column}'" in str(error.value)
    assert cell in said(evaluate(path, features=given["features"]), "uneven_context")


def test_a_flag_on_a_rare_item_is_no_stray_cell():
    log = SHOP.long()
    log["sponsored"] = np.isin(log.index, [3, 90, 400]).astype(int)
    result = evaluate(log, features=[*FEATURES, "sponsored"])
    assert "sponsored" in result["input"]["action_features"]
    assert not said(result, "uneven_context")


@pytest.mark.parametrize("fault", ["jittered", "first row only"])
def test_a_targets_column_that_is_ignored_is_named(fault):
    log = SHOP.long()
    target = log.drop_duplicates("visit")[["age", "mood"]]
    if fault == "jittered":
        log["age"] += np.random.default_rng(0).normal(0, 1e-3, len(log))
    else:
        log["age"] = log["age"].mask(log["visit"].duplicated())
    assert "'age'" in said(evaluate(log, target=target, estimator="ldr"), "ignored_in_target")


def padded(shop, blank):
    """Every list has 6 rows. Those added are empty, or else look like offers."""
    log = shop.long().assign(offered=1)
    visit, item = np.nonzero(~shop.offered)
    padding = pd.DataFrame({"visit": visit, "offered": 0})
    if not blank:
        padding = padding.assign(item=shop.names[item], shown=0, age=0, price=9, style=9, new=0.5)
    return pd.concat([log, padding]).sort_values("visit", kind="stable", ignore_index=True)


@pytest.mark.parametrize("blank", [True, False])
def test_padding_is_passed_over(blank, tmp_path):
    padded(SHOP, blank).to_csv(path := tmp_path / "log.csv", index=False)
    result = evaluate(path, available="offered")
    assert value(result) == pytest.approx(by_weighting(SHOP))
    assert result["input"]["features"].keys() == {"age", "mood"}
    assert not said(result, "dropped_rows")
    for where in ("age > 0", "age <= 0"):
        kept = evaluate(path, available="offered", where=where)
        assert value(kept) == pytest.approx(value(evaluate(SHOP.long(), where=where)))
    with pytest.raises(dropel.InputError, match="give --available COL"):
        evaluate(path, where="offered = 1")


def test_a_chosen_item_must_have_been_on_offer():
    log = padded(SHOP, blank=True)
    log.loc[row := log.index[log["shown"] == 1][5], "offered"] = 0
    with pytest.raises(dropel.InputError, match=f"was not on offer.* row {row + 1} "):
        evaluate(log, available="offered")
    assert evaluate(log, available="offered", drop_bad_rows=True)["rows"] == SHOP.visits - 1


def test_a_policy_never_takes_padding(tmp_path):
    log, out = padded(SHOP, blank=False).fillna({"mood": 0}), tmp_path / "out.csv"
    policy = dropel.learn(log, available="offered", candidates=["plug-in"], **QUICK).policy
    unpadded = dropel.learn(SHOP.long(), candidates=["plug-in"], **QUICK).policy
    expected = unpadded.predict(SHOP.long()).tolist()
    dropel.apply(policy, log, available="offered", out=out, backend="serial")
    assert pd.read_csv(out)["action"].tolist() == expected
    assert policy.predict(log, "offered").tolist() == expected
    assert np.isneginf(policy.scores(log, log["offered"] == 1)[log["offered"] == 0]).all()

    real = log[log["offered"] == 1]
    unflagged = dropel.apply(policy, real, out=out, backend="serial").to_dict()
    assert "'offered'" in said(unflagged, "all_on_offer")
    log.loc[log["visit"] == 3, "offered"] = 0
    with pytest.raises(dropel.InputError, match="has no item on offer"):
        dropel.apply(policy, log, available="offered", out=out, backend="serial")
    with pytest.raises(dropel.InputError, match="No item is available"):
        policy.predict(log, "offered")


@pytest.mark.parametrize("shape", ["long", "padded", "wide"])
def test_the_command_that_check_suggests_values_every_policy(shape, tmp_path):
    long = {"decision": "visit", "chosen": "shown"}
    log, given = {
        "long": (SHOP.long(), long),
        "padded": (padded(SHOP, blank=True), long | {"available": "offered"}),
        "wide": (SHOP.wide(), {"available": "has_"}),
    }[shape]
    log.to_csv(path := tmp_path / "log.csv", index=False)
    given = given | {"action": "item", "reward": "sale", "propensity": "chance"}
    command = dropel.check(path, features="age", backend="serial", **given).to_dict()["command"]
    more = ["--out", str(tmp_path / "run"), "--backend", "serial", "--estimator", "snips"]
    assert invoke([*shlex.split(command)[1:], *more]) == 0
    estimates = json.loads((tmp_path / "run" / "result.json").read_text())["estimates"]
    assert len(estimates) >= 4 and None not in [one["value"] for one in estimates]


@pytest.mark.parametrize("order", ["item", "random"])
def test_the_work_on_a_scattered_log_grows_as_the_log_does(order, tmp_path, monkeypatch):
    rows_read, screen = [], Screening.__init__

    def counting(screening, *given):
        screen(screening, *given)
        rows_read.append(screening.read)

    monkeypatch.setattr(Screening, "__init__", counting)
    monkeypatch.setattr(limits, "SHARD_ROWS", 200)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    readings = []
    for visits in (150, 300):
        shop = Shop(visits=visits, items=12, most=12)
        log = shop.long().sample(frac=1, random_state=0)
        log = log.sort_values(["item", "visit"]) if order == "item" else log
        log.to_parquet(path := tmp_path / f"{visits}.parquet", index=False)
        rows_read.clear()
        assert value(evaluate(path)) == pytest.approx(by_weighting(shop))
        readings.append(sum(rows_read) / len(log))
    assert readings[1] < 1.1 * readings[0]
    gc.collect()
    assert not [*scratch.iterdir()]
