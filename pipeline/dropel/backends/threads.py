"""Holds tasks to one thread, so that they neither oversubscribe cores nor differ by backend."""

import functools
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from threadpoolctl import ThreadpoolController

# joblib reads this at each call, so it also tames `n_jobs=-1` in scikit-learn and LightGBM.
_JOBLIB_CORES = "LOKY_MAX_CPU_COUNT"

WORKER_ENVIRONMENT = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMEXPR_NUM_THREADS",
        "POLARS_MAX_THREADS",
        _JOBLIB_CORES,
    ),
    "1",
) | {
    # By default glibc gives each large array back to the system, and pays for its pages again.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(128 << 20),
}


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files)
            quota, period = map(int, text.split())
            if quota > 0:
                return min(cores, math.ceil(quota / period))
    return cores


@contextmanager
def variables(values: Mapping[str, str]) -> Iterator[None]:
    """Sets environment variables for a while."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


class OneThread:
    """Limits the calling process until `release`.

    The variables above would outlive the run in every library that read them while loading, so
    in the caller's own process the libraries are limited one by one as they appear.
    """

    def __init__(self) -> None:
        self._undo = ExitStack()
        self._modules = 0
        self._undo.enter_context(variables({_JOBLIB_CORES: "1"}))

    def enforce(self) -> None:
        if len(sys.modules) != self._modules:
            self._modules = len(sys.modules)
            self._undo.enter_context(_libraries(self._modules).limit(limits=1))
            arrow = sys.modules.get("pyarrow")
            if arrow is not None and arrow.cpu_count() > 1:
                self._undo.callback(arrow.set_cpu_count, arrow.cpu_count())
                arrow.set_cpu_count(1)

    def release(self) -> None:
        self._undo.close()


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, and only an import can add one."""
    return ThreadpoolController()
