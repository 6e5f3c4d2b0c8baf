"""Holds out each environment, and asks whether the others' worst case lay below what happened."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dropel.backends import Future
from dropel.inference.breakdowns import reaches
from dropel.inference.crossfit import CrossFit
from dropel.inference.environments import Observed
from dropel.inference.questions import Subject
from dropel.inputs import Log
from dropel.jobs.calibration.environments import Environments
from dropel.jobs.calibration.estimates import estimate_environments
from dropel.jobs.calibration.findings import passed_over
from dropel.jobs.calibration.policies import fixed_policies
from dropel.jobs.calibration.shifts import Shifts
from dropel.schema.calibration import BacktestTotal, HeldOut
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.arrays import Floats
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.estimate import critical_value
from dropel_tasks.shifts.measure import Shift
from dropel_tasks.wording import prose_list, quoted

# Measuring every other shift again would be quadratic. A radius from the largest few is never
# above the radius from all, so this shortcut can only make the bound fail more often.
_MEASURED_AGAIN = 3
_SLIGHT = 0.1  # a shift that would fall by less than this share of itself is not measured again
_FEW_UNITS = 25
_TOLERATED = 0.1  # the share of groups that may clearly fail, beyond those that --cover gives up
_RARE = 0.02
_MOST_TILT = 50.0
_FIGURES = ("robust", "ordinary", "actual", "ci_low", "ci_high")
_VERDICTS = ("held", "clearly_failed", "too_hopeful", "clearly_too_hopeful")


def backtest(
    log: Log, fits: CrossFit, found: Environments, shifts: Shifts, sizes: Mapping[int, Shift],
    settings: CalibrateSettings,
) -> tuple[list[HeldOut], list[BacktestTotal], list[Notice]]:  # fmt: skip
    """One pass sums each environment apart, and the others' figures are sums of those."""
    held_out = _radii(found, shifts, sizes, settings)
    if not held_out:
        message = (
            "The suggested δ has no backtest: with one group held out, the others must still show "
            "a shift. That takes three groups that are large enough."
        )
        return [], [], [Notice("no_backtest", message)]
    policies = fixed_policies(log, found, list(held_out), settings, shifts.backend)
    # Each held-out group has a slot of its own, and those between two of them share one.
    every = np.arange(len(found.names))
    slots = 2 * np.searchsorted([*held_out], every) + np.isin(every, [*held_out])
    subjects = list(map(Subject, policies))
    got = estimate_environments(fits, found, policies, subjects, settings, slots, name="backtest")
    entries, doubtful = [], {}
    for group, radius in held_out.items():
        for policy in policies:
            observed, others = got.observed[Subject(policy)], found.against(group)
            compared = dict.fromkeys((*_FIGURES, *_VERDICTS, "needed_delta"))
            if observed.weights[group] and observed.weights[others].any():
                masses = got.masses[policy][np.unique(slots[others])].sum(axis=0)
                compared = _compare(observed, group, others, masses, radius, fits, settings)
            if compared["held"] is None or observed.units[group] < _FEW_UNITS:
                doubtful[group] = quoted(found.names[group])
            name = found.names[group]
            entries.append(HeldOut(environment=name, policy=policy, delta=radius, **compared))
    totals = [_total(name, policy.is_logged, entries) for name, policy in log.policies.items()]
    return entries, totals, [*_of_failures(totals, settings.cover), *_notices([*doubtful.values()])]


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
    total = found.count(range(len(found.names))).weight

    def without(one: int, group: int) -> Shift | Future[Shift | str]:
        """A group that is the share s of the other side adds at most about s to a KL shift."""
        share = found.counts[group].weight / (total - found.counts[one].weight)
        if settings.ball.name == "kl" and share <= _SLIGHT * sizes[one].whole.value:
            return sizes[one]
        return shifts.submit(f"{one} without {found.names[group]}", one, found.against(one, group))

    futures = {
        group: [
            without(one, group)
            for one in [other for other in order if other != group][: above + _MEASURED_AGAIN]
        ]
        for group in sorted(sizes)
    }
    for group, waiting in futures.items():
        got = [one if isinstance(one, Shift) else shifts.backend.get(one) for one in waiting]
        if again := [one for one in got if isinstance(one, Shift)]:
            radii[group] = _suggested(again, above)
    return radii


def _suggested(shifts: list[Shift], above: int) -> float:
    return sorted(shift.whole.value for shift in shifts)[max(len(shifts) - 1 - above, 0)]


def _compare(
    observed: Observed, group: int, others: list[int], masses: Floats, radius: float,
    fits: CrossFit, settings: CalibrateSettings,
) -> dict[str, Any]:  # fmt: skip
    """`masses` are the others' weighted rewards. Gives fields of a `HeldOut`, in users' units."""
    knots, ball = fits.grid.knots, settings.ball
    ordinary, error = observed.mean(np.array(others))
    masses = masses / masses.sum()
    if settings.models_rewards:
        masses = _with_mean(knots, masses, ordinary)
    else:
        ordinary = float(masses @ knots)
    worst = ball.solve(knots, masses, radius)
    critical = critical_value(settings.confidence, round(observed.units[group]))
    reach = critical * observed.errors[group] * np.array([-1, 0, 1])
    low, actual, high = np.clip(observed.values[group] + reach, knots[0], knots[-1]).tolist()
    # The worst case is noisier than the mean as its influence function is more spread out.
    spreads = [_spread(masses, one) for one in (ball.influence(knots, worst), knots)]
    noise, robust_noise = (
        math.hypot(reach[-1], critical * error * ratio)
        for ratio in (1.0, spreads[0] / (spreads[1] or 1.0))
    )
    figures = [worst.value, float(np.clip(ordinary, knots[0], knots[-1])), actual, low, high]
    if fits.schema.is_cost:
        figures = [0.0 - figure for figure in (*figures[:3], high, low)]
    return {
        **dict(zip(_FIGURES, figures, strict=True)),
        "held": bool(worst.value <= actual),
        "clearly_failed": bool(worst.value - actual > robust_noise),
        "too_hopeful": bool(ordinary > actual),
        "clearly_too_hopeful": bool(ordinary - actual > noise),
        "needed_delta": reaches(
            lambda at: ball.solve(knots, masses, at).value, actual, knots, ball
        ),
    }


def _with_mean(knots: Floats, masses: Floats, mean: float) -> Floats:
    """The nearest distribution, in KL, that has the doubly robust mean."""
    from scipy.optimize import brentq
    from scipy.special import softmax

    seen, tilted = masses > 0, np.zeros(len(masses))
    gaps = (knots[seen] - mean) / (_spread(masses, knots) or 1.0)

    def excess(tilt: float) -> float:
        tilted[seen] = softmax(np.log(masses[seen]) + tilt * gaps)
        return float(tilted[seen] @ gaps)

    if not excess(-_MOST_TILT) < 0 < excess(_MOST_TILT):
        return masses
    excess(brentq(excess, -_MOST_TILT, _MOST_TILT))
    return tilted


def _spread(masses: Floats, function: Floats) -> float:
    seen = masses > 0
    centred = function[seen] - masses[seen] @ function[seen]
    return float(np.hypot.reduce(np.sqrt(masses[seen]) * np.abs(centred)))


def _total(policy: str, modelled: bool, entries: list[HeldOut]) -> BacktestTotal:
    judged = [one for one in entries if one.policy == policy and one.held is not None]
    counts = {verdict: sum(getattr(one, verdict) for one in judged) for verdict in _VERDICTS}
    return BacktestTotal(policy=policy, environments=len(judged), **counts, modelled=modelled)


def _of_failures(totals: list[BacktestTotal], cover: float) -> list[Notice]:
    """Even with no shift, and so no radius, noise alone fails only half of the bounds."""
    from scipy.special import bdtr

    failed = [
        f"{one.held} of {one.environments} for {quoted(one.policy)}"
        for one in totals
        if one.clearly_failed > max((_TOLERATED + 1 - cover) * one.environments, 1)
        or bdtr(one.held, one.environments, 0.5) < _RARE
    ]
    if not failed:
        return []
    message = (
        "The suggested δ was too small in its backtest: its bound held in only "
        f"{prose_list(failed, 3)}. Shifts may be growing, or partly unseen. Go by the forecast, "
        "or by the δ that the backtest needed."
    )
    return [Notice("suggestion_missed", message)]


def _notices(doubtful: list[str]) -> list[Notice]:
    if not doubtful:
        return []
    message = (
        f"In {prose_list(doubtful, 8)}, the backtest of the suggested δ has fewer than "
        f"{_FEW_UNITS} effective rows with a policy's actions, so its verdict there says little."
    )
    return [Notice("fragile_backtest", message)]
