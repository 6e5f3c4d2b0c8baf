"""LightGBM: boosting on what a linear model leaves, and forests."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dropel_tasks import lean_lightgbm
from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.units import Units
from dropel_tasks.models import tuned

Condition = tuple[int, float, bool]  # a column, a cut, and whether a row lies above it


_ALWAYS = {"num_threads": 1, "deterministic": True, "force_col_wise": True, "verbosity": -1}
_ALWAYS |= tuned.BINNING


@dataclass(frozen=True)
class Trees:
    """A model in LightGBM's text form, and how clearly it helped on held-back rows."""

    text: str
    z_score: float = 0.0  # the fall in loss, in standard errors

    def predict(self, inputs: Floats) -> Floats:
        return _load(self.text).predict(inputs, raw_score=True, num_threads=1)

    def leaves(self, inputs: Floats) -> Ints:
        """(rows, trees)"""
        leaves = _load(self.text).predict(inputs, pred_leaf=True, num_threads=1)
        return leaves.reshape(len(inputs), -1)


def clearly_help(trees: Trees | None) -> bool:
    return trees is not None and trees.z_score > tuned.CLEAR_Z


@lru_cache(maxsize=64)
def _load(text: str) -> Any:
    return lean_lightgbm.load().Booster(model_str=text)


def with_action(features: Floats, action: Ints, actions: int, hint: Floats) -> Floats:
    """Inputs for a model of (context, action): the features, one numeric hint, and the action."""
    marks = np.eye(actions)[action] if actions <= tuned.ACTIONS_AS_COLUMNS else action[:, None]
    return np.column_stack([features, hint, marks])


def with_action_kinds(categorical: tuple[bool, ...], actions: int) -> tuple[bool, ...]:
    marks = (False,) * actions if actions <= tuned.ACTIONS_AS_COLUMNS else (True,)
    return (*categorical, False, *marks)


def boost(
    inputs: Floats,
    categorical: tuple[bool, ...],
    target: Floats | Ints,
    weight: Floats,
    held: Mask,
    seed: int,
    start: Floats | None = None,
    most_rounds: int = tuned.MOST_TREES,
    units: Units | None = None,
) -> Trees | None:
    """Squared error, or with `start` (rows, actions) the log loss of actions from those logits.

    None when trees don't help on the `held` rows, whose evidence is counted in `units`.
    """
    rows = int((~held).sum())
    if min(rows, held.sum()) < tuned.LEAST_VALIDATION_ROWS or not inputs.shape[1]:
        return None
    classes = 1 if start is None else start.shape[1]
    settings = _ALWAYS | tuned.boosting(rows, start is not None) | {"boost_from_average": False}
    settings.update(objective="l2" if start is None else "multiclass", num_class=classes, seed=seed)
    weight = weight / weight.mean()

    def dataset(part: Mask, **extra: Any) -> Any:
        extra.update(weight=weight[part], init_score=None if start is None else start[part])
        return _dataset(inputs[part], categorical, settings, label=target[part], **extra)

    if not _can_split(training := dataset(~held)):
        return None
    booster = lean_lightgbm.load().Booster(settings, training)
    booster.add_valid(dataset(held, reference=training), "held")
    origin = None if start is None else start[held]
    before = _losses(target[held], np.zeros(held.sum()) if origin is None else origin)
    most_rounds = min(most_rounds, max(tuned.MOST_TREES // classes, tuned.FIRST_PATIENCE))
    loss = float(np.average(before, weights=weight[held]))
    rounds = _grow(booster, loss, most_rounds, loss * tuned.LEAST_FALL / rows**0.5)
    if not rounds:
        return None
    fitted = booster.predict(inputs[held], num_iteration=rounds, raw_score=True, num_threads=1)
    after = _losses(target[held], fitted if origin is None else origin + fitted)
    z_score = (units or Units()).take(held).z_score(before - after, weight[held])
    return Trees(booster.model_to_string(rounds), z_score) if z_score > tuned.WEAK_Z else None


def _dataset(inputs: Floats, categorical: tuple[bool, ...], settings: Any, **extra: Any) -> Any:
    kinds = np.flatnonzero(categorical).tolist()
    return lean_lightgbm.load().Dataset(inputs, params=settings, categorical_feature=kinds, **extra)


def _can_split(data: Any) -> bool:
    return any(map(data.construct().feature_num_bin, range(data.num_feature())))


def _grow(booster: Any, loss: float, most_rounds: int, least: float) -> int:
    """Add rounds while the held-back loss falls by `least`, and return the best number."""
    best, start = 0, loss
    for rounds in range(1, most_rounds + 1):
        booster.update()
        latest = booster.eval_valid()[0][2]
        if latest < loss - 1e-3 * (start - loss) - least:
            best, loss = rounds, latest
        if rounds - best >= min(tuned.PATIENCE, tuned.FIRST_PATIENCE + best):
            break
    return best


def _losses(target: NDArray[Any], fitted: Floats) -> Floats:
    if fitted.ndim == 1:
        return (target - fitted) ** 2
    logits = fitted - fitted.max(axis=1, keepdims=True)
    return np.log(np.exp(logits).sum(axis=1)) - logits[np.arange(len(target)), target]


class RuleGrower:
    """Grows a few small trees on residuals, for the sake of their paths."""

    def __init__(self, inputs: Floats, weight: Floats, seed: int) -> None:
        self._settings = _ALWAYS | tuned.RULE_GROWING | {"objective": "none", "seed": seed}
        self._weight, self._data = weight / weight.mean(), _dataset(inputs, (), self._settings)

    def paths(self, responses: Floats) -> list[list[Condition]]:
        """The paths to the nodes of trees on the responses (J, rows), the largest gain first."""
        if not _can_split(self._data):
            return []
        by_gain: list[tuple[float, list[Condition]]] = []
        for response in responses:

            def slopes(fitted: Floats, _: Any, goal: Floats = response) -> tuple[Floats, Floats]:
                return (fitted - goal) * self._weight, self._weight

            booster = lean_lightgbm.load().Booster(self._settings, self._data)
            for _ in range(max(tuned.RULE_TREES // len(responses), 2)):
                booster.update(fobj=slopes)
            for tree in booster.dump_model()["tree_info"]:
                by_gain += _paths(tree["tree_structure"], [])
        return [path for _, path in sorted(by_gain, key=lambda pair: -pair[0])]


def _paths(node: dict[str, Any], path: list[Condition]) -> list[tuple[float, list[Condition]]]:
    by_gain = []
    if "split_feature" in node:
        for above, child in ((False, "left_child"), (True, "right_child")):
            longer = [*path, (node["split_feature"], node["threshold"], above)]
            by_gain += [(node["split_gain"], longer), *_paths(node[child], longer)]
    return by_gain


def grow_forest(
    inputs: Floats, categorical: tuple[bool, ...], target: Floats, trees: int, seed: int
) -> Trees | None:
    settings = _ALWAYS | tuned.forest(len(target))
    settings.update(objective="l2", boosting="rf", seed=seed)
    if not _can_split(data := _dataset(inputs, categorical, settings, label=target)):
        return None
    return Trees(lean_lightgbm.load().train(settings, data, trees).model_to_string())
