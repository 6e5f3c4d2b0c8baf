"""LightGBM: boosting on what a linear model leaves, and forests."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from dropel_tasks import lean_lightgbm
from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.nuisances.units import Units

Condition = tuple[int, float, bool]  # a column, a cut, and whether a row lies above it

_LEAST_VALIDATION_ROWS = 40
MOST_TREES = 2000
_FIRST_LOOK = 8  # rounds without any gain before giving up
_PATIENCE = 20
CLEAR_EVIDENCE = 2.0  # standard errors by which trees must help before more effort is spent
_ACTIONS_AS_COLUMNS = 12
_RULE_TREES = 12

_ALWAYS = {
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
    "max_bin": 127,
    "bin_construct_sample_cnt": 5000,
    "min_data_per_group": 30,
}


@dataclass(frozen=True)
class Trees:
    """A model in LightGBM's text form, and how clearly it helped on held-back rows."""

    text: str
    z_score: float = 0.0  # the fall in loss, in standard errors

    def predict(self, inputs: Floats) -> Floats:
        return _load(self.text).predict(inputs, raw_score=True, num_threads=1)

    def leaves(self, inputs: Floats) -> Ints:
        """(rows, trees)"""
        found = _load(self.text).predict(inputs, pred_leaf=True, num_threads=1)
        return found.reshape(len(inputs), -1)


def clearly_help(trees: Trees | None) -> bool:
    return trees is not None and trees.z_score > CLEAR_EVIDENCE


@lru_cache(maxsize=64)
def _load(text: str) -> Any:
    return lean_lightgbm.load().Booster(model_str=text)


def with_action(features: Floats, action: Ints, actions: int, hint: Floats) -> Floats:
    """Inputs for a model of (context, action): the features, one numeric hint, and the action."""
    marks = np.eye(actions)[action] if actions <= _ACTIONS_AS_COLUMNS else action[:, None]
    return np.column_stack([features, hint, marks])


def with_action_kinds(categorical: tuple[bool, ...], actions: int) -> tuple[bool, ...]:
    return (
        *categorical,
        False,
        *((False,) * actions if actions <= _ACTIONS_AS_COLUMNS else (True,)),
    )


def boost(
    inputs: Floats,
    categorical: tuple[bool, ...],
    target: Floats,
    weight: Floats,
    held: Mask,
    seed: int,
    start: Floats | None = None,
    most_rounds: int = MOST_TREES,
    units: Units | None = None,
) -> Trees | None:
    """Squared error, or with `start` (rows, actions) the log loss of actions from those logits.

    None when trees don't help on the `held` rows, whose evidence is counted in `units`.
    """
    rows = int((~held).sum())
    if min(rows, held.sum()) < _LEAST_VALIDATION_ROWS or not inputs.shape[1]:
        return None
    lightgbm = lean_lightgbm.load()
    classes = 1 if start is None else start.shape[1]
    settings = {
        **_ALWAYS,
        "objective": "l2" if start is None else "multiclass",
        "num_class": classes,
        "boost_from_average": False,
        "learning_rate": (0.12 if rows < 30_000 else 0.2) * (1.0 if start is None else 0.7),
        "num_leaves": int(np.clip(rows**0.5 / 6, 6, 48)),
        "min_data_in_leaf": int(np.clip(rows**0.5 / 3, 15, 200)),
        "lambda_l2": 5.0,
        "seed": seed,
    }
    weight = weight / weight.mean()

    def dataset(part: Mask, **extra: Any) -> Any:
        return lightgbm.Dataset(
            inputs[part],
            target[part],
            weight=weight[part],
            params=settings,
            init_score=None if start is None else start[part],
            categorical_feature=np.flatnonzero(categorical).tolist(),
            **extra,
        )

    training = dataset(~held).construct()
    if not any(training.feature_num_bin(column) for column in range(inputs.shape[1])):
        return None
    booster = lightgbm.Booster(settings, training)
    booster.add_valid(dataset(held, reference=training), "held")
    origin = None if start is None else start[held]
    before = _losses(target[held], np.zeros(held.sum()) if origin is None else origin)
    rounds = _grow(
        booster,
        float(np.average(before, weights=weight[held])),
        min(most_rounds, max(MOST_TREES // classes, _FIRST_LOOK)),
    )
    if not rounds:
        return None
    fitted = booster.predict(inputs[held], num_iteration=rounds, raw_score=True, num_threads=1)
    after = _losses(target[held], fitted if origin is None else origin + fitted)
    z_score = (units or Units()).take(held).z_score(before - after, weight[held])
    return Trees(booster.model_to_string(rounds), z_score) if z_score > 1 else None


def _grow(booster: Any, loss: float, most_rounds: int) -> int:
    """Add rounds while the held-back loss falls, and return the best number."""
    best, start = 0, loss
    for rounds in range(1, most_rounds + 1):
        booster.update()
        latest = booster.eval_valid()[0][2]
        if latest < loss - 1e-3 * (start - loss) - 1e-6 * start:
            best, loss = rounds, latest
        if rounds - best >= min(_PATIENCE, _FIRST_LOOK + best):
            break
    return best


def _losses(target: Floats, fitted: Floats) -> Floats:
    if fitted.ndim == 1:
        return (target - fitted) ** 2
    return log_losses(target, fitted)


def log_losses(action: Ints, logits: Floats) -> Floats:
    logits = logits - logits.max(axis=1, keepdims=True)
    return np.log(np.exp(logits).sum(axis=1)) - logits[np.arange(len(action)), action]


class RuleGrower:
    """Grows a few small trees on residuals, for the sake of their paths."""

    def __init__(self, inputs: Floats, weight: Floats, seed: int) -> None:
        self._settings = {
            **_ALWAYS,
            "objective": "none",
            "max_bin": 63,
            "num_leaves": 6,
            "min_data_in_leaf": 20,
            "learning_rate": 0.7,
            "seed": seed,
        }
        self._inputs, self._weight = inputs, weight / weight.mean()
        self._data = lean_lightgbm.load().Dataset(inputs, params=self._settings).construct()

    def paths(self, responses: Floats) -> list[list[Condition]]:
        """The paths to the nodes of trees on the responses (J, rows), the largest gain first."""
        if not any(map(self._data.feature_num_bin, range(self._inputs.shape[1]))):
            return []
        found: list[tuple[float, list[Condition]]] = []
        for response in responses:

            def slopes(fitted: Floats, _: Any, goal: Floats = response) -> tuple[Floats, Floats]:
                return (fitted - goal) * self._weight, self._weight

            booster = lean_lightgbm.load().Booster(self._settings, self._data)
            for _ in range(max(_RULE_TREES // len(responses), 2)):
                booster.update(fobj=slopes)
            for tree in booster.dump_model()["tree_info"]:
                found += _paths(tree["tree_structure"], [])
        return [path for _, path in sorted(found, key=lambda one: -one[0])]


def _paths(node: dict[str, Any], path: list[Condition]) -> list[tuple[float, list[Condition]]]:
    found = []
    if "split_feature" in node:
        for above, child in ((False, "left_child"), (True, "right_child")):
            longer = [*path, (node["split_feature"], node["threshold"], above)]
            found += [(node["split_gain"], longer), *_paths(node[child], longer)]
    return found


def grow_forest(
    inputs: Floats, categorical: tuple[bool, ...], target: Floats, trees: int, seed: int
) -> Trees | None:
    lightgbm = lean_lightgbm.load()
    leaf = int(max(20, len(target) ** 0.5))
    settings = {
        **_ALWAYS,
        "objective": "l2",
        "boosting": "rf",
        "bagging_fraction": 0.5,
        "bagging_freq": 1,
        "feature_fraction_bynode": 0.6,
        "num_leaves": int(np.clip(len(target) / leaf / 3, 2, 128)),
        "min_data_in_leaf": leaf,
        "seed": seed,
    }
    kinds = np.flatnonzero(categorical).tolist()
    data = lightgbm.Dataset(inputs, target, categorical_feature=kinds, params=settings).construct()
    if not any(data.feature_num_bin(column) for column in range(inputs.shape[1])):
        return None
    return Trees(lightgbm.train(settings, data, trees).model_to_string())
