"""Values of policies on logs of items, against the truth and against plain weighting."""

import numpy as np
import pandas as pd
import pytest
from items.shop import FEATURES, LONG, Shop, mean_sale

import dropel
from dropel_tasks.data import limits

SHOP = Shop()
WIDE = {"action": "item", "reward": "sale", "propensity": "chance", "backend": "serial"}


def values(result, delta=0.0):
    found = result.to_dict()["estimates"]
    return {one["policy"]: one for one in found if one["delta"] == delta}


def quickly(log, policies, **more):
    given = LONG | {"features": FEATURES, "estimator": "ips", "delta": [0]} | more
    return dropel.evaluate(log, policies=policies, **given)


def by_weighting(shop, chances):
    own = (np.arange(shop.visits), shop.taken)
    return np.mean(chances[own] / shop.logging[own] * shop.sale)


def test_each_kind_of_policy_means_what_it_says():
    log, offered = SHOP.long(), SHOP.offered
    log["score"] = mean_sale(log["age"], log["mood"], log["price"], log["style"])
    best = np.eye(SHOP.items)[np.where(offered, SHOP.means, -np.inf).argmax(axis=1)]
    log["pick"] = SHOP.names[best.argmax(axis=1)][log["visit"]]
    policies = {
        "probs": "probs:new", "scores": "scores:score", "named": "action:pick", "even": "uniform",
        "code": lambda rows: mean_sale(rows["age"], rows["mood"], rows["price"], rows["style"]),
        "mixed": lambda rows: 1 / rows.groupby("visit")["item"].transform("size"),
        "absent": "always:i001",
    }  # fmt: skip
    found = values(quickly(log, policies))
    even = offered / offered.sum(axis=1, keepdims=True)
    truth = {"probs": SHOP.target, "even": even, "mixed": even}
    for name, chances in (truth | dict.fromkeys(["scores", "named", "code"], best)).items():
        assert found[name]["value"] == pytest.approx(by_weighting(SHOP, chances), abs=1e-9)
    assert found["absent"]["status"] == "unsupported"


@pytest.mark.parametrize("propensity", ["chance", None])
def test_the_models_use_the_items_features(propensity):
    given = LONG | {"features": FEATURES, "propensity": propensity, "delta": [0, 0.1]}
    result = dropel.evaluate(SHOP.long(), policies={"new": "probs:new"}, **given)
    found, document = values(result)["new"], result.to_dict()
    assert abs(found["value"] - SHOP.value(SHOP.target)) < 3 * found["std_error"]
    plain = values(quickly(SHOP.long(), {"new": "probs:new"}, estimator="snips"))["new"]
    assert found["std_error"] < 0.8 * plain["std_error"]
    assert document["input"]["features"].keys() == {"age", "mood"}
    assert document["input"]["action_features"].keys() == {"price", "style"}
    assert document["rows"] == SHOP.visits
    assert document["actions"] == sorted(set(SHOP.names[SHOP.taken]))


@pytest.mark.slow
def test_every_way_to_list_the_offers_agrees():
    bare = SHOP.long().drop(columns=["price", "style"])
    given = {"features": ["age", "mood"], "action_features": SHOP.table(), "delta": [0, 0.1]}
    long = dropel.evaluate(bare, policies={"new": "probs:new"}, **LONG, **given)
    wide = dropel.evaluate(
        SHOP.wide(), policies={"new": "probs:new_"}, available="has_", **WIDE, **given
    )
    for delta in (0, 0.1):
        first, second = (values(one, delta)["new"] for one in (long, wide))
        assert first["value"] == pytest.approx(second["value"], abs=0.05 * first["std_error"])


@pytest.mark.slow
def test_the_cut_of_the_log_changes_nothing(tmp_path, monkeypatch):
    shop = Shop(visits=400)
    log, given = shop.long().sample(frac=1, random_state=1), {"estimator": "ldr", "folds": 2}
    whole = values(quickly(log, {"new": "probs:new"}, **given))["new"]
    for number, part in enumerate(np.array_split(np.arange(len(log)), 5)):
        log.iloc[part].to_csv(tmp_path / f"{number}.csv", index=False)
    monkeypatch.setattr(limits, "SHARD_ROWS", 300)
    cut = values(quickly(tmp_path, {"new": "probs:new"}, **given))["new"]
    assert (cut["value"], cut["std_error"]) == pytest.approx((whole["value"], whole["std_error"]))


def test_a_feature_that_differs_only_between_files_is_the_items(tmp_path, monkeypatch):
    for item, part in Shop(visits=200, items=4, most=4).long().groupby("item"):
        part.to_parquet(tmp_path / f"{item}.parquet")
    monkeypatch.setattr(limits, "SHARD_ROWS", 100)
    read = quickly(tmp_path, ["uniform"]).to_dict()["input"]
    assert read["action_features"].keys() == {"price", "style"}


def test_one_long_list_does_not_widen_the_rest():
    from dropel.backends import open_backend
    from dropel.inputs import open_log
    from dropel.settings.evaluate import EvaluateSettings

    log = Shop(visits=300).long()
    huge = pd.concat([log.iloc[:1]] * 3000).assign(visit=-1, item=[f"x{n}" for n in range(3000)])
    huge = huge.assign(shown=np.arange(3000) == 2500, chance=0.5, sale=9.0, new=1 / 3000)
    log = pd.concat([log, huge.astype({"shown": int})], ignore_index=True)
    with open_backend("serial") as backend:
        shards = open_log(EvaluateSettings(log=log, features=FEATURES, **LONG), backend).shards
    assert sum(shard.read().available.size for shard in shards) == 300 * 8 + 3000
    policies = {"logged": "logged", "new": "probs:new"}
    given = {"estimator": "ldr", "folds": 2, "baseline": "logged", "delta": [0, 0.05]}
    found = values(quickly(log, policies, **given))
    assert found["logged"]["value"] == pytest.approx(log["sale"][log["shown"] == 1].mean())


def test_gains_segments_and_shifts_work_on_a_long_log():
    log = SHOP.long().assign(old=lambda rows: rows["age"] > 0)
    result = quickly(
        log, {"new": "probs:new", "logged": "logged"}, estimator="ldr", baseline="logged",
        shift="rewards", segments=["old"], delta=[0, 0.05], folds=2,
    ).to_dict()  # fmt: skip
    plain, shifted = result["gains"]
    gains = ((SHOP.target - SHOP.logging) * SHOP.means).sum(axis=1)
    assert abs(plain["gain"] - gains.mean()) < 3 * plain["std_error"]
    # Each (context, item) has normal noise, whose mean a radius δ moves by σ √(2δ).
    moved = np.abs(SHOP.target - SHOP.logging).sum(axis=1).mean() * 0.5 * 0.1**0.5
    assert plain["gain"] - shifted["gain"] == pytest.approx(moved, rel=0.25)
    assert {one["level"] for one in result["segments"]} == {"true", "false"}


@pytest.mark.parametrize(
    ("column", "value", "said"),
    [
        ("shown", 0, "has no chosen row"),
        ("shown", 1, "has more than one chosen row"),
        ("item", "i001", "offers an item twice"),
        ("item", "nothing", "is not in .*items.csv"),
        ("new", 0.9, "do not sum to 1"),
        ("shown", 2, "neither yes nor no"),
    ],
)
def test_a_bad_decision_is_refused_with_its_line(tmp_path, column, value, said):
    shop = Shop(visits=60)
    log = shop.long()
    rows = log.index[log["visit"] == 7]
    log.loc[rows, column] = value
    log.to_csv(tmp_path / "log.csv", index=False)
    shop.table().to_csv(tmp_path / "items.csv", index=False)
    given = {"action_features": tmp_path / "items.csv"}
    with pytest.raises(dropel.InputError, match=f"{said}.*log.csv line {rows[0] + 2} "):
        quickly(tmp_path / "log.csv", {"new": "probs:new"}, **given)
    if said not in ("do not sum to 1", "neither yes nor no"):
        result = quickly(tmp_path / "log.csv", ["uniform"], drop_bad_rows=True, **given)
        assert result.to_dict()["rows"] == 59
        assert result.to_dict()["input"]["rows_dropped"] == len(rows)


def test_a_bad_wide_row_is_refused_with_its_row():
    log, given = SHOP.wide(), WIDE | {"features": ["age"], "policies": ["uniform"]}
    log.loc[4, f"has_{log['item'][4]}"] = False
    with pytest.raises(dropel.InputError, match="was not on offer in 1 row: the table, row 5"):
        dropel.evaluate(log, available="has_", **given)
    table = SHOP.table().query("item != @log['item'][0]")
    with pytest.raises(dropel.InputError, match=r"not in the table of --action-features.* row 1 "):
        dropel.evaluate(log, action_features=table, **given)
    with pytest.raises(dropel.InputError, match="'i000' twice, in rows 1 and 41"):
        dropel.evaluate(log, action_features=pd.concat([SHOP.table()] * 2).iloc[:41], **given)


def test_what_belongs_to_an_item_cannot_stand_for_a_decision():
    log = Shop(visits=60).long()
    with pytest.raises(dropel.InputError, match="cut in two by --where"):
        quickly(log, ["uniform"], where="price > 0")
    with pytest.raises(dropel.InputError, match="'style' differs between the items"):
        quickly(log, ["uniform"], segments=["style"], estimator="ldr")
    kept = quickly(log, ["uniform"], where="age > 0").to_dict()["rows"]
    assert kept == log.query("age > 0")["visit"].nunique()


def test_a_context_that_only_chosen_rows_hold_does_not_give_the_choice_away():
    log = Shop(visits=60).long()
    log["mood"] = log["mood"].where(log["shown"] == 1)
    assert "mood" in quickly(log, ["uniform"]).to_dict()["input"]["features"]


@pytest.mark.slow
def test_shrunk_weights_steady_the_value_and_keep_the_interval():
    errors, warned = [], 0
    for seed in range(8):
        shop = Shop(visits=1000, items=60, most=60, seed=seed)
        best = np.eye(shop.items)[np.where(shop.offered, shop.means, -np.inf).argmax(axis=1)]
        given = WIDE | {"features": ["age", "mood"], "action_features": shop.table(), "folds": 2}
        given |= {"available": "has_", "policies": {"best": shop.names[best.argmax(axis=1)]}}
        results = [
            dropel.evaluate(shop.wide(), delta=0, shrink_weights=flag, **given)
            for flag in (False, True)
        ]
        whole, shrunk = (values(one)["best"] for one in results)
        assert shrunk["ci_low"] <= whole["ci_low"] + 1e-9 < whole["ci_high"]
        assert shrunk["ci_high"] >= whole["ci_high"] - 1e-9
        pull = results[1].to_dict()["diagnostics"]["policies"][0].get("shrinkage_pull") or 0
        assert shrunk["value"] == pytest.approx(whole["value"] + pull)
        codes = [{note["code"] for note in one.to_dict()["warnings"]} for one in results]
        assert "wild_weights" not in codes[1]
        warned += "wild_weights" in codes[0]
        errors.append([one["value"] - shop.value(best) for one in (whole, shrunk)])
    whole, shrunk = np.mean(np.square(errors), axis=0)
    assert shrunk < whole and warned


def test_an_empty_cell_leaves_a_context_as_it_is_and_a_sparse_feature_the_items():
    log = Shop(visits=60).long()
    log.loc[0, "age"] = np.nan
    log["price"] = log["price"].where(log["item"] == "i001")
    read = quickly(log, ["uniform"]).to_dict()["input"]
    assert read["features"].keys() == {"age", "mood"}
    assert read["action_features"].keys() == {"price", "style"}


def test_a_stray_word_among_the_items_numbers_is_reported():
    table = SHOP.table().astype({"price": str})
    table.loc[3, "price"] = "about 2"
    given = {"features": ["age"], "action_features": table}
    result = quickly(Shop(visits=60).long(), ["uniform"], **given).to_dict()
    assert "mixed_feature" in {one["code"] for one in result["warnings"]}


def test_a_long_log_with_no_rows_is_refused(tmp_path):
    SHOP.long()[:0].to_csv(tmp_path / "log.csv", index=False)
    for log in (tmp_path / "log.csv", SHOP.long()[:0]):
        with pytest.raises(dropel.InputError, match="has no rows"):
            quickly(log, ["uniform"])


def test_a_target_has_one_row_for_each_decision():
    log = Shop(visits=200).long()
    given = LONG | {"features": FEATURES, "policies": ["uniform"], "delta": 0, "folds": 2}
    with pytest.raises(dropel.InputError, match="several with the same 'visit'"):
        dropel.evaluate(log, target=log, **given)
    once = log.drop_duplicates("visit")
    found = [dropel.evaluate(log, target=one, **given) for one in (once, once[["age", "mood"]])]
    assert values(found[0]) == values(found[1])


def test_the_report_says_what_a_long_logs_policies_and_items_are(tmp_path):
    quickly(Shop(visits=60).long(), {"a": "probs:new", "b": "scores:price"}, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    for words in ("probabilities in the column ", "highest score in", "are price and style"):
        assert words in page
