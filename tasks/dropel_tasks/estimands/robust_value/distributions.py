"""A policy's reward distribution, as each estimator sees it.

Every estimator of E[g(R)] here is linear in g, so it is a measure on the reward's knots. The
robust value is then that measure's, and no estimator needs a solver of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from dropel_tasks.arrays import Floats, Ints, sum_by
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.estimands.estimate import kish_units
from dropel_tasks.estimands.robust_value.sums import ScoredFold

_PSEUDO_ROWS = 0.1  # at each coarse knot, to keep a regression on the rewards well posed


class Distribution(Protocol):
    @property
    def masses(self) -> Floats:
        """(knots,). A doubly robust correction can make some negative."""

    def influence(self, functions: Floats) -> Floats:
        """(groups, J): each group's share of the error in the means of functions (knots, J)."""


@dataclass(frozen=True)
class Weighted:
    """Importance weighting: SNIPS when `normalized`, and otherwise IPS."""

    folds: Sequence[ScoredFold]
    policy: int
    grid: RewardGrid
    groups: int
    repeats: int
    clustered: bool
    normalized: bool = True

    @cached_property
    def group_shares(self) -> Floats:
        """(groups,): each group's share of the log."""
        return self.by_group([fold.sums.group_weights for fold in self.folds]) / self.total

    @cached_property
    def total(self) -> float:
        return float(sum(fold.sums.group_weights.sum() for fold in self.folds))

    @cached_property
    def weights(self) -> Floats:
        """(knots,): the sums of the importance weights."""
        return np.sum([fold.sums.policies[self.policy].masses for fold in self.folds], axis=0)

    @cached_property
    def squares(self) -> Floats:
        return np.sum([fold.sums.policies[self.policy].squares for fold in self.folds], axis=0)

    @cached_property
    def kish_rows(self) -> float:
        """Kish's effective number of rows, (Σ w)² / Σ w², which knows nothing of clusters."""
        return float(self.weights.sum() ** 2 / self.squares.sum()) / self.repeats

    @cached_property
    def units(self) -> float:
        """The same for independent units: clusters, or else rows."""
        if not self.clustered:
            return self.kish_rows
        return kish_units(self.weight, self.kish_rows)

    @cached_property
    def effective_size(self) -> float:
        """How many independent, evenly weighted rows the policy's rewards are worth.

        That is the rows over the design effect of the rewards' ranks. Rewards that vary in
        only a row or two cannot show that a cluster's rows are independent, so each cluster then
        counts about once.
        """
        shares = self.weights / self.weights.sum()
        if not self.clustered or np.count_nonzero(shares) < 2:
            return self.units
        ranks = np.cumsum(shares) - shares / 2 - 0.5
        by_rows = self.squares @ ranks**2 * self.repeats / self.divisor**2
        by_units = float((self.influence(ranks[:, None]) ** 2).sum())
        if not by_units > 1e-6 * by_rows:
            return self.units
        size = max(self.kish_rows * min(by_rows / by_units, 1.5), self.units)
        doubt = min(1.2 * kurtosis(shares, ranks) / self.kish_rows, 1.0) ** 2
        return float(size ** (1 - doubt) * self.units**doubt)

    @cached_property
    def clustering(self) -> float:
        """The design effect of the clusters."""
        return max(self.kish_rows / self.effective_size, 1.0)

    @cached_property
    def logged(self) -> Floats:
        """(knots,): the distribution of all the logged rewards."""
        return np.sum([fold.sums.masses for fold in self.folds], axis=0) / self.total

    @cached_property
    def counts(self) -> Floats:
        """(knots,): the rows of the whole log, whatever they weigh."""
        return np.sum([fold.sums.counts for fold in self.folds], axis=0) / self.repeats

    @cached_property
    def divisor(self) -> float:
        return float(self.weights.sum()) if self.normalized else self.total

    @cached_property
    def masses(self) -> Floats:
        return self.weights / self.divisor

    @cached_property
    def nearest_seen(self) -> Ints:
        """For each knot, the nearest one within the range of the policy's logged rewards."""
        seen = np.flatnonzero(self.weights)
        return np.clip(np.arange(len(self.weights)), seen[0], seen[-1])

    @cached_property
    def padded(self) -> Floats:
        """The weights' shares, with a little added at each coarse knot."""
        padded = self.weights / self.weights.sum()
        rows = self.units * self.repeats
        padded[np.searchsorted(self.grid.knots, self.grid.coarse)] += _PSEUDO_ROWS / rows
        return padded

    @cached_property
    def weight(self) -> Floats:
        """(groups,): each group's share of the importance weights."""
        sums = [fold.sums.policies[self.policy].splines.sum(axis=1) for fold in self.folds]
        return self.by_group(sums) / self.divisor

    def weighted_sums(self, fold: ScoredFold, functions: Floats) -> Floats:
        """By group, the weights times the functions. The nearest spline stands for each."""
        mix = self._onto_splines @ functions[self.nearest_seen]
        return fold.sums.policies[self.policy].splines @ mix

    def centred(self, weighted: Floats) -> Floats:
        """The influence of a mean whose terms, by group, are `weighted`."""
        weighted = weighted / self.divisor
        share = self.weight if self.normalized else self.group_shares
        return weighted - np.outer(share, weighted.sum(axis=0))

    def influence(self, functions: Floats) -> Floats:
        sums = [self.weighted_sums(fold, functions) for fold in self.folds]
        return self.centred(self.by_group(sums))

    def by_group(self, parts: Sequence[Floats]) -> Floats:
        """Adds up one array for each fold. With repeats, a group is in several folds."""
        out = np.zeros((self.groups, *parts[0].shape[1:]))
        for fold, part in zip(self.folds, parts, strict=True):
            out[fold.groups] += part
        return out

    @cached_property
    def _onto_splines(self) -> Floats:
        splines = self.grid.splines
        weighted = splines.T * (self.weights / self.weights.sum() + 1e-3 * self.padded)
        return np.linalg.solve(weighted @ splines, weighted)


@dataclass(frozen=True)
class Projection:
    """Least squares on a constant and a fold's modelled functions."""

    functions: Floats  # (knots, J)
    shares: Floats  # (knots,): where the fit matters
    slopes: Floats  # (J, knots): maps a function to its coefficients

    @staticmethod
    def onto(functions: Floats, shares: Floats) -> "Projection":
        shares = shares / shares.sum()
        centred = functions - shares @ functions
        weighted = centred.T * shares
        gram = weighted @ centred
        size = np.sqrt(np.diag(gram))
        size = np.where(size > 1e-9 * np.sqrt(shares @ functions**2), size, np.inf)
        inverse = np.linalg.pinv(gram / np.outer(size, size), 1e-10, hermitian=True)
        return Projection(functions, shares, inverse / np.outer(size, size) @ weighted)

    def split(self, functions: Floats) -> tuple[Floats, Floats, Floats]:
        """The intercepts, the coefficients, and what they leave at each knot."""
        slopes = self.slopes @ functions
        left = functions - self.functions @ slopes
        intercepts = self.shares @ left
        return intercepts, slopes, left - intercepts

    def measure(self, total: float, moments: Floats) -> Floats:
        """The least change to the shares that has this total and these moments."""
        return total * self.shares + (moments - total * self.shares @ self.functions) @ self.slopes


@dataclass(frozen=True)
class Corrected:
    """The doubly robust estimate. The model of any g is that of its projection.

    So the correction follows the dual point as the solver moves it, instead of staying frozen
    where the regressions were localized.
    """

    base: Weighted
    keys: Sequence[int]  # each fold's correction
    exact: bool  # every g asked for is a mix of the modelled functions, at every reward
    confined: bool  # g is held constant beyond the rewards that the policy was seen to get

    @cached_property
    def projections(self) -> list[Projection]:
        shares = self.base.padded if self.exact else self.base.weights
        made: list[Projection] = []
        for fold, key in zip(self.base.folds, self.keys, strict=True):
            same = made and np.array_equal(made[-1].functions, fold.functions[key])
            made.append(made[-1] if same else Projection.onto(fold.functions[key], shares))
        return made

    @cached_property
    def masses(self) -> Floats:
        base, masses = self.base, self.base.masses.copy()
        for fold, key, projection in zip(base.folds, self.keys, self.projections, strict=True):
            sums = fold.sums.policies[base.policy]
            correction, weighted = sums.corrections[key], sums.masses / base.divisor
            moments = correction.direct.sum(axis=0) / base.total
            moments += correction.residual.sum(axis=0) / base.divisor
            masses += projection.measure(
                fold.sums.group_weights.sum() / base.total - weighted.sum(),
                moments - weighted @ projection.functions,
            )
        return sum_by(base.nearest_seen, masses, len(masses)) if self.confined else masses

    def influence(self, functions: Floats) -> Floats:
        base, direct, weighted = self.base, [], []
        if self.confined:
            functions = functions[base.nearest_seen]
        for fold, key, projection in zip(base.folds, self.keys, self.projections, strict=True):
            correction = fold.sums.policies[base.policy].corrections[key]
            intercepts, slopes, left = projection.split(functions)
            constant = np.outer(fold.sums.group_weights, intercepts)
            direct.append(constant + correction.direct @ slopes)
            weighted.append(correction.residual @ slopes + base.weighted_sums(fold, left))
        return _plain_mean(base, direct) + base.centred(base.by_group(weighted))

    def unexplained(self, function: Floats) -> float:
        """The largest share of a function's variance that any fold's projection leaves."""
        shares = self.base.weights / self.base.weights.sum()
        function = function / self.base.grid.scale
        variance = shares @ (function - shares @ function) ** 2
        left = [shares @ fit.split(function[:, None])[2][:, 0] ** 2 for fit in self.projections]
        return float(max(left) / variance) if variance > 0 else 0.0


@dataclass(frozen=True)
class Modelled:
    """The direct method: the continuum's prediction, with no correction from the log."""

    base: Weighted

    @cached_property
    def masses(self) -> Floats:
        masses = np.zeros(len(self.base.grid.knots))
        masses[self._coarse] = sum(direct.sum(axis=0) for direct in self._directs)
        return masses / masses.sum()

    def influence(self, functions: Floats) -> Floats:
        coarse = functions[self._coarse]
        return _plain_mean(self.base, [direct @ coarse for direct in self._directs])

    @property
    def _coarse(self) -> Ints:
        return np.searchsorted(self.base.grid.knots, self.base.grid.coarse)

    @property
    def _directs(self) -> list[Floats]:
        policy = self.base.policy
        return [fold.sums.policies[policy].corrections[0].direct for fold in self.base.folds]


@dataclass(frozen=True)
class Blend:
    """A mix of two estimates: of two radii that were fitted, or with and without the models."""

    first: Distribution
    second: Distribution
    share: float  # of the second

    @cached_property
    def masses(self) -> Floats:
        return (1 - self.share) * self.first.masses + self.share * self.second.masses

    def influence(self, functions: Floats) -> Floats:
        first = (1 - self.share) * self.first.influence(functions)
        return first + self.share * self.second.influence(functions)


def kurtosis(masses: Floats, function: Floats) -> float:
    """Of a function of the reward. About one in so many rows shows its spread."""
    return _standard_moment(masses, function, 4) or 1.0


def skewness(masses: Floats, function: Floats) -> float:
    """Of a function of the reward."""
    return _standard_moment(masses, function, 3)


def _standard_moment(masses: Floats, function: Floats, order: int) -> float:
    """0 for a function that does not vary."""
    masses = masses / masses.sum()
    centred, masses = (function - masses @ function)[masses > 0], masses[masses > 0]
    centred = centred / (np.abs(centred).max() or 1.0)
    variance = masses @ centred**2
    return float(masses @ centred**order / variance ** (order / 2)) if variance > 0 else 0.0


def _plain_mean(base: Weighted, parts: Sequence[Floats]) -> Floats:
    terms = base.by_group(parts) / base.total
    return terms - np.outer(base.group_shares, terms.sum(axis=0))
