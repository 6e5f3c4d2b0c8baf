"""Features that give away the reward or the action, and so were probably recorded after it."""

from dataclasses import replace
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.schema import Items
from dropel_tasks.data.units import merge_copies
from dropel_tasks.errors import Notice
from dropel_tasks.hashing import uniform

_MOST_ROWS = 5000
_LEAST_ROWS = 30
_LEAST_PASSES, _STRAY_SHARE = 10, 0.02
_UNKNOWN_CHANCE = 0.75  # of the chosen item, where the log does not say
_IF_AFTER = (
    "If it was recorded after the action, every estimate is biased: remove it from --features."
)


def find_leaks(probe: Rows, names: tuple[str, ...], items: Items | None = None) -> list[Notice]:
    """`names` are the contexts' features. Those that come beside each item are examined too."""
    notices, contexts = [], len(names)
    if items is not None and probe.offers is not None and not probe.offers.is_shared:
        listed = items.catalogue.table.column_names if items.catalogue else ()
        own = {n: at for at, n in enumerate(items.encoding.names) if n not in (items.key, *listed)}
        probe = probe.take(np.flatnonzero(probe.row_weight > 0)[:: len(probe) // _MOST_ROWS + 1])
        assert probe.offers is not None
        for name, at in own.items():
            if _marks_the_choice(probe.offers.features[..., at], probe):
                message = (
                    f"The feature '{name}' sets the chosen item apart from the others on offer, so "
                    f"the log never shows what they would have done. {_IF_AFTER}"
                )
                notices.append(Notice("feature_reveals_action", message))
        chosen = probe.offers.at(np.arange(len(probe)), probe.action)[:, [*own.values()]]
        probe, names = replace(probe, features=np.hstack([probe.features, chosen])), (*names, *own)
    rows = _distinct(probe)
    rows = rows.evenly(_MOST_ROWS)
    for_reward = _independent(rows.unit, rows.reward)
    for_action = _independent(rows.unit, rows.action)
    # Ties are shuffled, or a log sorted by action would seem to leak through any feature. A hash
    # does it, since a stream of random numbers may be the very one that drew the actions.
    shuffle = uniform(rows.index, 0, "ties")
    for at, (name, feature) in enumerate(zip(names, rows.features.T, strict=True)):
        if len(feature) < _LEAST_ROWS or (feature == feature[0]).all() or np.isnan(feature).all():
            continue
        order = np.lexsort((shuffle, feature))
        if _follows(rows.reward[_apart(order[for_reward[order]], rows.unit)]):
            message = f"The feature '{name}' determines the reward. {_IF_AFTER}"
            notices.append(Notice("feature_leaks_reward", message))
        if at < contexts and _runs(rows.action[_apart(order[for_action[order]], rows.unit)]):
            message = (
                f"The feature '{name}' determines the action, so the log never shows what another "
                "action would have done there. If it was recorded after the action, remove it "
                "from --features."
            )
            notices.append(Notice("feature_reveals_action", message))
    return notices


def _marks_the_choice(values: Floats, rows: Rows) -> bool:
    """Whether the chosen item alone lacks a filler, has a mark, or is the highest or the lowest.

    `values` is (rows, slots). The logging policy must have had many chances to pass that item over.
    """
    own = (np.arange(len(rows)), rows.action)
    chosen, others = values[own], np.arange(values.shape[1]) != rows.action[:, None]
    if not (others := others if rows.available is None else others & rows.available).any():
        return False
    departs, stands_out = ~_is_usual(values, values[others]), _is_usual(values, chosen)
    higher, lower = values > chosen[:, None], values < chosen[:, None]
    patterns = (
        *((marks[own] & others.any(axis=1), marks) for marks in (departs, stands_out)),
        ((lower & others).any(axis=1), higher),
        ((higher & others).any(axis=1), lower),
    )
    passing = 1 - (
        np.full(len(rows), _UNKNOWN_CHANCE) if rows.propensity is None else rows.propensity
    )
    for is_marked, is_exception in patterns:
        passes, strays = passing[is_marked].sum(), (is_exception & others).any(axis=1).sum()
        if passes >= _LEAST_PASSES and strays <= _STRAY_SHARE * passes:
            return True
    return False


def _is_usual(values: Floats, among: Floats) -> Mask:
    levels, counts = np.unique(among, return_counts=True)
    usual = levels[counts.argmax()]
    return np.isnan(values) if np.isnan(usual) else values == usual


def _distinct(probe: Rows) -> Rows:
    """Without the rows that weigh nothing, or that repeat another row of their cluster."""
    rows = Rows(probe.index, probe.unit, probe.features, probe.action, probe.reward)
    return merge_copies(rows.take(probe.row_weight > 0))


def _independent(unit: Ints, outcome: Floats | Ints) -> Mask:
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
