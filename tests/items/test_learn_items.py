"""Policies that rank items, judged against the truth in another shop, whose items are all new."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from items.shop import FEATURES, LONG, Shop

import dropel
from dropel_tasks.data import limits

SHOP, NEW = Shop(), Shop(visits=500, seed=1)
NEW.names = np.array([f"n{number:03}" for number in range(NEW.items)])
QUICK = {"delta": 0, "folds": 2, "candidates": ["plug-in"], "backend": "serial"}
WIDE = {"action": "item", "reward": "sale", "propensity": "chance", "available": "has_"}
FIXTURE = Path(__file__).parent / "policy_v2_items.json"


def of_long(log, **more):
    return dropel.learn(log, **LONG | QUICK | {"features": FEATURES} | more)


def of_wide(log, table, **more):
    given = WIDE | QUICK | {"features": ["age", "mood"], "action_features": table}
    return dropel.learn(log, **given | more)


def applied(policy, contexts, folder, **more):
    result = dropel.apply(policy, contexts, out=folder / "out.csv", backend="serial", **more)
    return pd.read_csv(folder / "out.csv"), result.to_dict()


def estimate(result, policy="learned"):
    return next(one for one in result.to_dict()["estimates"] if one["policy"] == policy)


@pytest.fixture(scope="module")
def long():
    return of_long(SHOP.long(), candidates=None)


@pytest.fixture(scope="module")
def wide():
    return of_wide(SHOP.wide(), SHOP.table())


def test_a_policy_from_a_long_log_ranks_new_items(long, tmp_path):
    long.policy.save(tmp_path / "policy.json")
    policy, log = dropel.load_policy(tmp_path / "policy.json"), NEW.long()
    items = policy.predict(log)
    assert NEW.progress(items) > 0.95
    assert (items == long.policy.predict(log)).all()
    assert log["item"][policy.predict_proba(log) == 1].tolist() == items.tolist()
    best = log.assign(score=policy.scores(log)).groupby("visit")["score"].idxmax()
    assert log["item"][best].tolist() == items.tolist()
    found, truth = estimate(long), SHOP.value(SHOP.names == policy.predict(SHOP.long())[:, None])
    assert abs(found["value"] - truth) < 3 * found["std_error"]
    assert long.to_dict()["learning"]["action_features"] == ["price", "style"]


def test_apply_joins_a_decision_whose_rows_lie_in_many_files(long, tmp_path, monkeypatch):
    log = NEW.long().sample(frac=1, random_state=0)
    (folder := tmp_path / "log").mkdir()
    for number, part in enumerate(np.array_split(np.arange(len(log)), 4)):
        log.iloc[part].to_csv(folder / f"{number}.csv", index=False)
    monkeypatch.setattr(limits, "SHARD_ROWS", 400)
    out, result = applied(long.policy, folder, tmp_path, keep=["price"])
    assert out["visit"].tolist() == log["visit"].unique().tolist()
    assert out["action"].tolist() == long.policy.predict(log).tolist()
    assert out["price"].tolist() == NEW.table().set_index("item")["price"][out["action"]].tolist()
    assert result["rows"] == NEW.visits


def test_a_policy_from_a_table_holds_its_items_and_takes_others(wide, tmp_path):
    wide.policy.save(path := tmp_path / "policy.json")
    policy = dropel.load_policy(path)
    assert policy.actions == SHOP.names.tolist()
    own, result = applied(path, SHOP.wide(), tmp_path, available="has_")
    assert SHOP.progress(own["action"].tolist()) > 0.95 and not result["warnings"]
    assert (own.filter(like="prob_") == policy.predict_proba(SHOP.wide(), SHOP.offered)).all(
        axis=None
    )
    new, result = applied(path, NEW.wide(), tmp_path, available="has_", action_features=NEW.table())
    assert NEW.progress(new["action"].tolist()) > 0.95
    assert [one["code"] for one in result["warnings"]] == ["new_items"]
    for items in (
        policy.predict(NEW.wide(), NEW.offered, action_features=NEW.table()),
        policy.predict(NEW.long(), decision="visit"),
        applied(path, NEW.long(), tmp_path, decision="visit")[0]["action"],
    ):
        assert items.tolist() == new["action"].tolist()


def test_apply_warns_of_items_that_lost_a_feature(wide, tmp_path):
    table = SHOP.table().assign(price=np.nan)
    given = {"action_features": table, "available": "has_"}
    (warning,) = applied(wide.policy, SHOP.wide(), tmp_path, **given)[1]["warnings"]
    assert warning["code"] == "unknown_features" and "price (100%" in warning["message"]


def test_evaluate_values_a_saved_policy_as_it_acts(wide, long):
    for policy in (wide.policy, long.policy):
        items = policy.predict(NEW.long(), decision="visit")
        truth = np.mean((items == NEW.wide()["item"]) / NEW.wide()["chance"] * NEW.sale)
        given = {"policies": {"it": policy}, "estimator": "ips", "delta": 0, "features": ["age"]}
        for log, shape in (
            (NEW.long(), LONG),
            (NEW.wide(), WIDE | {"action_features": NEW.table(), "backend": "serial"}),
        ):
            assert estimate(dropel.evaluate(log, **shape, **given), "it")["value"] == pytest.approx(
                truth
            )


@pytest.mark.slow
def test_a_dsjson_log_is_learned_by_its_items_and_not_their_places(tmp_path):
    result = dropel.learn(SHOP.write_events(tmp_path / "log.json"), **QUICK)
    result.policy.save(path := tmp_path / "policy.json")
    longer = Shop(visits=400, most=12, seed=2)
    out, _ = applied(path, events := longer.write_events(tmp_path / "new.json"), tmp_path)
    first = int(result.policy.actions[0])
    items = [own[place - first] for own, place in zip(longer.lists, out["action"], strict=True)]
    assert longer.progress(items) > 0.93
    found = dropel.evaluate(
        events, policies={"it": path}, estimator="ips", delta=0, backend="serial"
    )
    chance = longer.logging[np.arange(longer.visits), longer.taken]
    truth = np.mean((items == longer.taken) / chance * longer.sale)
    assert estimate(found, "it")["value"] == pytest.approx(truth)
    contexts = pd.DataFrame({"user^age": [1.0], "user^mood": [0.0]})
    with pytest.warns(UserWarning, match="held most often"):
        assert result.policy.predict(contexts)[0] in result.policy.actions
    assert applied(path, contexts, tmp_path)[1]["warnings"][0]["code"] == "usual_items"


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["long", "table"])
def test_a_budget_holds_for_new_items_and_is_spent_well(shape, tmp_path):
    from scipy.optimize import minimize_scalar

    def costly(table):
        return table.assign(fee=1 / (1 + np.exp(-2 * table["style"])))

    given = {"action_costs": "columns:fee", "budget": 0.35}
    if shape == "long":
        result = of_long(costly(SHOP.long()), **given)
    else:
        result = of_wide(SHOP.wide(), costly(SHOP.table()), **given)
    assert 0.32 < result.to_dict()["budget"]["spend"] <= 0.3501
    result.policy.save(path := tmp_path / "policy.json")
    out, told = applied(path, costly(NEW.long()), tmp_path, decision="visit")
    fee, items = costly(NEW.table())["fee"].to_numpy(), [int(one[1:]) for one in out["action"]]
    assert told["spend"] == pytest.approx(fee[items].mean())

    def dual(price):  # its least is the most that any policy gets for the same spend
        net = np.where(NEW.offered, NEW.means - price * fee, -np.inf)
        return net.max(axis=1).mean() + price * told["spend"]

    most = minimize_scalar(dual, bounds=(0, 20)).fun
    assert NEW.means[np.arange(NEW.visits), items].mean() > most - 0.04


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["probs:new", "scores:new", "action:pick", "uniform", "logged"])
def test_a_poor_baseline_is_improved_on(spec, tmp_path):
    def picked(shop):
        log = shop.long()
        return log.assign(pick=log.groupby("visit")["item"].transform("first"))

    shifted = {"shift": "contexts", "delta": 0.02} if spec == "probs:new" else {}
    result = of_long(picked(Shop(visits=700)), baseline=spec, segments=["age"], **shifted)
    document = result.to_dict()
    assert document["learning"]["departure"]["adopted"] and document["segments"]
    result.policy.save(path := tmp_path / "policy.json")
    assert NEW.progress(applied(path, picked(NEW), tmp_path)[0]["action"].tolist()) > 0.85


def test_a_baseline_that_cannot_be_beaten_is_kept(tmp_path):
    log = SHOP.long().assign(truth=SHOP.means[SHOP.offered])
    result = of_long(log, baseline="scores:truth", delta=0.01)
    assert not result.to_dict()["learning"]["departure"]["adopted"]
    result.policy.save(path := tmp_path / "policy.json")
    new = NEW.long().assign(truth=NEW.means[NEW.offered])
    assert NEW.progress(dropel.load_policy(path).predict(new)) == 1


def test_a_robust_policy_avoids_the_risky_items():
    shop = Shop(visits=3000)
    noise = (
        np.random.default_rng(0).normal(size=shop.visits)
        * np.where(shop.style > 0, 2, 0.2)[shop.taken]
    )
    shop.sale = 0.4 * (shop.style[shop.taken] > 0) + noise
    shop.offered[:, [shop.style.argmin(), shop.style.argmax()]] = True
    risky = [
        np.isin(policy.predict(shop.wide(), shop.offered), shop.names[shop.style > 0]).mean()
        for policy in (of_wide(shop.wide(), shop.table(), delta=d).policy for d in (0, 0.3))
    ]
    assert risky[0] > 0.9 and risky[1] < 0.1


def test_only_allowed_items_are_taken_and_each_is_explored():
    log, allowed = SHOP.long(), SHOP.names[:30].tolist()
    log = log[log.groupby("visit")["item"].transform("min") < "i030"]
    policy = of_long(log, allowed_actions=allowed, min_probability=0.05).policy
    chances = policy.predict_proba(log)
    assert chances[log["item"].isin(allowed)].min() == pytest.approx(0.05)
    assert not chances[~log["item"].isin(allowed)].any()


def test_what_a_policy_lacks_is_named(wide, long, tmp_path):
    bare = NEW.long().drop(columns=["style"])
    for call, said in [
        (lambda: long.policy.predict(bare), "reads 'style' of each item"),
        (lambda: long.policy.predict(NEW.wide()), "ranks items, and none were given"),
        (lambda: wide.policy.predict(bare, decision="visit"), "'n0..' is not in the policy's own"),
        (lambda: long.policy.predict(NEW.long().assign(age=lambda t: t["price"])), "'age' differs"),
        (lambda: long.policy.predict(pd.concat([NEW.long()] * 2)), "a second time"),
        (lambda: applied(long.policy, bare, tmp_path, action_features=SHOP.table()), "row 1 "),
        (lambda: of_long(SHOP.long(), policy_class="tree"), "--policy-class mlp or linear"),
    ]:
        with pytest.raises(dropel.InputError, match=said):
            call()


def test_a_stored_policy_still_ranks_as_it_did_without_lightgbm_or_ray():
    code = (
        "import sys, json, dropel; policy = dropel.load_policy(sys.argv[1]);"
        "items = {'item': ['a', 'b', 'c'], 'price': [-1, 1, 0], 'style': [0, 0, 2]};"
        "contexts = {'age': [-2, 2, 0], 'mood': [0, 0, 2]};"
        "print(*policy.predict(contexts, action_features=items),"
        "*{'lightgbm', 'ray'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code, FIXTURE], text=True) == "a b c\n"


@pytest.mark.parametrize("part", ["encoding", "key", "known", "only", "first"])
def test_a_damaged_policy_is_refused(part, tmp_path):
    stored = json.loads(FIXTURE.read_text())
    stored["items"][part] = {"price": [1, [2]]}
    (tmp_path / "policy.json").write_text(json.dumps(stored))
    with pytest.raises(dropel.InputError):
        dropel.load_policy(tmp_path)


def test_a_budget_for_a_target_refuses_a_baseline_in_a_column():
    log = SHOP.wide().assign(old=lambda rows: rows["item"])
    given = {"action_costs": "columns:fee", "budget": 0.5, "baseline": "action:old", "target": log}
    with pytest.raises(dropel.InputError, match=r"columns of the contexts \(old\)"):
        of_wide(log, SHOP.table().assign(fee=np.arange(SHOP.items) % 2), **given)


def test_an_item_column_under_another_name_is_refused(wide, tmp_path):
    table, policy = SHOP.table().rename(columns={"price": "price_eur"}), wide.policy
    given = {"policies": {"it": policy}, "features": ["age"], "action_features": table}
    bare = SHOP.long().drop(columns="price")
    for call in (
        lambda: applied(policy, SHOP.wide(), tmp_path, action_features=table),
        lambda: applied(policy, bare, tmp_path, action_features=table, decision="visit"),
        lambda: policy.predict(SHOP.wide(), SHOP.offered, action_features=table),
        lambda: dropel.evaluate(SHOP.wide(), **WIDE, **given),
        lambda: dropel.evaluate(bare, **LONG, **given),
    ):
        with pytest.raises(dropel.InputError, match=r"no column 'price'.* has 'price_eur'"):
            call()


def test_an_item_column_that_keeps_its_saved_values_is_named(wide, tmp_path):
    log, policy = SHOP.long().rename(columns={"price": "price_eur"}), wide.policy
    expected = policy.predict(SHOP.long(), decision="visit").tolist()
    given = {"policies": {"it": policy}, "features": ["age"], "estimator": "ips", "delta": 0}
    results = [dropel.evaluate(log, **LONG, **given).to_dict()]
    for contexts, more in (
        (log, {"decision": "visit"}),
        (SHOP.wide(), {"available": "has_", "action_features": SHOP.table()[["item"]]}),
    ):
        out, result = applied(policy, contexts, tmp_path, **more)
        assert out["action"].tolist() == expected
        results.append(result)
    for result in results:
        (warning,) = (one for one in result["warnings"] if one["code"] == "usual_items")
        assert "no column 'price'" in warning["message"]
    with pytest.warns(UserWarning, match="no column 'price'.* Did you mean 'price_eur'"):
        policy.predict(log, decision="visit")


def test_a_table_that_overrides_a_long_logs_column_is_named(wide, tmp_path):
    log, table = SHOP.long().drop(columns="style"), {"action_features": SHOP.table()}
    given = {"policies": ["uniform"], "features": ["age", "price"], "estimator": "ips", "delta": 0}
    for result in (
        dropel.evaluate(log, **LONG, **given, **table).to_dict(),
        applied(wide.policy, log, tmp_path, decision="visit", **table)[1],
    ):
        (warning,) = (one for one in result["warnings"] if one["code"] == "duplicate_column")
        assert "both have 'price'." in warning["message"]
