"""The result's lists of gains, segments and bounds. Values become costs again here, not gains."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dropel.inference.contrasts import difference, widening
from dropel.inference.curves import Radius
from dropel.inference.ladders import reaching
from dropel.jobs.gains.figures import Figures
from dropel.jobs.gains.questions import Questions, Subject
from dropel.jobs.values.entries import Entries
from dropel.schema.evaluation import Breakdown, Comparison, Estimate
from dropel.schema.gains import (
    ConfoundingBound,
    ConfoundingBreakdown,
    Gain,
    GainBreakdown,
    Loser,
    Segment,
)
from dropel_tasks.estimands.estimate import Interval, critical_value, length
from dropel_tasks.estimands.shifted.estimand import Curve
from dropel_tasks.estimands.shifted.losers import Group
from dropel_tasks.estimands.shifted.partition import Partition

_NO_FIGURES = dict.fromkeys(("std_error", "ci_low", "ci_high"))
_FLAT = 0.02  # a curve that falls by less of its height over the ladder's last step has settled


@dataclass(frozen=True)
class ShiftedEntries:
    figures: Figures
    is_answered: bool  # false for a target that the log cannot speak for
    _ladders: dict[tuple[Subject, float], dict[float, Interval]] = field(
        default_factory=dict, init=False
    )

    @property
    def questions(self) -> Questions:
        return self.figures.questions

    @property
    def ordinary(self) -> Entries:
        return self.figures.ordinary

    def ladder(self, subject: Subject, widened: float = 1.0) -> dict[float, Interval]:
        """By radius; empty if the log cannot answer."""
        curve = self.questions.whole(subject)
        if not self.is_answered or not {*filter(None, subject)} <= {*self.questions.policies}:
            return {}
        if curve not in self.figures.means:  # an estimator with no models
            return {0.0: self.figures.unshifted(subject)}
        if (subject, widened) not in self._ladders:
            found = self.figures.intervals(curve, 0, widened)
            self._ladders[subject, widened] = dict(zip(curve.radii, found, strict=True))
        return self._ladders[subject, widened]

    def estimates(self) -> Iterator[Estimate]:
        widened = self._widening([(name, None) for name in self.ordinary.policies])
        for name, policy in self.ordinary.policies.items():
            ladder = self.ladder((name, None), widened)
            for radius in self.questions.radii:
                yield Estimate(
                    policy=name, estimator=policy.estimator, divergence=policy.ball.name,
                    delta=radius, **self.ordinary.figures("value", ladder.get(radius)), dual={},
                    status="ok" if ladder else "unsupported",
                )  # fmt: skip

    def comparisons(self, rivals: Sequence[str], baseline: str) -> Iterator[Comparison]:
        widened = self._widening([(name, baseline) for name in rivals])
        base, critical = self.ladder((baseline, None), widened), self.ordinary.critical * widened
        for name in rivals:
            own = self.ladder((name, None), widened)
            for radius in self.questions.radii:
                found = None
                if own and base:
                    known = self.figures.unshifted((name, baseline))
                    least = min(known.value - known.low, known.high - known.value)
                    found = difference(
                        own[radius], base[radius], critical, least * (not self.figures.has_target)
                    )
                figures = self.ordinary.figures("difference", found)
                yield Comparison(policy=name, baseline=baseline, delta=radius, **figures)

    def breakdowns(self, threshold: float | None, baseline: str | None) -> Iterator[Breakdown]:
        sign = -1 if self.ordinary.is_cost else 1
        base = self.ladder((baseline, None)).get(0.0) if baseline else None
        for name in self.questions.policies if self.is_answered else ():
            ladder, levels = self.ladder((name, None)), list[tuple[Any, float, float]]()
            if threshold is not None:
                levels.append(("threshold", sign * threshold, 0.0))
            if base is not None and name != baseline:
                paired = length(ladder[0.0].estimate.influence - base.estimate.influence)
                levels.append(
                    (
                        "baseline",
                        base.value,
                        self.ordinary.critical * (paired - ladder[0.0].std_error),
                    )
                )
            for against, level, doubt in levels:
                found = _radius(ladder, level, doubt)
                yield Breakdown(policy=name, against=against, level=sign * level + 0.0, **found)

    def gains(self, rivals: Sequence[str], baseline: str, radii: Sequence[float]) -> Iterator[Gain]:
        widened = self._widening([(name, baseline) for name in rivals])
        for name in rivals:
            ladder = self.ladder((name, baseline), widened)
            for radius in radii:
                found: dict[str, Any] = {"gain": None, **_NO_FIGURES, "status": "unsupported"}
                if ladder and self.figures.is_same((name, baseline)):
                    found = dict.fromkeys(found, 0.0) | {"status": "same"}
                elif radius in ladder:
                    found = self.ordinary.figures("gain", ladder[radius], 1) | {"status": "ok"}
                yield Gain(policy=name, baseline=baseline, delta=radius, **found)

    def gain_breakdowns(self, rivals: Sequence[str], baseline: str) -> Iterator[GainBreakdown]:
        for name in rivals:
            ladder, found = self.ladder((name, baseline)), _unreached("delta")
            if ladder and self.figures.is_same((name, baseline)):
                found = {"delta": 0.0, "ci_low": 0.0, "ci_high": 0.0, "status": "already_below"}
            elif len(ladder) > 1:
                found = _radius(ladder, 0.0)
            yield GainBreakdown(policy=name, baseline=baseline, **found)

    def confounding_breakdowns(
        self, rivals: Sequence[str], baseline: str
    ) -> Iterator[ConfoundingBreakdown]:
        odds = self.questions.odds_ladder
        for name in rivals:
            found = _unreached("odds")
            if self.ladder((name, baseline)):
                curves = [self.questions.bound((name, baseline), one) for one in odds]
                ladder = [self.figures.intervals(curve)[0] for curve in curves]
                found = _reached(
                    "odds", ladder, reaching(np.log(odds), ladder, 0.0), 0.0, odds[-1], math.exp
                )
                start = self.ordinary.figures("gain", ladder[0], 1)
                found |= {f"gain_{end}": start[end] for end in ("ci_low", "ci_high")}
                found["gain"] = start["gain"]
                if ladder[0].value < 0:
                    found |= self._undoing_a_loss((name, baseline))
            yield ConfoundingBreakdown(policy=name, baseline=baseline, **found)

    def _undoing_a_loss(self, subject: Subject) -> dict[str, float | None]:
        """The least loss is the worst case of the negated gain, which falls to 0 as L grows."""
        odds = self.questions.odds_ladder
        losses = [self.figures.intervals(self.questions.bound(subject, at, -1))[0] for at in odds]
        end = _reached("odds", losses, reaching(np.log(odds), losses, 0.0), 0.0, odds[-1], math.exp)
        return {f"loss_{key}": end[key] for key in ("odds", "ci_low", "ci_high")}

    def confounding_bounds(self, odds: float, with_values: bool) -> Iterator[ConfoundingBound]:
        subjects: list[Subject] = [
            *((one, None) for one in self.questions.policies if with_values),
            *self.questions.gains,
        ]
        for subject in subjects if self.is_answered else ():
            worst, best = (
                self.figures.intervals(self.questions.bound(subject, odds, s))[0] for s in (1, -1)
            )
            if self.ordinary.is_cost and subject[1] is None:
                worst, best = best, worst
            yield ConfoundingBound(
                policy=subject[0], baseline=subject[1], odds=odds,
                lower=worst.value, upper=0.0 - best.value, ci_low=worst.low, ci_high=0.0 - best.low,
            )  # fmt: skip

    def losers(self, groups: Sequence[Group | None]) -> Iterator[Loser]:
        """The chance of naming any group wrongly is shared among the policies."""
        confidence = 1 - (1 - self.ordinary.confidence) / max(len(groups), 1)
        for (name, baseline), group in zip(self.questions.gains, groups, strict=False):
            if group is not None:
                found = group.gain.interval(critical_value(confidence, round(group.gain.units)))
                if found.high < 0 and not self.figures.is_same((name, baseline)):
                    yield Loser(
                        policy=name, baseline=baseline, group=group.words, share=group.share,
                        gain=found.value, ci_low=found.low, ci_high=found.high,
                    )  # fmt: skip

    def segments(self, partitions: Sequence[Partition]) -> Iterator[Segment]:
        questions, columns = self.questions, range(len(partitions))
        values = self._together(
            [questions.segmented((n, None), c) for n in questions.policies for c in columns]
        )
        gains = self._together(
            [questions.segmented(pair, c) for pair in questions.gains for c in columns]
        )
        for column, partition in enumerate(partitions):
            parts = self.figures.means[questions.segmented((questions.policies[0], None), column)]
            shares = np.array([one.weights.sum() for one in parts])
            for at in np.flatnonzero(shares).tolist():
                for name in questions.policies:
                    for radius in questions.radii:
                        place, more = (name, column, at, radius), {}
                        if questions.baseline not in (None, name):
                            found = self.ordinary.figures("gain", gains.get(place), 1)
                            more = {
                                "gain": found["gain"],
                                "gain_ci_low": found["ci_low"],
                                "gain_ci_high": found["ci_high"],
                            }
                        yield Segment(
                            column=partition.column, level=partition.names[at],
                            share=shares[at] / shares.sum(), policy=name, delta=radius,
                            **self.ordinary.figures("value", values.get(place)), **more,
                        )  # fmt: skip

    def _together(self, curves: Sequence[Curve]) -> dict[tuple[Any, ...], Interval]:
        """By policy, column, segment and radius. It lacks those that too few rows speak for."""
        places = [
            (curve, at)
            for curve in curves
            for at, means in enumerate(self.figures.means[curve])
            if np.count_nonzero(means.weights) > 1
            and (not means.size or (max if curve.baseline is None else min)(means.units) > 1)
        ]
        influences = [
            one.influence
            for curve, at in places
            for radius, one in zip(curve.radii, self.figures.estimates(curve, at), strict=True)
            if radius in self.questions.radii
        ]
        widened = widening(influences, self.ordinary.confidence, abs(self.ordinary.seed))
        return {
            (curve.policy, curve.column, at, radius): one
            for curve, at in places
            for radius, one in zip(
                curve.radii, self.figures.intervals(curve, at, widened), strict=True
            )
        }

    def _widening(self, subjects: Sequence[Subject]) -> float:
        if not self.ordinary.simultaneous:
            return 1.0
        ladders = map(self.ladder, subjects)
        influences = [
            own[r].estimate.influence for own in ladders for r in self.questions.radii if r in own
        ]
        return widening(influences, self.ordinary.confidence, abs(self.ordinary.seed))


def _radius(ladder: dict[float, Interval], level: float, doubt: float = 0.0) -> dict[str, Any]:
    found = reaching(np.sqrt([*ladder]), [*ladder.values()], level, doubt)
    return _reached("delta", [*ladder.values()], found, level, max(ladder), lambda root: root**2)


def _reached(
    key: str, ladder: Sequence[Interval], found: Radius, level: float, top: float,
    undo: Callable[[float], float],
) -> dict[str, Any]:  # fmt: skip
    place, low, high = (
        None if one is None else undo(one) for one in (found.delta, found.low, found.high)
    )
    status = "already_below" if ladder[0].value <= level else "ok"
    if place is None:
        is_settled = ladder[-2].value - ladder[-1].value <= _FLAT * (ladder[-1].value - level)
        status = "never" if is_settled else "beyond"
    if low is None and status != "never":
        low = top
    return {key: place, "ci_low": low, "ci_high": high, "status": status}


def _unreached(key: str) -> dict[str, Any]:
    return dict.fromkeys((key, "ci_low", "ci_high")) | {"status": "unsupported"}
