"""The task graph: count the groups, draw a bounded sample of each, and measure each shift."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dropel.backends import Backend, Future
from dropel.inputs import ContextTable, Log
from dropel.jobs.calibration.environments import Environments, candidates, for_forecast
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.data.names import fold
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.shard import Shard
from dropel_tasks.shifts.evidence import Count
from dropel_tasks.shifts.grouping import (
    Grouping,
    Key,
    add_count,
    check_count,
    count_keys,
    count_rows,
)
from dropel_tasks.shifts.measure import Measuring, Shift, measure_shift
from dropel_tasks.shifts.samples import Sampling, draw_groups, effective_sizes
from dropel_tasks.shifts.target import TargetShard

_HOURS_OF_A_LOG = 15 * 365 * 24
_IDENTIFIER = re.compile(r"(?i:(^|[^a-z])(id|code|key|no|number))$|[a-z]I[dD]$")


@dataclass(frozen=True)
class Shifts:
    """Measures shifts between the groups of one sample. A result that is text says why not."""

    backend: Backend
    sample: Future[Rows]
    plan: Measuring

    def submit(self, name: str, group: int, others: Sequence[int]) -> Future[Shift | str]:
        return self.backend.submit(
            f"measure: {name}", measure_shift, self.sample, [group], others, self.plan,
            checkpoint=True,
        )  # fmt: skip

    def effective_sizes(self, groups: Sequence[int]) -> list[float]:
        given = (self.sample, self.plan.sampling, groups)
        return self.backend.get(self.backend.submit("count: clusters", effective_sizes, *given))


def find_environments(
    log: Log, settings: CalibrateSettings, backend: Backend
) -> tuple[Environments, Environments]:
    """Those to measure shifts between, and those to forecast from."""
    column = settings.by or ""
    counts = _counted_times(log, settings, backend)
    is_counted = counts is not None
    counts = counts or _count(log.shards, column, False, backend) or {}
    for found in candidates(column, counts, settings):
        found = replace(found, grouping=replace(found.grouping, is_counted=is_counted))
        if log.schema.has_cluster and (large := found.large(settings.min_rows)):
            shifts = sample_environments(log, found, large, settings, backend)
            sizes = dict(zip(large, shifts.effective_sizes(large), strict=True))
            found = replace(
                found, effective=[*map(sizes.get, range(len(found.names)), found.effective)]
            )
        if found.is_mostly_large(settings.min_rows):
            break
    return found, for_forecast(found, counts, settings)


def _count(
    shards: Sequence[Shard], column: str, is_counted: bool, backend: Backend
) -> dict[Key, Count] | None:
    counts: dict[Key, Count] = {}
    for part in backend.stream(
        backend.submit(
            f"count: {one.name}{' as times' * is_counted}", count_keys, one, column, is_counted
        )
        for one in shards
    ):
        if part is None:
            return None
        for key, count in part.items():
            add_count(counts, key, count)
        check_count(column, len(counts))
    return counts


def _counted_times(
    log: Log, settings: CalibrateSettings, backend: Backend
) -> dict[Key, Count] | None:
    """The counts by hour, if the column holds times as numbers, such as seconds since 1970.

    Identifiers can be numbers of the same size. So unless the user has spoken of time, the name
    must not be an identifier's, and the numbers must span what a log could.
    """
    column = settings.by or ""
    is_said = settings.period is not None or fold(column) == fold(settings.time_column or "")
    if settings.period == "each" or (not is_said and _IDENTIFIER.search(column)):
        return None
    counts = _count(log.shards[:1], column, True, backend)
    if counts is not None and len(log.shards) > 1:
        if (rest := _count(log.shards[1:], column, True, backend)) is None:
            return None
        for key, count in rest.items():
            add_count(counts, key, count)
    hours = [int(key[1]) for key in counts or ()]
    return counts if hours and (is_said or 0 < max(hours) - min(hours) < _HOURS_OF_A_LOG) else None


def compared_features(log: Log, settings: CalibrateSettings) -> list[int]:
    """The --by column tells the sides apart by itself, so it is never one of them."""
    names = log.schema.encoding.names
    return [at for at, name in enumerate(names) if fold(name) != fold(settings.by or "")]


def sample_environments(
    log: Log, found: Environments, own: list[int], settings: CalibrateSettings, backend: Backend
) -> Shifts:
    shards = [(shard, found.grouping) for shard in log.shards]
    return _gather(shards, found.counts, own, log, settings, backend)


def sample_target(
    log: Log, target: ContextTable, settings: CalibrateSettings, backend: Backend
) -> Shifts:
    """The log is group 0, and the target is group 1."""
    sides: list[Sequence[Shard | TargetShard]]
    wanted = [TargetShard(shard, log.schema.rows, target.bands) for shard in target.shards]
    sides = [log.shards, wanted]
    futures = [
        [backend.submit(f"count: {one.name}", count_rows, one) for one in side] for side in sides
    ]
    counts = [Count.pooled(map(backend.get, side)) for side in futures]
    shards = [(shard, group) for group, side in enumerate(sides) for shard in side]
    return _gather(shards, counts, [0, 1], log, settings, backend)


def _gather(
    shards: Sequence[tuple[Shard | TargetShard, Grouping | int]], counts: Sequence[Count],
    own: list[int], log: Log, settings: CalibrateSettings, backend: Backend,
) -> Shifts:  # fmt: skip
    features = compared_features(log, settings)
    sampling = Sampling.plan(counts, own, len(features), settings.seed)
    draws = [
        backend.submit(f"sample: {shard.name}", draw_groups, shard, grouping, sampling, features)
        for shard, grouping in shards
    ]
    levels = log.schema.encoding.levels
    plan = Measuring(
        settings.ball,
        settings.confidence,
        sampling,
        len(log.schema.actions),
        tuple(levels[at] is not None for at in features),
        settings.min_rows,
        frozenset(() if settings.by is None else own),
        with_outcomes=settings.by is not None,
    )
    return Shifts(backend, backend.submit("gather: sample", Rows.concat, draws), plan)
