"""Writes `stored` in an empty folder: `python -m release.record COMMIT`.

PYTHONPATH must hold these tests, and the pipeline and tasks of that commit.
"""

import importlib
import io
import json
import re
import shutil
import sys
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from release import calling

import dropel


def keep_result(name, result):
    Path("stored", name).mkdir(parents=True)
    Path("stored", name, "result.json").write_text(json.dumps(result.to_dict()) + "\n")


def record(program):
    """Fills `stored`, and returns what the tests are to expect."""
    keep_result("calibration", dropel.calibrate(**program.CALIBRATED))
    dropel.evaluate(**program.DAILY, runs="stored/runs", as_of="2024-03-01")
    history = dropel.history("stored/runs").to_dict()["history"]
    expected = {"names": dropel.__all__, "history": history}
    for name, options in program.LEARNED.items():
        learned = dropel.learn(**program.LEARNING | options, out=f"learned-{name}")
        learned.policy.save(f"stored/{name}.json")
        policy = dropel.load_policy(f"stored/{name}.json")
        expected[f"policy {name}"] = program.decisions(name, policy)
    for job in dict.fromkeys(name.split()[0] for name in program.CALLS):
        expected[f"arguments {job}"] = calling.defaults(job)
        expected[f"choices {job}"] = sorted(calling.choices(job))
    for name in program.CALLS:
        shutil.rmtree("simulated", ignore_errors=True)
        result = calling.in_python(*calling.options_of(program, name))
        expected[f"keys {name}"] = sorted(calling.keys(result.to_dict()))
        expected[f"columns {name}"] = list(result.to_frame())
        if name == "evaluate weighted":
            expected["weighted values"] = list(result.to_frame()["value"])
        if name in getattr(program, "KEPT_RESULTS", ()):
            keep_result(name.replace(" ", "-"), result)
    shutil.rmtree("stored/runs/.dropel")
    return expected


def fit_richer_models():
    """The programs' logs are too plain for boosted trees, networks and many levels."""
    rng, rows = np.random.default_rng(0), 6000
    x, shop = rng.normal(size=(6, rows)), rng.integers(80, size=rows)
    bend = np.sin(2 * x[0] + x[1] - x[2]) + (x[3] > 0.5) * (x[4] > 0) + rng.normal(size=80)[shop]
    action = 1 * (rng.random(rows) < 1 / (1 + np.exp(-bend)))
    log = {f"x{at}": column for at, column in enumerate(x)} | {"shop": shop, "action": action}
    log["amount"] = bend * (1 + action) + rng.normal(0, 0.3, rows)
    log["click"] = 1 * (log["amount"] + rng.normal(size=rows) > 2)
    pd.DataFrame(log).to_csv("rich.csv", index=False)
    options = {"action": "action", "features": "x*,shop", "categorical": "shop", "folds": 2}
    options |= {"delta": 0.05, "backend": "serial", "policies": "always:1"}
    for reward, estimator in (("amount", "ldr"), ("click", "cdr")):
        dropel.evaluate("rich.csv", **options, reward=reward, estimator=estimator, out=reward)
    plain = options | {"features": "x5", "categorical": None, "reward": "click"}
    dropel.evaluate("rich.csv", **plain, estimator="cdr", out="events")
    few = {"log": "log.csv", "action": "arm", "reward": "gain", "features": "age,plan", "folds": 2}
    for continuum in ("forest", "neighbors"):
        dropel.learn(**few, delta=0.1, restarts=1, continuum=continuum, out=continuum)


def keep_checkpoints(checkpoints):
    """The smallest one that holds each class, named for that class."""
    kept = set()
    with zipfile.ZipFile("stored/checkpoints.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for data in sorted(checkpoints, key=len):
            index = np.load(io.BytesIO(data))["index"].tobytes().decode()
            classes = re.findall(r'"record": \["dropel_tasks\.([\w.]+)", "(\w+)"', index)
            if new := [name for name in classes if name not in kept]:
                archive.writestr(".".join([*new[0], "npz"]), data)
                kept.update(new)


if __name__ == "__main__":
    program = importlib.import_module(f"release.program_{sys.argv[1]}")
    program.write_logs()
    # A finished run removes its checkpoints, so they are caught as they are written.
    with mock.patch("numpy.savez", wraps=np.savez) as save:
        expected = record(program)
        fit_richer_models()
    keep_checkpoints([call.args[0].getvalue() for call in save.call_args_list])
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in expected.items())
    Path("stored/expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
