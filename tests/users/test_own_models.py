"""What a user's propensity and outcome models are handed."""

import pickle

import lightgbm
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sklearn
import xgboost
from sklearn.base import BaseEstimator
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import VotingRegressor
from sklearn.linear_model import BayesianRidge, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from users.trials import codes, evaluate, stored, trial, values

import dropel
from dropel_tasks.models import user_models
from dropel_tasks.models.user_fitting import fit_copy

BOTH = ["always:0", "always:1"]
FITS = []


class Watched:
    def fit(self, X, y, sample_weight=None):
        FITS.append((X, y, sample_weight))
        return super().fit(X, y, sample_weight=sample_weight)


class WatchedRegressor(Watched, DummyRegressor):
    pass


class WatchedClassifier(Watched, DummyClassifier):
    pass


@pytest.fixture
def fits():
    FITS.clear()
    return FITS


def effect(log, **options):
    none, everyone = values(evaluate(log, BOTH, **{"estimator": "ldr"} | options))
    return everyone - none


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
@pytest.mark.parametrize("sense", ["reward", "cost"])
def test_models_get_the_users_columns_and_units(form, sense, fits, tmp_path):
    frame = trial(Offer=["10%", "$5", " gold"], size=pd.Categorical(["S", "L"], ["S", "M", "L"]))
    log, loaded = stored(frame.assign(id=range(600), r=frame.r * 50 + 900), form, tmp_path)
    models = {"outcome_model": WatchedRegressor(), "propensity_model": WatchedClassifier()}
    options = {"reward": None, sense: "r", "propensity": None, "estimator": "ldr", "delta": 0.1}
    evaluate(log, BOTH, features="id,offer,size", **models, **options)
    assert len(fits) == 2 * 3
    for inputs, target, _ in fits:
        rows = loaded.iloc[inputs.id].reset_index(drop=True)
        pd.testing.assert_frame_equal(inputs, rows[["id", "Offer", "size"]])
        assert np.allclose(target, rows.r) or np.array_equal(target, rows.a)


def piped(model):
    return make_pipeline(make_column_transformer(("passthrough", ["id"])), model)


def searched(model, **options):
    return GridSearchCV(model, {}, **{"cv": 2} | options)


@pytest.mark.parametrize(
    ("setting", "model"),
    [
        ("outcome_model", WatchedRegressor()),
        ("outcome_model", piped(WatchedRegressor())),
        ("outcome_model", piped(make_pipeline("passthrough", WatchedRegressor()))),
        ("outcome_model", searched(piped(WatchedRegressor()))),
        ("outcome_model", piped(searched(WatchedRegressor()))),
        ("outcome_model", TransformedTargetRegressor(piped(WatchedRegressor()))),
        ("outcome_model", VotingRegressor([("one", piped(WatchedRegressor()))])),
        ("propensity_model", WatchedClassifier()),
        ("propensity_model", searched(piped(WatchedClassifier()))),
        ("propensity_model", CalibratedClassifierCV(piped(WatchedClassifier()), cv=2)),
    ],
)
@pytest.mark.parametrize("routing", [False, True])
def test_models_are_handed_the_weights(setting, model, routing, fits):
    log = trial(200).assign(id=range(200), w=lambda log: 1.0 + log.id)
    options = {setting: model, "propensity": None if setting == "propensity_model" else 0.5}
    with sklearn.config_context(enable_metadata_routing=routing):
        result = evaluate(log, BOTH, features="id", weight="w", estimator="ldr", **options)
    assert fits and "unweighted_model" not in codes(result)
    for inputs, _, weight in fits:
        ratio = weight / (1 + np.asarray(inputs)[:, 0])
        np.testing.assert_allclose(ratio, ratio[0])


@pytest.mark.filterwarnings("error")
def test_a_search_scores_with_the_weights_and_can_travel():
    inputs, target = pd.DataFrame({"id": range(40)}), np.tile([0.0, 0.0, 0.0, 1.0], 10)
    grid = {"dummyregressor__constant": [0.0, 1.0]}
    search = GridSearchCV(piped(DummyRegressor(strategy="constant")), grid, cv=2)
    fitted = pickle.loads(pickle.dumps(fit_copy(search, inputs, target, 1 + 9 * target, None, 0)))
    assert fitted.predict(inputs[:1]) == [1.0]


def test_a_model_that_takes_no_weights_is_named():
    model = make_pipeline(StandardScaler(), KNeighborsRegressor())
    result = evaluate(trial(w=[1, 5]), BOTH, weight="w", estimator="ldr", outcome_model=model)
    assert "unweighted_model" in codes(result)


@pytest.mark.parametrize(
    "model",
    [
        searched(piped(WatchedRegressor()), cv=GroupKFold(3), refit=True),
        piped(searched(WatchedRegressor(), cv=GroupKFold(3))),
    ],
)
def test_a_search_holds_out_whole_clusters(model, fits):
    log = trial().assign(
        id=range(600), school=lambda log: log.id // 10, a=lambda log: log.id // 300
    )
    evaluate(log, BOTH, features="id", cluster="school", estimator="ldr", outcome_model=model)
    assert len(fits) == 2 * 2 * 4
    for inputs, *_ in fits:
        assert set(np.bincount(np.asarray(inputs)[:, 0] // 10)) <= {0, 10}


def stores(count, rows):
    """Each store sways both the action and the reward. The action does nothing."""
    rng = np.random.default_rng(0)
    sway, store = rng.choice([-1, 1], count), rng.integers(count, size=rows)
    action = (rng.random(rows) < 0.5 + 0.25 * sway[store]).astype(int)
    reward = sway[store] + rng.normal(0, 0.3, rows)
    return pd.DataFrame({"store": store, "a": action, "r": reward})


class OnArrays(BaseEstimator):
    def fit(self, X, y):
        self.model_ = Ridge(0.01).fit(np.asarray(X, float), y)
        return self

    def predict(self, X):
        return self.model_.predict(np.asarray(X, float))


@pytest.mark.parametrize(
    ("kind", "outcome"),
    [("text", Ridge(0.01)), ("digits", Ridge(0.01)), ("category", OnArrays()), ("int", OnArrays())],
)
def test_every_level_reaches_a_linear_model(kind, outcome):
    log = stores(200, 6000)
    forms = {"text": "s" + log.store.astype(str), "digits": log.store.astype(str)}
    log["store"] = forms[kind] if kind in forms else log.store.astype(kind)
    models = {"propensity_model": LogisticRegression(), "outcome_model": outcome}
    named = {"categorical": "store"} if kind in ("digits", "int") else {}
    assert abs(effect(log, features="store", propensity=None, **models, **named)) < 0.1


@pytest.mark.parametrize("outcome", [Ridge(0.01), BayesianRidge()], ids=["sparse", "dense only"])
def test_every_level_reaches_it_where_a_dense_matrix_is_too_large(outcome, monkeypatch):
    monkeypatch.setattr(user_models, "DENSE_CELLS", 150_000)
    log = stores(60, 6000).astype({"store": "category"})
    assert abs(effect(log, features="store", estimator="dm", outcome_model=outcome)) < 0.1


@pytest.mark.slow
def test_the_default_models_take_categories_of_numbers_as_categories():
    log = stores(500, 15_000).astype({"store": "category"})
    assert abs(effect(log, features="store", propensity=None)) < 0.1


@pytest.mark.parametrize("form", ["parquet", "feather", "arrow", "arrays"])
def test_a_category_is_one_in_every_typed_form(form, tmp_path):
    log = stores(5, 100).astype({"store": "category"})
    given = {"arrow": pa.table(log), "arrays": dict(log.items())}.get(form, tmp_path / "log")
    if form in ("parquet", "feather"):
        getattr(log, f"to_{form}")(given)
    assert evaluate(given, BOTH, features="store")["input"]["features"] == {"store": "text"}


@pytest.mark.slow
@pytest.mark.parametrize("sense", ["reward", "cost"])
@pytest.mark.parametrize("rare", [False, True])
def test_a_poisson_regression_on_named_columns(sense, rare):
    log = trial(3000, tier=["10%", "20%"])
    log.loc[: 5 * rare - 1, "a"] = 2
    rate = np.exp(0.3 * log.x1) * (1 + (log.tier == "10%"))
    log["r"] = np.random.default_rng(1).poisson(rate * (1 + log.a))
    columns = make_column_transformer((OneHotEncoder(), ["tier"]), (StandardScaler(), ["x1"]))
    model = make_pipeline(columns, PoissonRegressor(alpha=1e-4))
    options = {"reward": None, sense: "r", "features": "x1,tier", "outcome_model": model}
    assert effect(log, estimator="dm", **options) == pytest.approx(rate.mean(), abs=0.25)
    mean, robust = values(evaluate(log, "always:1", estimator="ldr", delta=[0, 0.1], **options))
    assert mean == pytest.approx(2 * rate.mean(), abs=0.15)
    assert (robust - mean) * (1 if sense == "cost" else -1) > 0.5


@pytest.mark.slow
def test_a_right_mean_is_enough_where_the_spread_is_confounded():
    log, rng = trial(20_000), np.random.default_rng(1)
    is_wide = log.x1 > 0
    log["a"] = (rng.random(len(log)) < np.where(is_wide, 0.15, 0.85)).astype(int)
    log["r"] = rng.uniform(-1, 1, len(log)) * np.where(is_wide, 3, 1)
    options = {"estimator": "ldr", "delta": 0.1, "features": "x1"}
    (truth,) = values(evaluate(log, "logged", **options))
    models = {"outcome_model": Ridge(), "propensity_model": DummyClassifier()}
    (found,) = values(evaluate(log, "always:1", propensity=None, **models, **options))
    assert found == pytest.approx(truth, abs=0.07)


@pytest.mark.parametrize("gap", [np.nan, np.inf])
def test_a_gap_that_training_never_met_is_filled(gap):
    log = trial()
    log.loc[0, "x2"] = gap
    assert abs(effect(log, outcome_model=Ridge())) < 0.25


def test_a_linear_model_gets_dates_as_numbers():
    log = trial(day=pd.date_range("2024-01-01", periods=9))
    as_numbers = log.assign(day=log.day.dt.as_unit("s").astype(int))
    first, second = (
        effect(one, features="day", outcome_model=Ridge()) for one in (log, as_numbers)
    )
    assert first == pytest.approx(second)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["category", "str"])
@pytest.mark.parametrize(
    "models",
    [
        (lightgbm.LGBMClassifier(n_estimators=30, verbose=-1), lightgbm.LGBMRegressor(verbose=-1)),
        (
            xgboost.XGBClassifier(n_estimators=10, enable_categorical=True),
            xgboost.XGBRegressor(n_estimators=20, enable_categorical=True),
        ),
    ],
    ids=["lightgbm", "xgboost"],
)
def test_boosters_remove_the_confounding_of_a_category(models, kind):
    log = stores(12, 3000).astype({"store": kind}).assign(w=lambda log: 1 + log.index % 3)
    options = {"propensity_model": models[0], "outcome_model": models[1], "categorical": "store"}
    assert abs(effect(log, features="store", propensity=None, weight="w", **options)) < 0.1


def test_learning_takes_a_pipeline():
    model = make_pipeline(make_column_transformer((StandardScaler(), ["x1"])), Ridge())
    options = {"features": "x1,x2", "policy_class": "linear", "restarts": 1, "folds": 2}
    result = dropel.learn(
        trial(), action="a", reward="r", delta=0.1, outcome_model=model, backend="serial", **options
    )
    assert result.policy.predict({"x1": [-1, 1], "x2": [0, 0]}).tolist() == [0, 1]


def test_a_model_that_cannot_be_fitted_fails_the_run_with_its_own_words():
    with pytest.raises(dropel.RunError, match=r"outcome_model.*x1, x2.*column.*--features"):
        effect(trial(), outcome_model=piped(Ridge()))
