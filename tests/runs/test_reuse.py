"""A repeat does no work, and a change is never served from a stored run."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

import pandas as pd
import pytest

import dropel
from dropel.runs import fingerprint
from dropel.settings.calibrate import CalibrateSettings
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.errors import InputError


def change_one_digit(path):
    """Keeps the size and the modification time, as `cp -p` and `rsync -t` can."""
    before = path.stat()
    path.write_text(path.read_text().replace(",b,2.", ",b,9.", 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


@pytest.mark.parametrize("place", ["out", "runs"])
def test_a_repeat_runs_no_task(run, tmp_path, place):
    stored, steps = {place: tmp_path / "kept"}, []
    first = run(**stored)
    again = run(steps.append, backend="processes", workers=3, **stored)

    assert (first.reused, again.reused, steps) == (False, True, [])
    assert again.document == first.document == run().document
    assert json.loads((again.folder / "result.json").read_text()) == first.document
    assert "<html" in (again.folder / "report.html").read_text()
    assert not run(fresh=True, **stored).reused


def test_the_folder_says_how_to_repeat_the_run(run, tmp_path, log):
    record = json.loads((run(runs=tmp_path / "runs").folder / "run.json").read_text())
    assert record["settings"]["seed"] == 0
    assert record["settings"]["log"] == str(log)
    assert record["versions"]["dropel"] == dropel.__version__
    assert (record["input"]["files"], record["input"]["bytes"]) == (1, log.stat().st_size)
    assert set(record["files"]) == {"result.json", "report.html", "tasks.json"}


@pytest.mark.parametrize("hashed_bytes", [2**30, 0], ids=["by content", "by time"])
def test_a_changed_file_is_read_again(run, tmp_path, log, hashed_bytes, monkeypatch):
    monkeypatch.setattr(fingerprint, "HASHED_BYTES", hashed_bytes)
    first = run(out=tmp_path / "out")
    assert run(out=tmp_path / "out").reused
    change_one_digit(log)
    second = run(out=tmp_path / "out")
    assert not second.reused
    assert (
        second.document["estimates"] == run().document["estimates"] != first.document["estimates"]
    )


@pytest.mark.parametrize("change", [{"seed": 1}, {"where": "x > -1"}, {"gates": "new > 1"}])
def test_a_changed_setting_is_a_new_run(run, tmp_path, change):
    assert run(runs=tmp_path / "r").folder != run(runs=tmp_path / "r", **change).folder


def test_a_new_file_in_the_folder_is_a_new_run(run, tmp_path, log):
    (folder := tmp_path / "logs").mkdir()
    for count in (1, 2):
        (folder / f"{count}.csv").write_bytes(log.read_bytes())
        assert run(log=folder, out=tmp_path / "out").document["rows"] == 400 * count


def test_a_changed_policy_file_is_a_new_run(run, tmp_path, log):
    columns = {"action": "arm", "reward": "outcome", "features": "x", "folds": 2}
    spec, values = f"file:{tmp_path / 'learned' / 'policy.json'}", []
    for action in "ab":
        learning = {"allowed_actions": action, "candidates": "constant", "policy_class": "tree"}
        dropel.learn(log, delta=0, out=tmp_path / "learned", **columns, **learning)
        outcome = run(policies={"saved": spec}, baseline=None, out=tmp_path / "out")
        values.append(outcome.document["estimates"][0]["value"])
    assert values == pytest.approx([1, 2], abs=0.1)
    again = dropel.learn(log, delta=0, out=tmp_path / "learned", **columns, **learning)
    assert set(again.policy.predict(pd.read_csv(log))) == {"b"}


@pytest.mark.slow
def test_a_replaced_policy_file_is_read_again_however_it_is_named(
    run, job_file, tmp_path, log, monkeypatch
):
    monkeypatch.setenv("HOME", str(tmp_path))
    learning = {"action": "arm", "reward": "outcome", "features": "x", "folds": 2, "delta": 0}
    for action in "ab":
        found = dropel.learn(log, allowed_actions=action, candidates="constant", **learning)
        found.policy.save(tmp_path / f"{action}.json")
    (folder := tmp_path / "saved").mkdir()
    file = folder / "policy.json"
    quick = {"baseline": None, "estimator": "snips", "out": tmp_path / "out"}
    for policies in (
        {"n": file},
        [file],
        [{"n": folder}],
        Path("~/saved"),
        f"n = FILE : {file}",
    ):
        for action, value in (("a", 1), ("b", 2)):
            shutil.copy(tmp_path / f"{action}.json", file)
            first, again = (run(policies=policies, **quick) for _ in range(2))
            assert first.document["estimates"][0]["value"] == pytest.approx(value, abs=0.1)
            assert again.reused
    for policies in ({"n": file}, {"n": "File: saved"}):  # a job file repeats either
        repeated = dropel.run(job_file(policies=policies, baseline=None)).to_dict()
        assert repeated["estimates"][0]["value"] == pytest.approx(2, abs=0.1)


class LaterSettings(EvaluateSettings):
    table: Any = None


@pytest.mark.parametrize(
    ("model", "naming"),
    [
        (EvaluateSettings, lambda file: {"delta_from": file}),
        (EvaluateSettings, lambda file: {"delta_from": str(file.parent)}),
        (CalibrateSettings, lambda file: {"target": [str(file)]}),
        (CalibrateSettings, lambda file: {"target": file.as_uri()}),
        (CalibrateSettings, lambda file: {"target": f"{file.parent}/*.json"}),
        (CalibrateSettings, lambda file: {"by": "x", "policies": file}),
        (LaterSettings, lambda file: {"table": {"deep": [file]}}),
        (LaterSettings, lambda file: {"table": f"file:{file}"}),
    ],
)
def test_every_file_that_a_setting_names_is_in_the_fingerprint(model, naming, tmp_path, log):
    (file := tmp_path / "side" / "result.json").parent.mkdir()
    settings, prints = model.parse({"log": log, **naming(file)}), []
    for text in "112":
        file.write_text(text)
        prints.append(fingerprint.fingerprint_of("any", settings).run)
    assert prints[0] == prints[1] != prints[2]


def test_frames_and_code_are_never_reused(run, tmp_path, log):
    model = "python:sklearn.linear_model:LinearRegression"
    for change in ({"log": pd.read_csv(log)}, {"outcome_model": model}):
        run(out=tmp_path / "out", **change)
        assert not run(out=tmp_path / "out", **change).reused


@pytest.mark.parametrize("name", ["result.json", "report.html", "run.json"])
def test_a_damaged_run_is_done_again(run, tmp_path, name):
    first = run(out=tmp_path / "out")
    (first.folder / name).write_text("[]")
    again = run(out=tmp_path / "out")
    assert (again.reused, again.document) == (False, first.document)


def test_input_that_changes_during_a_run_is_reported_and_not_kept(run, tmp_path, log):
    original = log.read_bytes()

    def meddle(step):
        if step.stage == "outcome" and log.read_bytes() == original:
            change_one_digit(log)

    codes = [w["code"] for w in run(meddle, out=tmp_path / "out").document["warnings"]]
    assert "input_changed" in codes
    log.write_bytes(original)
    again = run(out=tmp_path / "out")
    assert (again.reused, again.tasks["resumed_tasks"]) == (False, 0)


def test_out_keeps_the_users_files_and_copies_the_stored_run(run, tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "notes.txt").write_text("mine")
    first = run(runs=tmp_path / "runs", out=out)
    run(runs=tmp_path / "runs", out=out, seed=1)
    assert run(runs=tmp_path / "runs", out=out).reused
    assert (out / "result.json").read_bytes() == (first.folder / "result.json").read_bytes()
    assert (out / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("setting", ["out", "runs", "prometheus", "events"])
def test_results_may_not_land_where_the_next_run_would_read_them(run, tmp_path, setting):
    with pytest.raises(InputError, match="inside the log's folder"):
        run(log=tmp_path, **{setting: tmp_path / "results"})
    assert run(log=tmp_path, **{setting: tmp_path / "_results"}).document["rows"] == 400


@pytest.mark.parametrize("setting", ["out", "runs", "prometheus", "events"])
def test_a_place_that_cannot_be_written_is_refused_before_any_work(run, log, setting):
    steps = []
    for place in (log / "below-a-file", "scheme://bucket/results"):
        with pytest.raises(InputError, match=r"Cannot write|URI"):
            run(steps.append, **{setting: place})
    assert not steps
