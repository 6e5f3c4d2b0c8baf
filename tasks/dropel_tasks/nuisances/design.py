"""Encoded features as columns for linear models: plain terms, then bends and products."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.nuisances.rules import Rule

MOST_LEVELS = 40
_LEAST_ROWS_IN_LEVEL = 8
_MOST_PLAIN = 160
_MOST_BENT = 10
_MOST_PAIRED = 12
_FIT_ROWS = 20_000
_BLOCK = 16_384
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

    def with_smooth(
        self, bends: list[tuple[int, float]], pairs: list[tuple[int, int]], features: Floats
    ) -> "Design":
        """The plain terms and these smooth ones, centred on `features`."""
        design = replace(
            self,
            bends=np.array(bends, dtype=float).reshape(-1, 2),
            pairs=np.array(pairs, dtype=int).reshape(-1, 2),
            smooth_center=np.zeros(len(bends) + len(pairs)),
        )
        smooth = design.matrix(features[:: -(-len(features) // 2000)])[:, self.plain_width :]
        return replace(design, smooth_center=smooth.mean(axis=0))

    def restate(self, rule: Rule) -> Rule:
        """From a rule on numeric features to one on columns, less the cuts that have none."""
        conditions = [
            (1 + int(term), float((cut - self.center[term]) / self.scale[term]), above)
            for feature, cut, above in rule.conditions
            for term in np.flatnonzero((self.source == feature) & np.isnan(self.level))
        ]
        return Rule(tuple(conditions))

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
            out[row] = bell(terms[int(term)], place)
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
    none = np.zeros((0, 2), dtype=int)
    plain = source[keep], level[keep], center[keep], scale[keep], low, high
    design = Design(*plain, none, none, np.zeros(0))
    return design.with_smooth(*_smooth_terms(raw, design.source, design.level), features)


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


def bell(term: Floats, place: float) -> Floats:
    return 2.5 * np.exp(-1.5 * (term - place) ** 2)


def bends_along(terms: Floats, term: int) -> list[tuple[int, float]]:
    """Bells at five quantiles of a term, unless it has only two values."""
    values = terms[term, :: -(-terms.shape[1] // 2000)]
    if len(np.unique(values)) <= 2:
        return []
    places = np.unique(np.quantile(values, [0.05, 0.27, 0.5, 0.73, 0.95]))
    return [(int(term), float(place)) for place in places]


def blocks(rows: int, size: int = _BLOCK) -> list[slice]:
    return [slice(start, start + size) for start in range(0, rows, size)]


def softmax(logits: Floats) -> Floats:
    """Along the actions of (rows, actions)."""
    odds = np.ascontiguousarray(logits.T)
    odds = np.exp(odds - odds.max(axis=0))
    return (odds / odds.sum(axis=0)).T


def _smooth_terms(
    terms: Floats, source: Ints, level: Floats
) -> tuple[list[tuple[int, float]], list[tuple[int, int]]]:
    pairs = [
        (first, second)
        for first, second in combinations(range(min(len(terms), _MOST_PAIRED)), 2)
        if source[first] != source[second]
    ]
    numbers = np.flatnonzero(np.isnan(level))[:_MOST_BENT]
    bends = [bend for term in numbers for bend in bends_along(terms, term)]
    return bends, pairs + [(term, term) for term in dict(bends)]
