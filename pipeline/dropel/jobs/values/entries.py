"""Robust values as the result holds them. Here a cost becomes a cost again."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, permutations
from typing import Any

import numpy as np

from dropel.inference.contrasts import difference, moved, widening
from dropel.inference.curves import breakdown, crossing
from dropel.schema.evaluation import Breakdown, Comparison, Covariance, Crossing, Estimate
from dropel_tasks.arrays import Floats
from dropel_tasks.estimands.estimate import Interval, critical_value
from dropel_tasks.estimands.robust_value.comparison import expected_skew, least_reach
from dropel_tasks.estimands.robust_value.diagnostics import tilted_rows
from dropel_tasks.estimands.robust_value.disagreement import Disagreement
from dropel_tasks.estimands.robust_value.policy_value import PolicyValue
from dropel_tasks.estimands.robust_value.sandwich import kl_parameters
from dropel_tasks.estimands.robust_value.solution import ScoreInterval, Solved
from dropel_tasks.sets import KL

_MOST_PAIRED = 6


@dataclass(frozen=True)
class Entries:
    policies: Mapping[str, PolicyValue]
    pairs: Mapping[tuple[str, str], Disagreement]
    radii: Sequence[float]
    is_cost: bool
    confidence: float
    simultaneous: bool = False
    seed: int = 0

    @cached_property
    def supported(self) -> dict[str, PolicyValue]:
        return {name: one for name, one in self.policies.items() if one.overlap.is_supported}

    @cached_property
    def groups(self) -> int:
        return int(np.count_nonzero(next(iter(self.policies.values())).weighted.group_shares))

    @cached_property
    def critical(self) -> float:
        return critical_value(self.confidence, self.groups)

    def interval(self, name: str, radius: float, widened: float = 1.0) -> ScoreInterval | None:
        """In rewards. None for a policy that the log cannot answer for."""
        policy = self.supported.get(name)
        return None if policy is None else policy.at(radius).interval(self.critical * widened)

    def difference(self, name: str, baseline: str, radius: float, critical: float) -> Interval:
        first, second = (self.supported[one].at(radius) for one in (name, baseline))
        apart = self.pairs[name, baseline]
        least = least_reach(first, second, apart, critical)
        whole = [replace(one, pull=0.0) if one.pull else one for one in (first, second)]
        ours, theirs = (
            one.interval_to_compare(other, critical) for one, other in permutations(whole)
        )
        found = difference(ours, theirs, critical, least, expected_skew(first, second, apart))
        return moved(found, first.pull - second.pull)

    def estimates(self) -> Iterator[Estimate]:
        every = (
            one.at(radius).influence for one in self.supported.values() for radius in self.radii
        )
        widened = self._widening(every)
        for name, policy in self.policies.items():
            for radius in self.radii:
                found = self.interval(name, radius, widened)
                details = {"estimator": policy.estimator, "dual": {}, "status": "unsupported"}
                yield Estimate(
                    policy=name,
                    divergence=policy.ball.name,
                    delta=radius,
                    **self.figures("value", found),
                    **(self._details(policy.at(radius)) if found else details),
                )

    def comparisons(self, rivals: Sequence[str], baseline: str) -> Iterator[Comparison]:
        base = self.supported.get(baseline)
        widened = self._widening(
            self.supported[name].at(radius).influence - base.at(radius).influence
            for name in rivals
            for radius in self.radii
            if base and name in self.supported
        )
        for name in rivals:
            for radius in self.radii:
                found = None
                if base and name in self.supported:
                    found = self.difference(name, baseline, radius, self.critical * widened)
                figures = self.figures("difference", found)
                yield Comparison(policy=name, baseline=baseline, delta=radius, **figures)

    def breakdowns(self, threshold: float | None, baseline: str | None) -> Iterator[Breakdown]:
        base, sign = self.supported.get(baseline or ""), -1 if self.is_cost else 1
        for name, policy in self.supported.items():
            levels: list[tuple[Any, float, float | Solved]] = []
            if threshold is not None:
                levels.append(("threshold", threshold, sign * threshold))
            if base is not None and name != baseline:
                levels.append(("baseline", sign * base.at(0.0).value + 0.0, base.at(0.0)))
            for against, shown, level in levels:
                at = breakdown(policy, level, self.critical)
                yield Breakdown(
                    policy=name, against=against, level=shown,
                    delta=at.delta, ci_low=at.low, ci_high=at.high,
                    status="never" if at.delta is None else "ok" if at.delta else "already_below",
                )  # fmt: skip

    def crossings(self, baseline: str | None) -> Iterator[Crossing]:
        """Among all pairs of a few policies; among many, against the baseline or else the best."""
        policies, is_few = self.supported, len(self.supported) <= _MOST_PAIRED

        def ordinary(name: str) -> float:
            return policies[name].at(0.0).value

        if not is_few and baseline not in policies:
            baseline = max(policies, key=ordinary)
        for pair in combinations(policies, 2):
            if not (is_few or baseline in pair):
                continue
            at = crossing(policies[pair[0]], policies[pair[1]], self.critical)
            if at and at.delta is not None:
                yield Crossing(
                    policy=pair[0], other=pair[1], better_before=max(pair, key=ordinary),
                    delta=at.delta, ci_low=at.low, ci_high=at.high,
                )  # fmt: skip

    def _widening(self, influences: Iterator[Floats]) -> float:
        if not self.simultaneous:
            return 1.0
        return widening(list(influences), self.confidence, abs(self.seed))

    def figures(self, key: str, found: Interval | None, sign: int | None = None) -> dict[str, Any]:
        figures: dict[str, Any] = dict.fromkeys((key, "std_error", "ci_low", "ci_high"))
        sign = sign or (-1 if self.is_cost else 1)
        if found is not None:
            figures[key] = sign * found.value + 0.0
        if found is not None and self.groups > 1:
            low, high = sorted([sign * found.low + 0.0, sign * found.high + 0.0])
            figures |= {"std_error": found.std_error, "ci_low": low, "ci_high": high}
        return figures

    def _details(self, solved: Solved) -> dict[str, Any]:
        solution, sign = solved.solution, -1 if self.is_cost else 1
        details: dict[str, Any] = {"estimator": solved.estimator, "status": solved.status}
        details["dual"] = dict(solution.dual)
        if solved.rejected is not None and np.isfinite(solved.rejected):
            details["rejected_value"] = sign * solved.rejected
        if solution.at_floor:
            details["floor_delta"] = solved.ball.floor_radius(solution.least_mass)
        if solution.is_interior:
            details["tilted_ess"] = tilted_rows(solved)
        if solution.is_interior and isinstance(solved.ball, KL):
            details["dual"], matrix = kl_parameters(solved)
            if matrix is not None:
                matrix = matrix * np.outer([1, 1, 1, sign], [1, 1, 1, sign])
                names = ["alpha", "w0", "w1", "value"]
                details["covariance"] = Covariance(parameters=names, matrix=matrix.tolist())
        return details
