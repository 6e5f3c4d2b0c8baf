"""Runs that are killed, and runs that overlap."""

import functools
import json
import signal
import subprocess
import sys

import pytest

import dropel
from dropel import runner
from dropel.backends.checkpoints import Checkpoints
from dropel.runs import folders
from dropel.runs.document import finish
from dropel_tasks.stores.locations import Location

KILLED_AFTER = """
import os, sys
from dropel.settings.job_file import read_config
from dropel.runner import run_job

def kill(step):
    if step.task.label.startswith(sys.argv[2]):
        os.kill(os.getpid(), 9)

job = read_config(sys.argv[1])
run_job("evaluate", job.job.parse(job.options), kill)
"""


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["serial", "processes"])
def test_a_killed_run_resumes_from_its_fits(backend, run, job_file, tmp_path):
    runs = tmp_path / "runs"
    job = job_file(runs=runs, backend=backend, workers=1)
    killed = subprocess.run([sys.executable, "-c", KILLED_AFTER, job, "outcome: fold 2"])
    assert killed.returncode == -signal.SIGKILL
    assert [path.name for path in runs.iterdir()] == [".dropel"]

    resumed = run(runs=runs, log=str(tmp_path / "log.csv"))
    labels = {task["label"] for task in resumed.tasks["tasks"] if task["resumed"]}
    assert labels >= {"outcome: fold 1", "outcome: fold 2"}
    assert resumed.document == run().document
    assert not list(runs.rglob("*.npz"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("evaluate", {"policies": "probs:pi_", "delta": 0.1}),
        ("evaluate", {"policies": "probs:pi_", "delta": 0.1, "estimator": "cdr"}),
        ("learn", {"delta": 0.1, "policy_class": "linear", "restarts": 1}),
        ("learn", {"delta": 0.1, "policy_class": "tree"}),
        ("calibrate", {"by": "site", "backtest": True}),
    ],
)
def test_every_fit_of_every_job_survives_storage(kind, options, tmp_path, monkeypatch):
    def stop(*given):
        found.append(finish(*given).to_dict())
        raise KeyboardInterrupt

    def name_for(store, label):
        wanted.append(label)
        return real_name_for(store, label)

    found, wanted, real_name_for = [], [], Checkpoints.name_for
    dropel.simulate("paper", rows=1500, environments=2, out=tmp_path / "log.csv")
    columns = {"action": "action", "reward": "reward", "features": "x*", "folds": 2}
    job = functools.partial(getattr(dropel, kind), tmp_path / "log.csv", **columns, **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "finish", stop)
        patch.setattr(Checkpoints, "name_for", name_for)
        job(out=tmp_path / "out")

    assert job(out=tmp_path / "out").to_dict() == found[0]
    tasks = json.loads((tmp_path / "out/tasks.json").read_text())["tasks"]
    assert [task["label"] for task in tasks if task["resumed"]] == wanted != []


@pytest.mark.parametrize("fault", ["none", "damaged", "other input"])
def test_only_sound_checkpoints_of_the_same_run_are_used(fault, run, tmp_path, log):
    def interrupt(step):
        if step.stage == "score":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(interrupt, out=tmp_path / "out")
    saved = list((tmp_path / "out").rglob("*.npz"))
    assert saved
    for path in saved if fault == "damaged" else []:
        path.write_bytes(path.read_bytes()[:-40])
    if fault == "other input":
        log.write_text(log.read_text().replace(",b,2.", ",b,3."))

    again = run(out=tmp_path / "out")
    assert again.tasks["resumed_tasks"] == (len(saved) if fault == "none" else 0)
    assert again.document == run().document


@pytest.mark.parametrize("place", ["out", "runs"])
def test_a_full_disk_leaves_the_earlier_run_whole(place, run, tmp_path, monkeypatch):
    def write(path, content, **options):
        if path.base_name == "tasks.json":
            raise OSError("No space left on device")
        real(path, content, **options)

    root, real = tmp_path / "kept", Location.write
    run(**{place: root})
    before = sorted(root.glob("[!.]*"))
    monkeypatch.setattr(Location, "write", write)
    with pytest.raises(OSError, match="No space"):
        run(seed=1, **{place: root})
    assert sorted(root.glob("[!.]*")) == before
    assert run(**{place: root}).reused


@pytest.mark.slow
def test_runs_at_once_do_not_damage_each_other(job_file, tmp_path):
    job = job_file(runs=tmp_path / "runs", out=tmp_path / "out", events=tmp_path / "events.jsonl")
    command = [sys.executable, "-m", "dropel", "run", job, "--json", "--seed"]
    started = [subprocess.Popen([*command, seed], stdout=subprocess.PIPE) for seed in "001"]
    results = [json.loads(process.communicate(timeout=300)[0]) for process in started]

    assert results[0] == results[1] != results[2]
    assert dropel.history(tmp_path / "runs").to_dict()["runs"] == 2
    assert len((tmp_path / "runs/history.csv").read_text().splitlines()) == 1 + 2 * 4
    record = folders.read_record(tmp_path / "out")
    assert record["files"] == {n: folders.digest(tmp_path / "out" / n) for n in record["files"]}
    events = map(json.loads, (tmp_path / "events.jsonl").read_text().splitlines())
    assert len({event["run"] for event in events if event["event"] == "finished"}) == 3
