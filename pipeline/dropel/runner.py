"""Runs one job: reuses a stored run or starts a backend, then finishes and stores the result."""

from __future__ import annotations

import dataclasses
import importlib
import time
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime
from typing import Any

from dropel.backends import Backend, Progress, open_backend
from dropel.backends.checkpoints import Checkpoints
from dropel.backends.choice import choose, holds_ray_dataset
from dropel.jobs.outcome import Outcome
from dropel.runs.document import finish, with_report, with_warning
from dropel.runs.events import EventLog
from dropel.runs.fingerprint import fingerprint_of
from dropel.runs.gates import gates_of
from dropel.runs.metrics import write_metrics
from dropel.runs.size import guess_work
from dropel.runs.storage import Storage
from dropel.runs.timings import summarize
from dropel.schema.reading import Input
from dropel.settings.base import Settings
from dropel.settings.catalog import JOBS
from dropel.settings.unused import unused_options, unused_placement
from dropel.support.places import check_apart_from_log, writable
from dropel.support.redaction import redact, redact_all
from dropel_tasks.errors import InputError, Notice, RunError
from dropel_tasks.lean_lightgbm import keeping_verbosity

_READERS = ("dropel_tasks.data.shard",)
_FITTERS = ("dropel_tasks.lean_lightgbm:load",)
_CHANGED = Notice(
    "input_changed",
    "The input changed while it was being read, so this result may mix two versions of it, and "
    "will not be reused. Run again when the files are complete.",
)

Listener = Callable[[Progress], None]


def run_job(
    kind: str,
    settings: Settings,
    progress: Listener | None = None,
    waiting: Callable[[str], None] | None = None,
) -> Outcome:
    """`progress` hears of each finished task, and `waiting` of why none can start."""
    started = time.perf_counter()
    metrics = getattr(settings, "prometheus", None)
    check_apart_from_log(settings)
    with closing(EventLog(getattr(settings, "events", None))) as events:

        def listen(step: Progress) -> None:
            events.emit("task", **vars(step.task))
            if progress is not None:
                progress(step)

        def wait(reason: str) -> None:
            events.emit("waiting", "warning", message=reason)
            if waiting is not None:
                waiting(reason)

        def attend(backend: Backend) -> None:
            backend.progress, backend.waiting = listen, wait

        events.emit("started", kind=kind, settings=settings.describe())
        try:
            if metrics is not None:
                metrics = writable(metrics, is_folder=False)
            outcome = _obtain(kind, settings, attend)
            for notice in unused_placement(kind, settings):
                outcome = with_warning(outcome, notice)
            seconds = time.perf_counter() - started
            if metrics is not None:
                write_metrics(metrics, outcome.result, seconds)
        except BaseException as error:
            events.emit("failed", "error", error=type(error).__name__, message=str(error))
            if isinstance(error, InputError | RunError) and redact(str(error)) != str(error):
                error.args = (redact(str(error)),)
                raise error from None
            raise
        events.conclude(outcome, seconds)
        return outcome


def _obtain(kind: str, settings: Any, attend: Callable[[Backend], None]) -> Outcome:
    gates = gates_of(kind, settings)
    as_of = getattr(settings, "as_of", None) or datetime.now(UTC)
    storage = _storage(kind, settings)
    fingerprint = checkpoints = None
    if storage and JOBS[kind].fits_models and (fingerprint := fingerprint_of(kind, settings)):
        if stored := storage.recall(fingerprint):
            return stored
        checkpoints = storage.checkpoints(fingerprint)

    outcome = _compute(kind, settings, attend, checkpoints)
    read: Input | None = getattr(outcome.result, "input", None)
    formats = {detected.format for detected in read.detected} if read else set()
    for notice in unused_options(kind, settings, formats, read.files if read else 0):
        outcome = with_warning(outcome, notice)
    if storage and fingerprint and fingerprint != fingerprint_of(kind, settings):
        storage.tidy(fingerprint)
        outcome, fingerprint = with_warning(outcome, _CHANGED), None
    # The gates come last, since each names the warnings that bear on it.
    outcome = dataclasses.replace(outcome, result=finish(outcome.result, settings, gates))
    if storage is None:
        return outcome
    outcome = storage.keep(with_report(outcome), settings.describe(), as_of, fingerprint)
    storage.tidy(fingerprint)
    return outcome


def _storage(kind: str, settings: Settings) -> Storage | None:
    if kind == "check" and getattr(settings, "runs", None) is not None:
        raise InputError("check keeps no history, so --runs would go unused. Use --out.")
    out = None if JOBS[kind].out_is_file else getattr(settings, "out", None)
    runs = getattr(settings, "runs", None) if JOBS[kind].fits_models else None
    if out is None and runs is None:
        return None
    return Storage(out, runs, getattr(settings, "fresh", False))


def _compute(
    kind: str,
    settings: Settings,
    attend: Callable[[Backend], None],
    checkpoints: Checkpoints | None,
) -> Outcome:
    name = getattr(settings, "backend", "serial") if JOBS[kind].effort else "serial"
    address, workers = getattr(settings, "address", None), getattr(settings, "workers", None)
    if name == "auto" and holds_ray_dataset(settings):
        name = "ray"
    elif name == "auto":
        name, workers = choose(address, workers, guess_work(kind, settings))
    preload = (*_READERS, *_FITTERS) if JOBS[kind].fits_models else _READERS
    with (
        open_backend(name, workers=workers, address=address, preload=preload) as backend,
        keeping_verbosity(),
    ):
        attend(backend)
        backend.checkpoints = checkpoints
        # Imported only now, so that the workers start meanwhile.
        job = importlib.import_module(JOBS[kind].module)
        started, computing = time.perf_counter(), time.thread_time()
        outcome = job.run(settings, backend)
        tasks = summarize(backend, time.perf_counter() - started, time.thread_time() - computing)
    return dataclasses.replace(outcome, tasks=redact_all(tasks))
