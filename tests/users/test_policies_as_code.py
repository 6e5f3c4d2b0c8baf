"""A function or a fitted model is worth what its own answers are worth."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from users.trials import codes, evaluate, stored, trial, values

from dropel_tasks.data import limits

FORMS = ["frame", "csv", "parquet"]
ODD = {
    "Discount": ["10%", "20%"],
    "price": ["$5", "$1,200.50"],
    "tier": [" gold", "NA", "tin ", None],
    "day": ["31/01/2024", "01/02/2024"],
    "count": [3, 2**53 + 1],
    "gappy": [1.0, np.nan],
    "whole": [1.0, 2.0],
    "member": [True, False],
    "answer": ["yes", "no"],
    "size": pd.Categorical(["S", "L"], ["S", "M", "L"], ordered=True),
    "store": pd.Categorical([7, 3]),
    "narrow": np.float32([0.1, 0.3]),
    "when": pd.to_datetime(["2024-01-15 06:00", "2024-02-01 00:00"]).tz_localize("Europe/Rome"),
}


@pytest.fixture
def batches(monkeypatch):
    monkeypatch.setattr(limits, "SHARD_ROWS", 150)
    monkeypatch.setattr(limits, "LARGE_SHARD_ROWS", 150)


def assert_same_value(log, policy, answers, **options):
    result = evaluate(log, {"code": policy, "array": answers}, **options)
    first, second = values(result)
    assert first == pytest.approx(second, abs=1e-6)
    return result


@pytest.mark.parametrize("form", FORMS)
def test_a_function_gets_the_frame_that_its_author_would_load(form, tmp_path):
    log, loaded = stored(trial(**ODD), form, tmp_path)
    seen = []
    evaluate(log, lambda rows: seen.append(rows) or 1, features=[name.lower() for name in ODD])
    (given,) = seen
    pd.testing.assert_frame_equal(given, loaded[list(ODD)], check_exact=True)


def test_any_column_of_a_frame_reaches_a_function():
    extra = {"mixed": [1, "1", np.nan], "tags": [["a"], []], "n": pd.array([1, None], "Int8")}
    log, seen = trial(**extra).rename(columns={"n": 7}), []
    columns = ["mixed", "tags", 7]
    evaluate(log, lambda rows: seen.append(rows) or 1, policy_columns=columns, where="x1 > 0")
    pd.testing.assert_frame_equal(seen[0], log.loc[log.x1 > 0, columns].reset_index(drop=True))


def test_every_batch_of_a_file_has_the_types_of_the_whole(tmp_path, batches):
    log = trial(code=["1", "2"], n=pd.array([1, 2], "Int64"))
    log.loc[599, ["code", "n"]] = ["x", None]
    path, loaded = stored(log, "csv", tmp_path)
    seen = []
    evaluate(path, lambda rows: seen.append(rows) or 1, policy_columns="code,n")
    assert len(seen) > 4 and [*map(len, seen)].count(600) <= 1  # once as the sample
    assert all(rows.dtypes.equals(loaded[["code", "n"]].dtypes) for rows in seen)


def test_a_function_may_count_on_numbers_or_on_the_options_names(tmp_path):
    log = trial(Price=["$5", "$1,200.50"])
    path, _ = stored(log, "csv", tmp_path)
    assert_same_value(path, lambda rows: rows["price"] > 9, log.Price != "$5", features="price")


@pytest.mark.parametrize("form", FORMS)
def test_a_searched_pipeline_reads_its_own_text(form, tmp_path):
    log, loaded = stored(trial(offer=["10%", "20%", "$5", " gold", "NA"]), form, tmp_path)
    encoder = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["offer"]))
    search = GridSearchCV(
        make_pipeline(encoder, LogisticRegression()), {"logisticregression__C": [1, 9]}, cv=2
    )
    search.fit(loaded[["offer"]], loaded.offer.isin(["10%", " gold"]).astype(int))
    assert_same_value(log, search, search.predict_proba(loaded[["offer"]]))


@pytest.mark.parametrize(
    ("levels", "options"), [([1, 2, 3], {"categorical": "store"}), (["001", "002", "003"], {})]
)
def test_an_encoder_gets_its_levels_in_the_type_that_it_learned(levels, options, tmp_path):
    log = trial(store=levels)
    model = make_pipeline(OneHotEncoder(handle_unknown="ignore"), LogisticRegression())
    known = log[log.store != levels[2]]
    model.fit(known[["store"]], known.store == levels[0])
    path, _ = stored(log, "csv", tmp_path)
    assert_same_value(path, model, model.predict_proba(log[["store"]]), features="store", **options)


def lightgbm_booster(inputs, best):
    options = {"objective": "multiclass", "num_class": 2, "verbose": -1, "num_threads": 1}
    booster = lightgbm.train(options, lightgbm.Dataset(inputs, best), 10)
    return booster, booster.predict(inputs)


def xgboost_booster(inputs, best):
    matrix = xgboost.DMatrix(inputs, best, enable_categorical=True)
    options = {"objective": "multi:softprob", "num_class": 2, "nthread": 1}
    booster = xgboost.train(options, matrix, 5)
    return booster, booster.predict(matrix)


def lightgbm_classifier(inputs, best):
    model = lightgbm.LGBMClassifier(n_estimators=10, verbose=-1, n_jobs=1).fit(inputs, best)
    return model, model.predict_proba(inputs)


def xgboost_method(inputs, best):
    model = xgboost.XGBClassifier(n_estimators=5, n_jobs=1, enable_categorical=True)
    return model.fit(inputs, best).predict, model.predict(inputs)


@pytest.mark.parametrize("form", ["frame", "parquet"])
@pytest.mark.parametrize(
    "fit", [lightgbm_booster, xgboost_booster, lightgbm_classifier, xgboost_method]
)
def test_boosters_get_their_columns_by_name(fit, form, tmp_path, batches):
    frame = trial(**{"home town": pd.Categorical(["z", "b"], ["z", "unused", "b"])})
    log, loaded = stored(frame, form, tmp_path)
    best = ((loaded.x1 > 0) & (loaded["home town"] == "z")).astype(int)
    result = assert_same_value(log, *fit(loaded[["x2", "home town", "x1"]], best))
    assert "batch_dependent" not in codes(result)


def test_the_result_says_that_a_forest_was_valued_by_its_votes():
    log = trial()
    inputs = log[["x2", "x1"]]
    forest = RandomForestClassifier(5, max_depth=2).fit(inputs, log.x1 + log.r > 1)
    voted = assert_same_value(log, forest, forest.predict_proba(inputs))
    (warning,) = [one for one in voted["warnings"] if one["code"] == "predict_proba_used"]
    assert warning["policy"] == "code" and "model.predict as" in warning["message"]
    for method in (forest.predict, forest.predict_proba):
        assert "predict_proba_used" not in codes(assert_same_value(log, method, method(inputs)))


def best_hundred(rows):
    return rows.x1.rank(ascending=False) <= 100


@pytest.mark.parametrize("form", ["frame", "csv"])
def test_a_budget_is_spent_once(form, tmp_path, request):
    if form == "frame":
        request.getfixturevalue("batches")
    log, loaded = stored(trial(), form, tmp_path)
    result = assert_same_value(log, best_hundred, best_hundred(loaded), estimator="ldr", delta=0.1)
    assert "batch_dependent" not in codes(result)


def test_answers_that_depend_on_the_batch_draw_a_warning(tmp_path, batches):
    policies = {
        "budget": best_hundred,
        "above average": lambda rows: rows.x1 > rows.x1.mean() + rows.x1.std(),
        "fixed": lambda rows: rows.x1 > 1,
        "coin": lambda rows: np.random.default_rng().dirichlet([1, 1], len(rows)),
    }
    result = evaluate(stored(trial(), "csv", tmp_path)[0], policies)
    warned = [one["policy"] for one in result["warnings"] if one["code"] == "batch_dependent"]
    assert warned == ["budget", "above average"]


@pytest.mark.parametrize("form", ["frame", "csv"])
@pytest.mark.parametrize(("logged", "chosen"), [(int, bool), (bool, int), (float, bool)])
def test_true_is_one_and_false_is_zero(logged, chosen, form, tmp_path):
    frame = trial()
    treat = frame.x1 > 0
    expected = np.mean(2 * frame.r * (frame.a == treat))
    everyone = np.mean(2 * frame.r * frame.a)
    frame = frame.assign(a=frame.a.astype(logged), pick=treat.astype(chosen))
    frame = frame.assign(**{f"p_{chosen(1)}": 1.0 * treat, f"p_{chosen(0)}": 1.0 - treat})
    policies = {
        "column": "action:pick",
        "columns": "probs:p_",
        "array": frame.pick,
        "function": lambda rows: (rows.x1 > 0).astype(chosen),
        "named": {chosen(0): ~treat, chosen(1): treat},
        "model": RandomForestClassifier(1, bootstrap=False).fit(frame[["x1"]], frame.pick),
        "always": f"always:{chosen(1)}",
    }
    result = evaluate(stored(frame, form, tmp_path)[0], policies)
    assert values(result) == pytest.approx([expected] * 6 + [everyone])
    assert not codes(result) & {"unknown_action", "unlogged_action"}


@pytest.mark.parametrize("categorical", [None, "region"])
@pytest.mark.parametrize("form", ["json lines", "partitions"])
def test_na_is_a_word_in_json_and_in_a_folders_name(form, categorical, tmp_path):
    log, path = trial(region=["NA", "EU"]), tmp_path / "log"
    if form == "partitions":
        log.to_parquet(path, partition_cols=["region"], index=False)
    else:
        log.to_json(path, orient="records", lines=True, double_precision=15)
    policies = {"na": lambda rows: 1 * (rows.region + "!" == "NA!")}
    found = evaluate(path, policies, features="region", categorical=categorical)
    assert values(found) == pytest.approx(values(evaluate(log, policies, features="region")))


def test_an_encoder_that_learned_na_gets_it_from_a_text_file(tmp_path):
    log = trial(region=["NA", "EU", "AS"])
    model = make_pipeline(OneHotEncoder(handle_unknown="ignore"), LogisticRegression())
    model.fit(log[["region"]], 1 * (log.region == "NA"))
    policies = {"model": model, "right": model.predict_proba(log[["region"]])}
    found, right = values(evaluate(stored(log, "csv", tmp_path)[0], policies))
    assert found == pytest.approx(right)
