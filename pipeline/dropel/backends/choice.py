"""What `--backend auto` means."""

import os
import sys
from typing import Any

from dropel.backends.threads import usable_cores

# Below this many rows, a worker's imports take longer than the fits that it would take over.
LEAST_ROWS_FOR_PROCESSES = 100_000
_LEAST_ROWS_PER_WORKER = 10_000


def in_ray_job() -> bool:
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def is_ray_dataset(table: Any) -> bool:
    return isinstance(table, getattr(sys.modules.get("ray.data"), "Dataset", ()))


def holds_ray_dataset(settings: Any) -> bool:
    given = [getattr(settings, name, None) for name in ("log", "contexts", "target")]
    lists = (each if isinstance(each, list | tuple) else [each] for each in given)
    return any(is_ray_dataset(table) for tables in lists for table in tables)


def choose(address: str | None, workers: int | None, rows: float) -> tuple[str, int | None]:
    """The backend and its workers, for about this many rows."""
    if address is not None or in_ray_job():
        return "ray", workers
    if workers is None and rows >= LEAST_ROWS_FOR_PROCESSES:
        workers = int(min(usable_cores(), rows / _LEAST_ROWS_PER_WORKER))
    return ("serial", None) if workers in (None, 1) else ("processes", workers)
