"""Values of several policies at several radii, from one set of fits."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dropel.evaluation import diagnostics, entries, notices
from dropel.evaluation.bias import Bias, remaining_bias
from dropel.evaluation.cells import Solved, harmless, solve
from dropel.evaluation.distributions import Blend, Corrected, Distribution, Modelled, Weighted
from dropel.evaluation.folds import Fits
from dropel.evaluation.intervals import Cell, critical_value, with_interval
from dropel.evaluation.tallies import Anchors, FoldTally, Question, tally
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.logs.rows import Selector
from dropel_tasks.nuisances.initial import anchor_for
from dropel_tasks.nuisances.rules import Rule
from dropel_tasks.nuisances.structure import unseen_biases
from dropel_tasks.policies.targets import TargetPolicy

_MOST_UNEXPLAINED = 0.01  # of the influence function's variance, before localizing again
_BIAS_TO_FIT_FURTHER = 0.3  # standard errors


class Estimation:
    """Solves on demand from the sums. Values are rewards here, and costs only in the entries."""

    def __init__(
        self,
        question: Question,
        names: Sequence[str],
        radii: Sequence[float],
        folds: list[FoldTally],
    ) -> None:
        self.question, self.fits, self.folds = question, question.fits, folds
        self.policies = dict(zip(names, question.policies, strict=True))
        self.radii, self.ball = list(radii), self.fits.settings.ball
        self.localizations = 1
        if not any(fold.sums.mass.any() for fold in folds):
            raise InputError("No row with a positive weight is left to score. Use a larger log.")
        split, estimator = self.fits.split, question.estimator
        normalized = estimator != "ips" and (
            estimator == "snips" or self.fits.settings.self_normalize
        )
        design = (split.groups, split.repeats, self.fits.log.schema.has_cluster)
        self.weighted = {
            name: Weighted(folds, at, self.fits.grid, *design, normalized)
            for at, name in enumerate(names)
        }
        self.groups = int(np.count_nonzero(self.weighted[names[0]].mass))
        self.critical = critical_value(self.fits.settings.confidence, self.groups)
        self.overlaps = {name: diagnostics.overlap(self, name) for name in names}
        self.supported = [name for name in names if self.overlaps[name].is_supported]
        self._distributions: dict[tuple[Any, ...], Distribution] = {}
        self._solved: dict[tuple[str, float], Solved] = {}
        self._cells: dict[tuple[str, float], Cell] = {}

    def distribution(self, name: str, radius: float) -> Distribution:
        """At any radius up to the largest that was fitted, and roughly beyond."""
        fitted = self.question.radii
        at = min(bisect_left(fitted, radius), len(fitted) - 1)
        if radius >= fitted[at]:
            return self._distribution(name, at)
        first, second = self._distribution(name, at - 1), self._distribution(name, at)
        low, middle, high = np.sqrt([fitted[at - 1], radius, fitted[at]])
        return first if first is second else Blend(first, second, (middle - low) / (high - low))

    def solved(self, name: str, radius: float) -> Solved:
        if (name, radius) not in self._solved:
            found, weighted = self.distribution(name, radius), self.weighted[name]
            # The user's own predictions of the mean give the textbook estimate, as they stand.
            is_given = bool(self.fits.settings.per_action) and not radius
            if isinstance(found, Corrected | Blend) and not is_given:
                found = harmless(found, weighted, self.ball, radius)
            solved = solve(self.question.estimator, found, weighted, self.ball, radius)
            solved = replace(solved, bias=self.biases[name].size)
            # Each radius has its own correction, and on a few rows their noise can outweigh δ.
            if radius and solved.estimator != "ips":
                excess = max(solved.value - self.solved(name, 0.0).value, 0.0)
                solved = replace(solved, repair=solved.repair - excess) if excess else solved
            self._solved[name, radius] = solved
        return self._solved[name, radius]

    def cell(self, name: str, radius: float) -> Cell | None:
        """None for a policy that the log cannot answer for."""
        if name in self.supported and (name, radius) not in self._cells:
            self._cells[name, radius] = with_interval(self.solved(name, radius), self.critical)
        return self._cells.get((name, radius))

    def estimates(self, simultaneous: bool = False) -> list[dict[str, Any]]:
        return entries.estimates(self, simultaneous)

    def comparisons(self, baseline: str, simultaneous: bool = False) -> list[dict[str, Any]]:
        return entries.comparisons(self, baseline, simultaneous)

    def diagnostics(self) -> dict[str, Any]:
        return diagnostics.describe(self)

    @cached_property
    def biases(self) -> dict[str, Bias]:
        fits, found = self.fits, dict.fromkeys(self.policies, Bias())
        if self.question.is_checked:
            partitions = fits.backend.get(fits.partitions_future)
            unseen = fits.backend.get(fits.submit("score: bias", unseen_biases, fits.structures))
            for name in self.supported:
                if not self.policies[name].is_logged:
                    given = (partitions, fits.actions, unseen)
                    found[name] = remaining_bias(self.weighted[name], *given)
        return found

    def leads(self) -> list[Rule] | None:
        """The cells to fit further in, if the residuals show a bias that is worth the work."""
        biased = [one for one in self.biases.values() if one.seen > _BIAS_TO_FIT_FURTHER]
        worst = max(biased, key=lambda one: one.seen, default=None)
        return None if worst is None else list(worst.leads)

    @cached_property
    def notices(self) -> list[Notice]:
        return notices.find(self)

    def better_anchors(self) -> list[Anchors] | None:
        """Where to localize next, if an answer lies far from where its regressions were fitted."""
        if self.question.estimator != "ldr" or not any(
            self._is_far(name, radius) for name in self.supported for radius in self.radii
        ):
            return None
        return [self._anchors_without(fold) for fold in range(len(self.folds))]

    def _distribution(self, name: str, at: int) -> Distribution:
        weighted, estimator = self.weighted[name], self.question.estimator
        if self.policies[name].is_logged or not self.question.is_corrected:
            return weighted
        keys = tuple(int(fold.chosen[weighted.policy, at]) for fold in self.folds)
        linear = not self.question.radii[at] or len(self.fits.grid.knots) <= 2
        if (name, keys, linear) not in self._distributions:
            whole = estimator == "cdr"
            self._distributions[name, keys, linear] = (
                Modelled(weighted)
                if estimator == "dm"
                else Corrected(weighted, keys, linear or whole, confined=whole and not linear)
            )
        return self._distributions[name, keys, linear]

    def _is_far(self, name: str, radius: float) -> bool:
        distribution = self.distribution(name, radius)
        if not isinstance(distribution, Corrected) or distribution.exact:
            return False
        solved = self.solved(name, radius)
        return solved.fell_back or distribution.unexplained(solved.slope) > _MOST_UNEXPLAINED

    def _anchors_without(self, fold: int) -> Anchors:
        """From the estimates on the other folds of the same repeat."""
        size, grid = self.fits.split.folds, self.fits.grid
        others = [k for k in range(len(self.folds)) if k // size == fold // size and k != fold]
        anchors: Anchors = []
        for name, weighted in self.weighted.items():
            rest = replace(weighted, folds=[self.folds[k] for k in others], normalized=True)
            anchors.append([])
            for radius in self.question.radii:
                found, masses = self.distribution(name, radius), np.zeros(0)
                if isinstance(found, Corrected) and rest.weights.any():
                    found = replace(found, base=rest, keys=[found.keys[k] for k in others])
                    masses = solve("ldr", found, rest, self.ball, radius).masses
                anchors[-1].append(anchor_for(grid, masses, self.ball, radius))
        return anchors


def estimate_policies(
    fits: Fits,
    policies: Mapping[str, TargetPolicy],
    radii: Sequence[float],
    scored: Selector | None = None,
    estimator: str | None = None,
    name: str = "",
    also: Sequence[float] = (),
) -> Estimation:
    """Estimates on the rows `scored`. The radii `also`, and 0, are fitted but not reported."""
    radii = sorted({float(radius) + 0.0 for radius in radii})
    fitted, estimator = sorted({0.0, *radii, *also}), estimator or fits.settings.estimator
    question = Question(fits, list(policies.values()), fitted, estimator, scored, name)
    estimation = Estimation(question, list(policies), radii, tally(question))
    # Models that were trained on other rows than are scored have other users, and stay as they are.
    leads = estimation.leads() if scored is None else None
    if leads is not None and fits.fit_further(leads):
        estimation = Estimation(question, list(policies), radii, tally(question))
    for attempt in range(2, fits.settings.localizations + 1):
        anchors = estimation.better_anchors()
        if anchors is None:
            break
        estimation = Estimation(question, list(policies), radii, tally(question, anchors, attempt))
        estimation.localizations = attempt
    return estimation
