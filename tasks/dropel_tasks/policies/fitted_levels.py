"""Gives a fitted model its levels in the type that it learned them in.

To an encoder that ignores unknown levels, "7" is not 7, and every row would count as new. The same
holds for LightGBM and XGBoost, which also need a pandas category wherever they were fitted on one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dropel_tasks.data import arrow
from dropel_tasks.data.frames import to_arrow
from dropel_tasks.data.labels import spell
from dropel_tasks.data.matching import match_levels


def with_fitted_levels(frame: Any, model: Any) -> Any:
    for name, levels in fitted_levels(model).items():
        kind = _type_of(frame[name]) if name in frame else None
        if kind and levels and issubclass(kind, str) != isinstance(levels[0], str):
            frame[name] = _as_levels(frame[name], levels).infer_objects()
    texts = [at for at, kind in enumerate(frame.dtypes) if kind.kind == "O"]
    for at, levels in fitted_categories(model, texts).items():
        if at < frame.shape[1]:
            frame.isetitem(at, _as_category(frame.iloc[:, at], levels))
    return frame


def _type_of(column: Any) -> type | None:
    """That of its first value, if it has any."""
    return next(map(type, column.dropna().iloc[:1].tolist()), None)


def _as_levels(column: Any, levels: Sequence[Any]) -> Any:
    """Each value as the level that it stands for. A new one only takes their type."""
    places = match_levels(str(column.name), to_arrow(column), [spell(own) or "" for own in levels])
    matched = np.array(levels, object)[np.nan_to_num(places).astype(int)]
    convert = str if isinstance(levels[0], str) else _number
    new = np.array([convert(value) for value in column], object)
    new[column.isna().to_numpy()] = np.nan
    return type(column)(np.where(np.isnan(places), new, matched), column.index, object)


def _as_category(column: Any, levels: Sequence[Any]) -> Any:
    """The levels come first and in their order, so each has the code that it had in training."""
    import pandas as pd

    if not levels:
        return column.astype("category")
    if _type_of(column) not in (None, type(levels[0])):
        column = _as_levels(column, levels)
    categories = list(dict.fromkeys([*levels, *column.dropna().unique().tolist()]))
    return pd.Categorical(column.astype(object), categories)


def _number(text: Any) -> float:
    try:
        return int(number) if (number := float(text)).is_integer() else number
    except (TypeError, ValueError):
        return np.nan


def fitted_levels(model: Any) -> dict[str, list[Any]]:
    """Those of the encoders that read the frame before any other step has changed it."""
    if not type(model).__module__.startswith("sklearn."):
        return {}
    if hasattr(model, "steps"):
        return fitted_levels(model.steps[0][1])
    if hasattr(model, "best_estimator_"):
        return fitted_levels(model.best_estimator_)
    if hasattr(model, "_preprocessor"):  # histogram gradient boosting
        return fitted_levels(model._preprocessor)
    if hasattr(model, "transformers_"):
        steps = (step for _, step, _ in model.transformers_)
        return {name: levels for step in steps for name, levels in fitted_levels(step).items()}
    names, known = getattr(model, "feature_names_in_", ()), getattr(model, "categories_", ())
    return {
        name: [level for level in levels.tolist() if spell(level) is not None]
        for name, levels in zip(names, known, strict=False)
    }


def fitted_categories(model: Any, texts: Sequence[int] = ()) -> dict[int, list[Any]]:
    """The levels of the columns that LightGBM or XGBoost was given as categories, by their places.

    `texts` are the places of the columns that hold text or categories in the log.
    """
    libraries = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    if "lightgbm" in libraries:
        return _of_lightgbm(getattr(model, "booster_", model), texts)
    if "xgboost" in libraries:
        return _of_xgboost(getattr(model, "_Booster", model))
    if "sklearn" in libraries and hasattr(model, "steps"):
        return fitted_categories(model.steps[0][1], texts)
    if "sklearn" in libraries and hasattr(model, "best_estimator_"):
        return fitted_categories(model.best_estimator_, texts)
    return {}


def _of_lightgbm(booster: Any, texts: Sequence[int]) -> dict[int, list[Any]]:
    """It lists each category's levels, but not its column.

    Its categorical features are those columns, unless a category was ordered, or a column of codes
    was declared to be one. Then the columns of text say which they are.
    """
    levels, params = getattr(booster, "pandas_categorical", None), getattr(booster, "params", {})
    declared = params.get("categorical_column", params.get("categorical_feature"))
    declared = declared if isinstance(declared, list) else []
    for places in (declared, texts, {*declared, *texts}):
        if levels and len(places) == len(levels):
            return dict(zip(sorted(places), levels, strict=True))
    return {}


def _of_xgboost(booster: Any) -> dict[int, list[Any]]:
    """Before release 3.1 it kept codes alone, and what they stood for cannot be known."""
    if "c" not in (getattr(booster, "feature_types", None) or ()):
        return {}
    if not hasattr(booster, "get_categories"):
        return {}
    stored = booster.get_categories(export_to_arrow=True)
    by_place: dict[int, list[Any]] = {}
    for at, (_, levels) in enumerate(() if stored.empty() else stored.to_arrow()):
        if levels is not None:
            # It cuts short any text that is not ASCII. It then matches the levels by itself.
            is_cut = arrow.is_text(levels.type) and not bytes(levels.buffers()[-1]).isascii()
            by_place[at] = [] if is_cut else levels.to_pylist()
    return by_place
