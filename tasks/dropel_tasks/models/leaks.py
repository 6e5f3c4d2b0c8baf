"""Features that give away the reward or the action, and so were probably recorded after it."""

from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import merge_copies
from dropel_tasks.errors import Notice

_MOST_ROWS = 5000
_LEAST_ROWS = 30


def find_leaks(probe: Rows, names: tuple[str, ...]) -> list[Notice]:
    rows = _distinct(probe)
    rows = rows.take(np.arange(0, len(rows), max(-(-len(rows) // _MOST_ROWS), 1)))
    for_reward, for_action = (_independent(rows.unit, one) for one in (rows.reward, rows.action))
    notices = []
    for name, feature in zip(names, rows.features.T, strict=True):
        if len(feature) < _LEAST_ROWS or (feature == feature[0]).all() or np.isnan(feature).all():
            continue
        # Ties are shuffled, or a log sorted by action would seem to leak through any feature.
        order = np.lexsort((np.random.default_rng(0).random(len(feature)), feature))
        if _follows(rows.reward[_apart(order[for_reward[order]], rows.unit)]):
            message = (
                f"The feature '{name}' determines the reward. If it was recorded after the action, "
                "every estimate is biased: remove it from --features."
            )
            notices.append(Notice("feature_leaks_reward", message))
        if _runs(rows.action[_apart(order[for_action[order]], rows.unit)]):
            message = (
                f"The feature '{name}' determines the action, so the log never shows what another "
                "action would have done there. If it was recorded after the action, remove it "
                "from --features."
            )
            notices.append(Notice("feature_reveals_action", message))
    return notices


def _distinct(probe: Rows) -> Rows:
    """Without the rows that weigh nothing, or that repeat another row of their cluster."""
    rows = Rows(probe.index, probe.unit, probe.features, probe.action, probe.reward)
    return merge_copies(rows.take(probe.row_weight > 0))


def _independent(unit: Ints, outcome: Floats) -> Mask:
    """Every row, or the first of each cluster if the outcome is one for a whole cluster."""
    _, first, cluster = np.unique(unit, return_index=True, return_inverse=True)
    if (outcome != outcome[first][cluster]).any():
        return np.ones(len(unit), bool)
    return first[cluster] == np.arange(len(unit))


def _apart(order: Ints, unit: Ints) -> Ints:
    """One row of each run from the same cluster: that such neighbours are alike shows nothing."""
    return order[np.r_[True, unit[order][1:] != unit[order][:-1]]]


def _follows(reward: Floats) -> bool:
    """Whether rewards, in a feature's order, barely change from one row to the next."""
    ranks = np.searchsorted(np.sort(reward), reward)
    return len(ranks) >= _LEAST_ROWS and _few(
        np.abs(np.diff(ranks)).sum(), np.abs(ranks - ranks.mean()).sum(), np.ptp(ranks)
    )


def _runs(action: Ints) -> bool:
    counts = np.bincount(action)
    by_chance = len(action) - counts @ counts / len(action)
    return len(action) >= _LEAST_ROWS and _few(
        np.count_nonzero(np.diff(action)), by_chance, np.count_nonzero(counts) - 1
    )


def _few(change: Any, by_chance: Any, least: Any) -> bool:
    return bool(by_chance > 8 * least > 0 and change - least <= 0.02 * by_chance)
