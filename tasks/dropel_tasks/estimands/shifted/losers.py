"""Who loses under a new policy. One half of the units finds a group, and the other must confirm it.

So whatever the search tries, noise names a group with the chance of one test.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.ranges import SPELLINGS
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.split import Split
from dropel_tasks.data.units import Units, kish
from dropel_tasks.estimands.estimate import DeltaMethod, length
from dropel_tasks.estimands.shifted.conditional import ordinary
from dropel_tasks.estimands.shifted.view import View, Weights
from dropel_tasks.hashing import uniform
from dropel_tasks.policies.targets import TargetPolicy

_CUTS = np.array([0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95])
_MOST_CONDITIONS = 3
_MOST_LEVELS = 4  # in one condition
_BEAM = 6  # first conditions that are followed up, since a corner may show little in either feature
_CLEAR_STEP = 1.0  # standard errors that a further condition must add
_LEAST_SHARE, _LEAST_UNITS = 0.02, 20
_MOST_CELLS = 4_000_000  # rows times the larger of features and actions


@dataclass(frozen=True)
class Group:
    words: str
    share: float
    gain: DeltaMethod  # on the rows that did not find it


@dataclass(frozen=True)
class _Binned:
    """A feature as a few bins, of which the last is for a missing value."""

    name: str
    bins: np.ndarray
    labels: list[str]  # the levels, or the largest number in each bin
    is_text: bool

    def candidates(self, totals: Floats) -> Iterator[Mask]:
        """Sets of bins. `totals` (bins,) orders the levels of a text feature."""
        places = np.arange(len(self.labels) + 1 + (not self.is_text))
        yield places == places[-1]
        worst = np.argsort(totals[:-1], kind="stable")
        for size in range(1, min(_MOST_LEVELS + 1, len(worst)) if self.is_text else 0):
            yield np.isin(places, worst[:size])
        for cut in range(0 if self.is_text else len(self.labels)):
            yield places <= cut
            yield (places > cut) & (places < places[-1])

    def words(self, chosen: Mask) -> str:
        places = np.flatnonzero(chosen)
        if chosen[-1]:
            return f"{self.name} is missing" + " or rare" * self.is_text
        if self.is_text:
            return f"{self.name} is " + " or ".join(self.labels[at] for at in places)
        if chosen[0]:
            return f"{self.name} is at most {self.labels[places[-1]]}"
        return f"{self.name} is over {self.labels[places[0] - 1]}"


def find_losers(
    probe: Rows, split: Split, grid: RewardGrid, clip: float, encoding: Encoding,
    policies: Mapping[str, TargetPolicy], pairs: Sequence[tuple[str, str]], *models: Sequence[Any],
) -> list[Group | None]:  # fmt: skip
    """For each pair, the likeliest group, which its interval has yet to confirm."""
    width = max(len(encoding.names), len(models[2][0].baseline.residual_masses))
    kept = uniform(probe.unit, split.seed, "losers") < _MOST_CELLS / width / len(probe)
    rows = probe.take(kept & (probe.row_weight > 0))
    gains, group = np.zeros((len(pairs), len(rows))), split.group(rows)
    importances, residual = np.zeros(gains.shape), np.zeros(len(rows))
    for fold in range(split.folds):
        if len(at := np.flatnonzero(split.holds(fold)[group])):
            part = rows.take(at)
            view = View.of(part, grid, clip, *(one[fold] for one in models))
            residual[at] = grid.scale * (view.reward - view.mean[view.logged])
            for own, importance, (policy, baseline) in zip(gains, importances, pairs, strict=True):
                d = Weights.of(part, view, policies, {policy: 1, baseline: -1})
                own[at] = grid.scale * np.add(*ordinary(view, d))
                importance[at] = d.importance(view)
    finds, weight = uniform(rows.unit, split.seed, "halves") < 0.5, rows.row_weight
    if finds.all() or not finds.any() or not encoding.names:
        return [None] * len(pairs)
    weight, features = weight / weight.mean(), list(_binned(rows.features, finds, encoding))
    found: list[Group | None] = []
    for own, importance in zip(gains, importances, strict=True):
        words, inside = _search(features, weight * own / grid.scale, finds)
        share = float(np.mean(weight * inside))
        confirming = weight * (inside & ~finds)
        gain = _mean(own, confirming, Units.of(rows), importance, residual) if words else None
        found.append(None if gain is None else Group(" and ".join(words), share, gain))
    return found


def _binned(features: Floats, finds: Mask, encoding: Encoding) -> Iterator[_Binned]:
    for name, levels, column in zip(encoding.names, encoding.levels, features.T, strict=True):
        missing = np.isnan(column)
        if levels is not None:
            yield _Binned(name, np.where(missing, len(levels), column).astype(int), [*levels], True)
        elif len(seen := column[finds & ~missing]):
            edges = np.unique(np.quantile(seen, _CUTS, method="lower"))
            bins = np.where(missing, len(edges) + 1, np.searchsorted(edges, column))
            yield _Binned(name, bins, [*map(SPELLINGS[encoding.kind(name)], edges)], False)


def _search(features: list[_Binned], scores: Floats, finds: Mask) -> tuple[list[str], Mask]:
    """The conditions whose rows have the least Σ Γ / √Σ Γ², and those rows."""

    def steps(inside: Mask) -> list[tuple[float, str, _Binned, Mask]]:
        at, found = np.flatnonzero(inside & finds), []
        for feature in features:
            size, bins = len(feature.labels) + 1 + (not feature.is_text), feature.bins[at]
            counts, totals, squares = (np.bincount(bins, scores[at] ** k, size) for k in range(3))
            sets = np.array(list(feature.candidates(totals / np.sqrt(squares + 1e-12))))
            z = sets @ totals / np.sqrt(sets @ squares + 1e-12)
            z[sets @ counts < _LEAST_SHARE * finds.sum()] = np.inf
            best = sets[int(np.argmin(z))]
            found.append((round(float(z.min()), 9), feature.words(best), feature, best))
        return sorted(found, key=lambda step: step[:2])

    everyone = np.ones(len(scores), bool)
    best: tuple[float, list[str], Mask] = (0.0, [], everyone)
    for z, words, feature, chosen in steps(everyone)[:_BEAM]:
        path, inside = [words], chosen[feature.bins]
        while len(path) < _MOST_CONDITIONS and (step := steps(inside)[0])[0] < z - _CLEAR_STEP:
            z, path, inside = step[0], [*path, step[1]], inside & step[3][step[2].bins]
        if (cost := z + _CLEAR_STEP * (len(path) - 1)) < best[0]:
            best = (cost, path, inside)
    return best[1], best[2]


def _mean(
    scores: Floats, weight: Floats, units: Units, importance: Floats, residual: Floats
) -> DeltaMethod | None:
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
    return DeltaMethod(mean, errors, totals, kish(totals))
