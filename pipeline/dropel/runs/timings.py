"""Work, span and projected speed-ups, from the records of a run's tasks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dropel.backends.base import Backend, TaskRecord

FORMAT_VERSION = 1
PROJECTED_CORES = (8, 64, 512)
_PROJECTION = (
    "A projection, not a measurement: driver + span + (work - span) / cores, which is Brent's "
    "bound. It leaves out start-up, storage and the network."
)


@dataclass(frozen=True)
class _Chain:
    seconds: float = 0.0
    last: TaskRecord | None = None
    before: _Chain | None = None


def critical_path(records: Sequence[TaskRecord], awaited: Sequence[int]) -> list[TaskRecord]:
    """The longest chain of tasks, each of which had to wait for the one before.

    A task waits for its inputs, and for every result that the driver awaited before submitting it.
    """
    nothing = _Chain()
    chains: dict[int, _Chain] = {}
    barriers = [nothing]  # the longest chain among the first n awaited results
    for record in sorted(records, key=lambda record: record.id):
        for task in awaited[len(barriers) - 1 : record.after]:
            barriers.append(_longest([barriers[-1], chains.get(task, nothing)]))
        inputs = [chains.get(task, nothing) for task in record.inputs]
        before = _longest([barriers[record.after], *inputs])
        chains[record.id] = _Chain(before.seconds + record.seconds, record, before)
    path = []
    chain: _Chain | None = _longest([nothing, *chains.values()])
    while chain is not None and chain.last is not None:
        path.append(chain.last)
        chain = chain.before
    return path[::-1]


def summarize(backend: Backend, wall_seconds: float, thread_seconds: float) -> dict[str, Any]:
    """The content of tasks.json. `thread_seconds` is the CPU time of the driver's own thread."""
    records = sorted(backend.records, key=lambda record: record.id)
    path = critical_path(records, backend.awaited)
    work = sum(record.seconds for record in records)
    span = sum(record.seconds for record in path)
    driver_seconds = max(wall_seconds - work, 0.0) if backend.name == "serial" else thread_seconds
    stages: dict[str, list[float]] = defaultdict(list)
    for record in records:
        stages[record.stage].append(record.seconds)
    projected = {cores: driver_seconds + span + (work - span) / cores for cores in PROJECTED_CORES}
    return {
        "format_version": FORMAT_VERSION,
        "backend": backend.name,
        "workers": backend.workers,
        "wall_seconds": wall_seconds,
        "driver_seconds": driver_seconds,
        "work_seconds": work,
        "span_seconds": span,
        "resumed_tasks": sum(record.resumed for record in records),
        "critical_path": [record.label for record in path],
        "projection": {
            "note": _PROJECTION,
            "speed_ups": [
                {
                    "cores": cores,
                    "seconds": seconds,
                    "speed_up": (driver_seconds + work) / seconds if seconds else 1.0,
                }
                for cores, seconds in projected.items()
            ],
        },
        "stages": [
            {"stage": stage, "tasks": len(times), "seconds": sum(times), "longest": max(times)}
            for stage, times in stages.items()
        ],
        "tasks": [{**vars(record), "inputs": list(record.inputs)} for record in records],
    }


def _longest(chains: list[_Chain]) -> _Chain:
    return max(chains, key=lambda chain: chain.seconds)
