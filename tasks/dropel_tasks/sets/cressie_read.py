"""Cressie-Read balls, whose dual is eta - c E[(eta - R)+^m]^(1/m), and chi-square among them."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.sets.base import (
    MOMENT_CAP,
    TILT_CAP,
    AveragedDivergence,
    Solution,
    Support,
    round_location,
)
from dropel_tasks.sets.newton import find_root


@dataclass(frozen=True)
class CressieRead(AveragedDivergence):
    order: float
    multiple: ClassVar[float] = 1.0  # of the standard Cressie-Read divergence

    @property
    def name(self) -> str:
        return f"cressie-read:{self.order:.12g}"

    @property
    def power(self) -> float:
        """m, the exponent that is conjugate to the order."""
        return self.order / (self.order - 1)

    def generator(self, ratios: Floats) -> Floats:
        k = self.order
        return self.multiple * (ratios**k - 1 - k * (ratios - 1)) / (k * (k - 1))

    def _log_c(self, radius: float) -> float:
        return math.log1p(self.order * (self.order - 1) * radius / self.multiple) / self.order

    def _maximise(self, support: Support, radius: float) -> Solution:
        k, m = self.order, self.power
        budget = self._log_c(radius) + math.log(support.total) / m
        if budget >= -math.log(support.shares[0]) / m:
            return self._floor(support, radius)
        if budget <= 0:
            return self._diverged(support, radius, -budget)

        # The unknown is rate = width / (eta - least), which keeps every power within [0, 1].
        def excess(rate: float) -> tuple[float, float]:
            w0, w1, w2 = _log_means(support, rate, (m, m - 1, m - 2))
            slope = (m - 1) * (math.exp(w2 - w1) - math.exp(w1 - w0))
            return w0 / k - w1 - budget, slope

        start = math.sqrt(2 * budget / (m - 1)) / max(support.spread, 1e-3)
        rate = find_root(excess, min(start, 1.0))
        reach = support.width / rate
        log_norm = _log_means(support, rate, (m,))[0] / m
        value = support.least - reach * math.expm1(budget + log_norm)
        value = min(max(value, support.least), support.mean)
        norm = reach * math.exp(log_norm) * support.total ** (1 / m)
        return Solution(value, {"eta": support.least + reach}, radius, terms={"norm": norm})

    def _shortfall(self, rewards: Floats, solution: Solution, power: float) -> Floats:
        short = (solution.dual["eta"] - rewards) / solution.terms["norm"]
        capped = np.clip(short, 0, math.exp(TILT_CAP / self.power))
        return math.exp(self._log_c(solution.radius)) * capped**power

    def _influence(self, rewards: Floats, solution: Solution) -> Floats:
        return -solution.terms["norm"] / self.power * self._shortfall(rewards, solution, self.power)

    def _tilt(self, rewards: Floats, solution: Solution) -> Floats:
        return self._shortfall(rewards, solution, self.power - 1)

    def _anchor(self, solution: Solution) -> tuple[float, ...]:
        return (round_location(solution.dual["eta"]),)

    def _moments(self, rewards: Floats, anchor: tuple[float, ...]) -> list[Floats]:
        (eta,), m = anchor, self.power
        short = np.maximum(eta - rewards, 0)
        if m > 6:  # orders near 1 would overflow in the rewards' own unit
            short = np.minimum(short / max(eta, 1.0), math.exp(MOMENT_CAP / m))
        return [short**m, short ** (m - 1)]


@dataclass(frozen=True)
class ChiSquare(CressieRead):
    order: float = 2.0
    multiple: ClassVar[float] = 2.0

    @property
    def name(self) -> str:
        return "chi2"


def _log_means(support: Support, rate: float, powers: tuple[float, ...]) -> list[float]:
    """log E[(1 - rate gap)+^power] for each power."""
    scaled = rate * support.gaps
    inside = int(np.searchsorted(scaled, 1.0))
    logs, shares = np.log1p(-scaled[:inside]), support.shares[:inside]
    if rate * powers[0] < 0.5:
        return [math.log1p(shares @ np.expm1(power * logs)) for power in powers]
    return [math.log(shares @ np.exp(power * logs)) for power in powers]
