"""CPU seconds to read dsjson and Vowpal Wabbit's text, beside an earlier checkout.

    mkdir /tmp/before && git archive 01aa19b | tar -x -C /tmp/before
    python -m benchmarks.bandit_logs --before /tmp/before

`read` finds a file's columns and reads the default ones, with the actions' features in a checkout
that has them. `check` and `evaluate` are whole jobs on the serial backend, without their imports.
In a `scored` log each action also has a number of the moment, so that no two are alike.
"""

import argparse
import importlib
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LOGS = ["vw", "vw-adf", "vw-adf scored", "dsjson", "dsjson scored"]


def draw_event(rng, items, scored):
    shared = {
        "User": {"age": rng.randrange(18, 80), "spend": round(rng.expovariate(0.1), 2)},
        "Geo": {"country": f"c{rng.randrange(20)}", "city": f"t{rng.randrange(200)}"},
        "Device": {"kind": rng.choice(["phone", "desktop", "tablet"]), "hour": rng.randrange(24)},
        "History": {f"w{int(5000 ** rng.random())}": 1 for _ in range(rng.randint(2, 10))},
    }
    actions = rng.sample(items, rng.randint(2, 20))
    actions = [a | {"score": round(rng.random(), 6)} for a in actions] if scored else actions
    return shared, actions, rng.randrange(len(actions)), -float(rng.random() < 0.2)


def words(features):
    return " ".join(
        f"{key}={value}" if isinstance(value, str) else key if value == 1 else f"{key}:{value}"
        for key, value in features.items()
    )


def as_text(format, number, shared, actions, chosen, cost):
    chance = round(1 / len(actions), 7)
    if format == "dsjson":
        label = {"_label_cost": cost, "_label_probability": chance, "_label_Action": chosen + 1}
        event = label | {
            "_labelIndex": chosen,
            "Timestamp": "2024-02-04T16:31:29.2460000Z",
            "Version": "1",
            "EventId": f"{number:032x}",
            "a": list(range(1, len(actions) + 1)),
            "c": shared | {"_multi": [{"_tag": a["id"], "i": a} for a in actions]},
            "p": [chance] * len(actions),
        }
        return json.dumps(event, separators=(",", ":")) + "\n"
    context = " ".join(f"|{space} {words(own)}" for space, own in shared.items())
    if format == "vw":
        return f"{chosen + 1}:{cost}:{chance} {context}\n"
    labels = [f"0:{cost}:{chance} " * (place == chosen) for place in range(len(actions))]
    lines = (f"{label}|Item {words(a)}\n" for label, a in zip(labels, actions, strict=True))
    return f"shared {context}\n{''.join(lines)}\n"


def write_log(path, name, events):
    rng = random.Random(5000)
    items = [
        {"id": f"i{n}", "topic": f"k{n % 12}", "price": round(rng.uniform(2, 90), 2), "age": n % 40}
        for n in range(2000)
    ]
    with open(path, "w") as file:
        for number in range(events):
            file.write(as_text(name.split()[0], number, *draw_event(rng, items, "scored" in name)))


def read(path):
    from dropel_tasks.data.formats.detect import probe_files
    from dropel_tasks.data.formats.file import File
    from dropel_tasks.data.formats.pieces import Options, Roles

    [source] = probe_files([File(path, path, os.path.getsize(path), 0)], Options(every_column=True))
    roles = Roles.merged([source.roles])
    own = (*getattr(roles, "action_features", ()), getattr(roles, "action_id", None))
    columns = ("action", "reward", "probability", "offered", *roles.features, *filter(None, own))
    for piece in source.pieces:
        piece.read(columns, frozenset())


def time_here(job, path):
    import dropel

    for module in ["dropel_tasks.data.formats.events", "pyarrow.compute"]:
        importlib.import_module(module)
    if job != "read":
        importlib.import_module(f"dropel.jobs.{job}")
    started = time.process_time()
    if job == "read":
        read(path)
    elif job == "check":
        dropel.check(path, backend="serial")
    else:
        dropel.evaluate(path, policies="uniform", delta=0.1, backend="serial")
    print(time.process_time() - started)


def seconds(checkout, job, path):
    env = os.environ | {"PYTHONPATH": f"{checkout}/pipeline{os.pathsep}{checkout}/tasks"}
    command = [sys.executable, "-P", __file__, "--time", job, path]
    return float(subprocess.check_output(command, env=env))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--before", type=Path, help="the checkout to compare with")
    parser.add_argument("--events", type=int, default=50_000)
    parser.add_argument("--jobs", nargs="+", default=["read", "check"])
    parser.add_argument("--logs", nargs="+", default=LOGS, choices=LOGS)
    parser.add_argument("--time", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.time:
        return time_here(*given.time)
    with tempfile.TemporaryDirectory() as folder:
        for name in given.logs:
            write_log(path := f"{folder}/log", name, given.events)
            for job in given.jobs:
                now = seconds(Path(__file__).resolve().parents[1], job, path)
                line = f"{name:14} {os.path.getsize(path) / 1e6:4.0f} MB  {job:8} {now:6.2f} s"
                if given.before:
                    before = seconds(given.before, job, path)
                    line += f"  before {before:6.2f} s  {before / now:4.1f} times faster"
                print(line, flush=True)


if __name__ == "__main__":
    main()
