"""Starts and stops the interpreters that serve a backend."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress

_BOOT = (
    "import importlib, json, sys; sys.path[:] = json.loads(sys.argv[2]); "
    "importlib.import_module(sys.argv[1]).serve(*sys.argv[3:])"
)


def start_python(
    module: str, arguments: Sequence[str], environment: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    """Calls the module's `serve` in a session of its own, so Ctrl-C reaches only the driver."""
    path = json.dumps([os.fspath(place) for place in sys.path])
    return subprocess.Popen(
        [sys.executable, "-P", "-u", "-c", _BOOT, module, path, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **environment},
        start_new_session=True,
    )


def stop(processes: Sequence[subprocess.Popen[bytes]]) -> None:
    """Kills the processes, and any children of theirs."""
    for process in processes:
        if process.returncode is None:  # once it has been reaped, its id may be another's
            with suppress(ProcessLookupError, PermissionError):
                if hasattr(os, "killpg"):
                    os.killpg(process.pid, signal.SIGKILL)
                else:
                    process.kill()
    for process in processes:
        process.wait()
        for pipe in (process.stdin, process.stdout):
            if pipe is not None:
                with suppress(OSError):
                    pipe.close()
