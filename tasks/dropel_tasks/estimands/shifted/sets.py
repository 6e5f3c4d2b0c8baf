"""The sets that move the contexts, or the rewards in each context, by radii of their own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.shifted.conditional import Score, Tangents, ordinary, shifted_rewards
from dropel_tasks.estimands.shifted.predicted import Predicted, Weights
from dropel_tasks.sets import Divergence
from dropel_tasks.sets.tangent import Tangent

_DIGITS = 9  # of a standardised mean; rounding lets equal contexts tie, however they were batched
_LEAST_SPREAD = 1e-6


class Set(ABC):
    """Scores one worst case at several radii. Its dual points are fixed before the rows are seen.

    `prepare` gives a tuple of things with one entry for each row, which a segment can cut.
    """

    @abstractmethod
    def prepare(self, pred: Predicted, d: Weights) -> tuple[Any, ...]: ...

    def duals(self, weight: Floats, *prepared: Any) -> Any:
        """From training rows."""
        return None

    def reach(self, duals: Any) -> float:
        """The radius beyond which no dual point was found, so that the scores are too cautious."""
        return np.inf

    @abstractmethod
    def scores(self, duals: Any, *prepared: Any) -> list[Score]:
        """By radius."""


@dataclass(frozen=True)
class Rewards(Set):
    """The contexts stay as they are. With no tangents, so do the rewards."""

    tangents: Sequence[Tangents | None]  # by radius
    odds: float = 1.0

    def prepare(self, pred: Predicted, d: Weights) -> tuple[Any, ...]:
        by_radius = [
            ordinary(pred, d, self.odds) if tangents is None else shifted_rewards(pred, d, tangents)
            for tangents in self.tangents
        ]
        return tuple(np.column_stack(parts) for parts in zip(*by_radius, strict=True))

    def scores(self, duals: Any, *prepared: Any) -> list[Score]:
        return [Score(*pair) for pair in zip(prepared[0].T, prepared[1].T, strict=True)]


@dataclass(frozen=True)
class Contexts(Set):
    """The worst case of m(S), the value or gain given the context, whose own score is Γ.

    The score is T(m̂) + T′(m̂)(Γ - m̂). The worst case of Γ itself would count noise as variation.
    """

    ball: Divergence
    radii: Sequence[float]
    inner: Rewards  # at one radius

    def prepare(self, pred: Predicted, d: Weights) -> tuple[Any, ...]:
        return tuple(part[:, 0] for part in self.inner.prepare(pred, d))

    def duals(self, weight: Floats, *prepared: Any) -> Any:
        fitted = prepared[0].round(_DIGITS)
        if np.ptp(fitted) < _LEAST_SPREAD:
            return None
        tangents = [Tangent.at(self.ball, fitted, weight, radius) for radius in self.radii]
        return tangents, (fitted.min(), fitted.max())

    def scores(self, duals: Any, *prepared: Any) -> list[Score]:
        fitted, correction = prepared
        if duals is None:  # with nothing to tell contexts apart, no shift of them can hurt
            return [Score(fitted, correction)] * len(self.radii)
        held = np.clip(fitted.round(_DIGITS), *duals[1])
        return [
            Score(tangent(held), tangent.slope(held) * (fitted - held + correction))
            for tangent in duals[0]
        ]
