"""From the means of `Shifted`'s standardised scores to estimates in rewards."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dropel.inference.intervals import interval
from dropel.inference.paper.engine import PaperEngine
from dropel.inference.questions import Question, Segment, Subject
from dropel.inference.shifted import allowances
from dropel.inference.shifted.plan import Plan, Scored
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.schema import Schema
from dropel_tasks.estimands.estimate import Estimate, Noise, Reach, length, unbiased
from dropel_tasks.estimands.shifted.estimand import Curve


@dataclass(frozen=True)
class ShiftedEngine:
    plan: Plan
    scored: Scored
    paper: PaperEngine  # from the same fits
    grid: RewardGrid
    schema: Schema
    _curves: dict[tuple[Curve, int], dict[float, Estimate]] = field(default_factory=dict)

    def estimate(self, question: Question) -> Estimate | None:
        """None if the scores do not reach that far."""
        curve = self.plan.curve_of(question)
        if curve not in self.scored.means:  # an estimator with no models
            return None if question.radius else self.paper.unshifted(question.subject)
        level = question.segment.level if question.segment else 0
        if (curve, level) not in self._curves:
            self._curves[curve, level] = self._along(curve, level)
        return self._curves[curve, level].get(question.radius)

    def is_same(self, subject: Subject) -> bool:
        """With hidden causes, the logger is no function of the contexts, so no other is like it."""
        (policy, baseline), inquiry = subject, self.plan.inquiry
        if baseline is None or self.paper.values.pairs[policy, baseline].is_real:
            return False
        is_one_logged = inquiry.policies[policy].is_logged != inquiry.policies[baseline].is_logged
        return not is_one_logged or inquiry.odds in (None, 1)

    def segment_shares(self) -> dict[Segment, float]:
        shares = {}
        for column in range(len(self.scored.partitions)):
            levels = self.scored.means[self.plan.segmented(Subject(self.plan.featured[0]), column)]
            totals = np.array([means.weights.sum() for means in levels])
            for level in np.flatnonzero(totals).tolist():
                shares[Segment(column, level)] = float(totals[level] / totals.sum())
        return shares

    def _along(self, curve: Curve, level: int) -> dict[float, Estimate]:
        """By radius; empty for a segment that too few rows speak for."""
        means, inquiry = self.scored.means[curve][level], self.plan.inquiry
        units = max(means.units) if curve.baseline is None else min(means.units)
        is_thin = np.count_nonzero(means.weights) < 2 or (means.size and units <= 1)
        if curve.column is not None and is_thin:
            return {}
        bare = self._bare(curve, level, units)
        along: dict[float, Estimate] = {}
        for radius, estimate in zip(curve.radii, bare, strict=True):
            noise: dict[str, Noise] = {"scores": estimate.leaning}
            if curve.column is None:
                known = self.paper.unshifted(Subject(curve.policy, curve.baseline))
                noise["as with no shift"] = partial(_as_far_as, known, curve.sign, estimate)
            if radius > means.reach:
                noise["last sound bound"] = partial(_up_to, along[max(along)], estimate)
            allowed = {
                "unseen tail": Reach(below=self._unseen_tail(curve, radius)),
                "modelled dual points": Reach(above=self._caution(curve, radius)),
            }
            if radius and inquiry.shift == "contexts":
                missed = self.grid.scale**2 * means.model_variance
                below = allowances.unseen_shift(
                    estimate, bare[0].value, inquiry.ball, radius, missed
                )
                allowed["unseen shift"] = Reach(below=below)
            along[radius] = replace(estimate, noise=noise, allowances=allowed)
        return along

    def _bare(self, curve: Curve, level: int, units: float) -> list[Estimate]:
        """By radius. On the whole log, each is the paper's estimate plus what the shift changes."""
        means, subject = self.scored.means[curve][level], Subject(curve.policy, curve.baseline)
        grid, skew, limits = self.grid, 0.0, self._limits(curve)
        values, errors = grid.scale * means.values, grid.scale * means.influence
        if curve.column is None and not self.plan.inquiry.has_target:
            plain = self.scored.means[self.plan.plain(subject)][0]
            known = self.paper.unshifted(subject)
            values = values + curve.sign * (known.value - grid.scale * plain.values)
            errors = errors + curve.sign * (known.influence[:, None] - grid.scale * plain.influence)
            skew = curve.sign * known.expected_skew
        elif curve.baseline is None:
            values = values + curve.sign * grid.center
        if curve.column is not None:
            usual = allowances.usual_error(means, self.scored.means[curve], grid)
            errors = errors * [
                allowances.towards_the_usual(length(own), usual, units, grid) for own in errors.T
            ]
        values = np.clip(np.minimum.accumulate(values), *limits)
        shares = means.weights / means.weights.sum()
        return [
            Estimate(value, unbiased(own, shares), shares, units, expected_skew=skew, limits=limits)
            for value, own in zip(values.tolist(), errors.T, strict=True)
        ]

    def _unseen_tail(self, curve: Curve, radius: float) -> float:
        """How much lower outcomes rarer than any in the log could put the curve."""
        falls = np.broadcast_to(self.scored.means[curve][0].unseen_falls, len(curve.radii))
        return self.grid.scale * float(falls[curve.radii.index(radius)])

    def _caution(self, curve: Curve, radius: float) -> float:
        subject, shift = Subject(curve.policy, curve.baseline), self.plan.inquiry.shift
        whole = self.plan.whole(subject)
        if shift == "joint" or replace(curve, radii=whole.radii, column=None) != whole:
            return 0.0
        radius = radius if shift == "rewards" else 0.0  # a shift of contexts has no dual in each
        plain, shifted = (self.scored.means[each][0] for each in (self.plan.plain(subject), whole))
        fall = max(float(plain.values[0] - shifted.values[whole.radii.index(radius)]), 0.0)
        tail, units = self._unseen_tail(whole, radius), max(plain.units)
        return allowances.caution(self.grid.scale * fall, tail, units, len(curve.signs), self.grid)

    def _limits(self, curve: Curve) -> tuple[float, float]:
        if curve.baseline is None:
            least, most = sorted((curve.sign * self.grid.knots[[0, -1]]).tolist())
            return least, most
        span = float(np.ptp(self.grid.knots))
        return -span, span


def _as_far_as(known: Estimate, sign: int, estimate: Estimate, critical: float) -> Reach:
    """The normal reach, and what the `known` estimate's interval holds beyond its own."""
    excess = [
        max(side - critical * known.std_error, 0.0) for side in interval(known, critical).reach
    ]
    return Reach(*(critical * estimate.std_error + side for side in excess[::sign]))


def _up_to(previous: Estimate, estimate: Estimate, critical: float) -> Reach:
    """Where no dual point was found, the truth lies between this bound and the last sound one."""
    return Reach(above=interval(previous, critical).high - estimate.value)
