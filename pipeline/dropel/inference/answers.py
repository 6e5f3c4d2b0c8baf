"""The one way from a question to its estimate. Only this file knows which engine answers.

The paper's engine solves for a policy's value under the joint set around the log, and gives the
difference of two. The shifted engine scores all else, and starts from the first one's estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dropel.inference.breakdowns import Breakpoint, on_a_ladder
from dropel.inference.contrasts import difference
from dropel.inference.crossfit import CrossFit
from dropel.inference.drift import Drifts
from dropel.inference.intervals import Interval, interval, widening
from dropel.inference.paper import curves
from dropel.inference.paper.engine import Coverage, PaperEngine, Working
from dropel.inference.questions import Inquiry, Question, Segment, Subject
from dropel.inference.shifted.engine import ShiftedEngine
from dropel.inference.shifted.notices import of_shifted
from dropel.inference.shifted.plan import Plan, score
from dropel_tasks.arrays import Floats
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.estimate import Estimate, Reach, critical_value, length
from dropel_tasks.estimands.shifted.losers import Group
from dropel_tasks.estimands.shifted.partition import Partition


def answer(fits: CrossFit, inquiry: Inquiry, name: str = "") -> "Answers":
    """Scores the log for all that the inquiry asks. `name` marks the tasks."""
    is_papers_set = inquiry.is_joint_around_the_log and inquiry.odds in (None, 1)
    searched = inquiry.searched if inquiry.is_joint_around_the_log else ()
    paper = PaperEngine.run(fits, inquiry, searched, name)
    plan = Plan(inquiry, list(paper.supported), has_values=not is_papers_set)
    shifted = ShiftedEngine(plan, score(fits, plan), paper, fits.grid, fits.schema)
    return Answers(inquiry, paper, shifted)


@dataclass(frozen=True)
class Answers:
    """In rewards: a cost is negated. None is the answer that the log cannot give."""

    inquiry: Inquiry
    _paper: PaperEngine
    _shifted: ShiftedEngine
    drifts: Drifts | None = None

    # Estimates and their intervals.

    def estimate(self, question: Question) -> Estimate | None:
        if self._is_a_gain(question):  # which then has one interval under either name
            gain = Subject(question.subject.policy, question.rival)
            question = replace(question, subject=gain, rival=None)
        estimate, drifts = self._estimate(question), self.drifts
        if estimate is None or drifts is None or drifts.policy != question.subject.policy:
            return estimate
        by_radius = drifts.of_value if question.subject.baseline is None else drifts.of_gain
        share = 1.0 if question.segment is None else self.segments[question.segment]
        return by_radius[question.radius].added_to(estimate, share)

    def interval(self, question: Question, widened: float = 1.0) -> Interval | None:
        if (estimate := self.estimate(question)) is None:
            return None
        critical = critical_value(self.inquiry.confidence, estimate.groups)
        return interval(estimate, widened * critical)

    def widening(self, questions: Sequence[Question]) -> float:
        """With this as `widened`, the intervals of all the questions hold at once."""
        estimates = filter(None, map(self._estimate, questions))
        return widening(list(estimates), self.inquiry.confidence, self.inquiry.seed)

    def working(self, question: Question) -> Working:
        """For a policy's own value."""
        if self._estimate(question) is None:
            return Working(self.inquiry.estimator, "unsupported")
        if not self._is_for_the_paper(question):
            return Working(self.inquiry.estimator)
        return self._paper.working(question.subject.policy, question.radius)

    def is_same(self, subject: Subject) -> bool:
        """Whether it is the gain over a baseline that always decides alike."""
        return self._is_answered(Question(subject)) and self._shifted.is_same(subject)

    def _estimate(self, question: Question) -> Estimate | None:
        if not self._is_answered(question):
            return None
        (policy, baseline), rival, radius = question.subject, question.rival, question.radius
        if self._is_for_the_paper(question):
            if rival is None:
                return self._paper.value(policy, radius)
            return self._paper.difference(policy, rival, radius)
        if rival is None:
            return self._shifted.estimate(question)
        ours, theirs = (
            self._estimate(replace(question, subject=Subject(name, baseline), rival=None))
            for name in (policy, rival)
        )
        if ours is None or theirs is None:
            return None
        if baseline is not None or self.inquiry.has_target:
            return difference(ours, theirs)

        nearest = radius if self.inquiry.shift == "joint" else 0.0

        def as_the_papers(critical: float) -> Reach:
            least = min(interval(self._paper.difference(policy, rival, nearest), critical).reach)
            return Reach(least, least)

        return difference(ours, theirs, least=as_the_papers)

    def _is_answered(self, question: Question) -> bool:
        named = [name for name in (*question.subject, question.rival) if name is not None]
        return all(name in self.policies for name in named)

    def _is_a_gain(self, question: Question) -> bool:
        """Whether it is the difference of a policy's mean and the baseline's."""
        inquiry, (policy, baseline) = self.inquiry, question.subject
        is_bound = question.radius or inquiry.reward_radius or inquiry.odds not in (None, 1)
        return not is_bound and baseline is None and (policy, question.rival) in inquiry.gains

    @property
    def _is_papers_set(self) -> bool:
        return not self._shifted.plan.has_values

    def _is_for_the_paper(self, question: Question) -> bool:
        is_own_value = question.subject.baseline is None and question.odds is None
        return self._is_papers_set and is_own_value and question.segment is None

    # Along the curves.

    @property
    def rungs(self) -> Sequence[float]:
        """The radii at which any subject's curve can be drawn."""
        return self._shifted.plan.ladder

    @property
    def odds_rungs(self) -> Sequence[float]:
        """The same for the bounds of a gain against hidden causes."""
        return self._shifted.plan.odds_ladder

    def worst_at(self, subject: Subject, radius: float) -> float | None:
        """At any radius, and not only at those that were asked for."""
        if self._is_for_the_paper(Question(subject)):
            return self._paper.supported[subject.policy].at(radius).value
        ladder = self._ladder(subject)
        if radius > max(ladder):
            return None
        heights = [rung.value for rung in ladder.values()]
        return float(np.interp(radius**0.5, np.sqrt([*ladder]), heights))

    def breakdown(self, subject: Subject, level: float | Estimate) -> Breakpoint:
        """The least radius at which the subject's worst case is no higher than the level."""
        if not self._is_answered(Question(subject)):
            return Breakpoint()
        if self._is_for_the_paper(Question(subject)):
            return curves.breakdown(self._paper.supported[subject.policy], level, self._critical)
        ladder, doubt = self._ladder(subject), 0.0
        if isinstance(level, Estimate):
            start = ladder[0.0].estimate
            doubt = self._critical * (length(start.influence - level.influence) - start.std_error)
        height = level.value if isinstance(level, Estimate) else level
        if self.is_same(subject) and height >= 0:
            return Breakpoint(0.0, 0.0, 0.0, "already_below")
        return on_a_ladder(ladder, height, doubt) if len(ladder) > 1 else Breakpoint()

    def odds_breakdown(self, gain: Subject, is_of_a_loss: bool = False) -> Breakpoint:
        """The weakest hidden cause that could undo a gain with no shift, or a loss."""
        ladder = {
            odds: self.interval(Question(gain, odds=odds, is_best_case=is_of_a_loss))
            for odds in self.odds_rungs
        }
        known = {odds: rung for odds, rung in ladder.items() if rung is not None}
        return on_a_ladder(known, 0.0, is_of_odds=True) if known else Breakpoint()

    def crossing(self, policy: str, other: str) -> Breakpoint | None:
        """The first radius at which two policies change places, where that is known."""
        if not self._is_papers_set:
            return None
        supported = self._paper.supported
        return curves.crossing(supported[policy], supported[other], self._critical)

    def has_distribution(self, policy: str) -> bool:
        """Whether the policy's worst case is a reweighting of one distribution of rewards."""
        return self._is_papers_set and policy in self.policies

    def distribution(self, policy: str, radius: float) -> Floats:
        """(knots,): that distribution, as estimated for this radius."""
        masses = self._paper.supported[policy].at(radius).masses
        return masses / masses.sum()

    def _ladder(self, subject: Subject) -> dict[float, Interval]:
        rungs = {radius: self.interval(Question(subject, radius)) for radius in self.rungs}
        return {radius: rung for radius, rung in rungs.items() if rung is not None}

    @cached_property
    def _critical(self) -> float:
        shares = next(iter(self._paper.values.policies.values())).weighted.group_shares
        return critical_value(self.inquiry.confidence, int(np.count_nonzero(shares)))

    # What else the passes over the log found.

    @property
    def policies(self) -> Sequence[str]:
        """Those that the log can answer for. It has none for a target that it holds few like."""
        return [] if self._shifted.scored.unsupported.are_many else self._shifted.plan.policies

    @property
    def partitions(self) -> list[Partition]:
        return self._shifted.scored.partitions

    @property
    def segments(self) -> dict[Segment, float]:
        """Those that hold any rows, each with its share of the population."""
        return self._shifted.segment_shares

    @property
    def losers(self) -> dict[Subject, Group | None]:
        """For each gain, the likeliest group to lose, which its interval has yet to confirm."""
        return self._shifted.scored.losers

    @property
    def coverage(self) -> Coverage:
        return self._paper.coverage

    def notices(self) -> list[Notice]:
        # Only the paper's set stops at the worst logged reward.
        of_values = [
            notice
            for notice in self._paper.notices
            if self._is_papers_set or notice.code != "at_floor"
        ]
        return [*of_values, *of_shifted(self._shifted)]
