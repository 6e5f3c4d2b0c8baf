"""The one builder of a result's figures. Here a value becomes a cost again; a gain never does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from dropel.inference.answers import Answers
from dropel.inference.breakdowns import Breakpoint
from dropel.inference.crossfit import CrossFit
from dropel.inference.intervals import Interval, interval
from dropel.inference.questions import Question, Subject
from dropel.schema.evaluation import (
    Breakdown,
    Comparison,
    Covariance,
    Crossing,
    Diagnostics,
    Estimate,
    ModelLoss,
    PolicyOverlap,
)
from dropel.schema.gains import (
    ConfoundingBound,
    ConfoundingBreakdown,
    FeatureOdds,
    Gain,
    GainBreakdown,
    Loser,
    Segment,
    Shift,
)
from dropel_tasks.estimands.estimate import critical_value

_MOST_PAIRED = 6


def figures(key: str, ends: Interval | None, sign: int = 1) -> dict[str, Any]:
    """The value under `key`, its standard error and its interval. One unit gives neither."""
    fields: dict[str, Any] = dict.fromkeys((key, "std_error", "ci_low", "ci_high"))
    if ends is not None:
        fields[key] = sign * ends.value + 0.0
    if ends is not None and ends.estimate.groups > 1:
        low, high = sorted([sign * ends.low + 0.0, sign * ends.high + 0.0])
        fields |= {"std_error": ends.estimate.std_error, "ci_low": low, "ci_high": high}
    return fields


@dataclass(frozen=True)
class Entries:
    answers: Answers
    fits: CrossFit

    @property
    def sign(self) -> int:
        """Turns a reward into the user's own terms, and back."""
        return -1 if self.fits.schema.is_cost else 1

    def what_was_asked(self) -> dict[str, Any]:
        """The keys that a result has only with a baseline, segments or another set of worlds."""
        inquiry, keys = self.answers.inquiry, dict[str, Any]()
        if inquiry.shift != "joint" or inquiry.has_target or inquiry.odds is not None:
            keys["shift"] = Shift(
                kind=inquiry.shift,
                reward_delta=inquiry.reward_radius,
                confounding=inquiry.odds or 1.0,
                target_rows=inquiry.target_rows,
            )
        if inquiry.baseline is not None:
            keys |= {"gains": self._gains(inquiry.radii), "losers": self._losers()}
        if inquiry.segments:
            keys["segments"] = self._segments()
        if inquiry.odds is not None:
            subjects = [*map(Subject, inquiry.policies), *inquiry.gains]
            keys["confounding_bounds"] = self._bounds(subjects, [inquiry.odds])
        if inquiry.odds is not None and inquiry.baseline is not None:
            keys["confounding_breakdowns"] = list(map(self._undoing, inquiry.gains))
            keys["confounding_curves"] = self._bounds(inquiry.gains, self.answers.odds_rungs)
        return keys

    # Values.

    def estimates(self) -> list[Estimate]:
        inquiry = self.answers.inquiry
        questions = [Question(Subject(name), r) for name in inquiry.policies for r in inquiry.radii]
        widened = self._widening(questions)
        return [
            Estimate(
                policy=question.subject.policy,
                divergence=inquiry.ball.name,
                delta=question.radius,
                **figures("value", self.answers.interval(question, widened), self.sign),
                **self._working(question),
            )
            for question in questions
        ]

    def comparisons(self, pairs: Sequence[tuple[str, str]]) -> list[Comparison]:
        radii = self.answers.inquiry.radii
        questions = [
            Question(Subject(name), r, rival=rival) for name, rival in pairs for r in radii
        ]
        widened = self._widening(questions)
        return [
            Comparison(
                policy=question.subject.policy,
                baseline=question.rival or "",
                delta=question.radius,
                **figures("difference", self.answers.interval(question, widened), self.sign),
            )
            for question in questions
        ]

    def breakdowns(self, threshold: float | None) -> list[Breakdown]:
        answers, baseline, entries = self.answers, self.answers.inquiry.baseline, []
        base = None if baseline is None else answers.estimate(Question(Subject(baseline)))
        for name in answers.policies:
            if threshold is not None:
                end = _fields(answers.breakdown(Subject(name), self.sign * threshold))
                entries.append(Breakdown(policy=name, against="threshold", level=threshold, **end))
            if base is not None and name != baseline:
                level, end = (
                    self.sign * base.value + 0.0,
                    _fields(answers.breakdown(Subject(name), base)),
                )
                entries.append(Breakdown(policy=name, against="baseline", level=level, **end))
        return entries

    def crossings(self) -> list[Crossing]:
        """Among all pairs of a few policies; among many, against the baseline or else the best."""
        answers, baseline, entries = self.answers, self.answers.inquiry.baseline, []
        means = {name: answers.worst_at(Subject(name), 0.0) or 0.0 for name in answers.policies}
        is_few = len(means) <= _MOST_PAIRED
        if not is_few and baseline not in means:
            baseline = max(means, key=means.__getitem__)
        for pair in combinations(means, 2):
            if (is_few or baseline in pair) and (change := answers.crossing(*pair)):
                entry = Crossing(
                    policy=pair[0],
                    other=pair[1],
                    better_before=max(pair, key=means.__getitem__),
                    delta=change.place or 0.0,
                    ci_low=change.low,
                    ci_high=change.high,
                )
                entries.append(entry)
        return entries

    def diagnostics(self) -> Diagnostics:
        fits, coverage = self.fits, self.answers.coverage
        policies = []
        for name, overlap in coverage.overlaps.items():
            entry = PolicyOverlap(
                policy=name,
                matched_rows=overlap.matched,
                effective_sample_size=overlap.effective,
                largest_weight=overlap.largest[0] if overlap.largest else 0.0,
                largest_weights=[*overlap.largest],
                mean_weight=overlap.mean_weight,
                clipped_rows=overlap.clipped,
                scarce_share=overlap.scarce,
                unlogged_actions={**overlap.unlogged},
                bias_allowance=coverage.biases[name],
            )
            if name in coverage.shrinkage:
                entry.shrinkage, pull = coverage.shrinkage[name]
                entry.shrinkage_pull = self.sign * pull
            policies.append(entry)
        return Diagnostics(
            policies=policies,
            models=[ModelLoss(**vars(loss)) for loss in coverage.losses],
            action_counts=fits.schema.counts,
            clip=fits.clip,
            localizations=coverage.localizations,
            folds=fits.split.folds,
            fitted_further=fits.standard.wanted.leads is not None,
        )

    def _working(self, question: Question) -> dict[str, Any]:
        working = self.answers.working(question)
        fields = {"estimator": working.estimator, "status": working.status, "dual": working.dual}
        optional: dict[str, Any] = {
            "floor_delta": working.floor_delta,
            "tilted_ess": working.tilted_rows,
        }
        if working.rejected_value is not None:
            optional["rejected_value"] = self.sign * working.rejected_value
        if working.covariance is not None:
            signs, names = [1, 1, 1, self.sign], ["alpha", "w0", "w1", "value"]
            matrix = working.covariance * np.outer(signs, signs)
            optional["covariance"] = Covariance(parameters=names, matrix=matrix.tolist())
        return fields | {key: value for key, value in optional.items() if value is not None}

    # Gains.

    def gain_curves(self) -> list[Gain]:
        return [gain for gain in self._gains(self.answers.rungs) if gain.status == "ok"]

    def gain_breakdowns(self) -> list[GainBreakdown]:
        return [
            GainBreakdown(**gain._asdict(), **_fields(self.answers.breakdown(gain, 0.0)))
            for gain in self.answers.inquiry.gains
        ]

    def _gains(self, radii: Sequence[float]) -> list[Gain]:
        answers, inquiry, entries = self.answers, self.answers.inquiry, []
        widened = self._widening(
            [Question(gain, r) for gain in inquiry.gains for r in inquiry.radii]
        )
        for gain in inquiry.gains:
            for radius in radii:
                ends = answers.interval(Question(gain, radius), widened)
                fields = figures("gain", ends)
                fields["status"] = "ok" if ends else "unsupported"
                if answers.is_same(gain):
                    fields = dict.fromkeys(fields, 0.0) | {"status": "same"}
                entries.append(Gain(**gain._asdict(), delta=radius, **fields))
        return entries

    def _losers(self) -> list[Loser]:
        """The chance of naming any group wrongly is shared among the policies."""
        groups, entries = self.answers.losers, []
        confidence = 1 - (1 - self.answers.inquiry.confidence) / max(len(groups), 1)
        for gain, group in groups.items():
            if group is None or self.answers.is_same(gain):
                continue
            ends = interval(group.gain, critical_value(confidence, round(group.gain.units)))
            if ends.high < 0:
                fields: dict[str, Any] = {
                    "gain": ends.value,
                    "ci_low": ends.low,
                    "ci_high": ends.high,
                }
                entries.append(
                    Loser(**gain._asdict(), group=group.words, share=group.share, **fields)
                )
        return entries

    def _segments(self) -> list[Segment]:
        """The intervals of all the values hold together, and so do those of all the gains."""
        answers, inquiry = self.answers, self.answers.inquiry
        policies = [name for name in answers.policies if inquiry.is_featured(name)]
        places = [
            (s, name, r) for s in answers.segments for name in policies for r in inquiry.radii
        ]
        values = [Question(Subject(name), radius, segment) for segment, name, radius in places]
        gains = {
            value: Question(Subject(name, inquiry.baseline), radius, segment)
            for value, (segment, name, radius) in zip(values, places, strict=True)
            if inquiry.baseline in answers.policies and name != inquiry.baseline
        }
        widened = self._together(values) | self._together([*gains.values()])
        entries = []
        for value, (segment, name, radius) in zip(values, places, strict=True):
            partition = answers.partitions[segment.column]
            entry = Segment(
                column=partition.column,
                level=partition.names[segment.level],
                share=answers.segments[segment],
                policy=name,
                delta=radius,
                **figures("value", answers.interval(value, widened[value]), self.sign),
            )
            if value in gains:
                gain = figures("gain", answers.interval(gains[value], widened[gains[value]]))
                entry.gain, entry.gain_ci_low = gain["gain"], gain["ci_low"]
                entry.gain_ci_high = gain["ci_high"]
            entries.append(entry)
        return entries

    def _together(self, questions: Sequence[Question]) -> dict[Question, float]:
        """How each segment's interval is widened. One of every row is no further look."""
        shares = self.answers.segments
        parts = [asked for asked in questions if asked.segment and shares[asked.segment] < 1]
        whole = dict.fromkeys(questions, self._widening(questions))
        return whole | dict.fromkeys(parts, self.answers.widening(parts))

    # Hidden causes.

    def feature_odds(self, by_place: Mapping[int, float]) -> list[FeatureOdds]:
        names, ranked = (
            self.fits.schema.encoding.names,
            sorted(by_place, key=lambda at: -by_place[at]),
        )
        return [FeatureOdds(feature=names[at], odds=by_place[at]) for at in ranked]

    def _bounds(
        self, subjects: Sequence[Subject], rungs: Sequence[float]
    ) -> list[ConfoundingBound]:
        entries = []
        for odds in rungs:
            for subject in subjects:
                worst = self.answers.interval(Question(subject, odds=odds))
                best = self.answers.interval(Question(subject, odds=odds, is_best_case=True))
                if worst is None or best is None:
                    continue
                # The best case is that of the negated reward, which is what a cost is.
                least, most = (worst, best)[:: self.sign if subject.baseline is None else 1]
                entry = ConfoundingBound(
                    **subject._asdict(),
                    odds=odds,
                    lower=least.value,
                    upper=0.0 - most.value,
                    ci_low=least.low,
                    ci_high=0.0 - most.low,
                )
                entries.append(entry)
        return entries

    def _undoing(self, gain: Subject) -> ConfoundingBreakdown:
        end = _fields(self.answers.odds_breakdown(gain), "odds")
        entry = ConfoundingBreakdown(**gain._asdict(), **end)
        if (start := self.answers.interval(Question(gain, odds=1.0))) is not None:
            fields = figures("gain", start)
            entry.gain, entry.gain_ci_low = fields["gain"], fields["ci_low"]
            entry.gain_ci_high = fields["ci_high"]
        if start is not None and start.value < 0:
            loss = self.answers.odds_breakdown(gain, is_of_a_loss=True)
            entry.loss_odds, entry.loss_ci_low, entry.loss_ci_high = loss.place, loss.low, loss.high
        return entry

    def _widening(self, questions: Sequence[Question]) -> float:
        return self.answers.widening(questions) if self.answers.inquiry.simultaneous else 1.0


def _fields(end: Breakpoint, key: str = "delta") -> dict[str, Any]:
    return {key: end.place, "ci_low": end.low, "ci_high": end.high, "status": end.status}
