"""A worker process of the process backend. It reads calls on standard input until that closes."""

import gc
import importlib
import os
import pickle
import queue
import shutil
import signal
import threading
from contextlib import suppress
from typing import BinaryIO

from dropel.backends.parcels import spill


def serve(folder: str, *preload: str) -> None:
    requests, replies = _take_pipes()
    _allow_many_maps()
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox, folder), daemon=True).start()
    wanted = list(preload)
    while True:
        while wanted and inbox.empty():
            _import_quickly(wanted.pop(0))
        call, inputs = pickle.loads(inbox.get())
        pickle.dump(call.run(inputs, lambda parcel: spill(parcel, folder)), replies, protocol=5)
        replies.flush()


def _take_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Moves the pipes aside, so that what users' code prints goes to standard error."""
    pipes = os.dup(0), os.dup(1)
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    if hasattr(os, "register_at_fork"):
        # A child that kept the pipe open would hide this worker's death from the driver.
        os.register_at_fork(after_in_child=lambda: os.dup2(nothing, pipes[1]))
    return os.fdopen(pipes[0], "rb"), os.fdopen(pipes[1], "wb")


def _listen(requests: BinaryIO, inbox: queue.SimpleQueue[bytes], folder: str) -> None:
    """The pipe closes only when the driver is gone, and then nobody else is left to clean up."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            inbox.put(pickle.load(requests))
    shutil.rmtree(folder, ignore_errors=True)
    if hasattr(os, "killpg"):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)


def _import_quickly(name: str) -> None:
    module, _, function = name.partition(":")
    # Imports make many objects and no garbage, so collecting during them only costs time.
    gc.disable()
    with suppress(Exception):  # the task that needs the module will report it
        loaded = importlib.import_module(module)
        if function:
            getattr(loaded, function)()
    gc.freeze()
    gc.enable()


def _allow_many_maps() -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))
