"""Gives a fitted scikit-learn encoder its levels in the type that it learned them in.

To an encoder that ignores unknown levels, "7" is not 7, and every row would count as new.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dropel_tasks.data.frames import to_arrow
from dropel_tasks.data.labels import spell
from dropel_tasks.data.matching import match_levels


def with_fitted_levels(frame: Any, model: Any) -> Any:
    for name, levels in fitted_levels(model).items():
        if name not in frame or not levels or frame[name].isna().all():
            continue
        values = frame[name].astype(object)
        if isinstance(levels[0], str) == isinstance(values.dropna().iloc[0], str):
            continue
        places = match_levels(name, to_arrow(frame[name]), [spell(one) or "" for one in levels])
        matched = np.array(levels, object)[np.nan_to_num(places).astype(int)]
        new = values.map(str, "ignore") if isinstance(levels[0], str) else values.map(_number)
        frame[name] = new.astype(object).where(np.isnan(places), matched).infer_objects()
    return frame


def _number(text: Any) -> float:
    try:
        return float(text)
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
    if hasattr(model, "transformers_"):
        steps = (step for _, step, _ in model.transformers_)
        return {name: levels for step in steps for name, levels in fitted_levels(step).items()}
    names, known = getattr(model, "feature_names_in_", ()), getattr(model, "categories_", ())
    return {
        name: [level for level in levels.tolist() if spell(level) is not None]
        for name, levels in zip(names, known, strict=False)
    }
