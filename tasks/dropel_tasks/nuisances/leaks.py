"""Features that give away the reward or the action, and so were probably recorded after it."""

from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.errors import Notice
from dropel_tasks.logs.rows import Rows

_MOST_ROWS = 5000
_LEAST_ROWS = 30


def find_leaks(probe: Rows, names: tuple[str, ...]) -> list[Notice]:
    some = slice(None, None, -(-len(probe) // _MOST_ROWS))
    notices = []
    for name, feature in zip(names, probe.features[some].T, strict=True):
        if len(feature) < _LEAST_ROWS or (feature == feature[0]).all() or np.isnan(feature).all():
            continue
        # Ties are shuffled, or a log sorted by action would seem to leak through any feature.
        order = np.lexsort((np.random.default_rng(0).random(len(feature)), feature))
        if _follows(probe.reward[some][order]):
            message = (
                f"The feature '{name}' determines the reward. If it was recorded after the action, "
                "every estimate is biased: remove it from --features."
            )
            notices.append(Notice("feature_leaks_reward", message))
        if _runs(probe.action[some][order]):
            message = (
                f"The feature '{name}' determines the action, so the log never shows what another "
                "action would have done there. If it was recorded after the action, remove it "
                "from --features."
            )
            notices.append(Notice("feature_reveals_action", message))
    return notices


def _follows(reward: Floats) -> bool:
    """Whether rewards, in a feature's order, barely change from one row to the next."""
    ranks = np.searchsorted(np.sort(reward), reward)
    return _few(np.abs(np.diff(ranks)).sum(), np.abs(ranks - ranks.mean()).sum(), np.ptp(ranks))


def _runs(action: Ints) -> bool:
    counts = np.bincount(action)
    by_chance = len(action) - counts @ counts / len(action)
    return _few(np.count_nonzero(np.diff(action)), by_chance, np.count_nonzero(counts) - 1)


def _few(change: Any, by_chance: Any, least: Any) -> bool:
    return bool(by_chance > 8 * least > 0 and change - least <= 0.02 * by_chance)
