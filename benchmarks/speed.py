"""The tables of docs/performance.md: python -m benchmarks.speed

Run it on an idle machine. Every figure is of a whole command, reading Parquet and writing its
report. The part `huge` needs 8 GB of free disk.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import dropel
from benchmarks import pages
from benchmarks.measuring import Measured, measure
from dropel.backends import open_backend
from dropel.jobs.simulation.scenarios import SCENARIOS

MILLION = 1_000_000
TARGET = ("--policy", "probs:pi_")
MANY = [
    *(f"--policy=a{action}=always:{action}" for action in range(5)),
    *(f"--policy=p{copy}=probs:pi_" for copy in range(15)),
]


@dataclass(frozen=True)
class Run:
    measured: Measured
    result: dict
    tasks: dict


class Bench:
    def __init__(self, folder):
        self.folder = Path(folder)

    def log(self, rows, scenario="paper"):
        path = self.folder / f"{scenario}-{rows}.parquet"
        if not path.exists():
            dropel.simulate(scenario, rows=rows, out=path)
        return path

    def run(self, rows, *options, command="evaluate", scenario="paper", delta="0.1", times=1):
        """The quickest of `times` runs."""
        out, runs = self.folder / "out", []
        arguments = [sys.executable, "-m", "dropel", command, self.log(rows, scenario), *options]
        arguments += ["--action", "action", "--reward", "reward", "--delta", delta, "--quiet"]
        arguments += ["--features", ",".join(SCENARIOS[scenario].features), "--out", out]
        for _ in range(times):
            shutil.rmtree(out, ignore_errors=True)
            measured = measure(arguments)
            stored = [
                json.loads((out / f"{name}.json").read_text()) for name in ("result", "tasks")
            ]
            runs.append(Run(measured, *stored))
        return min(runs, key=lambda run: run.measured.seconds)

    def rival(self, name):
        out = self.folder / "rival.json"
        measured = measure(
            [sys.executable, "-m", "benchmarks.rivals", name, self.log(MILLION), out]
        )
        return measured, json.loads(out.read_text())


def off(value, error, scenario="paper", delta=0.1):
    """How far from the truth, in standard errors."""
    return f"{(value - SCENARIOS[scenario].true_value(delta)) / error:+.1f}"


def run_off(run, scenario="paper"):
    entry = run.result["estimates"][0]
    return off(entry["value"], entry["std_error"], scenario, entry["delta"])


def line(work, measured, against="", error=""):
    return {
        "Work": work,
        "Seconds": f"{measured.seconds:.1f}",
        "Ratio": against,
        "Driver, GB": f"{measured.driver:.2f}",
        "All, GB": f"{measured.total:.2f}",
        "Error ÷ s.e.": error,
    }


def million(bench):
    baseline, answer = bench.rival("plain")
    doubleml, _ = bench.rival("doubleml")
    robust, ordinary = (bench.run(MILLION, *TARGET, delta=d, times=3) for d in ("0.1", "0"))
    radii = ",".join(f"{0.05 * step:.2f}" for step in range(1, 11))
    one = bench.run(MILLION, *TARGET, "--estimator", "cdr", times=3)
    many = bench.run(MILLION, *MANY, "--estimator", "cdr", delta=radii, times=3)
    learned = bench.run(MILLION, command="learn")
    harder = bench.run(MILLION, *TARGET, scenario="nonlinear")

    def faster(run, rival, name):
        return f"{rival.seconds / run.measured.seconds:.1f} × faster than {name}"

    slower = f"{many.measured.seconds / one.measured.seconds:.1f} × the line above"
    rows = [
        line("the baseline, δ = 0.1", baseline, error=off(*answer)),
        line("DoubleML, δ = 0", doubleml),
        line(
            "`evaluate`, δ = 0.1",
            robust.measured,
            faster(robust, baseline, "the baseline"),
            run_off(robust),
        ),
        line(
            "`evaluate`, δ = 0",
            ordinary.measured,
            faster(ordinary, doubleml, "DoubleML"),
            run_off(ordinary),
        ),
        line("`cdr`, 1 policy, 1 radius", one.measured, error=run_off(one)),
        line("`cdr`, 20 policies, 10 radii", many.measured, slower),
        line("`learn`", learned.measured, faster(learned, baseline, "the baseline")),
        line(
            "`evaluate`, scenario `nonlinear`", harder.measured, error=run_off(harder, "nonlinear")
        ),
    ]
    pages.show("million", rows, "performance.md")


def on_running_ray(log):
    """The seconds of an evaluation, on an instance whose workers have done one before."""
    columns = {"action": "action", "reward": "reward", "features": "x1,x2"}
    with open_backend("ray", workers=2) as backend:
        backend.get(backend.submit("start", int))
        for _ in range(2):
            started = time.perf_counter()
            dropel.evaluate(log, **columns, policies=["probs:pi_"], delta=0.1, backend="ray")
        return time.perf_counter() - started


def scaling(bench):
    def run(rows, backend, workers):
        return bench.run(rows, *TARGET, "--backend", backend, "--workers", workers, times=5)

    small, alone = run(MILLION, "processes", 2), run(10 * MILLION, "processes", 1)
    pair, ray = run(10 * MILLION, "processes", 2), run(10 * MILLION, "ray", 2)
    growth = (
        f"{alone.measured.seconds / pair.measured.seconds:.2f} × faster than 1 worker; "
        f"{pair.measured.seconds / small.measured.seconds:.1f} × the time and "
        f"{pair.measured.driver / small.measured.driver:.2f} × the driver's memory of 1,000,000"
    )
    overhead = on_running_ray(bench.log(10 * MILLION)) / pair.tasks["wall_seconds"]
    rows = [
        line("1,000,000 rows, 2 workers", small.measured, error=run_off(small)),
        line("10,000,000 rows, 1 worker", alone.measured, error=run_off(alone)),
        line("10,000,000 rows, 2 workers", pair.measured, growth, run_off(pair)),
        line(
            "the same on Ray",
            ray.measured,
            f"{overhead:.2f} × processes, start-up aside",
            run_off(ray),
        ),
    ]
    pages.show("scaling", rows, "performance.md")


def huge(bench):
    runs = {rows: bench.run(rows, *TARGET) for rows in (MILLION, 10 * MILLION, 100 * MILLION)}
    largest = runs[100 * MILLION]
    row = line("100,000,000 rows", largest.measured, error=run_off(largest))
    pages.show("huge", [{key: cell for key, cell in row.items() if cell}], "performance.md")
    projections = [
        {"Rows": f"{rows:,}"}
        | {
            f"{key.title()}, s": f"{run.tasks[f'{key}_seconds']:.1f}"
            for key in ("work", "span", "driver")
        }
        | {
            f"{one['cores']} cores": f"{one['speed_up']:.1f} ×"
            for one in run.tasks["projection"]["speed_ups"]
        }
        for rows, run in runs.items()
    ]
    pages.show("projection", projections, "performance.md")


def gains(bench):
    policies = (*TARGET, "--policy", "old=uniform")
    rows = []
    for scenario, size in (("paper", MILLION), ("nonlinear", 100_000)):
        plain, asked = (
            bench.run(size, *policies, *more, scenario=scenario).measured.seconds
            for more in ((), ("--baseline", "old", "--segments", "x1"))
        )
        figures = {"Values, s": f"{plain:.1f}", "With gains and segments, s": f"{asked:.1f}"}
        rows.append(
            {"Log": f"{size:,} rows of `{scenario}`", **figures, "Ratio": f"{asked / plain:.2f}"}
        )
    pages.show("gains", rows, "performance.md")


PARTS = {"million": million, "gains": gains, "scaling": scaling, "huge": huge}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    with tempfile.TemporaryDirectory() as folder:
        for part in parser.parse_args().parts:
            PARTS[part](Bench(folder))


if __name__ == "__main__":
    main()
