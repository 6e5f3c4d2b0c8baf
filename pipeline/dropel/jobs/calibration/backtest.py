"""Holds out each environment, and asks whether the others' worst case lay below what happened."""

import math
from collections.abc import Mapping
from typing import Any

from dropel.inference.curves import reaches
from dropel.inputs import Log
from dropel.jobs.calibration.environments import Environments
from dropel.jobs.calibration.findings import passed_over
from dropel.jobs.calibration.policies import fixed_policies
from dropel.jobs.calibration.shifts import Shifts
from dropel.jobs.values.estimation import Estimation, estimate_policies, fit_folds
from dropel.schema.calibration import BacktestTotal, HeldOut
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.robust_value.solution import ScoreInterval, Solved
from dropel_tasks.shifts.grouping import InGroups
from dropel_tasks.shifts.measure import Shift
from dropel_tasks.wording import prose_list, quoted

# Measuring every other shift again would be quadratic. A radius from the largest few is never
# above the radius from all, so this shortcut can only make the bound fail more often.
_MEASURED_AGAIN = 3
_FIGURES = ("robust", "ordinary", "actual", "ci_low", "ci_high")
_VERDICTS = ("held", "clearly_failed", "too_hopeful", "clearly_too_hopeful")


def backtest(
    log: Log, found: Environments, shifts: Shifts, sizes: Mapping[int, Shift],
    settings: CalibrateSettings,
) -> tuple[list[HeldOut], list[BacktestTotal], list[Notice]]:  # fmt: skip
    held_out = _radii(found, shifts, sizes, settings)
    policies = fixed_policies(log, found, list(held_out), settings, shifts.backend)

    def estimate(groups: list[int], radii: list[float], name: str) -> Estimation:
        rows = InGroups(found.grouping, tuple(groups))
        share = found.count(groups).rows / log.schema.rows
        fits = fit_folds(log, settings, shifts.backend, rows, share, name)
        return estimate_policies(fits, settings, policies, radii, rows, name=name)

    entries, doubtful = [], []
    for group, radius in held_out.items():
        name = found.names[group]
        others = estimate(found.against(group), sorted({0.0, radius}), f"without {name}")
        own = estimate([group], [0.0], f"within {name}")
        # The group's own come first: they tell if it never took the policy's actions.
        if notices := [*own.notices(), *others.notices()]:
            doubtful.append((name, notices[0]))
        before, within = (one.entries(settings.confidence).interval for one in (others, own))
        for policy in log.policies:
            cells = before(policy, radius), before(policy, 0.0), within(policy, 0.0)
            compared = _compare(*cells, log.schema.is_cost)
            entries.append(HeldOut(environment=name, policy=policy, delta=radius, **compared))
    totals = [
        _total(name, policy.is_logged, entries) for name, policy in log.policies.items() if entries
    ]
    return entries, totals, _notices(entries, doubtful)


def _radii(
    found: Environments, shifts: Shifts, sizes: Mapping[int, Shift], settings: CalibrateSettings
) -> dict[int, float]:
    """For each group, the radius that would have been suggested had the log lacked it."""
    radii = {}
    if found.period:  # a period's shift never looks at later ones
        for group in sorted(sizes)[1:]:
            earlier = [shift for one, shift in sizes.items() if one < group]
            radii[group] = _suggested(earlier, passed_over(len(earlier), settings.cover))
        return radii
    order = sorted(sizes, key=lambda group: (-sizes[group].whole.value, group))
    above = passed_over(len(sizes) - 1, settings.cover)
    futures = {
        group: [
            shifts.submit(f"{one} without {found.names[group]}", one, found.against(one, group))
            for one in [other for other in order if other != group][: above + _MEASURED_AGAIN]
        ]
        for group in sorted(sizes)
    }
    for group, waiting in futures.items():
        if again := [got for got in map(shifts.backend.get, waiting) if isinstance(got, Shift)]:
            radii[group] = _suggested(again, above)
    return radii


def _suggested(shifts: list[Shift], above: int) -> float:
    return sorted(shift.whole.value for shift in shifts)[max(len(shifts) - 1 - above, 0)]


def _compare(
    robust: ScoreInterval | None, ordinary: ScoreInterval | None, actual: ScoreInterval | None,
    is_cost: bool,
) -> dict[str, Any]:  # fmt: skip
    """The intervals are in rewards; these fields of a `HeldOut` are in the user's units."""
    if robust is None or ordinary is None or actual is None:
        return dict.fromkeys((*_FIGURES, *_VERDICTS, "needed_delta"))
    figures = [robust.value, ordinary.value, actual.value, actual.low, actual.high]
    if is_cost:
        figures = [0.0 - figure for figure in (*figures[:3], actual.high, actual.low)]
    excess = ordinary.value - actual.value
    return {
        **dict(zip(_FIGURES, figures, strict=True)),
        "held": bool(robust.value <= actual.value),
        "clearly_failed": _is_clearly_above(robust, actual),
        "too_hopeful": bool(excess > 0),
        "clearly_too_hopeful": _is_clearly_above(ordinary, actual),
        "needed_delta": _needed(ordinary.estimate, actual.value),
    }


def _is_clearly_above(estimate: ScoreInterval, actual: ScoreInterval) -> bool:
    noise = math.hypot(actual.high - actual.value, estimate.value - estimate.low)
    return bool(estimate.value - actual.value > noise)


def _needed(ordinary: Solved, level: float) -> float | None:
    """The least radius whose worst case is down to `level`, if there is one."""
    masses = ordinary.masses / ordinary.masses.sum()
    return reaches(lambda at: ordinary.value_of(masses, at), level, ordinary.knots, ordinary.ball)


def _total(policy: str, modelled: bool, entries: list[HeldOut]) -> BacktestTotal:
    judged = [one for one in entries if one.policy == policy and one.held is not None]
    counts = {verdict: sum(getattr(one, verdict) for one in judged) for verdict in _VERDICTS}
    return BacktestTotal(policy=policy, environments=len(judged), **counts, modelled=modelled)


def _notices(entries: list[HeldOut], doubtful: list[tuple[str, Notice]]) -> list[Notice]:
    if not entries:
        message = (
            "No backtest was possible: with one group held out, the others must still show a "
            "shift. That takes three groups that are large enough."
        )
        return [Notice("no_backtest", message)]
    if not doubtful:
        return []
    names, (name, first) = prose_list([quoted(name) for name, _ in doubtful], 8), doubtful[0]
    message = f"The backtest's estimates for {names} drew warnings. For {quoted(name)}: "
    return [Notice("fragile_backtest", message + first.message)]
