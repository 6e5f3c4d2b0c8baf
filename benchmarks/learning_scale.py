"""How the time and memory of `dropel learn` grow with the log.

    python -m benchmarks.learning_scale [--scenario nonlinear] [--rows 100000 1000000]

Each run is the whole command with default settings and estimated propensities. Memory is the
peak of the resident sizes of all its processes added up, so shared pages count more than once.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

import dropel
from benchmarks.learning import true_value
from dropel.simulation.scenarios import SCENARIOS


def measure(command):
    """Seconds, and the peak of memory in bytes."""
    started, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"The run exited with {process.returncode}.")
    return time.perf_counter() - started, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", choices=SCENARIOS, default="paper")
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--backend", default="auto")
    arguments = parser.parse_args()
    scenario = SCENARIOS[arguments.scenario]
    radius, first = scenario.radii[0], None
    best = scenario.best_value(radius)
    print("| Rows | Seconds | Against the first | Peak memory | Regret |\n|---|---|---|---|---|")
    for rows in arguments.rows:
        with tempfile.TemporaryDirectory() as folder:
            log, out = Path(folder, "log.parquet"), Path(folder, "learned")
            dropel.simulate(arguments.scenario, rows=rows, out=log)
            seconds, peak = measure(
                [
                    *(sys.executable, "-m", "dropel", "learn", log, "--out", out, "--quiet"),
                    *("--action", "action", "--reward", "reward", "--delta", str(radius)),
                    *("--features", ",".join(scenario.features), "--backend", arguments.backend),
                ]
            )
            regret = best - true_value(scenario, dropel.load_policy(out), radius)
        first = first or seconds
        cells = f"{seconds:.1f} | {seconds / first:.1f} | {peak / 1e9:.2f} GB | {regret:.5f}"
        print(f"| {rows:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
