"""Files that version 1 stored stay readable, and what it promised is still written."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dropel
from dropel.backends import checkpoints
from dropel_tasks.errors import InputError, Notice

V1 = Path(__file__).with_name("v1")


def keys(value, above=""):
    if isinstance(value, list):
        return {key for item in value for key in keys(item, above)}
    if not isinstance(value, dict) or above.endswith("settings"):
        return {above}
    return {key for name, item in value.items() for key in keys(item, f"{above}.{name}")}


def test_a_stored_run_is_listed_and_a_newer_one_is_not_misread(tmp_path):
    (tmp_path / "first").mkdir()
    record = Path(shutil.copy(V1 / "run.json", tmp_path / "first"))
    values = dropel.history(tmp_path).to_frame()["value"]
    assert list(values) == [row["value"] for row in json.loads(record.read_text())["values"]]

    record.write_text(record.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(InputError, match="format_version is 2"):
        dropel.history(tmp_path)


def test_every_key_column_and_metric_is_still_written(run, tmp_path):
    places = {"events": tmp_path / "events.jsonl", "prometheus": tmp_path / "job.prom"}
    folder = run(runs=tmp_path, gates="new > 1", **places).folder

    def promised(path):
        text = path.read_text()
        if path.suffix == ".json":
            return keys(json.loads(text))
        if path.suffix == ".jsonl":
            events = (json.loads(line) for line in text.splitlines())
            return {(event["event"], key) for event in events for key in event}
        if path.suffix == ".csv":
            return set(text.splitlines()[0].split(","))
        return {line.rpartition(" ")[0] for line in text.splitlines() if line[0] != "#"}

    for path in (
        folder / "run.json",
        folder / "tasks.json",
        tmp_path / "history.csv",
        *places.values(),
    ):
        assert promised(V1 / path.name) <= promised(path), path.name


def test_a_stored_checkpoint_is_read():
    value = checkpoints.decode((V1 / "checkpoint.npz").read_bytes())
    np.testing.assert_array_equal(value.pop("array"), [1.5, 2.5])
    assert value == {"parts": (None, [1, b"x"]), "record": Notice("code", "message")}


def test_a_checkpoint_can_build_nothing_but_the_projects_records():
    import io

    index = {"format_version": 1, "value": {"record": ["fractions", "Fraction", {}]}}
    np.savez(archive := io.BytesIO(), index=np.frombuffer(json.dumps(index).encode(), np.uint8))
    with pytest.raises(ValueError, match="may not appear"):
        checkpoints.decode(archive.getvalue())
    assert checkpoints.encode({"model": object()}) is None
