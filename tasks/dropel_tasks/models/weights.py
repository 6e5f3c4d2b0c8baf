"""Propensities of the logged actions, clipped where that is asked for."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.rows import Rows
from dropel_tasks.models.propensity import Propensity


@dataclass(frozen=True)
class Propensities:
    logged: Floats  # of each row's own action, after clipping
    clipped: Mask
    scarce: Ints  # places in (rows, actions), flattened, whose propensity must be tiny


def propensities(
    rows: Rows, model: Propensity | None, clip: float, scarce: Floats | None = None
) -> Propensities:
    """`scarce` (actions,) are the propensities that count as tiny."""
    scarce = np.zeros(1) if scarce is None else scarce
    if model is None:
        assert rows.propensity is not None
        logged, sure = rows.propensity, np.flatnonzero(1 - rows.propensity < scarce.max())
        is_other = rows.action[sure, None] != np.arange(len(scarce))
        row, other = np.nonzero(is_other & (1 - logged[sure, None] < scarce))
        tiny = sure[row] * len(scarce) + other
    else:
        every = every_propensity(rows, model)
        logged, tiny = at_logged(every, rows), np.flatnonzero(every < scarce)
    return Propensities(np.maximum(logged, clip), logged < clip, tiny)


def every_propensity(rows: Rows, model: Propensity) -> Floats:
    """(rows, actions), among those that were available."""
    every = model.probabilities(rows)
    if rows.available is not None:
        every = (every + 1e-12) * rows.available
        every /= every.sum(axis=1, keepdims=True)
    return every


def at_logged(per_action: Floats, rows: Rows) -> Floats:
    """From (rows, actions, ...), each row's entry for its own action."""
    return per_action[np.arange(len(rows)), rows.action]
