"""A long log of many decisions: python -m benchmarks.items_scale FOLDER [--decisions N] [JOB ...]

Each offers 20 items of 100,000. The log is written to the folder, unless it is there already.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from benchmarks import pages
from benchmarks.measuring import measure
from dropel_tasks.perceptron import softmax

ITEMS, OFFERED, IN_A_FILE, SEED = 100_000, 20, 50_000, 9500


def write(folder, decisions):
    rng = np.random.default_rng(SEED)
    z = rng.uniform(-1, 1, (ITEMS, 3))
    (folder / "log").mkdir(parents=True)
    items = {"item": np.arange(ITEMS), "price": z[:, 0], "style": z[:, 1], "novelty": z[:, 2]}
    parquet.write_table(pa.table(items), folder / "items.parquet")
    for start in range(0, decisions, IN_A_FILE):
        rows = min(IN_A_FILE, decisions - start)
        x, stratum = rng.uniform(-1, 1, (rows, 3)), ITEMS // OFFERED
        item = rng.integers(stratum, size=(rows, OFFERED)) + stratum * np.arange(OFFERED)
        means = x[:, :1] * z[item, 0] + np.exp(-3 * (x[:, 1:2] - z[item, 1]) ** 2)
        chances = softmax(x[:, :1] * z[item, 0] + z[item, 2])
        shown = np.arange(OFFERED) == (chances.cumsum(1) > rng.random((rows, 1))).argmax(1)[:, None]
        columns = {"visit": start + np.arange(rows), "x1": x[:, 0], "x2": x[:, 1], "x3": x[:, 2]}
        columns = {name: np.repeat(one, OFFERED) for name, one in columns.items()}
        reward = np.where(shown, rng.normal(means), np.nan)
        beside = {"item": item, "shown": shown, "chance": chances, "reward": reward, "new": means}
        columns |= {name: one.ravel() for name, one in beside.items()}
        parquet.write_table(pa.table(columns), folder / "log" / f"{start:09}.parquet")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", default=["evaluate", "learn", "apply"])
    parser.add_argument("--decisions", type=int, default=1_000_000)
    given = parser.parse_args()
    if not (log := (folder := given.folder) / "log").exists():
        write(folder, given.decisions)
    columns = "--decision visit --chosen shown --action item --reward reward --propensity chance"
    common = [log, *columns.split(), "--features", "x1,x2,x3"]
    commands = {
        "evaluate": [*common, "--policy", "scores:new", "--delta", "0,0.1"],
        "learn": [*common, "--delta", "0.1"],
        "apply": [folder / "learn", log],
    }
    rows = []
    for job in given.jobs:
        out = folder / (job + ".parquet" * (job == "apply"))
        more = ["--action-features", folder / "items.parquet", "--backend", "serial", "--out", out]
        found = measure([sys.executable, "-m", "dropel", job, *commands[job], *more])
        rows.append({"Job": job, "Peak GB": f"{found.total:.1f}", "CPU s": f"{found.cpu:.0f}"})
        print(rows[-1], flush=True)
    pages.show("items scale", rows, "evidence.md" if given.decisions == 1_000_000 else None)


if __name__ == "__main__":
    main()
