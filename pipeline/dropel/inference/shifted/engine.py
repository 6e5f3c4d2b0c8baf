"""From the means of `Shifted`'s standardised scores to estimates in rewards."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np

from dropel.inference.intervals import interval
from dropel.inference.paper.engine import PaperEngine
from dropel.inference.questions import Question, Segment, Subject
from dropel.inference.shifted import allowances
from dropel.inference.shifted.plan import Plan, Scored
from dropel_tasks.arrays import Floats, sum_by
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.schema import Schema
from dropel_tasks.estimands.estimate import Estimate, Reach, length
from dropel_tasks.estimands.shifted.estimand import Curve
from dropel_tasks.estimands.shifted.means import Means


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

    @cached_property
    def segment_shares(self) -> dict[Segment, float]:
        shares = {}
        for column in range(len(self.scored.partitions)):
            levels = self.scored.means[self.plan.segmented(Subject(self.plan.featured[0]), column)]
            totals = np.array([means.population for means in levels])
            for level in np.flatnonzero(totals).tolist():
                shares[Segment(column, level)] = float(totals[level] / totals.sum())
        return shares

    def _along(self, curve: Curve, level: int) -> dict[float, Estimate]:
        """By radius; empty for a segment that too few rows speak for."""
        means = self.scored.means[curve][level]
        is_thin = np.count_nonzero(means.weights) < 2 or (means.size and _units(curve, means) <= 1)
        if curve.column is not None and is_thin:
            return {}
        share, limits = self._share_at_stake(curve, level), self._limits(curve)
        along: dict[float, Estimate] = {}
        for radius in curve.radii:
            estimate = self._anchored(self._of_scores(curve, level, radius), curve, radius, share)
            smaller = along[max(along)] if along else None  # allowing for less is never worse
            value = min(estimate.value, smaller.value) if smaller else estimate.value
            estimate = replace(estimate, value=float(np.clip(value, *limits)), limits=limits)
            unshifted = along.get(0.0, estimate).value
            estimate = replace(
                estimate, allowances=self._allowances(estimate, curve, means, radius, unshifted)
            )
            if smaller is not None:
                noise = cache(partial(_beside, smaller, estimate, radius > means.reach))
                estimate = replace(estimate, noise={**estimate.noise, "a smaller radius": noise})
            along[radius] = estimate
        return along

    def _share_at_stake(self, curve: Curve, level: int) -> float:
        """A segment's share of the rows; for a gain, of those in which the two policies differ."""
        if curve.column is None:
            return 1.0
        stakes = [means.population * means.size for means in self.scored.means[curve]]
        return stakes[level] / (sum(stakes) or 1.0)

    def _of_scores(self, curve: Curve, level: int, radius: float) -> Estimate:
        means, grid, at = self.scored.means[curve][level], self.grid, curve.radii.index(radius)
        value, errors = grid.scale * float(means.values[at]), grid.scale * means.influence[:, at]
        if curve.baseline is None:
            value += curve.sign * grid.center
        if curve.column is not None:
            usual = allowances.usual_error(means, self.scored.means[curve], at, grid)
            errors *= allowances.towards_the_usual(
                length(errors), usual, _units(curve, means), grid
            )
        return Estimate.of_mean(value, errors, means.weights, _units(curve, means))

    def _anchored(self, estimate: Estimate, curve: Curve, radius: float, share: float) -> Estimate:
        """Corrected by what the two engines differ by on the nearest question that both answer.

        The paper's engine has safeguards that plain scores lack. A segment gets its `share` of the
        correction, so one of every row gets the paper's own answer, as does a hidden cause of no
        strength. A target is another population, and gets only the paper's room for error.
        """
        anchor, subject = self.plan.anchor(curve), Subject(curve.policy, curve.baseline)
        known = (
            self.paper.unshifted(subject)
            if anchor.is_plain
            else self.paper.value(curve.policy, radius)
        )
        is_same_radius = not anchor.is_plain or not (radius or self.plan.inquiry.reward_radius)
        room = cache(partial(_beyond_the_normal, known))
        if not self.plan.inquiry.has_target:
            scored = self._of_scores(anchor, 0, 0.0 if anchor.is_plain else radius)
            groups, weight = len(estimate.influence), curve.sign * share
            estimate = replace(
                estimate,
                value=estimate.value + weight * (known.value - scored.value),
                influence=estimate.influence
                + weight * _regrouped(known.influence - scored.influence, groups),
                expected_skew=weight * known.expected_skew,
            )
            if is_same_radius:
                noise = partial(_shaped_as, known, scored.units, curve.sign, share, estimate)
                return replace(estimate, noise={"as the paper's engine has it": cache(noise)})

        def with_room(critical: float) -> Reach:
            sides = room(critical)[:: curve.sign]
            return Reach(*(critical * estimate.std_error + share * side for side in sides))

        return replace(estimate, noise={"scores": estimate.leaning, "as with no shift": with_room})

    def _allowances(
        self, estimate: Estimate, curve: Curve, means: Means, radius: float, unshifted: float
    ) -> dict[str, Reach]:
        inquiry = self.plan.inquiry
        allowed = {
            "unseen tail": Reach(below=self._unseen_tail(curve, radius)),
            "modelled dual points": Reach(above=self._caution(curve, radius)),
        }
        if radius and inquiry.shift == "contexts":
            missed = self.grid.scale**2 * means.model_variance
            below = allowances.unseen_shift(estimate, unshifted, inquiry.ball, radius, missed)
            allowed["unseen shift"] = Reach(below=below)
        return allowed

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


def _units(curve: Curve, means: Means) -> float:
    """A gain rests on the thinner of its two sides, and a value has only one."""
    return max(means.units) if curve.baseline is None else min(means.units)


def _regrouped(influence: Floats, groups: int) -> Floats:
    """Segments may have fewer groups than the whole log, each of which joins several of its."""
    return sum_by(np.arange(len(influence)) % groups, influence, groups)


def _beyond_the_normal(known: Estimate, critical: float) -> Reach:
    reach = interval(known, critical).reach
    return Reach(*(max(side - critical * known.std_error, 0.0) for side in reach))


def _shaped_as(
    known: Estimate, units: float, sign: int, share: float, estimate: Estimate, critical: float
) -> Reach:
    """Its own reach, corrected by how far the same formula would miss the `known` estimate's."""
    by_formula = replace(known, units=units, bias=0.0).leaning(critical)
    misses = np.subtract(interval(known, critical).reach, by_formula)[::sign]
    return Reach(*np.maximum(estimate.leaning(critical) + share * misses, 0.0).tolist())


def _beside(smaller: Estimate, estimate: Estimate, is_cautious: bool, critical: float) -> Reach:
    """The lower end is no higher than at a `smaller` radius.

    Where no dual point was found the estimate `is_cautious`, and the truth lies between the two.
    """
    ends = interval(smaller, critical)
    below = estimate.value - ends.low - sum(reach.below for reach in estimate.allowances.values())
    return Reach(below, ends.high - estimate.value if is_cautious else 0.0)
