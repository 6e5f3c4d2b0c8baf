"""Chooses the terms of the default models' design."""

from itertools import combinations

import numpy as np

from dropel_tasks.arrays import Floats, Ints, evenly
from dropel_tasks.design import MISSING, MOST_DEVIATIONS, Design, raw_terms
from dropel_tasks.models import tuned


def fit_design(features: Floats, categorical: tuple[bool, ...], targets: Floats) -> Design:
    """`targets` (rows, J) only rank the terms, where there are too many to keep."""
    some = evenly(len(features), tuned.DESIGN_ROWS)
    features, targets = features[some], targets[some]
    source, level = list_terms(features, categorical)
    raw = raw_terms(features, source, level)
    seen = np.maximum((~np.isnan(raw)).sum(axis=1), 1)
    center = np.nansum(raw, axis=1) / seen
    raw = np.nan_to_num(raw - center[:, None])
    scale = np.where(np.isnan(level), np.sqrt((raw**2).sum(axis=1) / seen), tuned.LEVEL_SCALE)
    varies = np.ptp(raw, axis=1) > 0
    raw /= np.where(varies, scale, 1.0)[:, None]
    centred = targets - targets.mean(axis=0)
    squares = raw**2
    squares -= squares.mean(axis=1, keepdims=True)
    strength = ((raw @ centred) ** 2).sum(axis=1)
    strength += ((squares @ centred) ** 2).sum(axis=1) / (squares.var(axis=1) + 1)
    keep = np.argsort(-strength.astype(np.float32), kind="stable")
    keep = keep[varies[keep]][: tuned.MOST_PLAIN]
    raw = raw[keep]
    low, high = -_reach(-raw), _reach(raw)
    design = Design(source[keep], level[keep], center[keep], scale[keep], low, high)
    return design.with_smooth(*_smooth_terms(raw, design.source, design.level), features)


def _reach(terms: Floats) -> Floats:
    """(terms,): the largest value of each, but for a lone wild one."""
    largest = np.minimum(terms.max(axis=1), MOST_DEVIATIONS)
    for row in np.flatnonzero(largest == MOST_DEVIATIONS):
        shared = np.sort(terms[row])[-tuned.TAIL_ROWS]
        largest[row] = np.clip(shared, MOST_DEVIATIONS, tuned.LONGEST_TAIL)
    return largest


def list_terms(features: Floats, categorical: tuple[bool, ...]) -> tuple[Ints, Floats]:
    """The feature and the level of each plain term."""
    terms: list[tuple[int, float]] = []
    for feature, is_text in enumerate(categorical):
        column = features[:, feature]
        present = column[~np.isnan(column)]
        if is_text:
            counts = np.bincount(present.astype(int))
            common = np.argsort(-counts, kind="stable")[: tuned.MOST_LEVELS]
            terms += [(feature, code) for code in common if counts[code] >= tuned.LEAST_LEVEL_ROWS]
        elif len(present):
            terms.append((feature, np.nan))
        if len(column) - len(present) >= tuned.LEAST_LEVEL_ROWS:
            terms.append((feature, MISSING))
    table = np.array(terms, dtype=float).reshape(-1, 2)
    return table[:, 0].astype(int), table[:, 1]


def bends_along(terms: Floats, term: int) -> list[tuple[int, float]]:
    """Bells at five quantiles of a term, unless it has only two values."""
    values = terms[term, evenly(terms.shape[1], 2000)]
    if len(np.unique(values)) <= 2:
        return []
    places = np.unique(np.quantile(values, tuned.BEND_QUANTILES))
    return [(int(term), float(place)) for place in places]


def _smooth_terms(
    terms: Floats, source: Ints, level: Floats
) -> tuple[list[tuple[int, float]], list[tuple[int, int]]]:
    pairs = [
        (first, second)
        for first, second in combinations(range(min(len(terms), tuned.MOST_PAIRED)), 2)
        if source[first] != source[second]
    ]
    numbers = np.flatnonzero(np.isnan(level))[: tuned.MOST_BENT]
    bends = [bend for term in numbers for bend in bends_along(terms, term)]
    return bends, pairs + [(term, term) for term in dict(bends)]
