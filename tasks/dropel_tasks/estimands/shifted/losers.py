"""Who loses under a new policy. One half of the units finds a group, and the other must confirm it.

So whatever the search tries, noise names a group with the chance of one test.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.split import Split
from dropel_tasks.data.units import Units, kish
from dropel_tasks.estimands.estimate import Estimate, length
from dropel_tasks.estimands.groups import Search
from dropel_tasks.estimands.shifted.conditional import ordinary
from dropel_tasks.estimands.shifted.predicted import Predicted, RowModels, Weights
from dropel_tasks.policies.targets import TargetPolicy

_LEAST_SHARE, _LEAST_UNITS = 0.02, 20
_LEAST_MEAN_WEIGHT = 0.5  # with less, the log seldom took one policy's actions in the group


@dataclass(frozen=True)
class Group:
    words: str
    share: float
    gain: Estimate  # on the rows that did not find it


def find_losers(
    probe: Rows, split: Split, grid: RewardGrid, clip: float, encoding: Encoding,
    policies: Mapping[str, TargetPolicy], pairs: Sequence[tuple[str, str]],
    models: Sequence[RowModels],
) -> list[Group | None]:  # fmt: skip
    """For each pair, the likeliest group, which its interval has yet to confirm."""
    search = Search.of(probe, encoding, models[0].outcome.baseline.actions, split.seed)
    if not search.features:
        return [None] * len(pairs)
    rows = search.rows
    gains, importances, sizes = np.zeros((3, len(pairs), len(rows)))
    residual = np.zeros(len(rows))
    for fold, at in split.by_fold(rows):
        part = rows.take(at)
        pred = Predicted.of(part, grid, clip, models[fold])
        residual[at] = grid.scale * (pred.reward - pred.mean[pred.logged])
        for k, (policy, baseline) in enumerate(pairs):
            d = Weights.of(part, pred, policies, {policy: 1, baseline: -1})
            gains[k, at] = grid.scale * np.add(*ordinary(pred, d))
            importances[k, at] = d.importance(pred)
            sizes[k, at] = np.abs(d.whole(pred)).sum(axis=1) / 2
    weight, groups = rows.relative_weight, list[Group | None]()
    for own, importance, size in zip(gains, importances, sizes, strict=True):
        words, inside = search.lowest(own / grid.scale, _LEAST_SHARE)
        sides, gain = np.maximum([importance, -importance], 0.0) @ (weight * inside), None
        if words and sides.min() >= _LEAST_MEAN_WEIGHT * size @ (weight * inside):
            confirming = weight * (inside & ~search.finds)
            gain = _mean(own, confirming, Units.of(rows), importance, residual)
        groups.append(None if gain is None else Group(words, float(np.mean(weight * inside)), gain))
    return groups


def _mean(
    scores: Floats, weight: Floats, units: Units, importance: Floats, residual: Floats
) -> Estimate | None:
    """An action that by chance got none of a rare reward shows a loss, and no noise. So the error
    is at least what it would be if both policies' rows had the same noise.
    """
    totals = units.totals(weight)
    if not totals.any() or kish(totals) < _LEAST_UNITS:
        return None
    weight = weight / weight.sum()
    mean, differs = float(weight @ scores), weight * (importance != 0)
    errors = units.totals(weight * (scores - mean))
    if errors.any() and differs.any():
        noise = length(np.sqrt(differs / differs.sum()) * residual)
        errors *= max(noise * length(weight * importance) / length(errors), 1.0)
    return Estimate.of_mean(mean, errors, totals, kish(totals))
