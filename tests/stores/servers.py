"""A real S3 server on loopback (SeaweedFS), behind a proxy that counts requests and fails some."""

import http.client
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote, unquote

import pytest
from pyarrow import fs

from dropel.backends.children import start_python, stop
from dropel.backends.ray_head import watch_input

KEY, SECRET, REGION = "dummy-key", "dummy/secret+of-the-tests", "us-east-1"
# Each fault, with its status and S3's code for it.
_ERRORS = {
    503: (503, "SlowDown"),
    400: (400, "ExpiredToken"),
    403: (403, "AccessDenied"),
    404: (404, "NoSuchUpload"),
    409: (409, "OperationAborted"),
    "archived": (403, "InvalidObjectState"),
}
_MESSAGES = {404: "The specified upload does not exist.", "archived": "Not in this storage class."}


@dataclass
class Request:
    method: str
    path: str  # with its query
    bytes: int = 0  # of the answer


class Proxy(ThreadingHTTPServer):
    """`fault` sees each request first. It may wait, or return a status to answer with, or "cut".

    The S3 client itself retries a 503 for some seconds, and a 400 or a 409 never.
    """

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.upstream, self.requests, self.fault = port, [], lambda request: None

    def handle_error(self, request, client_address):
        """Clients that are killed hang up."""


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        body = self._body()
        request = Request(self.command, unquote(self.path))
        self.server.requests.append(request)
        fault = self.server.fault(request)
        if fault in _ERRORS:
            message = f"<Message>{_MESSAGES.get(fault, 'Sorry. ' * 20)}</Message>"
            status, code = _ERRORS[fault]
            answer = f"<Error><Code>{code}</Code>{message}</Error>".encode()
            headers = [("Content-Length", len(answer))]
        else:
            status, headers, answer = self._ask(body)
        request.bytes = len(answer)
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        if fault == "cut":
            answer, self.close_connection = answer[: len(answer) // 2], True
        if self.command != "HEAD":
            self.wfile.write(answer)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def _body(self):
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        raw = b""
        while True:
            raw += (line := self.rfile.readline())
            raw += self.rfile.read((size := int(line.split(b";")[0], 16)) + 2)
            if not size:
                return raw

    def _ask(self, body):
        """The Host header stays as it is, since the signature covers it."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.server.upstream)) as server:
            server.request(self.command, self.path, body, dict(self.headers))
            reply = server.getresponse()
            answer = reply.read()
        length = reply.getheader("Content-Length", 0) if self.command == "HEAD" else len(answer)
        framing = ("content-length", "transfer-encoding", "connection")
        kept = [(name, value) for name, value in reply.getheaders() if name.lower() not in framing]
        return reply.status, [*kept, ("Content-Length", length)], answer


class Store:
    """A folder of one test's own. `uri` leads through the proxy, and the other methods past it."""

    def __init__(self, port, proxy):
        self.proxy, self.root, self._client = proxy, f"bucket/{uuid.uuid4().hex[:8]}", _client(port)
        self.environment = {
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_REGION": REGION,
            "AWS_DEFAULT_REGION": REGION,
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{proxy.server_port}",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def uri(self, path, secret=None):
        keys = f"{KEY}:{secret}@" if secret else ""
        endpoint = quote(f"127.0.0.1:{self.proxy.server_port}")
        options = f"scheme=http&endpoint_override={endpoint}&region={REGION}"
        return f"s3://{keys}{self.root}/{path}?{options}"

    def put(self, path, content):
        with self._client.open_output_stream(f"{self.root}/{path}", compression=None) as stream:
            stream.write(content)

    def get(self, path):
        with self._client.open_input_file(f"{self.root}/{path}") as file:
            return file.read()

    def keys(self, folder=""):
        top = f"{self.root}/{folder}".rstrip("/")
        found = self._client.get_file_info(fs.FileSelector(top, True, True))
        return sorted(info.path.removeprefix(f"{top}/") for info in found if info.is_file)


@contextmanager
def new_store(port):
    with Proxy(port) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield Store(port, proxy)
        finally:
            proxy.shutdown()


@contextmanager
def running_server():
    """Gives its port, once it has stored an object."""
    if not shutil.which("weed"):
        reason = "SeaweedFS's `weed` is not on the PATH; conda-forge has it as seaweedfs"
        (pytest.fail if os.environ.get("DROPEL_REQUIRE_S3") else pytest.skip)(reason)
    holder = start_python(__name__, [tempfile.mkdtemp(prefix="weed", dir="/tmp")], {})
    ports = {}
    try:
        ports = json.loads(holder.stdout.readline())
        yield ports["s3.port"]
    finally:
        holder.stdin.close()
        holder.wait(timeout=60)
        stop([holder])
        for name, port in ports.items():  # the server has no setting to put these elsewhere
            Path(f"/tmp/seaweedfs-{name.partition('.')[0]}-grpc-{port}.sock").unlink(True)


def serve(folder):
    reply = os.fdopen(os.dup(1), "w")
    watcher = watch_input(folder)
    with reply:
        # Another process may take a port between our choosing it and the server's start.
        tries = (_start(tempfile.mkdtemp(dir=folder)) for _ in range(3))
        print(json.dumps(next(filter(None, tries))), file=reply)
    watcher.join()


def _start(folder):
    user = {"name": "tests", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
    Path(folder, "s3.json").write_text(json.dumps({"identities": [user | {"actions": ["Admin"]}]}))
    parts = ("s3", "master", "volume", "filer")
    ports = _free_ports([f"{part}.port{kind}" for part in parts for kind in ("", ".grpc")])
    flags = {
        **ports,
        "dir": folder,
        "ip": "127.0.0.1",
        "ip.bind": "127.0.0.1",
        "s3.ip.bind": "127.0.0.1",
        "s3.config": f"{folder}/s3.json",
        "s3.port.iceberg": 0,
        "s3.localSocket": f"{folder}/s3.sock",
        "filer.localSocket": f"{folder}/filer.sock",
        "master.telemetry": "false",
        "master.peers": "none",
        "master.volumeSizeLimitMB": 64,
        "volume.max": 64,
        "volume.minFreeSpace": 0,
    }
    with open(f"{folder}/log", "w") as log:
        command = ["weed", "server", "-s3", *(f"-{name}={value}" for name, value in flags.items())]
        server = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    deadline = time.monotonic() + 240
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError):
            socket.create_connection(("127.0.0.1", ports["s3.port"])).close()
            client = _client(ports["s3.port"])
            client.create_dir("bucket")
            with client.open_output_stream("bucket/ready") as stream:
                stream.write(b"yes")
            return ports
        time.sleep(0.1)
    server.kill()
    print(Path(folder, "log").read_text()[-2000:], file=sys.stderr)
    return None


def _free_ports(names):
    with ExitStack() as stack:
        taken = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in names]
        return {name: each.getsockname()[1] for name, each in zip(names, taken, strict=True)}


def _client(port):
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    return fs.S3FileSystem(
        access_key=KEY,
        secret_key=SECRET,
        region=REGION,
        endpoint_override=f"http://127.0.0.1:{port}",
        allow_bucket_creation=True,
    )
