"""The task graph: count the groups, draw a bounded sample of each, and measure each shift."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from dropel.backends import Backend, Future
from dropel.calibration.environments import Environments, settle
from dropel.inputs import ContextTable, Log
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.errors import InputError
from dropel_tasks.logs.names import fold
from dropel_tasks.logs.rows import Rows
from dropel_tasks.shifts.grouping import Key, check_count, count_keys
from dropel_tasks.shifts.measure import Measuring, Shift, measure_shift
from dropel_tasks.shifts.samples import Sampling, draw_groups, draw_target

MOST_ENVIRONMENTS = 200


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


def find_environments(log: Log, settings: CalibrateSettings, backend: Backend) -> Environments:
    column = settings.by or ""
    counts: Counter[Key] = Counter()
    for part in backend.stream(
        backend.submit(f"count: {shard.name}", count_keys, shard, column) for shard in log.shards
    ):
        counts.update(part)
        check_count(column, len(counts))
    return settle(column, counts, settings)


def compared_features(log: Log, settings: CalibrateSettings) -> list[int]:
    """The --by column tells the sides apart by itself, so it is never one of them."""
    names = log.schema.encoding.names
    return [at for at, name in enumerate(names) if fold(name) != fold(settings.by or "")]


def sample_environments(
    log: Log, found: Environments, measured: list[int], settings: CalibrateSettings,
    backend: Backend,
) -> Shifts:  # fmt: skip
    if len(measured) > MOST_ENVIRONMENTS:
        fewer = "a longer --period" if found.period else "a coarser column"
        raise InputError(
            f"--by {settings.by} gives {len(measured):,} groups to measure, and the limit is "
            f"{MOST_ENVIRONMENTS}. Use {fewer}, --where, or a higher --min-rows."
        )
    features = compared_features(log, settings)
    sampling = Sampling.plan(found.counts, measured, len(features), settings.seed)
    draws = [
        backend.submit(f"sample: {one.name}", draw_groups, one, found.grouping, sampling, features)
        for one in log.shards
    ]
    return _gather(draws, log, sampling, settings, backend)


def sample_target(
    log: Log, target: ContextTable, settings: CalibrateSettings, backend: Backend
) -> Shifts:
    """The log is group 0, and the target is group 1."""
    features = compared_features(log, settings)
    sampling = Sampling.plan([log.schema.rows, target.rows], [0, 1], len(features), settings.seed)
    draws = [
        backend.submit(f"sample: {one.name}", draw_groups, one, None, sampling, features)
        for one in log.shards
    ]
    draws += [
        backend.submit(f"sample: target {one.name}", draw_target, one, sampling)
        for one in target.shards
    ]
    return _gather(draws, log, sampling, settings, backend)


def _gather(
    draws: list[Future[Rows]], log: Log, sampling: Sampling, settings: CalibrateSettings,
    backend: Backend,
) -> Shifts:  # fmt: skip
    levels = log.schema.encoding.levels
    plan = Measuring(
        settings.ball,
        settings.confidence,
        sampling,
        len(log.schema.actions),
        tuple(levels[at] is not None for at in compared_features(log, settings)),
        settings.min_rows,
        with_outcomes=settings.target is None,
    )
    return Shifts(backend, backend.submit("gather: sample", Rows.concat, draws), plan)
