"""Rewards that lie far from the rest.

Several such rows are a kind of event, such as a loss, or the far part of a long tail. A policy may
yet meet them, though its own rows hold none. Fewer are outliers, which are named and widen no other
policy's interval.
"""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.estimands.robust_value.distributions import Weighted

_GAP = 2.0  # times as far from the median as the reward before
_ROWS_OF_A_KIND = 3.5  # chance alone puts three rows in one of two arms a quarter of the time
_MOST_EXPECTED_EVENTS = 30  # with none of more than this, the policy truly differs from the log


@dataclass(frozen=True)
class Outliers:
    """Rewards are those of `Rows`, in which a cost is negated."""

    rows: int
    share: float  # of the logged rewards' variance
    nearest_other: float  # the furthest reward on their side that is not one of them
    direction: int  # 1 if they lie above the rest, and -1 if below


def missed_tail(weighted: Weighted, direction: int) -> Floats:
    """The log's masses (knots,) far beyond all of the policy's rewards, if it may have missed them.

    Far is by more than half the range of the policy's own rewards.
    """
    knots = direction * weighted.grid.knots
    own = knots[np.flatnonzero(weighted.weights)]
    beyond = knots > own.max() + np.ptp(own) / 2
    tail = weighted.logged * beyond
    is_a_kind = weighted.counts[beyond].sum() > _ROWS_OF_A_KIND
    return tail * (is_a_kind and tail.sum() * weighted.units < _MOST_EXPECTED_EVENTS)


def outliers(weighted: Weighted) -> Outliers | None:
    """The few rows of the whole log, if any, that make most of its rewards' variance."""
    knots, logged, counts = weighted.grid.knots, weighted.logged, weighted.counts
    standard = weighted.grid.standard_knots
    squares = logged * (standard - logged @ standard) ** 2
    for direction in (1, -1):
        distance = direction * (knots - _median(knots, logged))
        for beyond in _beyond_gaps(distance, counts):
            rows, share = counts[beyond].sum(), squares[beyond].sum() / squares.sum()
            others = np.flatnonzero((counts > 0) & ~beyond)
            last = others[np.argmax(distance[others])]
            # Where nothing else varies, as with three clicks, they are the outcome itself.
            if rows < _ROWS_OF_A_KIND and share > 0.5 and distance[last] > 0:
                return Outliers(round(rows), float(share), float(knots[last]), direction)
    return None


def _beyond_gaps(distance: Floats, counts: Floats) -> list[Mask]:
    """For each gap in the logged rewards, from the median outwards, the knots beyond it."""
    logged = np.sort(distance[(counts > 0) & (distance >= 0)])
    return [distance >= start for start in logged[1:][logged[1:] > _GAP * logged[:-1]]]


def _median(knots: Floats, masses: Floats) -> float:
    return float(knots[np.searchsorted(np.cumsum(masses), masses.sum() / 2)])
