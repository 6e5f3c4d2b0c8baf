"""Whether a two-action log's propensities mean what they were taken to mean.

A column q may hold P(the logged action | x), or P(action 1 | x), or P(action 0 | x). Each reading
implies s = P(action 1 | x) in every row, and under the true one

    E[(1{A = 1} - s) g(s)] = 0    for any function g.

A mistake is named only if the reading in use is clearly rejected, and another fits.
"""

import shlex
from functools import partial

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask, sum_by
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.schema import Schema
from dropel_tasks.data.shard import Shard
from dropel_tasks.errors import Notice
from dropel_tasks.hashing import uniform

_REJECTED = 4.0  # standard normal deviates: about 1 right log in 5,000, over the three moments
_FITS = 3.5
# A column from a model is never exactly calibrated, which a large log would show.
_CLOSE = 0.1  # of the rejected reading's discrepancy
_MOST_ROWS = 50_000


def can_be_checked(schema: Schema) -> bool:
    return schema.has_propensity and len(schema.actions) == 2 and not schema.is_long


def sample_assignments(shard: Shard, rows_in_log: int) -> Rows:
    """A bounded sample with only what `check_convention` reads."""
    rows = shard.read()
    given = (rows.index, rows.unit, rows.features[:, :0], rows.action, rows.reward)
    kept = uniform(rows.index, 0, "convention") < _MOST_ROWS / rows_in_log
    return Rows(*given, rows.propensity, rows.weight).take(kept)


def check_convention(rows: Rows, schema: Schema) -> list[Notice]:
    if not can_be_checked(schema) or rows.propensity is None:
        return []
    kept, used = rows.row_weight > 0, schema.propensity_of
    action, logged, weight = rows.action[kept], rows.propensity[kept], rows.row_weight[kept]
    units, cluster = np.unique(rows.unit[kept], return_inverse=True)
    if len(units) < 2:
        return []
    column = logged if used is None else np.where(action == used, logged, 1 - logged)
    readings = {None: np.where(action == 1, column, 1 - column), 0: 1 - column, 1: column}
    misfits = {
        reading: _misfit(action == 1, chance, weight / weight.sum(), cluster)
        for reading, chance in readings.items()
    }
    deviate, gap = misfits.pop(used)
    fitting = [key for key, (z, size) in misfits.items() if z < _FITS or size < _CLOSE * gap]
    if deviate < _REJECTED or not fitting:
        return []
    best = min(fitting, key=misfits.__getitem__)
    taken, seeming = (
        "the logged action"
        if reading is None
        else f"the action '{schema.actions[reading]}' in every row"
        for reading in (used, best)
    )
    remedy = "leave out --propensity-of"
    if best is not None:
        remedy = f"give --propensity-of {shlex.quote(schema.actions[best])}"
    message = (
        f"The propensity was read as the probability of {taken}, which the actions contradict. It "
        f"seems to be the probability of {seeming}. If so, the values are biased: {remedy}."
    )
    return [Notice("propensity_convention", message)]


def _misfit(is_one: Mask, chance: Floats, weight: Floats, cluster: Ints) -> tuple[float, float]:
    """The largest of the moments, as a standard normal deviate and as a probability.

    `weight` sums to 1. Each variance is the larger of the one between clusters and the one that
    `chance` implies, since the first is far too small where an action is rare.
    """
    from scipy.special import ndtri, stdtr

    by_cluster = partial(sum_by, cluster)
    masses = by_cluster(weight)
    count, freedom = len(masses), max(1 / (masses @ masses) - 1, 1)
    # A cluster that shows one action may have been randomised as a whole.
    is_one_draw = (by_cluster(is_one) == 0) | (by_cluster(~is_one) == 0)
    centred = chance - 0.5
    deviate = gap = 0.0
    for g in (np.ones(len(chance)), 2 * centred, np.sign(centred)):
        totals = by_cluster(weight * g * (is_one - chance))
        moment = abs(float(totals.sum()))
        between = np.sum((totals - masses * totals.sum()) ** 2) * count / (count - 1)
        spread = weight * np.abs(g) * np.sqrt(chance * (1 - chance))
        implied = np.where(is_one_draw, by_cluster(spread) ** 2, by_cluster(spread**2)).sum()
        if moment > 1e-9:
            ratio = moment / max(max(between, implied) ** 0.5, 1e-100)
            deviate = max(deviate, min(-float(ndtri(stdtr(freedom, -ratio))), ratio))
            gap = max(gap, moment)
    return deviate, gap
