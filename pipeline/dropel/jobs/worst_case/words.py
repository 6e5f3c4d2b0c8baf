"""A radius in plain words, and the worst case's rewards in a few ranges."""

import numpy as np

from dropel.schema.evaluation import RewardRange
from dropel_tasks.arrays import Floats
from dropel_tasks.sets import Divergence

_EVENT = 0.1
_MOST_VALUES = 8
_MOST_RANGES = 10
_UNEXPLAINED = 0.1  # of the fall, that the ranges' shares may leave out
_CUTS = (0.1, 0.25, 0.5, 0.75, 0.9)


def likeliest(ball: Divergence, radius: float, chance: float) -> float:
    """The highest probability that an event of this chance has anywhere in the set."""
    return 1 - ball.solve(np.array([0.0, 1.0]), np.array([chance, 1 - chance]), radius).value


def plain_words(ball: Divergence, radius: float) -> str:
    return f"at δ = {radius:.3g}, {event_words(ball, radius)}"


def event_words(ball: Divergence, radius: float) -> str:
    figure = _grown(ball, radius)
    if figure is None:
        return f"a {_EVENT:.0%} event could become a certainty"
    article = "an" if int(float(figure)) in (11, 18, *range(80, 90)) else "a"
    return f"a {_EVENT:.0%} event could become {article} {figure}% event"


def group_words(ball: Divergence, radius: float) -> str:
    """The same for a shift of the contexts alone."""
    return f"a group that is {_EVENT:.0%} of cases could grow to {_grown(ball, radius) or 100}%"


def _grown(ball: Divergence, radius: float) -> str | None:
    """In percent, with the digits that show a change. None for a certainty."""
    after = 100 * likeliest(ball, radius, _EVENT)
    if after > 100 - 1e-6:
        return None
    gap = min(after - 100 * _EVENT, 100 - after)
    decimals = next((places for places in range(4) if gap >= 3 * 10.0**-places), 4)
    return f"{after:.{decimals}f}"


def reward_ranges(
    rewards: Floats, masses: Floats, tilt: Floats, is_cost: bool
) -> list[RewardRange]:
    """In the user's units, ascending, with each range's share before and after the tilt.

    A range's `change` is Σ (q - p)(r - mean) over its rewards r; these add up to the mean's.
    """
    held = np.flatnonzero(masses > 0)[:: -1 if is_cost else 1]
    values = 0.0 - rewards[held] if is_cost else rewards[held]
    shares, worst = masses[held] / masses[held].sum(), (masses * tilt)[held]
    worst = worst / worst.sum()
    starts = list(range(len(held)))
    if len(held) > _MOST_VALUES:
        # A value that many rows share, such as no spend at all, gets a range of its own.
        common = np.flatnonzero(shares >= _CUTS[1])
        others = np.cumsum(np.where(shares >= _CUTS[1], 0.0, shares))
        cuts = np.searchsorted(others, others[-1] * np.array(_CUTS)) + 1
        first = np.unique(np.r_[0, cuts, common, common + 1])
        starts = _explaining(first[first < len(held)].tolist(), values, shares, worst)
    changes = (worst - shares) * (values - shares @ values)
    return [
        RewardRange(
            low=float(values[start]),
            high=float(values[stop - 1]),
            share=float(shares[start:stop].sum()),
            worst_share=float(worst[start:stop].sum()),
            change=float(changes[start:stop].sum()),
        )
        for start, stop in zip(starts, [*starts[1:], len(held)], strict=True)
    ]


def _explaining(starts: list[int], values: Floats, shares: Floats, worst: Floats) -> list[int]:
    """Splits ranges until their shares alone, each at its range's mean, give most of the fall.

    Otherwise a few extreme rewards could cause it all from within a range whose share is steady.
    """
    centred, moves = values - shares @ values, worst - shares
    fall = float(moves @ centred)

    def explained(cuts: list[int]) -> float:
        share, total, moved = (np.add.reduceat(x, cuts) for x in (shares, shares * centred, moves))
        return float(moved @ (total / share)) / fall

    most = min(_MOST_RANGES, len(values)) if fall else 0
    while len(starts) < most and explained(starts) < 1 - _UNEXPLAINED:
        trials = (sorted([*starts, at]) for at in range(len(values)) if at not in starts)
        starts = max(trials, key=explained)
    return starts
