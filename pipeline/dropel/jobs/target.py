"""Opens --target: the contexts of another population, read as the log's own features are."""

from dataclasses import replace

from dropel.backends import Backend
from dropel.inference.crossfit import CrossFit
from dropel.inputs import ContextTable, Log
from dropel.inputs.contexts import context_sources, read_contexts
from dropel.jobs.target_bands import with_bands
from dropel.settings.calibrate import CalibrateSettings
from dropel.settings.evaluate import EvaluateSettings
from dropel.settings.learn import LearnSettings
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.names import Header, listing
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.shifts.target import TargetShard, count_distinct


def open_target(
    log: Log,
    settings: CalibrateSettings | EvaluateSettings | LearnSettings,
    backend: Backend,
    encoding: Encoding | None = None,
    available: str | None = None,
) -> ContextTable:
    if not (log.schema.encoding.names or log.item_features):
        raise InputError("--target compares features, but there are none. Name some: --features.")
    segments = [] if isinstance(settings, CalibrateSettings) else settings.segments or []
    if others := [name for name in segments if name not in log.schema.encoding.names]:
        raise InputError(
            f"--segments names {listing(map(repr, others))}, but a target is known by its features "
            "alone. Add that to --features, or leave out --target."
        )
    # These describe the log's own files; how values are spelled is taken to be the same.
    reading = settings.model_copy(update=dict.fromkeys(("format", "sheet", "header_line")))
    layout = log.shards[0].reading.layout
    actions = log.shards[0].reading.actions if available else ("",)
    encoding = encoding or log.schema.encoding
    decision = [settings.decision] if settings.decision else []
    expected = [*decision, *log.item_features]
    sources = context_sources(
        settings.target, reading, backend, encoding, expected, bool(available)
    )
    ignored = _of_items(log, sources.header)
    decision = [name for name in decision if sources.header.find(name)]
    target = read_contexts(
        sources, backend, encoding, decision, actions, available,
        weight=layout.weight, cluster=layout.cluster, drop_bad_rows=settings.drop_bad_rows,
    )  # fmt: skip
    for name in decision:
        _require_one_row_each(target, name, sources.header.owner, backend)
    lacking = _lacking(layout, target.shards[0].reading.layout)
    target = replace(target, notices=[*target.notices, *ignored, *lacking])
    if encoding != log.schema.encoding:  # it is read to be priced, and a policy sees it as it is
        return target
    return with_bands(target, log, backend, settings.seed)


def add_target(fits: CrossFit, target: ContextTable) -> None:
    shards = [TargetShard(one, fits.schema.rows, target.bands) for one in target.shards]
    fits.add_target(shards, target.rows, target.unknown)


def _of_items(log: Log, target: Header) -> list[Notice]:
    """A target's column cannot be compared with one that differs within the log's decisions."""
    names = [name for name in log.item_features if target.find(name)]
    for name in names:
        if cell := log.item_features[name]:
            raise InputError(
                f"{cell} That makes it a feature of the items, so the target's '{name}' would be "
                "ignored. Correct the log; or, if it describes items, remove it from the target."
            )
    if not log.schema.encoding.names:
        raise InputError(
            "--target compares the features of the contexts, but each of "
            f"{listing(map(repr, log.item_features))} differs between the items of a decision."
        )
    message = (
        f"The target's {listing(map(repr, names))} was ignored: in the log it differs between the "
        "items of a decision, or only some of them have it, and --target moves the contexts alone. "
        "If it describes the context, give it one value in all of a decision's rows. If not, "
        "remove it from the target."
    )
    return [Notice("ignored_in_target", message)] if names else []


def _require_one_row_each(target: ContextTable, name: str, owner: str, backend: Backend) -> None:
    """In a long table, each context would count once for every item that it was offered."""
    counts = (
        backend.submit(f"read: {one.name}", count_distinct, one, name) for one in target.shards
    )
    if sum(backend.stream(counts)) < target.rows:
        raise InputError(
            f"--target needs one row for each context. {owner} has several with the same '{name}', "
            "so longer lists would count for more. Keep one row of each decision."
        )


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
