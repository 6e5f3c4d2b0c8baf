"""Fits a copy of a user's estimator, so that weights and groups reach whatever is inside it."""

import inspect
from contextlib import suppress
from copy import deepcopy
from functools import cache
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints

# These pass `sample_weight` on without naming it. Other wrappers refuse it, or may swallow it.
_FORWARDING = {"BaseSearchCV", "TransformedTargetRegressor", "_BaseVoting", "_BaseStacking", "RFE"}
_CATBOOST_LOGGING = {"verbose", "silent", "logging_level", "verbose_eval"}  # it takes only one


def takes_weights(estimator: Any) -> bool:
    if _is_pipeline(estimator):
        return takes_weights(estimator.steps[-1][1])
    inner, kinds = _inside(estimator), {kind.__name__ for kind in type(estimator).__mro__}
    if kinds & _FORWARDING and "RFECV" not in kinds:
        return all(map(takes_weights, inner))
    return _has_parameter(estimator, "sample_weight")


def fit_copy(
    template: Any,
    inputs: Any,
    target: Floats | Ints,
    weight: Floats | None,
    groups: Ints | None,
    seed: int,
) -> Any:
    """With one thread, and with a seed where it has none. `groups` are the rows' clusters."""
    from sklearn import config_context

    estimator, fixed = _unfitted_copy(template), dict[str, int]()
    for name, value in _parameters(estimator).items():
        if name.endswith("random_state") and value is None:
            fixed[name] = seed
        elif name.endswith("n_jobs") and (value is not None or _takes_every_core(estimator)):
            fixed[name] = 1
    if fixed:
        estimator.set_params(**fixed)
    for part in filter(_is_catboost, [estimator, *_parameters(estimator).values()]):
        part.set_params(thread_count=1, allow_writing_files=False)
        if not _CATBOOST_LOGGING & part.get_params().keys():
            part.set_params(logging_level="Silent")
    options = _give_groups(estimator, target, groups)
    if weight is not None and takes_weights(estimator):
        _weigh_pipelines(estimator)
        options["sample_weight"] = weight / weight.mean()
    # Routing is a setting of one process, and a result must not depend on which one fits.
    with config_context(enable_metadata_routing=False):
        estimator.fit(inputs, target, **options)
    return estimator


def _unfitted_copy(template: Any) -> Any:
    """scikit-learn will not clone an estimator whose constructor copies or renames an argument."""
    from sklearn.base import clone

    if _is_catboost(template):  # a copy would stay fitted, and then refuse new parameters
        return type(template)(**deepcopy(template.get_params()))
    with suppress(RuntimeError, AttributeError, TypeError):
        return clone(template, safe=False)
    parts = [part for part in _parameters(template).values() if hasattr(part, "fit")]
    # Through its memo, the copy takes these in place of the estimators that it holds.
    estimator = deepcopy(template, {id(part): _unfitted_copy(part) for part in parts})
    if getattr(estimator, "warm_start", False):  # it would build on rows that are held out
        estimator.warm_start = False
    return estimator


def _parameters(estimator: Any) -> dict[str, Any]:
    try:
        return dict(estimator.get_params())
    except AttributeError:  # it has no such method, or keeps an argument under another name
        return {}


def _is_catboost(estimator: Any) -> bool:
    return any(kind.__name__ == "CatBoost" for kind in type(estimator).__mro__)


def _takes_every_core(estimator: Any) -> bool:
    parts = [estimator, *_parameters(estimator).values()]
    return any(type(part).__module__.startswith(("lightgbm", "xgboost")) for part in parts)


def _is_pipeline(estimator: Any) -> bool:
    return any(kind.__name__ == "Pipeline" for kind in type(estimator).__mro__)


def _has_parameter(estimator: Any, name: str) -> bool:
    return hasattr(estimator, "fit") and name in inspect.signature(estimator.fit).parameters


def _inside(estimator: Any) -> list[Any]:
    """The predictors that an estimator wraps."""
    if _is_pipeline(estimator):
        return [estimator.steps[-1][1]]
    inner = [getattr(estimator, name, None) for name in ("estimator", "regressor")]
    members = getattr(estimator, "estimators", None)
    if isinstance(members, list):
        inner += [member[-1] for member in members if isinstance(member, tuple)]
    return [part for part in inner if hasattr(part, "fit")]


def _give_groups(estimator: Any, target: Floats | Ints, groups: Ints | None) -> dict[str, Any]:
    """Draws the splits of a `cv` that wants groups. Returns the arguments that `fit` needs."""
    if _is_pipeline(estimator):
        name, last = estimator.steps[-1]
        return {
            f"{name}__{key}": value for key, value in _give_groups(last, target, groups).items()
        }
    if (regressor := getattr(estimator, "regressor", None)) is not None:
        return _give_groups(regressor, target, groups)
    splitter: Any = getattr(estimator, "cv", None)
    if hasattr(splitter, "split") and "Group" in repr(type(splitter).__mro__):
        units = np.arange(len(target)) if groups is None else groups
        estimator.cv = list(splitter.split(np.zeros((len(target), 1)), target, units))
        return {}
    is_search = any(kind.__name__ == "BaseSearchCV" for kind in type(estimator).__mro__)
    is_own_splitter = hasattr(splitter, "split") and "sklearn" not in type(splitter).__module__
    wants_groups = (is_search and is_own_splitter) or _has_parameter(estimator, "groups")
    return {"groups": groups} if groups is not None and wants_groups else {}


def _weigh_pipelines(estimator: Any) -> None:
    """Lets each Pipeline take `sample_weight`, as a search's scorer or an ensemble expects."""
    if _is_pipeline(estimator) and takes_weights(estimator):
        estimator.__class__ = _weighted(estimator.__class__)
    for inner in _inside(estimator):
        _weigh_pipelines(inner)


@cache
def _weighted(pipeline: type) -> type:
    def fit(self: Any, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        if sample_weight is not None:
            params[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        return pipeline.fit(self, X, y, **params)  # type: ignore[attr-defined]

    def reduce(self: Any, protocol: int) -> tuple[Any, ...]:
        """Once fitted, it travels as the plain Pipeline."""
        return object.__new__, (pipeline,), self.__getstate__()

    members = {"fit": fit, "__reduce_ex__": reduce, "__module__": pipeline.__module__}
    return type(pipeline)(pipeline.__name__, (pipeline,), members)
