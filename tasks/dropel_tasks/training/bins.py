"""Cuts a feature into a few bins, and lists the questions that a tree may ask of them."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.ranges import is_binary
from dropel_tasks.data.units import quantile
from dropel_tasks.policies.tree import Question
from dropel_tasks.training.evidence import commonest

BINS = 32
MOST_LEVELS_FOR_ALL_SUBSETS = 6
_DAY = 86_400.0  # a cut between two dates is a date


@dataclass(frozen=True)
class Binned:
    bins: Ints  # (rows,)
    questions: tuple[Question, ...]
    answers: Floats  # (questions, bins): 1 where the bin's rows answer yes


def bin_feature(
    feature: int, column: Floats, is_text: bool, scores: Floats, row_weight: Floats
) -> Binned:
    """`scores` have been multiplied by the rows' weights already."""
    gaps = np.isnan(column)
    if is_text:
        common = np.sort(commonest(column[~gaps], row_weight[~gaps], 2 * BINS))
        bins = np.where(np.isin(column, common), np.searchsorted(common, column), len(common))
        examples = np.append(common, [-1, np.nan])
        subsets = _subsets(bins, len(common), scores, row_weight)
        questions = [Question(feature, levels=tuple(int(common[i]) for i in s)) for s in subsets]
    else:
        finite = np.isfinite(column)
        distinct = np.unique(column[finite])
        thresholds = _thresholds(column[finite], distinct, row_weight[finite])
        bins = np.searchsorted(thresholds, column)
        examples = np.append(thresholds, [np.inf, np.nan])
        sides = (False, True) if gaps.any() else (False,)
        binary = is_binary(distinct)
        questions = [Question(feature, t, (), side, binary) for side in sides for t in thresholds]
    bins[gaps] = len(examples) - 1
    if gaps.any():
        questions.append(Question(feature, missing=True))
    answers = np.array([question.ask(examples) for question in questions], float)
    return Binned(bins, tuple(questions), answers.reshape(len(questions), len(examples)))


def _thresholds(seen: Floats, distinct: Floats, row_weight: Floats) -> list[float]:
    if len(distinct) <= BINS:
        below = np.arange(len(distinct) - 1)
        above = below + 1
    else:
        # A cut may slide a fifth of a bin, so that it can land on a round number.
        shares = np.arange(1, BINS) / BINS
        ends = quantile(seen, np.stack([shares - 0.2 / BINS, shares + 0.2 / BINS]), row_weight)
        below, above = np.searchsorted(distinct, ends).clip(max=len(distinct) - 2)
        above = np.maximum(above, below + 1)
    pairs = zip(distinct[below].tolist(), distinct[above].tolist(), strict=True)
    return sorted({_clear_of(distinct, _roundest(low, high)) for low, high in pairs})


def _clear_of(distinct: Floats, cut: float) -> float:
    """The same cut of these values, where their rounding to float32 cannot carry one across it."""
    at = int(np.searchsorted(distinct, cut, "right"))
    low, high = float(distinct[at - 1]), float(distinct[at])
    if not low % _DAY and not high % _DAY:
        return cut // _DAY * _DAY
    is_exact = cut == low and abs(cut) < 2**24 and (cut * 1024).is_integer()
    margin = abs(cut) * 2.0**-22
    if (is_exact or cut - low > margin) and high - cut > margin:
        return cut
    return (
        _roundest(0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high)
        if high - low > margin
        else cut
    )


def _roundest(low: float, high: float) -> float:
    """A number in [low, high) with few digits."""
    if low <= 0 < high:
        return 0.0
    for digits in range(16):
        for near in (low / 2 + high / 2, low):
            rounded = float(f"{near:.{digits}e}")
            if low <= rounded < high:
                return rounded
    return low


def _subsets(bins: Ints, levels: int, scores: Floats, row_weight: Floats) -> list[tuple[int, ...]]:
    """Every subset of a few levels; of many, those that most favour one action over the rest."""
    if levels <= MOST_LEVELS_FOR_ALL_SUBSETS:
        sizes = range(1, max(levels // 2, 1) + 1)
        return [subset for size in sizes for subset in combinations(range(levels), size)]
    totals = np.stack([np.bincount(bins, score, levels)[:levels] for score in scores.T], axis=1)
    means = totals / np.bincount(bins, row_weight, levels)[:levels, None]
    leaders = np.argsort(-totals.sum(axis=0), kind="stable")[:8]
    subsets = {(level,) for level in range(levels)}
    for action in leaders:
        rivals = np.delete(means, action, axis=1).max(axis=1, initial=means.min())
        order = np.argsort(rivals - means[:, action], kind="stable").tolist()
        for size in range(2, levels - 1, -(-levels // 16)):
            subsets.add(tuple(sorted(min(order[:size], order[size:], key=len))))
    return sorted(subsets, key=lambda subset: (len(subset), subset))
