"""Values the learned policy beside its rivals, as `evaluate` would."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from dropel.inference.contrasts import difference
from dropel.inference.value_notices import of_comparison
from dropel.jobs.gains.entries import ShiftedEntries
from dropel.jobs.gains.report import add_gains
from dropel.jobs.learning.drift import Drift
from dropel.jobs.learning.problem import Problem
from dropel.jobs.values.document import describe_log
from dropel.jobs.values.estimation import Estimation, estimate_policies
from dropel.jobs.worst_case.describe import describe_worst_cases
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import Gain
from dropel.settings.learn import LEARNED, SINGLE
from dropel_tasks.arrays import Floats
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.estimate import MANY_GROUPS, critical_value
from dropel_tasks.policies.targets import TargetPolicy

_NEARLY_THE_SAME = 0.1  # the share of decisions; two learners often end up this close


@dataclass(frozen=True)
class AgainstRandom:
    """The learned policy beside spending its budget at random, by radius. Positive is better."""

    learned: dict[float, Gain]  # its gain over any baseline
    random: dict[float, Gain]  # likewise
    leads: dict[float, Gain]  # the difference of those, or with no baseline of the two values


def value_policies(
    problem: Problem, policies: Mapping[str, TargetPolicy],
    drift: tuple[Mapping[float, Drift], Mapping[float, Drift]] | None = None,
) -> tuple[Evaluation, AgainstRandom]:  # fmt: skip
    """With comparisons of the learned policy against each of the others, and its own gains.

    `drift` is as from `measure_drift`, if the saved policy is not the one that is valued.
    """
    fits, baseline, radii = problem.fits, problem.baseline_name, problem.radii
    settings = problem.settings.evaluation.model_copy(update={"baseline": baseline})
    rivals = [name for name in policies if name != LEARNED]
    pairs = [(LEARNED, name) for name in rivals]
    pairs += [(name, baseline) for name in rivals if baseline and name != baseline]
    fitted = [settings.reward_delta or 0.0] if settings.shift == "contexts" else radii
    found = estimate_policies(fits, settings, policies, fitted, fits.scored, pairs=pairs)
    entries = found.entries(settings.confidence)
    notices = [
        one for one in _notices(problem, found) if settings.is_papers_set or one.code != "at_floor"
    ]
    result = Evaluation(
        **describe_log(problem.log, settings), curve=False, estimates=[], comparisons=[],
        breakdowns=[], crossings=[], worst_cases=[], diagnostics=found.diagnostics(),
        warnings=notices,
    )  # fmt: skip
    spenders = [] if problem.settings.budget is None or baseline is None else [SINGLE]
    main = {name: one for name, one in policies.items() if name in (LEARNED, baseline, *spenders)}
    if settings.is_papers_set:
        result.estimates, compare = list(entries.estimates()), entries.comparisons
        supported = {name: one for name, one in found.supported.items() if name == LEARNED}
        result.worst_cases, _ = describe_worst_cases(
            fits, settings.ball, policies, supported, radii, None
        )
        own = replace(entries, policies={name: entries.policies[name] for name in main})
        shifted = add_gains(result, fits, settings, main, own, radii, None)
    else:
        rows = problem.target.rows if problem.target else None
        shifted = add_gains(result, fits, settings, policies, entries, radii, rows)
        compare = shifted.comparisons
    result.comparisons = [one for name in rivals for one in compare([LEARNED], name)]
    random = {one.delta: one for one in result.gains if one.policy == SINGLE}
    result.gains = [one for one in result.gains if one.policy == LEARNED]
    result.losers = [one for one in result.losers if one.policy == LEARNED]
    result.segments = [one for one in result.segments if one.policy in (LEARNED, baseline)]
    leads = [_lead(problem, result, shifted, radius) for radius in radii]
    if drift is not None:
        _widen(result, leads, *drift, fits.grid.knots)
    learned = {one.delta: one for one in result.gains}
    if baseline is not None and not settings.reward_delta:
        _share_interval(learned[0.0], result)
    return result, AgainstRandom(learned, random, dict(zip(radii, leads, strict=True)))


def _share_interval(gain: Gain, result: Evaluation) -> None:
    """With no shift, the difference of two values is the gain, and so has its interval."""
    pair = next(e for e in result.comparisons if (e.baseline, e.delta) == (gain.baseline, 0.0))
    if gain.ci_low is not None and gain.ci_high is not None:
        ends = (
            (0.0 - gain.ci_high, 0.0 - gain.ci_low)
            if result.is_cost
            else (gain.ci_low, gain.ci_high)
        )
        pair.ci_low, pair.ci_high, pair.std_error = *ends, gain.std_error


def _lead(problem: Problem, result: Evaluation, shifted: ShiftedEntries, radius: float) -> Gain:
    """Over a baseline it is the gains that are compared: a higher floor need not gain more."""
    baseline, ordinary = problem.baseline_name, shifted.ordinary
    figures: dict[str, Any]
    if baseline is None:
        pair = next(e for e in result.comparisons if (e.baseline, e.delta) == (SINGLE, radius))
        gain, low, high = pair.difference, pair.ci_low, pair.ci_high
        if result.is_cost:
            gain, low, high = (None if one is None else 0.0 - one for one in (gain, high, low))
        figures = {"gain": gain, "std_error": pair.std_error, "ci_low": low, "ci_high": high}
    else:
        own, rival = (shifted.ladder((name, baseline)).get(radius) for name in (LEARNED, SINGLE))
        gap = difference(own, rival, ordinary.critical) if own and rival else None
        figures = ordinary.figures("gain", gap, 1)
    return Gain(policy=LEARNED, baseline=SINGLE, delta=radius, **figures, status="ok")


def _notices(problem: Problem, found: Estimation) -> list[Notice]:
    """A doubt about a comparison that decides nothing is the rival's, and blocks no verdict."""
    pairs = {pair: apart for pair, apart in found.values.pairs.items() if pair[0] == LEARNED}
    main = {
        pair: pairs[pair] for pair in pairs if pair[1] in (problem.rival, problem.baseline_name)
    }
    notices = replace(found, values=replace(found.values, pairs=main)).notices()
    for pair, apart in pairs.items():
        if pair not in main and apart.share > _NEARLY_THE_SAME:
            notices += [Notice(*finding, pair[1]) for finding in of_comparison(*pair, apart)]
    return [one for one in notices if one.code != "wild_weights"]  # its remedy is evaluate's


def _widen(
    result: Evaluation, leads: list[Gain], values: Mapping[float, Drift],
    gains: Mapping[float, Drift], rewards: Floats,
) -> None:  # fmt: skip
    """So that the learned policy's intervals are about the one that is saved."""
    sign, critical = -1 if result.is_cost else 1, critical_value(result.confidence, MANY_GROUPS)
    limits = sorted((sign * rewards[[0, -1]]).tolist())
    for estimate in result.estimates:
        if estimate.policy == LEARNED:
            values[estimate.delta].widen(estimate, "value", sign, critical, limits)
    for comparison in result.comparisons:
        values[comparison.delta].widen(comparison, "difference", sign, critical)
    for gain in (*result.gains, *leads):
        (gains or values)[gain.delta].widen(gain, "gain", 1, critical)
    for part in result.segments:
        if part.policy == LEARNED and part.share:
            values[part.delta].within(part.share).widen(part, "value", sign, critical, limits)
            if gains:
                gains[part.delta].within(part.share).widen(
                    part, "gain", 1, critical, prefix="gain_"
                )
