"""The process that holds a private Ray instance, and removes it when the driver goes."""

import ctypes
import logging
import os
import shutil
import signal
import sys
import threading
from contextlib import suppress

import psutil

_ADOPT_ORPHANS = 36  # PR_SET_CHILD_SUBREAPER: a container may have no init to reap them


def serve(workers: str, folder: str, spill_folder: str) -> None:
    """Prints the instance's address, and runs until standard input closes."""
    reply = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    watcher = watch_input(folder, spill_folder)
    try:
        import ray

        ray.init(
            address="local",
            num_cpus=int(workers),
            num_gpus=0,
            include_dashboard=False,
            log_to_driver=False,
            logging_level=logging.ERROR,
            object_spilling_directory=spill_folder,
            _temp_dir=folder,
        )
        print("ready", ray.get_runtime_context().gcs_address, file=reply, flush=True)
    except Exception as error:
        print("failed", " ".join(str(error).split()), file=reply, flush=True)
    watcher.join()


def watch_input(*folders: str) -> threading.Thread:
    """Ends this process with all its descendants, and removes the folders, when its input ends."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_ADOPT_ORPHANS, 1, 0, 0, 0)
    watcher = threading.Thread(target=_remove_at_end_of_input, args=folders)
    watcher.start()
    return watcher


def _remove_at_end_of_input(*folders: str) -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    # Nothing in the instance is worth a graceful stop. Each process is frozen before any is
    # killed, so that none can start a child that would be orphaned unseen.
    frozen: set[psutil.Process] = set()
    while found := set(psutil.Process().children(recursive=True)) - frozen:
        for process in found:
            with suppress(psutil.Error):
                process.suspend()
        frozen |= found
    for process in frozen:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(sorted(frozen, key=lambda process: process.pid), timeout=5)
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
    if hasattr(os, "killpg"):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)
