"""Encoded features as columns for linear models: plain terms, then bends and products."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from dropel_tasks.arrays import Floats, Ints

MOST_LEVELS = 40
_LEAST_ROWS_IN_LEVEL = 8
_MOST_PLAIN = 160
_MOST_BENT = 10
_MOST_PAIRED = 12
_FIT_ROWS = 20_000
_MISSING = -1.0  # a level that stands for "this value is missing"


@dataclass(frozen=True)
class Design:
    """Column 0 is the constant. Plain term j reads feature `source[j]`."""

    source: Ints
    level: Floats  # NaN: the number itself; else the level that the term marks
    center: Floats
    scale: Floats
    low: Floats  # terms are held to the range seen in training
    high: Floats
    bends: Floats  # (terms, 2): a plain term, and the place of a bell along it
    pairs: Ints  # (terms, 2): two plain terms to multiply
    smooth_center: Floats

    @property
    def plain_width(self) -> int:
        return 1 + len(self.source)

    def plain(self) -> "Design":
        none = np.zeros((0, 2), dtype=int)
        return replace(self, bends=none, pairs=none, smooth_center=np.zeros(0))

    def matrix(self, features: Floats) -> Floats:
        plain, bent = self.plain_width, self.plain_width + len(self.bends)
        out = np.empty((bent + len(self.pairs), len(features)))
        out[0] = 1.0
        terms = out[1:plain]
        terms[:] = raw_terms(features, self.source, self.level)
        terms -= self.center[:, None]
        terms /= self.scale[:, None]
        np.clip(terms, self.low[:, None], self.high[:, None], out=terms)
        terms[np.isnan(terms)] = 0.0
        for row, (term, place) in enumerate(self.bends, plain):
            out[row] = 2.5 * np.exp(-1.5 * (terms[int(term)] - place) ** 2)
        for row, (first, second) in enumerate(self.pairs, bent):
            np.multiply(terms[first], terms[second], out=out[row])
        out[plain:] -= self.smooth_center[:, None]
        return out.T


def fit_design(features: Floats, categorical: tuple[bool, ...], targets: Floats) -> Design:
    """`targets` (rows, J) only rank the terms, where there are too many to keep."""
    step = -(-len(features) // _FIT_ROWS)
    features, targets = features[::step], targets[::step]
    source, level = list_terms(features, categorical)
    raw = raw_terms(features, source, level)
    seen = np.maximum((~np.isnan(raw)).sum(axis=1), 1)
    center = np.nansum(raw, axis=1) / seen
    raw = np.nan_to_num(raw - center[:, None])
    # Marks of levels share one scale, so that rare levels are shrunk more than common ones.
    scale = np.where(np.isnan(level), np.sqrt((raw**2).sum(axis=1) / seen), 0.4)
    varies = np.ptp(raw, axis=1) > 0
    raw /= np.where(varies, scale, 1.0)[:, None]
    centred = targets - targets.mean(axis=0)
    squares = raw**2
    squares -= squares.mean(axis=1, keepdims=True)
    strength = ((raw @ centred) ** 2).sum(axis=1)
    strength += ((squares @ centred) ** 2).sum(axis=1) / (squares.var(axis=1) + 1)
    keep = np.argsort(-strength.astype(np.float32), kind="stable")
    keep = keep[varies[keep]][:_MOST_PLAIN]
    raw = raw[keep]
    low, high = np.maximum(raw.min(axis=1), -6.0), np.minimum(raw.max(axis=1), 6.0)
    bends, pairs = _smooth_terms(raw, source[keep], level[keep])
    design = Design(
        source[keep],
        level[keep],
        center[keep],
        scale[keep],
        low,
        high,
        bends,
        pairs,
        np.zeros(len(bends) + len(pairs)),
    )
    smooth = design.matrix(features[:: -(-len(features) // 2000)])[:, design.plain_width :]
    return replace(design, smooth_center=smooth.mean(axis=0))


def list_terms(features: Floats, categorical: tuple[bool, ...]) -> tuple[Ints, Floats]:
    """The feature and the level of each plain term."""
    terms: list[tuple[int, float]] = []
    for feature, is_text in enumerate(categorical):
        column = features[:, feature]
        present = column[~np.isnan(column)]
        if is_text:
            counts = np.bincount(present.astype(int))
            common = np.argsort(-counts, kind="stable")[:MOST_LEVELS]
            terms += [(feature, code) for code in common if counts[code] >= _LEAST_ROWS_IN_LEVEL]
        elif len(present):
            terms.append((feature, np.nan))
        if len(column) - len(present) >= _LEAST_ROWS_IN_LEVEL:
            terms.append((feature, _MISSING))
    table = np.array(terms, dtype=float).reshape(-1, 2)
    return table[:, 0].astype(int), table[:, 1]


def raw_terms(features: Floats, source: Ints, level: Floats) -> Floats:
    terms = features.T[source]
    for row in np.flatnonzero(~np.isnan(level)):
        terms[row] = np.isnan(terms[row]) if level[row] == _MISSING else terms[row] == level[row]
    return terms


def _smooth_terms(terms: Floats, source: Ints, level: Floats) -> tuple[Floats, Ints]:
    bends: list[tuple[int, float]] = []
    pairs = [
        (first, second)
        for first, second in combinations(range(min(len(terms), _MOST_PAIRED)), 2)
        if source[first] != source[second]
    ]
    for term in np.flatnonzero(np.isnan(level))[:_MOST_BENT]:
        values = terms[term, :: -(-terms.shape[1] // 2000)]
        if len(np.unique(values)) > 2:
            places = np.unique(np.quantile(values, [0.1, 0.3, 0.5, 0.7, 0.9]))
            bends += [(term, place) for place in places]
            pairs.append((term, term))
    return np.array(bends, dtype=float).reshape(-1, 2), np.array(pairs, dtype=int).reshape(-1, 2)
