"""The tables of docs/performance.md: python -m benchmarks.speed

Run it on an idle machine. Every figure is of a whole command, reading Parquet and writing its
report. The part `scaling` needs 10 GB of free disk.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import dropel
from benchmarks import pages
from benchmarks.measuring import Measured, measure
from benchmarks.random_worlds import Recipe, build
from benchmarks.surfaces import SHAPES
from dropel.backends import open_backend
from dropel.jobs.simulation.scenarios import SCENARIOS

MILLION = 1_000_000
SIZES = (MILLION, 10 * MILLION, 100 * MILLION)
WORLDS = range(7000, 7006)  # seeds that no model was tuned on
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


@dataclass(frozen=True)
class Bench:
    folder: str
    sizes: tuple[int, ...] = SIZES
    doubleml_worlds: int = len(WORLDS)

    def log(self, rows, scenario="paper"):
        path = Path(self.folder, f"{scenario}-{rows}.parquet")
        if not path.exists():
            dropel.simulate(scenario, rows=rows, out=path)
        return path

    def run(
        self, log, *options, command="evaluate", scenario="paper", features=(), delta="0.1", times=1
    ):
        """The quickest of `times` runs. `log` is a file, or a number of rows of the scenario."""
        out, runs = Path(self.folder, "out"), []
        log = self.log(log, scenario) if isinstance(log, int) else log
        arguments = [sys.executable, "-m", "dropel", command, log, *options, "--out", out]
        arguments += ["--action", "action", "--reward", "reward", "--delta", delta, "--quiet"]
        arguments += ["--features", ",".join(features or SCENARIOS[scenario].features)]
        for _ in range(times):
            shutil.rmtree(out, ignore_errors=True)
            measured = measure(arguments)
            stored = [
                json.loads((out / f"{name}.json").read_text()) for name in ("result", "tasks")
            ]
            runs.append(Run(measured, *stored))
        return min(runs, key=lambda run: run.measured.seconds)

    def rival(self, name, log):
        out = Path(self.folder, "rival.json")
        measured = measure([sys.executable, "-m", "benchmarks.rivals", name, log, out])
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


def world_log(bench, seed, rows=MILLION, features=7):
    """A nonlinear, confounded log as Parquet; its features; and the oracle's value and error."""
    shapes = np.random.default_rng(seed).choice(SHAPES[1:-1], 3, replace=False)
    recipe = Recipe(
        seed, tuple(map(str, shapes)), ("normal", "spread")[seed % 2], "plain", features
    )
    world = build(replace(recipe, actions=4, rows=rows, population=min(6 * rows, 200_000)))
    log, path = world.sample(0), Path(bench.folder, f"world-{seed}-{rows}.parquet")
    log[[*world.contexts, "action", "reward", *log.filter(like="pi_")]].to_parquet(path)
    error, size = world.oracle(log, 0.1)
    return path, list(world.contexts), (world.solution(0.1).value + error, size)


def worlds(bench):
    rows = []
    for seed in WORLDS:
        path, features, (oracle, size) = world_log(bench, seed)
        ours = bench.run(path, *TARGET, features=features)
        learned = bench.run(path, command="learn", features=features)
        baseline, (value, _) = bench.rival("plain", path)
        seconds, entry = ours.measured.seconds, ours.result["estimates"][0]
        rows.append({
            "World": seed, "`evaluate`, s": f"{seconds:.1f}",
            "From the oracle": f"{(entry['value'] - oracle) / size:+.1f}",
            "s.e. ÷ oracle's": f"{entry['std_error'] / size:.2f}",
            "Baseline ÷ `evaluate`": f"{baseline.seconds / seconds:.1f}",
            "Baseline from the oracle": f"{(value - oracle) / size:+.1f}",
            "DoubleML ÷ `evaluate`": "",
            "`learn` ÷ `evaluate`": f"{learned.measured.seconds / seconds:.1f}",
        })  # fmt: skip
        if seed in WORLDS[: bench.doubleml_worlds]:
            rival = bench.rival("doubleml", path)[0].seconds
            rows[-1]["DoubleML ÷ `evaluate`"] = f"{rival / seconds:.1f}"
        pages.show("worlds", rows, "performance.md")


def small(bench):
    rows = []
    for seed in WORLDS:
        path, features, (oracle, size) = world_log(bench, seed, 10_000, 40)
        run = bench.run(path, *TARGET, features=features)
        away = (run.result["estimates"][0]["value"] - oracle) / size
        rows.append((seed, f"{run.measured.cpu:.1f}", f"{away:+.1f}"))
    titles = ("CPU seconds", "From the oracle")
    table = [
        {"World": title, **{row[0]: row[at] for row in rows}} for at, title in enumerate(titles, 1)
    ]
    pages.show("small", table, "performance.md")


def paper(bench):
    robust = bench.run(MILLION, *TARGET, times=3)
    radii = ",".join(f"{0.05 * step:.2f}" for step in range(1, 11))
    one = bench.run(MILLION, *TARGET, "--estimator", "cdr")
    many = bench.run(MILLION, *MANY, "--estimator", "cdr", delta=radii)
    baseline, answer = bench.rival("plain", bench.log(MILLION))
    faster = f"{baseline.seconds / robust.measured.seconds:.0f} × faster than the baseline"
    slower = f"{many.measured.seconds / one.measured.seconds:.1f} × the line above"
    rows = [
        line("the baseline", baseline, error=off(*answer)),
        line("`evaluate`", robust.measured, faster, run_off(robust)),
        line("`cdr`, 1 policy, 1 radius", one.measured, error=run_off(one)),
        line("`cdr`, 20 policies, 10 radii", many.measured, slower),
    ]
    pages.show("paper", rows, "performance.md")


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
    runs = {rows: bench.run(rows, *TARGET, scenario="nonlinear") for rows in bench.sizes}
    lines, before = [], None
    for rows, run in runs.items():
        growth = f"{run.measured.seconds / before:.1f} × the line above" if before else ""
        lines.append(line(f"{rows:,} rows", run.measured, growth, run_off(run, "nonlinear")))
        before = run.measured.seconds
    pages.show("scaling", lines, "performance.md")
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


def backends(bench):
    rows = 10 * MILLION
    alone, pair, ray = (
        bench.run(rows, *TARGET, "--backend", backend, "--workers", workers, times=2)
        for backend, workers in (("processes", 1), ("processes", 2), ("ray", 2))
    )
    faster = f"{alone.measured.seconds / pair.measured.seconds:.2f} × faster than 1 worker"
    overhead = on_running_ray(bench.log(rows)) / pair.tasks["wall_seconds"]
    lines = [
        line("1 worker", alone.measured, error=run_off(alone)),
        line("2 workers", pair.measured, faster, run_off(pair)),
        line("2 on Ray", ray.measured, f"{overhead:.2f} × processes, start-up aside", run_off(ray)),
    ]
    pages.show("backends", lines, "performance.md")


def gains(bench):
    policies = (*TARGET, "--policy", "old=uniform")
    rows = []
    for scenario in ("paper", "nonlinear"):
        plain, asked = (
            bench.run(MILLION, *policies, *more, scenario=scenario, times=2).measured.seconds
            for more in ((), ("--baseline", "old", "--segments", "x1"))
        )
        figures = {"Values, s": f"{plain:.1f}", "With gains and segments, s": f"{asked:.1f}"}
        rows.append({"Log": f"`{scenario}`", **figures, "Ratio": f"{asked / plain:.2f}"})
    pages.show("gains", rows, "performance.md")


PARTS = {one.__name__: one for one in (worlds, small, paper, gains, scaling, backends)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--doubleml", type=int, default=len(WORLDS), help="on so many worlds")
    parser.add_argument("--most-rows", type=int, default=100 * MILLION, help="for `scaling`")
    arguments = parser.parse_args()
    sizes = tuple(rows for rows in SIZES if rows <= arguments.most_rows)
    with tempfile.TemporaryDirectory() as folder:
        for part in arguments.parts:
            PARTS[part](Bench(folder, sizes, arguments.doubleml))


if __name__ == "__main__":
    main()
