"""Opens --target: the contexts of another population, read as the log's own features are."""

from dataclasses import replace

from dropel.backends import Backend
from dropel.inference.crossfit import CrossFit
from dropel.inputs import ContextTable, Log, open_contexts
from dropel.settings.calibrate import CalibrateSettings
from dropel.settings.evaluate import EvaluateSettings
from dropel.settings.learn import LearnSettings
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.layout import Layout
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.shifts.target import TargetShard


def open_target(
    log: Log,
    settings: CalibrateSettings | EvaluateSettings | LearnSettings,
    backend: Backend,
    encoding: Encoding | None = None,
    available: str | None = None,
) -> ContextTable:
    if not log.schema.encoding.names:
        raise InputError("--target compares features, but there are none. Name some: --features.")
    # These describe the log's own files; how values are spelled is taken to be the same.
    reading = settings.model_copy(update=dict.fromkeys(("format", "sheet", "header_line")))
    layout = log.shards[0].reading.layout
    actions = log.shards[0].reading.actions if available else ("",)
    target = open_contexts(
        settings.target, reading, backend, encoding or log.schema.encoding, (), actions, available,
        weight=layout.weight, cluster=layout.cluster, drop_bad_rows=settings.drop_bad_rows,
    )  # fmt: skip
    lacking = _lacking(layout, target.shards[0].reading.layout)
    return replace(target, notices=[*target.notices, *lacking])


def add_target(fits: CrossFit, target: ContextTable) -> None:
    shards = [TargetShard(one, fits.schema.rows) for one in target.shards]
    fits.add_target(shards, target.rows, target.unknown)


def _lacking(log: Layout, target: Layout) -> list[Notice]:
    notices = []
    if log.weight and not target.weight:
        message = (
            f"The log's rows are weighted by '{log.weight}', but the target has no such column, so "
            "its rows count equally. If it was sampled as the log was, add the column: otherwise "
            "the weighting itself is measured as a shift."
        )
        notices.append(Notice("unweighted_target", message))
    if log.cluster and not target.cluster:
        message = (
            f"The log's rows are clustered by '{log.cluster}', but the target has no such column, "
            "so its rows count as independent. If they share units too, add the column: otherwise "
            "the interval is too narrow, and chance may be measured as a shift."
        )
        notices.append(Notice("unclustered_target", message))
    return notices
