"""From scores to decisions: what each row may choose, a baseline to keep, and a budget's price.

Everything here works on arrays, and knows nothing of where the scores came from. A row's *options*
are its actions and, last, if there is a baseline, to keep that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.offers import Offers
from dropel_tasks.errors import InputError

_MOST_STEPS = 100
_NUDGE = 1e-10  # keeps both prices clear of a tie, so that rounding decides no row
_OUT_OF_REACH = 1e7  # with nothing to spare, no fresh row may outbid the price either
_LEAST_TIE = 1e-3  # of the budget: less is left unspent, so that the policy need not draw


@dataclass(frozen=True)
class Price:
    """A row takes the option with the most score - λ × cost.

    λ lies between `low` and `high`, which all but agree. A row that chooses differently at the two
    is a tie, and takes the dearer option with the chance `share`.
    """

    low: float = 0.0
    high: float = 0.0
    share: float = 0.0


FREE = Price()


@dataclass(frozen=True, eq=False)
class Menu:
    """Every array is (rows, actions)."""

    usable: Mask
    min_probability: float = 0.0
    baseline: Floats | None = None
    costs: Floats | None = None
    offers: Offers | None = None  # for a model that reads the items

    @cached_property
    def kept(self) -> Floats:
        """The baseline, held to the usable actions. A row is all 0 if it takes none of them."""
        assert self.baseline is not None
        held = self.baseline * self.usable
        return held / np.maximum(held.sum(axis=1, keepdims=True), 1e-300)

    @property
    def is_baseline_spread(self) -> bool:
        """Whether the baseline gives every usable action its least chance already."""
        return bool((self.kept >= self.usable * self.min_probability - 1e-9).all())

    @cached_property
    def options(self) -> Mask:
        if self.baseline is None:
            return self.usable
        return np.column_stack([self.usable, self.kept.any(axis=1)])

    @cached_property
    def option_costs(self) -> Floats:
        assert self.costs is not None
        return self.by_option(self.costs)

    @property
    def item_gaps(self) -> Floats:
        """For each of the items' features, the share of the usable ones that lack it."""
        if self.offers is None:
            return np.zeros(0)
        gaps, usable = np.isnan(self.offers.features), self.usable
        counts = usable.sum(axis=0) @ gaps if self.offers.is_shared else gaps[usable].sum(axis=0)
        return counts / max(usable.sum(), 1)

    def by_option(self, figures: Floats) -> Floats:
        """From a figure for each action, its mean under each option."""
        if self.baseline is None:
            return figures
        return np.column_stack([figures, (self.kept * figures).sum(axis=1)])

    def probabilities(self, scores: Floats, price: Price = FREE) -> Floats:
        """(rows, actions), from scores (rows, options)."""
        chances = self.taking(self.best(scores, price.high))
        if price.share:
            chances += price.share * (self.taking(self.best(scores, price.low)) - chances)
        return chances

    def best(self, scores: Floats, price: float, at: Ints | slice = slice(None)) -> Ints:
        net = scores[at] - price * self.option_costs[at] if price else scores[at]
        return np.where(self.options[at], net, -np.inf).argmax(axis=1)

    def taking(self, option: Ints) -> Floats:
        """The probabilities of each row's option, but for a least chance of every usable action."""
        chances = self.usable * float(self.min_probability)
        rest, keeps = self._rest, option == chances.shape[1]
        chances += (option[:, None] == np.arange(chances.shape[1])) * rest[:, None]
        return chances + (keeps * rest)[:, None] * self.kept if keeps.any() else chances

    def spent(self, chances: Floats) -> Floats:
        """(rows,)"""
        assert self.costs is not None
        return np.einsum("ia,ia->i", chances, self.costs)

    def cheapest(self) -> Floats:
        return self.taking(self.best(-self.option_costs, 0.0))

    def price_for(self, scores: Floats, weight: Floats, budget: float) -> Price:
        """The least λ at which the mean spend is within the budget, or else is the least there is.

        That solves the linear program: the most mean score for the budget. Two prices bracket λ.
        The next one tried is Σ Δscore / Σ Δcost over the rows that choose differently at the two.
        """
        weight, costs, every = weight / weight.sum(), self.option_costs, np.arange(len(weight))
        share = weight * self._rest

        def rise(figures: Floats, first: Ints, second: Ints, at: Ints = every) -> float:
            return float(share[at] @ (figures[at, first] - figures[at, second]))

        dear, cheap = self.best(scores, 0.0), self.best(-costs, 0.0)
        spend = float(weight @ self.spent(self.taking(cheap)))
        # With room for rounding. `left` is what remains of the budget at the price `high`.
        left = max(budget - spend, 0.0) + 1e-12 * rise(costs, dear, cheap)
        unit = (float(np.ptp(scores)) or 1.0) / (float(costs.max()) or 1.0)
        if budget <= spend * (1 + 1e-12) and np.ptp(costs):
            return Price(_OUT_OF_REACH * unit, _OUT_OF_REACH * unit)
        if rise(costs, dear, cheap) <= left:
            return FREE
        low, high, least = 0.0, unit, cheap
        for _ in range(_MOST_STEPS):
            if (more := rise(costs, cheap := self.best(scores, high), least)) <= left:
                break
            low, high, dear = high, 4 * high, cheap
        left, torn = left - more, every
        for _ in range(_MOST_STEPS):
            torn = torn[dear[torn] != cheap[torn]]
            ends = (dear[torn], cheap[torn], torn)
            tied = rise(costs, *ends)
            ratio = rise(scores, *ends) / tied if tied > 0 else high
            nudged = (ratio + side * _NUDGE * (ratio + unit) for side in (1, -1))
            if (middle := next((at for at in nudged if low < at < high), None)) is None:
                break
            taken = self.best(scores, middle, torn)
            if (more := rise(costs, taken, cheap[torn], torn)) <= left:
                high, cheap[torn], left = middle, taken, left - more
            else:
                low, dear[torn] = middle, taken
        is_tie = tied > 0 and left > _LEAST_TIE * budget > 0
        return Price(low, high, round(min(left / tied, 1.0), 10) if is_tie else 0.0)

    @cached_property
    def _rest(self) -> Floats:
        """(rows,): the probability that the option decides."""
        if not self.min_probability:
            return np.ones(len(self.usable))
        return 1 - self.min_probability * self.usable.sum(axis=1)


def changes(chances: Floats, baseline: Floats) -> Floats:
    """(rows,): the share of the decisions that differ, Σₐ |π - π₀| / 2."""
    return np.abs(chances - baseline).sum(axis=1) / 2


def usable_actions(allowed: Mask, available: Mask | None) -> Mask:
    """The actions that are both allowed and available in each row."""
    if available is None:
        return allowed
    usable = available & allowed
    stuck = int((~usable.any(axis=1)).sum())
    if stuck:
        raise InputError(
            f"In {stuck:,} rows none of the available actions is one that the policy may take. "
            "Allow more actions, or leave those rows out."
        )
    return usable
