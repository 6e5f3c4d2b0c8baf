"""Events, metrics and history, and that no credential reaches them."""

import csv
import json

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families

import dropel
from dropel.cli import invoke
from dropel.runs.history import as_csv
from dropel.schema.history import HistoryRow
from dropel.support.redaction import redact
from dropel_tasks.errors import InputError, RunError

ODD_NAME = '=new "x"\\'
SECRET = "hunter2-hunter2"


def test_metrics_hold_the_result(run, tmp_path):
    policies = {ODD_NAME: "always:b", "old": "always:a"}
    result = run(prometheus=tmp_path / "daily.prom", policies=policies, gates="old > 5").document
    families = text_string_to_metric_families((tmp_path / "daily.prom").read_text())
    samples = {family.name: family.samples for family in families}

    lows = {
        (s.labels["policy"], float(s.labels["delta"])): s.value
        for s in samples["dropel_value_ci_low"]
    }
    assert lows == {(e["policy"], e["delta"]): e["ci_low"] for e in result["estimates"]}
    assert [s.labels["status"] for s in samples["dropel_gate"] if s.value] == ["fail"]
    assert samples["dropel_rows"][0][1:3] == ({"name": "daily"}, 400)


def test_events_tell_of_every_task_and_every_ending(run, tmp_path):
    path = tmp_path / "events.jsonl"
    outcome = run(events=path, gates="old > 5")
    with pytest.raises(InputError):
        run(events=path, reward="absent")
    events = [json.loads(line) for line in path.read_text().splitlines()]
    first = [event for event in events if event["run"] == events[0]["run"]]

    assert (first[0]["event"], first[-1]["event"], first[-1]["exit_code"]) == (
        "started",
        "finished",
        3,
    )
    assert sum(event["event"] == "task" for event in first) == len(outcome.tasks["tasks"])
    assert (events[-1]["event"], events[-1]["level"]) == ("failed", "error")
    assert "absent" in events[-1]["message"]


def test_history_lists_runs_by_date_and_skips_a_damaged_one(run, tmp_path):
    runs, policies = tmp_path / "runs", {ODD_NAME: "always:b", "old": "always:a"}
    made = {
        day: run(runs=runs, as_of=f"2026-03-0{day}", seed=day, policies=policies)
        for day in (3, 1, 2)
    }
    table = pd.read_csv(runs / "history.csv", parse_dates=["as_of"])
    assert list(table["as_of"].dt.day) == [1] * 4 + [2] * 4 + [3] * 4
    assert set(table["policy"]) == {f"'{ODD_NAME}", "old"}

    (made[2].folder / "run.json").write_text("{")
    listed = dropel.history(runs, policy=ODD_NAME, delta=0.05, out=tmp_path / "trend")
    expected = [made[day].document["estimates"][1]["value"] for day in (1, 3)]
    assert list(listed.to_frame()["value"]) == expected
    assert [warning["code"] for warning in listed.to_dict()["warnings"]] == ["unreadable_run"]
    assert "<svg" in (tmp_path / "trend/report.html").read_text()
    with pytest.raises(InputError, match="The policies are"):
        dropel.history(runs, policy="absent")
    with pytest.raises(InputError, match="no runs"):
        dropel.history(tmp_path / "absent")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s3://KEY:a/b+c@d@bucket/log", "s3://***@bucket/log"),
        ("s3://KEY:123/b+c@bucket/log", "s3://***@bucket/log"),
        ("https://token@host/log", "https://***@host/log"),
        ("gs://b/log?access_token=abc&region=eu", "gs://b/log?access_token=***&region=eu"),
        ("abfs://box@account/log?sv=1&sig=abc", "abfs://box@account/log?sv=1&sig=***"),
        ("hdfs://host:8020/logs/a@b.csv", "hdfs://host:8020/logs/a@b.csv"),
        ("ray://head:10001 and me@example.org", "ray://head:10001 and me@example.org"),
    ],
)
def test_credentials_leave_a_uri_and_nothing_else_does(text, expected):
    assert redact(text) == expected


def test_no_output_holds_a_credential(job_file, run, log, tmp_path, monkeypatch, capfd):
    def leaky(contexts):
        raise SystemExit(f"denied for {SECRET}")

    places = {name: tmp_path / "made" / name for name in ("out", "runs", "events", "prometheus")}
    job = job_file(log=log.rename(tmp_path / f"{SECRET}.csv"), **places)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    assert invoke(["run", job, "--json"]) == 0
    assert invoke(["run", job, "--set", "log=unknown://me:opensesame@store/log"]) == 2
    with pytest.raises((InputError, RunError)) as caught:
        run(log=tmp_path / f"{SECRET}.csv", policies={"old": leaky}, **places)

    written = [path.read_text() for path in (tmp_path / "made").rglob("*") if path.is_file()]
    everything = "".join([*written, *capfd.readouterr(), str(caught.value)])
    assert "denied for ***" in everything
    assert SECRET not in everything
    assert "opensesame" not in everything


@pytest.mark.parametrize("name", ["=1+1", " +A1", "-A1", "@A1", "\t=1", "a\r=1+1", "a\n=1", "a,=1"])
def test_no_name_becomes_a_formula_or_a_row_of_the_history(name):
    entry = HistoryRow.model_construct(policy=name, value=-0.5)
    _, row = csv.reader(as_csv([entry]).splitlines())
    assert [cell for cell in row if cell.strip().startswith(tuple("=+-@"))] == ["-0.5"]
