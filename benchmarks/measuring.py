"""The time and memory of a whole command."""

import os
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Measured:
    seconds: float
    driver: float  # peak resident gigabytes of the command's own process
    total: float  # of all its processes added up, so shared pages count more than once
    cpu: float  # seconds, of all its processes


def measure(command):
    started, spent, driver, total = time.perf_counter(), _cpu_of_children(), 0, 0
    with psutil.Popen([str(part) for part in command], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                sizes = [member.memory_info().rss for member in family]
                driver, total = max(driver, sizes[0]), max(total, sum(sizes))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.1)
    if process.returncode:
        raise SystemExit(f"The run exited with {process.returncode}.")
    return Measured(
        time.perf_counter() - started, driver / 1e9, total / 1e9, _cpu_of_children() - spent
    )


def _cpu_of_children():
    times = os.times()
    return times.children_user + times.children_system
