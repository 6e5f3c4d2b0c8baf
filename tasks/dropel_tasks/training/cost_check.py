"""Finds a column of costs that was filled in only where its action was taken.

A cost must be known before the action. Then the rows that took the action, each weighted by
(1 - π₀) / π₀, hold the same mix of costs as the rows that were offered it and did not take it.
"""

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.policies.sources import Columns
from dropel_tasks.training.classes import COSTS
from dropel_tasks.training.sample import Sample
from dropel_tasks.wording import percent

_CLEAR_ERRORS = 4.0
_MOST_RATIO = 0.5  # of the two shares of filled cells; an estimated π₀ can explain a smaller gap
_REMEDY = (
    "--action-costs needs what each action would use up in every row, taken or not. Give costs "
    "that were known beforehand, or each action's mean cost, as in A=1,B=3."
)


def check_costs(sample: Sample, costs: Columns) -> list[Notice]:
    """Refuses a column that is never filled in where the action was not taken."""
    rows, notices = sample.rows, []
    cells = rows.arrays[COSTS]
    taken = rows.action[:, None] == np.arange(cells.shape[1])
    passed = ~taken if rows.available is None else ~taken & rows.available
    odds = 1 / sample.propensity - 1
    for action, name in enumerate(costs.names):
        # A long log has one column, for all of a decision's items.
        own = slice(None) if rows.has_slots else slice(action, action + 1)
        if name is None or not passed[:, own].any() or not odds @ taken[:, own].any(axis=1):
            continue
        values, counts = np.unique(cells[:, own][passed[:, own]], return_counts=True)
        filler = values[counts.argmax()]
        shares = _clear_gap(
            rows, cells[:, own] != filler, taken[:, own] * odds[:, None], passed[:, own]
        )
        if shares is None:
            continue
        if_taken, if_not = shares
        finding = (
            f"The cost '{name}' is {filler:g} in {percent(1 - if_not)} of the rows where its "
            f"action was not taken, and in {percent(1 - if_taken)} of like rows where it was. So "
            f"it seems to be recorded after the action. {_REMEDY}"
        )
        if not if_not:
            raise InputError(finding)
        advice = "If the logging policy looked at it, add it to --features or give --propensity."
        notices.append(Notice("feature_reveals_action", f"{finding} {advice}"))
    return notices


def _clear_gap(rows: Rows, filled: Mask, taken: Floats, passed: Mask) -> tuple[float, float] | None:
    """The shares of filled cells among those taken and those passed over, if far apart."""
    sides = [side * rows.row_weight[:, None] for side in (taken, passed)]
    first, second = (side / side.sum() for side in sides)
    if_taken, if_not = float(first[filled].sum()), float(second[filled].sum())
    residuals = (first - second) * (filled - (if_taken + if_not) / 2)
    error = np.linalg.norm(Units.of(rows).totals(residuals.sum(axis=1)))
    is_clear = if_taken - if_not > _CLEAR_ERRORS * error and if_not < _MOST_RATIO * if_taken
    return (min(round(if_taken, 9), 1.0), if_not) if is_clear else None
