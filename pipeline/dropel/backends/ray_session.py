"""Joins a Ray cluster, or starts a private instance that stays on loopback."""

from __future__ import annotations

import faulthandler
import logging
import os
import re
import secrets
import shutil
import signal
import site
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from dropel.backends.children import start_python, stop
from dropel.backends.threads import WORKER_ENVIRONMENT, variables
from dropel.support.versions import version_of
from dropel_tasks.errors import InputError, RunError

# A private instance relies on what Ray does not promise: two internals, in `joined`, and the
# settings that keep it on loopback. No check could stop another release from asking the network
# as it starts, so pyproject.toml installs these alone. Add a release in both places once
# tests/backends passes with it. Joining a cluster uses only Ray's public interface.
TESTED_RAY = ("2.61",)
CONNECT_SECONDS = 5
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_HTTP2_SETTINGS = b"\x04"  # the type of the frame that a gRPC server sends first
_OOM_RETRIES = "RAY_task_oom_retries"
_BREAKPOINT = "PYTHONBREAKPOINT"  # which Ray points at its own debugger
_LONGEST_TEMP_PATH = 20  # Ray's sockets lie 80 bytes deeper, and their paths are limited to 104
LEAN_ENVIRONMENT = {
    "RAY_worker_niceness": "0",  # at Ray's 15, any other program on the machine starves the tasks
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
}


def loopback_environment(home: Path) -> dict[str, str]:
    """Prepares a home for Ray's processes, and gives the variables that keep them on loopback."""
    # With this file present, Ray's head does not ask metadata addresses which cloud it is on.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # selects loopback, on Linux too
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "",  # some heads report even that reporting is off
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }


class PrivateInstance:
    """Starts at once in a process of its own, while the driver goes on importing."""

    is_joined = False  # whether the Ray that this process is connected to is such an instance

    def __init__(self, workers: int) -> None:
        if ".".join(version_of("ray").split(".")[:2]) not in TESTED_RAY:
            raise RunError(
                f"dropel starts a Ray of its own only with Ray {' or '.join(TESTED_RAY)}, which is "
                f"known to stay off the network, and this is Ray {version_of('ray')}. Use the "
                "processes backend, which gives the same result, or start Ray and give --address, "
                f"or: pip install 'ray[default]=={TESTED_RAY[-1]}.*'"
            )
        short = len(tempfile.gettempdir()) <= _LONGEST_TEMP_PATH or os.name != "posix"
        folder = tempfile.mkdtemp(prefix="dropel-", dir=None if short else "/tmp")
        self._folders = (folder, tempfile.mkdtemp(prefix="dropel-"))
        environment = loopback_environment(Path(folder))
        self._token = environment["RAY_AUTH_TOKEN"]
        self._head = start_python(
            "dropel.backends.ray_head",
            (str(workers), *self._folders),
            {**environment, **LEAN_ENVIRONMENT, **WORKER_ENVIRONMENT},
        )

    @contextmanager
    def joined(self) -> Iterator[None]:
        from ray._private import ray_constants
        from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

        assert self._head.stdout is not None
        state, _, detail = self._head.stdout.readline().decode().strip().partition(" ")
        if state != "ready":
            raise RunError(
                f"Ray did not start on this machine: {detail or 'its process ended'}. "
                "The processes backend gives the same result."
            )
        forget_token = AuthenticationTokenLoader.instance().reset_cache
        with ExitStack() as stack:
            stack.callback(forget_token)
            stack.enter_context(variables({"RAY_AUTH_TOKEN": self._token}))
            forget_token()
            # Ray reads these from the environment once, on import, which may be long past.
            for name in ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"):
                stack.callback(setattr, ray_constants, name, getattr(ray_constants, name))
                setattr(ray_constants, name, False)
            stack.enter_context(joined(detail))
            stack.callback(setattr, PrivateInstance, "is_joined", False)
            PrivateInstance.is_joined = True
            yield

    def close(self) -> None:
        assert self._head.stdin is not None
        self._head.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._head.wait(timeout=20)
        stop([self._head])
        for folder in self._folders:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def joined(address: str) -> Iterator[None]:
    """Connects this process as a driver. Leaving disconnects it, and stops no cluster."""
    import ray

    on_main_thread = threading.current_thread() is threading.main_thread()
    on_terminate, on_crash = signal.getsignal(signal.SIGTERM), sys.excepthook
    on_breakpoint, dumps_stacks = os.environ.get(_BREAKPOINT), faulthandler.is_enabled()
    options: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.ERROR}

    def restore_handlers() -> None:
        sys.excepthook = on_crash
        if on_main_thread and on_terminate is not None:
            signal.signal(signal.SIGTERM, on_terminate)
        os.environ.pop(_BREAKPOINT, None)
        if on_breakpoint is not None:
            os.environ[_BREAKPOINT] = on_breakpoint

    try:
        try:
            # Left alone, Ray retries a task that runs out of memory for ever.
            with variables({_OOM_RETRIES: os.environ.get(_OOM_RETRIES, "2")}):
                ray.init(address=address, **options)
        except Exception as error:
            cause = _why_not(address, str(error))
            raise RunError(f"Cannot join the Ray cluster at {address}: {cause}") from error
        restore_handlers()  # Ray's own makes a scheduler's SIGTERM look like a crash
        yield
    finally:
        ray.shutdown()
        restore_handlers()
        if not dumps_stacks:
            faulthandler.disable()


def check_reachable(address: str) -> None:
    """Ray itself would keep trying a dead address for minutes."""
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS", "")
        if not re.fullmatch(r"(ray://)?[^/]+:\d+", address):
            return
    place = urlsplit(address if "://" in address else f"//{address}")
    try:
        port = place.port or (10001 if place.scheme == "ray" else None)
    except ValueError:
        port = None
    if place.scheme not in ("", "ray") or not place.hostname or port is None:
        raise InputError(
            f"The address '{address}' is not HOST:PORT, ray://HOST:PORT or auto. To use a "
            "dashboard's http:// address, submit the command with `ray job submit`."
        )
    try:
        with socket.create_connection((place.hostname, port), CONNECT_SECONDS) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
                _expect_grpc(connection)
    except OSError as error:
        raise RunError(
            f"Cannot reach a Ray cluster at {address}: {error.strerror or error}. Check that its "
            "head is running, or leave out the address to run on this machine."
        ) from None
    if place.scheme != "ray" and not _may_be_a_node(port):
        raise RunError(f"Cannot join the Ray cluster at {address}: {_outside(address)}")


def _may_be_a_node(port: int) -> bool:
    """A driver talks to a raylet on its own machine. Without one, Ray aborts the process."""
    import psutil

    raylets = [
        dict(word.partition("=")[::2] for word in process.info["cmdline"] or ())
        for process in psutil.process_iter(["name", "cmdline"])
        if process.info["name"] in ("raylet", "raylet.exe")
    ]
    # Another port may still lead to the same head, by a tunnel.
    ours = [flags for flags in raylets if flags.get("--gcs-address", "").endswith(f":{port}")]
    sockets = (flags.get("--raylet_socket_name", "://") for flags in ours or raylets)
    return any("://" in path or os.path.exists(path) for path in sockets)


def _why_not(address: str, cause: str) -> str:
    """The head's port and the client server's both answer in gRPC, and are easily mixed up."""
    if "No node info" in cause:
        return _outside(address)
    if "client connection timeout" in cause:
        return f"{cause}. ray:// needs the client server's port, usually 10001 and not 6379."
    if "Failed to connect to Ray cluster" in cause:
        return f"{cause}. If this is its client server's port, write ray://{address}."
    return cause


def _outside(address: str) -> str:
    host = address.rpartition(":")[0] or "HOST"
    return (
        "this machine is not one of its nodes. From outside, give the address of its client "
        f"server, usually ray://{host}:10001, or submit the command with `ray job submit`."
    )


def _expect_grpc(connection: socket.socket) -> None:
    connection.sendall(_HTTP2_GREETING)
    if connection.recv(4, socket.MSG_WAITALL)[3:] != _HTTP2_SETTINGS:
        raise OSError("something else answers there. The head's own port is usually 6379")
