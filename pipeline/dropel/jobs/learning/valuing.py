"""Values the learned policy beside its rivals, as `evaluate` would."""

from collections.abc import Mapping
from dataclasses import replace

from dropel.inference.value_notices import of_comparison
from dropel.jobs.gains.report import add_gains
from dropel.jobs.learning.drift import Drift
from dropel.jobs.learning.problem import Problem
from dropel.jobs.values.document import describe_log
from dropel.jobs.values.estimation import Estimation, estimate_policies
from dropel.jobs.worst_case.describe import describe_worst_cases
from dropel.schema.evaluation import Evaluation
from dropel.settings.learn import LEARNED
from dropel_tasks.arrays import Floats
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.estimate import MANY_GROUPS, critical_value
from dropel_tasks.policies.targets import TargetPolicy

_NEARLY_THE_SAME = 0.1  # the share of decisions; two learners often end up this close


def value_policies(problem: Problem, policies: Mapping[str, TargetPolicy]) -> Evaluation:
    """With comparisons of the learned policy against each of the others, and its own gains."""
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
    main = {name: one for name, one in policies.items() if name in (LEARNED, baseline)}
    if settings.is_papers_set:
        result.estimates, compare = list(entries.estimates()), entries.comparisons
        learned = {name: one for name, one in found.supported.items() if name == LEARNED}
        result.worst_cases, _ = describe_worst_cases(
            fits, settings.ball, policies, learned, radii, None
        )
        own = replace(entries, policies={name: entries.policies[name] for name in main})
        add_gains(result, fits, settings, main, own, radii, None)
    else:
        rows = problem.target.rows if problem.target else None
        compare = add_gains(result, fits, settings, policies, entries, radii, rows).comparisons
    result.comparisons = [one for name in rivals for one in compare([LEARNED], name)]
    result.gains = [one for one in result.gains if one.policy == LEARNED]
    result.losers = [one for one in result.losers if one.policy == LEARNED]
    result.segments = [one for one in result.segments if one.policy in main]
    return result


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


def widen(
    result: Evaluation, values: Mapping[float, Drift], gains: Mapping[float, Drift], rewards: Floats
) -> None:
    """So that the learned policy's intervals are about the one that is saved."""
    sign, critical = -1 if result.is_cost else 1, critical_value(result.confidence, MANY_GROUPS)
    limits = sorted((sign * rewards[[0, -1]]).tolist())
    for estimate in result.estimates:
        if estimate.policy == LEARNED:
            values[estimate.delta].widen(estimate, "value", sign, critical, limits)
    for comparison in result.comparisons:
        values[comparison.delta].widen(comparison, "difference", sign, critical)
    for gain in result.gains:
        gains[gain.delta].widen(gain, "gain", 1, critical)
    for part in result.segments:
        if part.policy == LEARNED and part.share:
            values[part.delta].within(part.share).widen(part, "value", sign, critical, limits)
            if gains:
                gains[part.delta].within(part.share).widen(
                    part, "gain", 1, critical, prefix="gain_"
                )
