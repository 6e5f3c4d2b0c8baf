"""Which curves answer an inquiry, and the passes over the log that score them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dropel.inference.crossfit import CrossFit
from dropel.inference.questions import Inquiry, Question, Subject
from dropel_tasks.data.split import Split
from dropel_tasks.estimands.shifted.estimand import Curve, Shifted
from dropel_tasks.estimands.shifted.losers import Group, find_losers
from dropel_tasks.estimands.shifted.means import Means
from dropel_tasks.estimands.shifted.partition import Partition, make_partitions
from dropel_tasks.estimands.shifted.target import TargetMeans, Unsupported, find_unsupported

# A breakdown point lies on a spline through these.
_RADII = (0.001, 0.01, 0.05, 0.2, 0.6, 1.5)
_BOUNDED_RADII = (0.01, 0.05, 0.2, 0.5, 0.8, 0.95)
_ODDS = (1.0, 1.1, 1.3, 1.7, 2.5, 4.0, 8.0, 20.0)
_TARGET_GROUPS = 2048


@dataclass(frozen=True)
class Plan:
    inquiry: Inquiry
    policies: Sequence[str]  # those that the log supports
    has_values: bool  # whether the whole log's values are asked of this engine too

    @cached_property
    def ladder(self) -> tuple[float, ...]:
        """0, the inquiry's radii, and enough others to find a breakdown radius."""
        inquiry = self.inquiry
        usual = _RADII if inquiry.ball.max_radius > _RADII[-1] else _BOUNDED_RADII
        asked = {0.0, *inquiry.radii}
        if inquiry.furthest < inquiry.ball.max_radius:
            asked.add(inquiry.furthest)
        # A rung close to a radius that was asked for would only add noise to the spline.
        rungs = [rung for rung in usual if not any(rung / 1.3 < r < rung * 1.3 for r in asked)]
        return tuple(sorted({*asked, *rungs}))

    @cached_property
    def odds_ladder(self) -> list[float]:
        if (odds := self.inquiry.odds) is None:
            return []
        return sorted({1.0, odds, *(rung for rung in _ODDS if not 0.97 < rung / odds < 1.03)})

    @cached_property
    def featured(self) -> list[str]:
        return list(filter(self.inquiry.is_featured, self.policies))

    @cached_property
    def gains(self) -> list[Subject]:
        return [gain for gain in self.inquiry.gains if {*gain} <= {*self.policies}]

    def curve_of(self, question: Question) -> Curve:
        subject = question.subject
        if question.odds is not None:
            return Curve(*subject, (0.0,), question.odds, -1 if question.is_best_case else 1)
        if question.segment is not None:
            return self.segmented(subject, question.segment.column)
        return self.whole(subject)

    def whole(self, subject: Subject) -> Curve:
        is_shifted = subject.baseline is None or self.inquiry.has_shifted_gains
        return Curve(*subject, self.ladder if is_shifted else (0.0,), self.inquiry.odds or 1.0)

    def plain(self, subject: Subject) -> Curve:
        return Curve(*subject, (0.0,), is_plain=True)

    def segmented(self, subject: Subject, column: int) -> Curve:
        """It climbs the same rungs as the whole log's curve, but only as far as was asked."""
        whole = self.whole(subject)
        radii = tuple(radius for radius in whole.radii if radius <= self.inquiry.radii[-1])
        return replace(whole, radii=radii, column=column)

    def anchor(self, curve: Curve) -> Curve:
        """The nearest question that the paper's engine answers too, for the whole log.

        That is a joint set's value at the same radii. For any other, it is the one with no shift.
        """
        if self.inquiry.is_joint_around_the_log and curve.baseline is None and any(curve.radii):
            return Curve(curve.policy, None, curve.radii)
        return self.plain(Subject(curve.policy, curve.baseline))

    def curves(self) -> Iterator[Curve]:
        for curve in self._asked():
            yield curve
            yield self.plain(Subject(curve.policy, curve.baseline))
            yield self.anchor(curve)

    def _asked(self) -> Iterator[Curve]:
        odds, columns = self.inquiry.odds, range(len(self.inquiry.segments))
        for subject in [*map(Subject, self.policies), *self.gains]:
            is_gain = subject.baseline is not None
            if is_gain or self.has_values or odds is not None:
                yield self.whole(subject)
            if odds is not None:
                for rung in self.odds_ladder if is_gain else [odds]:
                    yield from (Curve(*subject, (0.0,), rung, sign) for sign in (1, -1))
            if subject.policy in self.featured:
                yield from (self.segmented(subject, column) for column in columns)


@dataclass(frozen=True)
class Scored:
    means: dict[Curve, list[Means]]  # by segment
    partitions: list[Partition]
    losers: dict[Subject, Group | None]
    unsupported: Unsupported


def score(fits: CrossFit, plan: Plan) -> Scored:
    inquiry, encoding, nobody = plan.inquiry, fits.schema.encoding, Unsupported(0.0, [])
    curves = list(dict.fromkeys(plan.curves()))
    if not curves or not inquiry.has_models:
        return Scored({}, [], {}, nobody)
    partitions = []
    if inquiry.segments:
        given = (fits.probe, inquiry.segments, encoding, inquiry.categorical, inquiry.has_target)
        partitions = fits.backend.get(fits.submit("sample: segments", make_partitions, *given))
    estimand = Shifted(
        {name: inquiry.policies[name] for name in plan.policies},
        curves,
        inquiry.shift,
        inquiry.ball,
        inquiry.reward_radius,
        fits.grid,
        fits.split,
        fits.clip,
        fits.schema.rows,
        partitions,
        has_target=inquiry.has_target,
    )
    if inquiry.has_target:
        means, unsupported = _in_the_target(fits, estimand)
        return Scored(means, partitions, {}, unsupported)
    if not plan.gains:
        return Scored(fits.run(estimand, name="gains").means, partitions, {}, nobody)
    models = fits.fitted(estimand.row_models(fits.standard))
    log = (fits.probe, fits.split, fits.grid, fits.clip, encoding, estimand.policies)
    search = fits.submit("score: losers", find_losers, *log, plan.gains, models)
    means = fits.run(estimand, name="gains").means
    losers = dict(zip(plan.gains, fits.backend.get(search), strict=True))
    return Scored(means, partitions, losers, nobody)


def _in_the_target(
    fits: CrossFit, estimand: Shifted
) -> tuple[dict[Curve, list[Means]], Unsupported]:
    """The target averages each score's regression on the features, and the log the rest."""
    in_the_log = fits.run(estimand, name="gains")
    regressions = [regression for regression in in_the_log.regressions if regression is not None]
    sides = (fits.probe, fits.target, regressions[0].ratio, fits.split, fits.schema.encoding)
    search = fits.submit("target: support", find_unsupported, *sides, fits.unknown_levels)
    split = Split(fits.split.seed, fits.split.folds, fits.split.repeats, _TARGET_GROUPS, False)
    there = fits.run(
        TargetMeans(estimand, regressions, split), name="target", on=(fits.target_shards, split)
    )
    means = {
        curve: list(map(Means.plus, in_the_log.means[curve], own))
        for curve, own in zip(estimand.curves, there, strict=True)
    }
    return means, fits.backend.get(search)
