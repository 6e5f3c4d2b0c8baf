"""A store is opened in one way: the same options, keys, retries and exit codes everywhere."""

import base64
import json
import os
import pickle
import ssl
import struct
import subprocess
import sys
import threading
import uuid
import zlib
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, QueryBuilder, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.io.fsspec import FsspecFileIO
from pyroaring import BitMap64
from stores.servers import KEY, SECRET, Proxy

import dropel
from dropel.cli import invoke
from dropel_tasks.errors import InputError, RunError
from dropel_tasks.stores import faults
from dropel_tasks.stores.locations import locate

pytestmark = pytest.mark.slow

KINDS = ("parquet", "delta", "iceberg")


def upload(folder, store):
    for file in filter(lambda path: path.is_file(), folder.rglob("*")):
        store.put(file.relative_to(folder).as_posix(), file.read_bytes())


def value(job, log, **changes):
    result = dropel.evaluate(**job | {"log": log} | changes).to_dict()
    return result["rows"], pytest.approx(result["estimates"][0]["value"], abs=1e-12)


@pytest.fixture
def logs(store, frame, tmp_path):
    """The frame in the store, at logs/KIND for each kind."""
    rows, top = pa.Table.from_pandas(frame), tmp_path / "up"
    (top / "logs/parquet").mkdir(parents=True)
    pq.write_table(rows, top / "logs/parquet/1.parquet")
    write_deltalake(top / "logs/delta", rows)
    catalog = SqlCatalog("c", uri="sqlite://", warehouse=top.as_uri())
    catalog.create_namespace("logs")
    catalog.create_table("logs.iceberg", rows.schema).append(rows)
    upload(top, store)


@contextmanager
def serving(server):
    with server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def test_every_reader_takes_the_endpoint_and_the_credentials_file(logs, store, frame, tmp_path):
    keys = tmp_path / "credentials"
    keys.write_text(f"[team]\naws_access_key_id={KEY}\naws_secret_access_key={SECRET}\n")
    environment = {name: text for name, text in os.environ.items() if "ACCESS_KEY" not in name}
    environment |= {"AWS_SHARED_CREDENTIALS_FILE": str(keys), "AWS_PROFILE": "team"}
    # A client that looked for a machine's credentials would find only the proxy.
    for name in ("AWS_METADATA_ENDPOINT", "AWS_EC2_METADATA_SERVICE_ENDPOINT"):
        environment[name] = environment["AWS_ENDPOINT_URL"]
    command = [sys.executable, "-m", "dropel", "check", f"s3://{store.root}/logs", "--json"]
    done = subprocess.run(
        [*command, "--backend", "serial"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["rows"] == len(KINDS) * len(frame)


def test_a_worker_reads_the_drivers_store_whatever_its_environment(store, monkeypatch):
    store.put("file", b"here")
    sent = pickle.dumps(locate(f"s3://{store.root}/file"))
    with serving(other := Proxy(store.proxy.upstream)) as port:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        assert pickle.loads(sent).read() == b"here"
    assert SECRET.encode() not in sent and not other.requests


def test_tls_options_reach_every_reader_and_worker(logs, store, job, frame, tmp_path):
    key, certificate = tmp_path / "key", tmp_path / "certificate"
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=127.0.0.1 -keyout"
    subprocess.run([*command.split(), key, "-out", certificate], check=True, capture_output=True)
    tls, proxy = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), Proxy(store.proxy.upstream)
    tls.load_cert_chain(certificate, key)
    proxy.socket = tls.wrap_socket(proxy.socket, server_side=True)
    with serving(proxy) as port:
        log = f"s3://{store.root}/logs?endpoint_override=https://127.0.0.1:{port}"
        found = value(job, f"{log}&tls_verify_certificates=false", backend="processes", workers=1)
    assert found == value(job, [frame] * len(KINDS))


@pytest.mark.parametrize("kind", KINDS)
def test_a_lasting_refusal_is_bad_input_with_its_cause(kind, logs, store, monkeypatch, capsys):
    monkeypatch.setattr(faults, "_REJECTED_SECONDS", 0)
    file = {"parquet": ".parquet", "delta": "0.json", "iceberg": ".avro"}[kind]
    for fault, spoilt, cause in [
        (400, "", "expired token"),
        (400, f"GET{file}", "ExpiredToken"),
        ("archived", f"GET{file}", "storage class"),
        (403, f"GET{file}", "credentials"),
    ]:
        store.proxy.fault = lambda request, fault=fault, spoilt=spoilt: (
            request.method.startswith(spoilt[:3]) and request.path.endswith(spoilt[3:]) and fault
        )
        assert invoke(["check", store.uri(f"logs/{kind}"), "--backend", "serial"]) == 2
        said = " ".join(capsys.readouterr().err.split())
        assert cause in said and "recovered" not in said and "export" not in said


def test_a_token_that_expires_before_the_results_are_written(store, job, monkeypatch, capsys):
    monkeypatch.setattr(faults, "_REJECTED_SECONDS", 0)
    store.proxy.fault = lambda request: 400 * ("report.html" in request.path)
    options = "--action arm --reward r --features x --policy always:b --estimator snips --delta 0"
    assert invoke(["evaluate", job["log"], *options.split(), "--out", store.uri("out")]) == 2
    said = capsys.readouterr().err
    assert "out/report.html" in said and "ExpiredToken" in said


def test_a_certificate_that_is_not_trusted_is_no_passing_fault(monkeypatch):
    monkeypatch.setenv("DROPEL_RETRY_SECONDS", "0")

    def request():
        raise OSError("AWS Error NETWORK_CONNECTION during HeadObject operation: curlCode: 60, SSL")

    with pytest.raises(OSError, match="curlCode: 60"):
        faults.retrying("s3://b/f", request)


def test_gcs_keeps_to_the_time_for_retries(monkeypatch):
    class Unavailable(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response_only(503 if len(asked) < 4 else 403)
            self.send_header("Content-Length", 0)
            self.end_headers()

    asked = []
    monkeypatch.setenv("DROPEL_RETRY_SECONDS", "0")
    with serving(ThreadingHTTPServer(("127.0.0.1", 0), Unavailable)) as port:
        uri = f"gs://anonymous@bucket/log.csv?scheme=http&endpoint_override=127.0.0.1:{port}"
        with pytest.raises(RunError, match="keeps failing"):
            pickle.loads(pickle.dumps(locate(uri))).info()


def z85(data):
    digits, letters = "0123456789", "abcdefghijklmnopqrstuvwxyz"
    b85 = digits + letters.upper() + letters + "!#$%&()*+-;<=>?@^_`{|}~"
    own = digits + letters + letters.upper() + ".-:+=^!/*?&<>()[]{}@%$#"
    return base64.b85encode(data).decode().translate(str.maketrans(b85, own))


def delete_by_vector(folder, rows, address=None):
    """Commits a deletion vector for the table's first file, in a file of its own."""
    log, name = folder / "_delta_log", uuid.UUID(int=2**127 + 12345)
    actions = map(json.loads, (log / f"{0:020}.json").read_text().splitlines())
    added = next(action["add"] for action in actions if "add" in action)
    data = struct.pack("<I", 1681511377) + BitMap64(rows).serialize()
    (folder / "ab").mkdir()
    framed = struct.pack(">BI", 1, len(data)) + data + struct.pack(">I", zlib.crc32(data))
    (folder / f"ab/deletion_vector_{name}.bin").write_bytes(framed)
    vector = {"storageType": "u", "pathOrInlineDv": "ab" + z85(name.bytes)}
    if address:
        vector = {"storageType": "p", "pathOrInlineDv": f"{address}/ab/deletion_vector_{name}.bin"}
    vector |= {"offset": 1, "sizeInBytes": len(data), "cardinality": len(rows)}
    removed = {"remove": {"path": added["path"], "dataChange": True}}
    again = {"add": added | {"deletionVector": vector}}
    (log / f"{1:020}.json").write_text(f"{json.dumps(removed)}\n{json.dumps(again)}")


@pytest.mark.parametrize("checkpoint", ["none", "classic", "sidecar"])
def test_a_delta_table_in_a_store_has_the_rows_of_deltalakes_scan(
    checkpoint, store, job, frame, tmp_path
):
    folder, rows = tmp_path / "t", pa.Table.from_pandas(frame)
    rows = rows.set_column(3, "site", pa.array(["50% north: é"] * len(rows)))
    vectors = {"delta.enableDeletionVectors": "true"}
    write_deltalake(folder, rows[:400], partition_by="site", configuration=vectors)
    delete_by_vector(folder, [0, 7, 399])
    if checkpoint != "none":
        DeltaTable(folder).create_checkpoint()
    write_deltalake(folder, rows[400:], mode="append")
    if checkpoint == "sidecar":
        log = folder / "_delta_log"
        (log / "_sidecars").mkdir()
        whole, sidecar = next(log.glob("*.checkpoint.parquet")), log / "_sidecars/1.parquet"
        pq.write_table(pq.read_table(whole, columns=["add", "remove"]), sidecar)
        about = {"path": sidecar.name, "sizeInBytes": sidecar.stat().st_size, "modificationTime": 1}
        first = map(json.loads, (log / f"{0:020}.json").read_text().splitlines())
        actions = [action for action in first if {"protocol", "metaData"} & set(action)]
        actions += [{"checkpointMetadata": {"version": 1}}, {"sidecar": about}]
        name = f"{1:020}.checkpoint.{uuid.UUID(int=1)}.json"
        (log / name).write_text("\n".join(map(json.dumps, actions)))
        (log / "_last_checkpoint").write_text(json.dumps({"version": 1, "size": 5}))
        whole.unlink()
    upload(tmp_path, store)

    query = QueryBuilder().register("t", DeltaTable(folder))
    scanned = pa.table(query.execute("select * from t").read_all()).to_pandas()
    assert len(scanned) == len(frame) - 3
    assert value(job, store.uri("t")) == value(job, scanned)
    is_read = any(f"{0:020}.json" in request.path for request in store.proxy.requests)
    assert is_read == (checkpoint == "none")


def test_a_deletion_vector_with_a_whole_address(store, job, frame, tmp_path):
    rows = pa.Table.from_pandas(frame)
    write_deltalake(tmp_path / "t", rows, configuration={"delta.enableDeletionVectors": "true"})
    delete_by_vector(tmp_path / "t", [0, 7], f"s3://{store.root}/t")
    upload(tmp_path, store)
    assert value(job, store.uri("t")) == value(job, frame.drop([0, 7]))


def test_an_iceberg_table_is_read_through_its_catalogs_own_access(job, frame, tmp_path):
    class Vault(FsspecFileIO):
        """Stands for a signer: only it can reach these addresses."""

        def new_input(self, location):
            if self.properties.get("token") != "good":
                raise RuntimeError("the signer says no")
            return super().new_input(urlsplit(location).path)

        def new_output(self, location):
            return super().new_output(urlsplit(location).path)

    rows = pa.Table.from_pandas(frame)
    catalog = SqlCatalog("c", uri="sqlite://", warehouse=tmp_path.as_uri())
    catalog.create_namespace("logs")
    settings = {"write.data.path": f"vault://safe{tmp_path}/rows"}
    table = catalog.create_table("logs.t", rows.schema, properties=settings)
    table.io = Vault({"token": "good"})
    with table.transaction() as change:
        change.append(rows)
    table.io = Vault({"token": "good"})
    assert value(job, table, backend="processes", workers=1) == value(job, frame)
    table.io = Vault({})
    with pytest.raises(InputError, match="the signer says no"):
        value(job, table)
