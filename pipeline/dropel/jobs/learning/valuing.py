"""Values the learned policy beside its rivals, as `evaluate` would."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from dropel.inference.answers import answer
from dropel.inference.drift import Drifts
from dropel.inference.intervals import Interval
from dropel.inference.questions import Question, Subject
from dropel.jobs.asking import inquiry_of
from dropel.jobs.document import describe_log
from dropel.jobs.entries import Entries, figures
from dropel.jobs.learning.problem import Problem
from dropel.jobs.worst_case.describe import describe_worst_cases
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import Gain
from dropel.settings.learn import LEARNED, SINGLE
from dropel_tasks.policies.targets import TargetPolicy


@dataclass(frozen=True)
class AgainstRandom:
    """The learned policy beside spending its budget at random, by radius. Positive is better."""

    gains: dict[tuple[str, float], Interval | None]  # of each of the two, over any baseline
    leads: dict[float, Gain]  # the difference of those, or with no baseline of the two values


def value_policies(
    problem: Problem, policies: Mapping[str, TargetPolicy], drifts: Drifts | None = None
) -> tuple[Evaluation, AgainstRandom]:
    """With comparisons of the learned policy against each of the others, and its own gains.

    `drifts` are needed if the saved policy is not the one that is valued.
    """
    fits, baseline = problem.fits, problem.baseline_name
    settings = problem.settings.evaluation.model_copy(update={"baseline": baseline})
    is_rationed = problem.settings.budget is not None and baseline is not None
    inquiry = replace(
        inquiry_of(settings, policies, problem.radii, problem.target),
        featured={LEARNED, baseline or LEARNED, SINGLE if is_rationed else LEARNED},
        rivals=[(LEARNED, name) for name in policies if name != LEARNED],
        deciding={(LEARNED, problem.rival), (LEARNED, baseline or problem.rival)},
    )
    answers = replace(answer(fits, inquiry), drifts=drifts)
    entries = Entries(answers, fits)
    result = Evaluation(
        **describe_log(problem.log, settings),
        curve=False,
        estimates=entries.estimates(),
        comparisons=entries.comparisons(inquiry.rivals),
        breakdowns=[],
        crossings=[],
        worst_cases=describe_worst_cases(fits, answers, [LEARNED])[0],
        diagnostics=entries.diagnostics(),
        warnings=answers.notices(),
        **entries.what_was_asked(),
    )
    result.gains = [gain for gain in result.gains if gain.policy == LEARNED]
    result.losers = [group for group in result.losers if group.policy == LEARNED]
    result.segments = [part for part in result.segments if part.policy != SINGLE]

    # Over a baseline it is the gains that are compared: a higher floor need not gain more.
    subject, leads = Subject(LEARNED, baseline if is_rationed else None), {}
    for radius in inquiry.radii:
        lead = figures("gain", answers.interval(Question(subject, radius, rival=SINGLE)))
        leads[radius] = Gain(policy=LEARNED, baseline=SINGLE, delta=radius, **lead, status="ok")
    gains = {
        (gain.policy, radius): answers.interval(Question(gain, radius))
        for gain in inquiry.gains
        for radius in inquiry.radii
    }
    return result, AgainstRandom(gains, leads)
