"""The warnings that only `learn` gives."""

import math
from collections.abc import Mapping

from dropel.jobs.learning.parts import MOST_ROWS_TO_CROSS
from dropel.jobs.learning.problem import Problem
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import Gain
from dropel.settings.learn import LEARNED, LOGGED, SINGLE
from dropel.settings.unused import is_given, unused
from dropel_tasks.errors import Notice


def of_learning(problem: Problem, values: Evaluation, is_proven: bool) -> list[Notice]:
    settings, notices = problem.settings, [*problem.notices]
    if problem.baseline_name is None:
        notices += _without_gain(problem, values)
    elif not is_proven:
        notices.append(_unproven(problem))
    if is_given(settings, "refit") and settings.refit and not problem.parts.is_crossed:
        reason = f"a log of over {MOST_ROWS_TO_CROSS:,} rows is never refitted"
        notices.append(unused("refit", reason))
    return notices


def of_targeting(problem: Problem, leads: Mapping[float, Gain]) -> list[Notice]:
    """A gain may be all the budget's doing. `leads` are over spending it at random, by radius."""
    radius, has_baseline = problem.goal.radius, problem.baseline_name is not None
    lead, reads_nothing = leads[radius], not problem.encoding.names and not problem.members.items
    is_told = problem.rival == SINGLE and not has_baseline  # by `of_learning`
    if is_told or reads_nothing or lead.gain is None or (lead.ci_low or 0.0) > 0:
        return []
    finding = "is worse than" if (lead.ci_high or 0.0) < 0 else "cannot be told apart from"
    by = ", in what it gains over the baseline" * has_baseline
    advice = "More rows, or features that bear on which action is best, may."
    if (leads[0.0].ci_low or 0.0) > 0:
        advice = "At δ = 0 it is clearly the better of the two."
    message = (
        f"On the held-out rows, the learned policy {finding} spending at random at δ = "
        f"{radius:g}{by}. So this log shows no gain there from its choice of rows. {advice}"
    )
    return [Notice("no_clear_gain", message, LEARNED)]


def obstacle(problem: Problem) -> str | None:
    """Why the baseline itself cannot be the saved policy."""
    bounds = problem.bounds
    if not bounds.is_baseline_affordable:
        return f"it uses up {bounds.baseline_spend:.4g} for each row, which is over the budget"
    if not bounds.is_baseline_allowed:
        return "it takes actions that are not allowed"
    if problem.baseline_name == LOGGED and problem.settings.min_probability:
        return "--min-probability cannot be added to the logging policy"
    return None


def _without_gain(problem: Problem, values: Evaluation) -> list[Notice]:
    rival, radius = problem.rival, problem.goal.radius
    entry = next(e for e in values.comparisons if (e.baseline, e.delta) == (rival, radius))
    if entry.difference is None:
        return []
    low, high = entry.ci_low, entry.ci_high
    if low is None or high is None:
        low, high = -math.inf, math.inf
    if values.is_cost:
        low, high = -high, -low
    if low > 0:
        return []
    finding = "is worse than" if high < 0 else "cannot be told apart from"
    whom = "the logging policy" if rival == LOGGED else "spending at random"
    message = (
        f"On the held-out rows, the learned policy {finding} {whom} at δ = {radius:g}, so this "
        "log shows no gain from it. More rows, or features that bear on which action is best, may."
    )
    return [Notice("no_clear_gain", message, LEARNED)]


def _unproven(problem: Problem) -> Notice:
    radius = problem.goal.radius
    finding = f"No departure from the baseline clearly gains at δ = {radius:g}"
    if reason := obstacle(problem):
        message = (
            f"{finding}. The baseline could not be saved in its place, since {reason}. So the "
            "saved policy may be worse than the baseline."
        )
        return Notice("baseline_not_kept", message, LEARNED)
    advice = f"More rows{' or a smaller δ' * bool(radius)} may find one"
    if radius and problem.settings.shift != "contexts":
        advice += "; so may --shift contexts, under which noisy rewards do not count against it"
    kept = "the saved policy keeps it"
    if not problem.bounds.is_baseline_spread:
        kept += ", but for the actions that --min-probability draws, which may make it worse"
    return Notice("no_clear_gain", f"{finding}, so {kept}. {advice}.", LEARNED)
