"""Which rows train, choose and report: all of them in turn, or three parts of a large log."""

from dataclasses import dataclass

import numpy as np

from dropel.backends import Backend
from dropel.inputs import Log
from dropel.schema.learning import PartRows
from dropel.settings.learn import LearnSettings
from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.units import kish
from dropel_tasks.errors import InputError
from dropel_tasks.training.parts import ENDS, SHARES, Part, count_buckets

MOST_ROWS_TO_CROSS = 250_000
_LEAST_ROWS = 50
_LEAST_ROWS_IN_A_PART = 3
# Two to cross-fit on, one to choose by, and two for an interval.
_LEAST_CLUSTERS = 5
_LEAST_REPORTING_CLUSTERS = 2


@dataclass(frozen=True)
class Parts:
    selectors: dict[str, Part]
    rows: dict[str, int]  # less those that weigh nothing
    choosing_units: float  # effective rows, or effective clusters
    taken: Mask  # (actions,): whether a row that weighs something took the action
    is_crossed: bool  # if so, the folds take the place of the parts

    def described(self, trained: int, sampled: int) -> PartRows:
        """`trained` counts the rows of one fold's policy, and `sampled` the whole sample."""
        if self.is_crossed:
            return PartRows(**dict.fromkeys(self.rows, sum(self.rows.values())), sampled=sampled)
        return PartRows(**self.rows, sampled=trained)


def split_log(log: Log, settings: LearnSettings, backend: Backend) -> Parts:
    actions, seed = len(log.schema.actions), settings.seed
    is_crossed = settings.refit and log.schema.rows <= MOST_ROWS_TO_CROSS
    counted = backend.stream(
        backend.submit(f"split: {shard.name}", count_buckets, shard, seed, actions)
        for shard in log.shards
    )
    buckets = next(counted)
    for more in counted:
        buckets += more
    if (total := int(buckets.rows.sum())) < _LEAST_ROWS:
        weighing = " with a positive weight" * log.schema.has_weight
        raise InputError(
            f"The log has {total} rows{weighing}, and learn needs at least {_LEAST_ROWS}: "
            "some to train on, some to choose by and some to report on. Use a larger log."
        )
    ends = _even_ends(buckets.rows) if log.schema.has_cluster else ENDS
    selectors = {name: Part(name, seed, ends) for name in SHARES}
    rows = {name: int(buckets.rows[part.buckets].sum()) for name, part in selectors.items()}
    if not is_crossed and min(rows.values()) < _LEAST_ROWS_IN_A_PART:
        advice = "more clusters in its --cluster column" if log.schema.has_cluster else "more rows"
        raise InputError(
            "The log fell into {train:,} rows to train on, {choose:,} to choose by and {report:,} "
            "to report on, which leaves a part too small. It needs ".format_map(rows)
            + f"{advice}."
        )
    units = kish(buckets.row_weight[slice(None) if is_crossed else selectors["choose"].buckets])
    return Parts(selectors, rows, units, buckets.actions > 0, is_crossed)


def _even_ends(rows: Floats) -> tuple[int, int]:
    """Each part gets its share of the clusters, which chance alone would not give to a few."""
    filled = np.flatnonzero(rows)
    if len(filled) < _LEAST_CLUSTERS:
        raise InputError(
            f"The log has too few clusters: {len(filled)}, and learn needs at least "
            f"{_LEAST_CLUSTERS}, since it trains, chooses and reports on different ones. Use a "
            "log with more, or a --cluster column of smaller units if those are independent."
        )
    report = max(round(SHARES["report"] * len(filled)), _LEAST_REPORTING_CLUSTERS)
    choose = round(SHARES["choose"] * len(filled))
    return int(filled[-report - choose]), int(filled[-report])
