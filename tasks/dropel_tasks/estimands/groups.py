"""Seeks the group of rows, told by a few conditions on features, whose scores are most negative."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.ranges import group_words
from dropel_tasks.data.rows import Rows
from dropel_tasks.hashing import uniform

_CUTS = np.array([0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5])
_MOST_CONDITIONS = 3
_MOST_LEVELS = 4  # in one condition
_BEAM = 6  # first conditions that are followed up, since a corner may show little in either feature
_CLEAR_STEP = 1.0  # standard errors that a further condition must add
_MOST_CELLS = 4_000_000  # rows times the larger of features and actions


@dataclass(frozen=True, eq=False)
class _Binned:
    """A feature as a few bins, of which the last is for a missing value."""

    name: str
    bins: np.ndarray
    kind: str  # as in `Encoding.kind`
    labels: list[Any]  # the levels, or the largest number in each bin
    distinct: Floats  # its numbers, in order

    @property
    def is_text(self) -> bool:
        return self.kind == "text"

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
        ends = [-np.inf, *self.labels, np.inf]
        return group_words(
            self.name, self.kind, self.distinct, ends[places[0]], ends[places[-1] + 1]
        )


@dataclass(frozen=True)
class Search:
    """One half of the units finds a group, so that the other can confirm it with a single test."""

    rows: Rows
    finds: Mask
    features: list[_Binned]

    @staticmethod
    def of(probe: Rows, encoding: Encoding, actions: int, seed: int) -> "Search":
        share = _MOST_CELLS / max(len(encoding.names), actions) / len(probe)
        rows = probe.take((uniform(probe.unit, seed, "losers") < share) & (probe.row_weight > 0))
        finds = uniform(rows.unit, seed, "halves") < 0.5
        is_split = finds.any() and not finds.all()
        return Search(rows, finds, [*_binned(rows.features, finds, encoding)] if is_split else [])

    def lowest(self, scores: Floats, least_share: float, lead: float = np.inf) -> tuple[str, Mask]:
        """The conditions whose rows have the least Σ Γ / √Σ Γ², and those rows. No words, if none.

        A first condition is followed up only where that ratio is below `lead`.
        """
        scores = scores * self.rows.row_weight / self.rows.row_weight.mean()

        def steps(inside: Mask) -> list[tuple[float, str, _Binned, Mask]]:
            at, options = np.flatnonzero(inside & self.finds), []
            powers = (None, scores[at], scores[at] ** 2)
            for feature in self.features:
                size, bins = len(feature.labels) + 1 + (not feature.is_text), feature.bins[at]
                counts, totals, squares = (np.bincount(bins, power, size) for power in powers)
                sets = np.array(list(feature.candidates(totals / np.sqrt(squares + 1e-12))))
                z = sets @ totals / np.sqrt(sets @ squares + 1e-12)
                z[sets @ counts < least_share * self.finds.sum()] = np.inf
                best = sets[int(np.argmin(z))]
                options.append((round(float(z.min()), 9), feature.name, feature, best))
            return sorted(options, key=lambda step: step[:2])

        everyone = np.ones(len(scores), bool)
        best: tuple[float, dict[_Binned, Mask], Mask] = (0.0, {}, everyone)
        for z, _, feature, chosen in steps(everyone)[:_BEAM]:
            if z > lead:
                break
            path, inside, conditions = {feature: chosen}, chosen[feature.bins], 1
            while conditions < _MOST_CONDITIONS and (step := steps(inside)[0])[0] < z - _CLEAR_STEP:
                z, _, feature, chosen = step
                path[feature] = chosen & path.get(feature, True)  # two bounds make one range
                inside, conditions = inside & chosen[feature.bins], conditions + 1
            if (cost := z + _CLEAR_STEP * (conditions - 1)) < best[0]:
                best = (cost, path, inside)
        return " and ".join(feature.words(chosen) for feature, chosen in best[1].items()), best[2]


def _binned(features: Floats, finds: Mask, encoding: Encoding) -> Iterator[_Binned]:
    for name, levels, column in zip(encoding.names, encoding.levels, features.T, strict=True):
        missing = np.isnan(column)
        if levels is not None:
            bins = np.where(missing, len(levels), column).astype(int)
            yield _Binned(name, bins, "text", [*levels], np.zeros(0))
        elif len(seen := column[finds & ~missing]):
            edges = np.unique(np.quantile(seen, np.union1d(_CUTS, 1 - _CUTS), method="lower"))
            bins = np.where(missing, len(edges) + 1, np.searchsorted(edges, column))
            yield _Binned(name, bins, encoding.kind(name), [*edges], np.unique(column[~missing]))
