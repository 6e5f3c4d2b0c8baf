"""Open Bandit Pipeline's `bandit_feedback` dict, and the `action_dist` arrays that go with it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from dropel_tasks.data.formats.columnar import frame_source
from dropel_tasks.data.formats.pieces import Options, Roles, Source
from dropel_tasks.data.frames import Frame
from dropel_tasks.errors import InputError


def is_feedback(log: Any) -> bool:
    if not isinstance(log, Mapping) or not {"action", "reward"} <= log.keys():
        return False
    return "n_actions" in log or {"context", "pscore"} <= log.keys()


def feedback_source(log: Mapping[str, Any], options: Options) -> Source:
    columns = {key: log.get(key) for key in ("action", "reward", "pscore", "position")}
    columns = {key: values for key, values in columns.items() if values is not None}
    features = ["position"] * ("position" in columns)
    if log.get("context") is not None:
        context = Frame.of({"context": _matrix(log["context"])})
        columns |= dict(zip(context.columns, context.data, strict=True))
        features = [*context.columns, *features]
    rows = np.shape(log["action"])
    for key, values in log.items():  # such as a weight or a cluster that the user has added
        if key != "context" and key not in columns and getattr(values, "shape", None) == rows:
            columns[key] = values
    actions = log.get("n_actions", 0)
    if not isinstance(actions, Integral) or int(actions) < 0:
        raise InputError(f"n_actions is {actions!r}. It must be the number of actions.")
    propensity = "pscore" if "pscore" in columns else None
    roles = Roles("action", "reward", propensity, tuple(features), 0, int(actions))
    source = frame_source(Frame.of(columns), options, "bandit_feedback")
    return replace(source, detected={"format": "open-bandit"}, roles=roles)


def _matrix(context: Any) -> Any:
    return np.array(context, object) if isinstance(context, list | tuple) else context


def at_own_position(action_dist: Any, log: Any, title: str) -> Any:
    """From (rows, actions, positions), each row's slice for the position that it was shown in."""
    if getattr(action_dist, "ndim", 0) != 3:
        return action_dist
    action_dist = np.asarray(action_dist)
    rows, _, positions = action_dist.shape
    if not is_feedback(log) or log.get("position") is None:
        if positions == 1:
            return action_dist[:, :, 0]
        raise InputError(
            f"{title} has {positions} positions, but the log is not a bandit_feedback dict with a "
            "'position'. Add that, or give an array of shape (rows, actions)."
        )
    position = np.asarray(log["position"])
    if len(position) != rows:
        raise InputError(f"{title} has {rows:,} rows, but the log has {len(position):,}.")
    if not (known := np.isin(position, np.arange(positions))).all():
        row = int(np.argmin(known))
        raise InputError(
            f"'position' is {position[row]} in row {row + 1}, but {title.lower()} has the "
            f"positions 0 to {positions - 1}. Positions count from 0."
        )
    return action_dist[np.arange(rows), :, position.astype(np.int64)]
