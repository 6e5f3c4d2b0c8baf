"""Models of LightGBM, XGBoost, CatBoost and EconML, each against what it answers by itself."""

from types import SimpleNamespace

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from catboost import CatBoostClassifier, CatBoostRegressor
from sklearn.base import BaseEstimator
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from users.trials import codes, evaluate, trial, values

from dropel_tasks.data import limits
from dropel_tasks.models.user_fitting import fit_copy

pytestmark = pytest.mark.slow

CLASSIFIERS = {
    "lightgbm": lambda: lightgbm.LGBMClassifier(n_estimators=8, verbose=-1, n_jobs=1),
    "xgboost": lambda: xgboost.XGBClassifier(n_estimators=8, enable_categorical=True, n_jobs=1),
    "sklearn": lambda: HistGradientBoostingClassifier(max_iter=8),
}
LEVELS = {
    "words": pd.CategoricalDtype(["west", "NA", "east", "north"]),
    "accents": pd.CategoricalDtype(["Genève", "Köln", "Zürich", "Åre"]),
    "numbers": pd.CategoricalDtype([30, 7, 1, 0]),
    "digits": pd.CategoricalDtype(["030", "7", "1", "0"]),
    "ordered": pd.CategoricalDtype(["low", "mid", "high", "top"], ordered=True),
}


def by_weighting(log, actions):
    return np.mean(2 * (log["a"] == actions) * log["r"])


@pytest.mark.parametrize("levels", LEVELS)
@pytest.mark.parametrize("library", CLASSIFIERS)
def test_a_model_of_categories_gets_them_from_a_csv(library, levels, tmp_path):
    kind = LEVELS[levels]
    log = trial(**{"home area": [*kind.categories, None]}).astype({"home area": object})
    log["home area"] = log["home area"].map({one: one for one in kind.categories}).astype(kind)
    inputs, best = log[["x1", "home area"]], log["home area"].cat.codes % 2
    model = CLASSIFIERS[library]().fit(inputs, best)
    assert (model.predict(inputs) == best).mean() > 0.95
    if levels != "accents":  # a level that this log lacks must not move the others' codes
        log = log[log["home area"] != kind.categories[0]]
    log.to_csv(path := tmp_path / "log.csv", index=False)
    truth = by_weighting(log, model.predict(log[inputs.columns]))
    for more in ({"features": "x1,home area", "categorical": "home area"}, {}):
        assert values(evaluate(path, {"it": model.predict}, **more)) == pytest.approx([truth])


def test_a_function_that_needs_a_category_is_told_so(tmp_path):
    log = trial(area=["west", "east"]).astype({"area": "category"})
    model = CLASSIFIERS["lightgbm"]().fit(log[["area"]], log["a"])
    log.to_csv(path := tmp_path / "log.csv", index=False)
    with pytest.raises(ValueError, match="convert it in a function"):
        evaluate(path, {"it": lambda rows: model.predict(rows)}, features="area")


@pytest.mark.parametrize("form", ["plain", "fitted", "pipeline"])
def test_catboost_with_categories_is_a_model(form, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    log = trial(area=["west", "east", "north"])
    log["r"] = log["a"] + 5 * (log["area"] == "east") + 0.1 * log["x2"]
    given = {"cat_features": ["area"], "iterations": 15, "learning_rate": 0.5, "depth": 2}
    model = CatBoostRegressor(**given)
    if form == "fitted":
        model.set_params(verbose=0, allow_writing_files=False)
        model.fit(log[["x1", "area"]], -log["r"])
    result = evaluate(
        log, ["always:1"], features="x1,area", estimator="ldr", propensity=None,
        outcome_model=make_pipeline(model) if form == "pipeline" else model,
        propensity_model=CatBoostClassifier(**given | {"iterations": 2}),
    )  # fmt: skip
    assert values(result) == pytest.approx([1 + 5 * (log["area"] == "east").mean()], abs=0.05)
    assert not [*tmp_path.iterdir()] and not capfd.readouterr().out
    assert model.is_fitted() == (form == "fitted")


class CopiesItsArgument(BaseEstimator):
    def __init__(self, columns=(), warm_start=True):
        self.columns, self.warm_start = list(columns), warm_start

    def fit(self, X, y):
        self.seen_ = [*(getattr(self, "seen_", []) if self.warm_start else []), *y]
        return self


class RenamesItsArgument(CopiesItsArgument):
    def __init__(self, names=()):
        super().__init__(names)


@pytest.mark.parametrize("kind", [CopiesItsArgument, RenamesItsArgument])
def test_an_estimator_that_cannot_be_cloned_is_fitted_afresh(kind):
    template = kind(["x"]).fit(None, [9])
    fitted = fit_copy(template, np.zeros((2, 1)), np.array([1, 2]), None, None, 0)
    assert (fitted.seen_, fitted.columns, template.seen_) == ([1, 2], ["x"], [9])


class Unlabelled:
    def predict_proba(self, rows):
        return np.eye(2)[self.predict(rows)]

    def predict(self, rows):
        return (rows["x1"] > 0).to_numpy(int)


def test_a_policy_learner_of_econml_keeps_its_own_order():
    log, model = trial(), Unlabelled()
    truth = by_weighting(log, log["x1"] > 0)
    log["a"] = np.array(["none", "mail"])[log["a"]]
    # Where DRPolicyTree and DRPolicyForest keep their `categories` once they are fitted.
    encoder = OneHotEncoder(categories=[["none", "mail"]]).fit(log[["a"]])
    model.drlearner_ = SimpleNamespace(transformer=encoder)
    result = evaluate(log, {"chances": model.predict_proba, "places": model.predict})
    assert values(result) == pytest.approx([truth, truth])
    assert "array_order" not in codes(result)


@pytest.mark.parametrize("shard_rows", [200, 1000])
def test_the_order_assumed_for_a_models_columns_is_stated(shard_rows, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SHARD_ROWS", shard_rows)
    log, chances = trial(), Unlabelled().predict_proba
    assert "array_order" not in codes(evaluate(log, {"it": chances}))
    log.assign(a=np.array(["none", "mail"])[log["a"]]).to_parquet(path := tmp_path / "log.parquet")
    policies = {
        "method": chances, "function": lambda rows: chances(rows),
        "named": lambda rows: pd.DataFrame(chances(rows), columns=["none", "mail"]),
    }  # fmt: skip
    warnings = [one for one in evaluate(path, policies)["warnings"] if one["code"] == "array_order"]
    assert [one["policy"] for one in warnings] == ["method", "function"]
    assert "mail, none, in that order" in warnings[0]["message"]
