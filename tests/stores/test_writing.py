"""Results on a real S3 server: whole or not at all, found again, and with no credentials."""

import hashlib
import io
import json
import os
import signal
import threading
from unittest import mock

import pandas as pd
import pytest
import yaml
from stores.servers import SECRET

import dropel
from dropel.cli import invoke
from dropel.runner import run_job
from dropel.runs import folders
from dropel.runs.folders import ResultFolder
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.errors import InputError, RunError
from dropel_tasks.stores import writing
from dropel_tasks.stores.locations import locate

pytestmark = pytest.mark.slow


def run(job, progress=None, **changes):
    return run_job("evaluate", EvaluateSettings.parse(job | changes), progress)


def assert_whole(store, folder):
    record = json.loads(store.get(f"{folder}/run.json"))
    found = {name: store.get(f"{folder}/{name}") for name in record["files"]}
    assert record["files"] == {name: hashlib.sha256(b).hexdigest() for name, b in found.items()}


def starts_upload(request, name):
    return request.method == "POST" and f"/{name}?uploads" in request.path


def test_runs_are_stored_reused_and_listed_as_on_a_disk(store, job, tmp_path):
    places = {"runs": store.uri("my runs"), "out": store.uri("latest")}
    store.put("latest/notes.txt", b"mine")
    for seed, reused in ((0, False), (1, False), (0, True)):
        there = run(job, **places, seed=seed, as_of=f"2026-01-0{seed + 1}")
        here = run(job, runs=tmp_path, seed=seed, as_of=f"2026-01-0{seed + 1}")
        assert (there.reused, there.document) == (reused, here.document)
        assert json.loads(store.get("latest/result.json")) == here.document
        assert_whole(store, "latest")
    assert [run(job, out=places["out"], seed=2).reused for _ in range(2)] == [False, True]
    assert store.keys("latest") == sorted([*os.listdir(here.folder), "notes.txt"])

    tables = [io.BytesIO(store.get("my runs/history.csv")), tmp_path / "history.csv"]
    there, here = (pd.read_csv(table).drop(columns=["run", "finished"]) for table in tables)
    pd.testing.assert_frame_equal(there, here)
    assert not run(job, **places, fresh=True, as_of="2026-01-01").reused
    assert dropel.history(places["runs"], out=store.uri("trend")).to_dict()["runs"] == 3
    assert_whole(store, "trend")


def test_every_job_writes_there_and_reads_from_there(store, job, columns, frame, tmp_path, capsys):
    """The keys are in each URI, where nothing that is stored or shown may repeat them."""

    def at(path):
        return store.uri(path, SECRET)

    os.environ["AWS_SECRET_ACCESS_KEY"] = "not-the-one"  # the fixture puts it back
    columns |= {"log": at("log.csv"), "folds": 2}
    delta = dropel.calibrate(**columns, by="site", out=at("shift")).to_dict()["suggested_delta"]
    learned = dropel.learn(**columns, delta=0.1, policy_class="tree", out=at("learned"))
    learned.policy.save(at("copy.json"))
    for path in ("learned", "learned/policy.json", "copy.json"):
        assert list(dropel.load_policy(at(path)).predict(frame)) == ["b"] * 600

    applied = dropel.apply(at("learned"), at("log.csv"), out=at("a.parquet"), backend="serial")
    dropel.apply(learned.policy, frame, out=tmp_path / "a.parquet")
    assert store.get("a.parquet") == (tmp_path / "a.parquet").read_bytes()
    with pytest.raises(InputError, match="among the contexts"):
        dropel.apply(at("learned"), at("log.csv"), out=at("log.csv"))
    store.proxy.fault = lambda request: 403 * ("b.csv" in request.path and request.method != "HEAD")
    with pytest.raises(InputError, match=r"Cannot write .*b\.csv: the store refuses"):
        dropel.apply(learned.policy, frame, out=at("b.csv"), backend="serial")
    store.proxy.fault = lambda request: None

    options = job | {"log": "../log.csv", "policies": [f"file:{at('learned')}"], "delta": None}
    options |= {"delta_from": "../shift", "runs": "runs", "prometheus": "daily.prom"}
    store.put("jobs/daily.yaml", yaml.safe_dump(options | {"events": "events"}).encode())
    for _ in range(2):
        assert invoke(["run", at("jobs/daily.yaml"), "--json"]) == 0
        shown = capsys.readouterr()
    assert "Reused" in shown.err
    assert json.loads(shown.out)["estimates"][-1]["delta"] == delta
    assert b'name="daily"' in store.get("jobs/daily.prom")
    logs = [store.get(f"jobs/events/{name}") for name in store.keys("jobs/events")]
    assert [json.loads(log.splitlines()[-1])["event"] for log in logs] == ["finished"] * 2

    texts = [str(store.get(key)) for key in store.keys() if key != "jobs/daily.yaml"]  # noqa: SIM118
    assert "of-the-tests" not in "".join([*texts, *shown, str(applied.to_dict())])


def test_a_new_policy_in_the_store_is_a_new_run_and_new_keys_are_not(store, job, columns, frame):
    def reused(secret=None):
        policies = {"new": f"file:{store.uri('p.json', secret)}"}
        return run(job, policies=policies, out=store.uri("out")).reused

    policy = dropel.learn(frame, **columns, delta=0.1, policy_class="tree", folds=2).policy
    policy.save(store.uri("p.json"))
    assert [reused(SECRET), reused(SECRET.replace("/", "%2F"))] == [False, True]
    store.put("p.json", store.get("p.json") + b"\n")
    assert not reused(SECRET)


@pytest.mark.parametrize("path", ["day.csv", "days"])
def test_a_simulated_log_is_the_same_there(path, store, tmp_path):
    options = {"rows": 300, "days": 2 if path == "days" else None}
    dropel.simulate("paper", **options, out=tmp_path / path)
    dropel.simulate("paper", **options, out=store.uri(path))
    here = [file for file in sorted(tmp_path.rglob("*")) if file.is_file()]
    assert store.keys() == [file.relative_to(tmp_path).as_posix() for file in here]
    assert list(map(store.get, store.keys())) == [file.read_bytes() for file in here]


def test_a_simulated_folder_that_was_cut_short_is_known(store, monkeypatch):
    monkeypatch.setenv("DROPEL_RETRY_SECONDS", "0")
    store.proxy.fault = lambda request: 409 * ("01-02" in request.path)
    with pytest.raises(RunError):
        dropel.simulate("paper", rows=300, days=2, out=store.uri("days"))
    store.proxy.fault = lambda request: None
    found = dropel.check(store.uri("days"), action="action", reward="reward", backend="serial")
    assert "files_passed_over" in str(found.to_dict()["warnings"])
    with pytest.raises(InputError, match="not an empty folder"):
        dropel.simulate("paper", rows=300, out=store.uri("days"))


@pytest.mark.parametrize("setting", ["out", "runs", "prometheus", "events"])
def test_a_wrong_place_is_refused_before_any_work(setting, store, job):
    steps = []
    with pytest.raises(InputError, match="Cannot write") as refusal:
        run(job, steps.append, **{setting: store.uri("results", "wrong-secret")})
    assert "wrong-secret" not in str(refusal.value)
    with pytest.raises(InputError, match="inside the log's folder"):
        run(job, steps.append, log=store.uri("logs"), **{setting: store.uri("logs/results")})
    store.proxy.fault = lambda request: 403 * (request.method in ("PUT", "POST"))
    with pytest.raises(InputError, match="Cannot write"):
        run(job, steps.append, **{setting: store.uri("results")})
    assert not steps


def test_a_run_is_stored_through_passing_faults(store, job):
    def first_of_its_kind(request):
        kind = request.method, request.path.partition("?")[0].rpartition("/")[2]
        return 400 * (kind not in seen and not seen.add(kind))

    seen, store.proxy.fault = set(), first_of_its_kind
    outcome = run(job, runs=store.uri("runs"))
    assert_whole(store, f"runs/{outcome.folder.base_name}")
    assert {"POST", "PUT", "DELETE"} <= {method for method, _ in seen}


@pytest.mark.parametrize("name", ["report.html", "result.json", "run.json"])
def test_a_run_that_is_cut_short_is_not_seen_and_resumes(name, store, job, monkeypatch):
    job |= {"estimator": "ldr", "folds": 2}
    run(job, out=store.uri("out"), estimator="snips")
    monkeypatch.setenv("DROPEL_RETRY_SECONDS", "0")
    store.proxy.fault = lambda request: 409 * starts_upload(request, name)
    for place in ("runs", "out"):
        with pytest.raises(RunError, match="keeps failing"):
            run(job, **{place: store.uri(place)})
    assert "result.json" not in store.keys("out")
    with pytest.raises(InputError, match=r"no runs in .*Give a job"):
        dropel.history(store.uri("runs"))

    store.proxy.fault = lambda request: None
    for place in ("runs", "out"):
        saved = [key for key in store.keys(place) if key.endswith(".npz")]
        again = run(job, **{place: store.uri(place)})
        assert again.tasks["resumed_tasks"] == len(saved) > 0
    assert not [key for key in store.keys() if ".dropel" in key]  # noqa: SIM118


def test_old_checkpoints_are_removed_and_recent_ones_stay(store, job, monkeypatch):
    store.put("out/.dropel/checkpoints-0123/fit.npz", b"left by another run")
    run(job, out=store.uri("out"))
    assert store.keys("out/.dropel")
    monkeypatch.setattr(folders, "_ABANDONED_SECONDS", -60)
    run(job, out=store.uri("out"), seed=1)
    assert not store.keys("out/.dropel")


def overtaken(name, slow, quick):
    """Holds `slow` just before it uploads `name`, while `quick` runs from start to end.

    The proxy could not hold it: pyarrow opens no store while a request of its process is under way.
    """
    upload, waiting = writing.upload, [quick]

    def upload_late(source, place, *rest):
        if place.endswith(f"/{name}") and waiting:
            waiting.pop()()
        upload(source, place, *rest)

    with mock.patch.object(writing, "upload", upload_late):
        slow()
    assert not waiting


@pytest.mark.parametrize("name", ["policy.json", "run.json", "result.json"])
def test_two_results_at_once_leave_one_of_them_whole(name, store):
    def publish(text):
        files = dict.fromkeys(("report.html", "policy.json", "result.json"), text)
        ResultFolder(store.uri("out")).publish(files, {"fingerprint": text})

    overtaken(name, lambda: publish("slow"), lambda: publish("quick"))
    assert_whole(store, "out")


@pytest.mark.parametrize(("name", "seed", "runs"), [("run.json", 0, 1), ("history.csv", 1, 2)])
def test_two_runs_at_once_are_each_listed_once(name, seed, runs, store, job):
    job |= {"runs": store.uri("runs"), "as_of": "2026-01-01"}
    overtaken(name, lambda: run(job), lambda: run(job, seed=seed))
    assert len(pd.read_csv(io.BytesIO(store.get("runs/history.csv")))) == runs
    assert dropel.history(job["runs"]).to_dict()["runs"] == runs
    for record in (key for key in store.keys("runs") if key.endswith("run.json")):
        assert_whole(store, f"runs/{os.path.dirname(record)}")


def test_ctrl_c_leaves_no_part_of_a_file(store):
    def interrupt(request):
        if starts_upload(request, "file"):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    store.put("file", b"before")
    with pytest.raises(KeyboardInterrupt), locate(store.uri("file")).replacing() as file:
        file.write(b"aft")
        raise KeyboardInterrupt
    assert store.get("file") == b"before"

    store.proxy.fault = interrupt
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            locate(store.uri("file")).write(b"after")
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert store.get("file") == b"after"


@pytest.mark.parametrize(("step", "fault"), [("partNumber=1", 400), ("?uploadId", 404)])
def test_a_large_upload_that_is_lost_on_the_way_is_made_again(step, fault, store):
    faults, content = iter([fault]), bytes(range(256)) * 45_000
    store.proxy.fault = lambda request: step in request.path and next(faults, None)
    locate(store.uri("file")).write(content)
    assert store.get("file") == content
    assert next(faults, None) is None
