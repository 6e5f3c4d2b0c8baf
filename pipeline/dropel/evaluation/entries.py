"""Estimates and comparisons as the result holds them. Here a cost becomes a cost again."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dropel.evaluation.cells import Solved
from dropel.evaluation.diagnostics import tilted_rows
from dropel.evaluation.differences import difference
from dropel.evaluation.intervals import widening, with_interval
from dropel.evaluation.sandwich import kl_parameters
from dropel_tasks.duals import KL

if TYPE_CHECKING:
    from dropel.evaluation.estimation import Estimation

Entry = dict[str, Any]
_NO_INTERVAL = {"std_error": None, "ci_low": None, "ci_high": None}


def estimates(estimation: Estimation, simultaneous: bool) -> list[Entry]:
    settings, found = estimation.fits.settings, []
    factor = 1.0
    if simultaneous:
        every = [(name, radius) for name in estimation.supported for radius in estimation.radii]
        errors = [estimation.solved(*place).errors for place in every]
        factor = widening(errors, settings.confidence, abs(settings.seed))
    for name in estimation.policies:
        for radius in estimation.radii:
            entry: Entry = {
                "policy": name,
                "estimator": estimation.question.estimator,
                "divergence": estimation.ball.name,
                "delta": radius,
            }
            cell = estimation.cell(name, radius)
            if cell is None:
                entry |= {"value": None, **_NO_INTERVAL, "dual": {}, "status": "unsupported"}
            else:
                if factor > 1:
                    cell = with_interval(cell.solved, factor * estimation.critical)
                entry |= {"estimator": cell.solved.estimator}
                entry |= _numbers(estimation, "value", cell)
                entry |= _details(cell.solved, estimation.fits.log.schema.is_cost)
            found.append(entry)
    return found


def comparisons(estimation: Estimation, baseline: str, simultaneous: bool) -> list[Entry]:
    pairs = {
        (name, radius): (estimation.cell(name, radius), estimation.cell(baseline, radius))
        for name in estimation.policies
        for radius in estimation.radii
        if name != baseline
    }
    settings, critical, found = estimation.fits.settings, estimation.critical, []
    if simultaneous:
        errors = [a.solved.errors - b.solved.errors for a, b in pairs.values() if a and b]
        critical *= widening(errors, settings.confidence, abs(settings.seed))
    for (name, radius), (first, second) in pairs.items():
        numbers: Entry = {"difference": None, **_NO_INTERVAL}
        if first and second:
            if simultaneous:
                first, second = (with_interval(cell.solved, critical) for cell in (first, second))
            numbers = _numbers(estimation, "difference", difference(first, second, critical))
        found.append({"policy": name, "baseline": baseline, "delta": radius, **numbers})
    return found


def _numbers(estimation: Estimation, key: str, found: Any) -> Entry:
    sign = -1 if estimation.fits.log.schema.is_cost else 1
    low, high = sorted([sign * found.low + 0.0, sign * found.high + 0.0])
    value = sign * found.value + 0.0
    if estimation.groups < 2:
        return {key: value, **_NO_INTERVAL}
    return {key: value, "std_error": found.std_error, "ci_low": low, "ci_high": high}


def _details(solved: Solved, is_cost: bool) -> Entry:
    solution = solved.solution
    details: Entry = {"dual": dict(solution.dual), "status": solved.status}
    if solved.rejected is not None and np.isfinite(solved.rejected):
        details["rejected_value"] = -solved.rejected if is_cost else solved.rejected
    if solution.at_floor:
        details["floor_delta"] = solved.ball.floor_radius(solution.least_mass)
    if solution.is_interior:
        details["tilted_ess"] = tilted_rows(solved)
    if solution.is_interior and isinstance(solved.ball, KL):
        details["dual"], covariance = kl_parameters(solved)
        if covariance is not None:
            signs = np.array([1, 1, 1, -1 if is_cost else 1])
            matrix = covariance["matrix"] * np.outer(signs, signs)
            details["covariance"] = covariance | {"matrix": matrix.tolist()}
    return details
