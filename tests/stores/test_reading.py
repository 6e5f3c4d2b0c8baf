"""Logs on a real S3 server: awkward keys, few requests, and faults."""

import gzip
import io
import itertools
import zipfile
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

import dropel
from dropel.cli import invoke
from dropel_tasks.errors import InputError, RunError
from dropel_tasks.stores import reading
from dropel_tasks.stores.locations import locate


def value(job, log):
    result = dropel.evaluate(**job | {"log": log}).to_dict()
    return result["rows"], pytest.approx(result["estimates"][0]["value"], abs=1e-12)


def csv(frame):
    return frame.to_csv(index=False).encode()


def once_each(fault):
    """Spoils the first of every kind of request, for every key and every listing."""
    seen = Counter()

    def spoil(request):
        seen[request.method, request.path] += 1
        return fault if seen[request.method, request.path] == 1 else None

    return spoil


@pytest.fixture
def large(frame, monkeypatch):
    """Files count as large from 20 kB on, and this log is several times that in every format."""
    monkeypatch.setattr(reading, "WHOLE_BYTES", 20_000)
    monkeypatch.setattr(reading, "_END_BYTES", 8_192)
    rows = pd.concat([frame] * 15, ignore_index=True)
    return rows.assign(x=np.random.default_rng(0).normal(size=len(rows)))


def saved(frame, ending):
    file = io.BytesIO()
    if ending == "parquet":
        frame.to_parquet(file, row_group_size=2000)
    elif ending == "arrow":
        frame.to_feather(file)
    elif ending == "zip":
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("log.csv", csv(frame))
    return file.getvalue() or (gzip.compress(csv(frame)) if ending == "gz" else csv(frame))


@pytest.mark.parametrize("key", ["a b", "café", "at=10%3A00", "100%", "a+b#c", "x[1]", "me@home"])
def test_a_key_is_read_as_it_is_spelt(key, store, job, frame):
    store.put(f"{key}/{key}.csv", csv(frame))
    for path in (f"{key}/{key}.csv", key, f"{key}/"):
        assert value(job, store.uri(path)) == value(job, frame)


def test_escapes_and_globs(store, job, frame):
    for name, rows in {"part-1": frame[:200], "part-2": frame[200:], "part-10": frame}.items():
        store.put(f"my logs/{name}.csv", csv(rows))
    for path in ("my logs/part-?.csv", "my%20logs/part-10.csv", "my%20logs/part-[12].csv"):
        assert value(job, store.uri(path)) == value(job, frame)
    assert value(job, f"s3://{store.root}/*/part-?.csv") == value(job, frame)
    with pytest.raises(InputError, match="nothing at"):
        value(job, store.uri("their logs/part-?.csv"))


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_small_files_are_fetched_once_however_many_passes_follow(ending, store, columns, frame):
    parts = [saved(frame[start : start + 15], ending) for start in range(0, 600, 15)]
    for number, content in enumerate(parts):
        store.put(f"a/b/c/log/{number}.{ending}", content)
    found = dropel.evaluate(store.uri("a/b/c/log"), **columns, policies="always:b", delta=0.1)
    assert found.to_dict()["rows"] == 600

    listings = [each for each in store.proxy.requests if "list-type" in each.path]
    others = [each for each in store.proxy.requests if "list-type" not in each.path]
    assert len(listings) <= 2 + 6  # the folder is found and listed, and so is each from it upwards
    assert len(others) <= 2 * len(parts) + 1
    assert sum(each.bytes for each in others) == sum(map(len, parts))


def test_a_file_that_is_replaced_within_a_second_is_read_anew(store, job, frame):
    for rows in (frame, frame.assign(arm=frame.arm[::-1].to_numpy())):
        store.put("log.csv", csv(rows))
        assert value(job, job["log"]) == value(job, rows)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["csv", "gz", "zip", "parquet", "arrow"])
def test_a_large_file_is_read_through_faults(ending, store, job, large):
    store.put(f"large.{ending}", saved(large, ending))
    faults = itertools.cycle([400, None, None])
    store.proxy.fault = lambda request: next(faults)
    assert value(job, store.uri(f"large.{ending}")) == value(job, large)


@pytest.mark.slow
def test_small_reads_of_a_large_file_become_few_requests(store, large):
    store.put("large", content := csv(large))
    with locate(store.uri("large")).open() as file:
        assert b"".join(iter(lambda: file.read(1000), b"")) == content
    assert len(store.proxy.requests) <= 8 < len(content) / 10_000
    assert sum(request.bytes for request in store.proxy.requests) == len(content)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [503, 400, "cut"])
def test_a_passing_fault_changes_nothing(fault, store, job, frame):
    store.put("logs/1.csv", csv(frame[:1]))  # shorter than the fault's own message
    store.put("logs/2.csv", csv(frame[1:]))
    store.proxy.fault = once_each(fault)
    assert value(job, store.uri("logs")) == value(job, frame)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "spoilt", "code"),
    [(503, "GET /", 1), (409, "list-type", 1), (409, "HEAD /", 1), (403, "GET /", 2)],
)
def test_a_lasting_fault_is_a_failed_run_and_a_refusal_is_bad_input(
    fault, spoilt, code, store, frame, monkeypatch, capsys
):
    monkeypatch.setenv("DROPEL_RETRY_SECONDS", "0" if fault == 503 else "0.2")
    store.put("logs/1.csv", csv(frame))
    store.proxy.fault = lambda request: fault * (spoilt in f"{request.method} {request.path}")
    assert invoke(["check", store.uri("logs"), "--backend", "serial"]) == code
    assert ("keeps failing" if code == 1 else "credentials") in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["gz", "zip", "parquet"])
def test_no_reader_takes_a_lasting_fault_for_a_damaged_file(ending, store, job, large, monkeypatch):
    monkeypatch.setenv("DROPEL_RETRY_SECONDS", "0")
    store.put(f"large.{ending}", saved(large, ending))
    for good in (1, 2):
        gets = itertools.count()
        store.proxy.fault = lambda request, gets=gets, good=good: (
            409 * (request.method == "GET" and "large" in request.path and next(gets) >= good)
        )
        with pytest.raises(RunError, match="keeps failing"):
            value(job, store.uri(f"large.{ending}"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_a_table_gives_its_current_rows(kind, store, job, frame, tmp_path, monkeypatch):
    old, new = (pa.Table.from_pandas(rows) for rows in (frame, frame[:400]))
    if kind == "delta":
        for rows in (old, new):
            write_deltalake(tmp_path / "lake/t", rows, mode="overwrite", partition_by="site")
    else:
        catalog = SqlCatalog("c", uri="sqlite://", warehouse=tmp_path.as_uri())
        catalog.create_namespace("lake")
        table = catalog.create_table("lake.t", old.schema)
        table.append(old)
        table.overwrite(new)
    for file in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        store.put(file.relative_to(tmp_path).as_posix(), file.read_bytes())

    inside = "lake/t/site=*" if kind == "delta" else "lake/t/data"
    for path in ("lake/t", "lake", inside):
        assert value(job, store.uri(path)) == value(job, frame[:400])
    oldest = min(tmp_path.rglob("*.parquet"), key=lambda path: path.stat().st_mtime_ns)
    with pytest.raises(InputError, match="none of its current rows"):
        value(job, store.uri(oldest.relative_to(tmp_path).as_posix()))

    monkeypatch.setenv("DROPEL_RETRY_SECONDS", "0")
    fault, spoilt = 409, "0.json" if kind == "delta" else ".avro"
    store.proxy.fault = lambda request: fault * request.path.endswith(spoilt)
    store.proxy.requests.clear()
    with pytest.raises(RunError, match="keeps failing"):
        value(job, store.uri("lake/t"))

    # The same fault, once it passes.
    monkeypatch.delenv("DROPEL_RETRY_SECONDS")
    faults = [fault for each in store.proxy.requests if each.path.endswith(spoilt)] + [fault]
    store.proxy.fault = lambda request: (
        faults.pop() if faults and request.path.endswith(spoilt) else None
    )
    assert value(job, store.uri("lake/t")) == value(job, frame[:400])
    assert not faults


@pytest.mark.slow
def test_a_reader_may_be_confined_to_the_logs_folder(store, job, frame):
    store.put("team/logs/1.parquet", saved(frame, "parquet"))
    store.proxy.fault = lambda request: 403 * ("team/logs" not in request.path)
    for path in ("team/logs", "team/logs/1.parquet"):
        assert value(job, store.uri(path)) == value(job, frame)
