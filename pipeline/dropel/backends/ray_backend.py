"""Runs tasks as Ray remote tasks, with their results in Ray's object store."""

from __future__ import annotations

import dataclasses
import importlib.util
import os
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, TypeVar

from dropel.backends.base import Backend, Future, Ticket
from dropel.backends.calls import ATTEMPTS, Call, Failure, Receipt, local_search_path, prepare
from dropel.backends.choice import in_ray_job
from dropel.backends.parcels import Parcel, pack
from dropel.backends.ray_blocks import carrying
from dropel.backends.ray_session import PrivateInstance, check_reachable, joined
from dropel.backends.threads import OneThread, usable_cores
from dropel.support.versions import version_of
from dropel_tasks.errors import InputError, RunError

T = TypeVar("T")

_RECOUNT_SECONDS = 5.0


class RayBackend(Backend):
    name = "ray"

    def __init__(self, workers: int | None, address: str | None) -> None:
        super().__init__(workers or usable_cores())
        self._cleanup = ExitStack()
        self._private: PrivateInstance | None = None
        self._remote: Any = None
        self._pending: dict[Any, Ticket] = {}  # by the reference to the task's receipt
        self._unfinished: set[int] = set()
        self._follows_cluster = False
        self._counted = 0.0
        self._greeting: Any = None  # a task that does nothing, until it has run
        self._heard, self._reason = time.monotonic(), ""
        if "ray" in sys.modules and sys.modules["ray"].is_initialized():
            _check_same_cluster(address)
            self._cleanup.callback(self._cancel)
        elif address is not None or in_ray_job():
            check_reachable(address or "auto")
            self._cleanup.enter_context(joined(address or "auto"))
        else:
            self._private = self._cleanup.enter_context(closing(PrivateInstance(self.workers)))
        self._follows_cluster = workers is None and self._private is None
        self._in_flight()
        self._turns: deque[Any] = deque(maxlen=workers if self._must_take_turns() else 0)

    def close(self) -> None:
        super().close()
        self._cleanup.close()

    def _must_take_turns(self) -> bool:
        """Ray has no limit for one job, so each task waits for the one `workers` before it."""
        if self._follows_cluster or self._private is not None:
            return False
        return _cluster_cores() != self.workers

    def _connect(self) -> None:
        if self._remote is not None:
            return
        import ray

        if self._private is not None:
            self._cleanup.enter_context(self._private.joined())
        self._home = os.path.expanduser("~") if PrivateInstance.is_joined else None
        self._shares_folder = "working_dir" in ray.get_runtime_context().runtime_env
        self._remote = ray.remote(num_returns=2, num_cpus=1, max_retries=ATTEMPTS)(_execute)
        if self._private is None:
            self._greeting = ray.remote(num_cpus=1)(lambda: None).remote()
        self._heard = time.monotonic()

    def _start(self, ticket: Ticket, fn: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        self._connect()
        if PrivateInstance.is_joined:
            search_path = local_search_path()
        else:
            search_path = (os.getcwd(),) if self._shares_folder else ()
        with carrying({}) as blocks:
            call, inputs = prepare(ticket, fn, args, search_path, _for_object_store)
        turn = self._turns[0] if len(self._turns) == self.workers else None
        sender = (version_of("dropel"), self._home)
        result, receipt = self._remote.remote(*sender, turn, blocks, call, *inputs)
        self._turns.append(receipt)
        self._pending[receipt] = ticket
        self._unfinished.add(ticket.id)
        return result

    def _put(self, ticket: Ticket, value: Any) -> Any:
        import ray

        self._connect()
        return ray.put(_for_object_store(pack(value)))

    def _wait(self, future: Future[T]) -> T:
        while future.id in self._unfinished:
            self._collect()
        result = _fetch(future.handle, future.label)
        if isinstance(result, Failure):
            raise _error(result)
        return result.copy().open()

    def _collect(self) -> None:
        """Takes the receipts that have come, so that any failure ends the run at once."""
        import ray

        receipts = list(self._pending)
        ray.wait(receipts, timeout=1.0)
        arrived, _ = ray.wait(receipts, num_returns=len(receipts), timeout=0)
        if arrived:
            self._heard, self._reason = time.monotonic(), ""
        elif self._private is None and time.monotonic() - self._heard > _RECOUNT_SECONDS:
            self._heard = time.monotonic()
            self._tell_why_no_task_runs()
        for reference in sorted(arrived, key=lambda reference: self._pending[reference].id):
            ticket = self._pending.pop(reference)
            receipt = _fetch(reference, ticket.label)
            self._unfinished.remove(ticket.id)
            if receipt.failure is None:
                self._finished(
                    ticket, receipt.seconds, receipt.pid, receipt.checkpoint, receipt.node
                )
            elif receipt.failure.refusal is None:
                raise _error(receipt.failure)

    def _tell_why_no_task_runs(self) -> None:
        """Busy cores may be running this job's own long tasks, unless not even its first ran."""
        import ray

        if self._greeting is not None and ray.wait([self._greeting], timeout=0)[0]:
            self._greeting = None
        if not (cores := _cluster_cores()):
            reason = "waiting for a worker node: the cluster has no core for tasks"
        elif self._greeting is not None and ray.available_resources().get("CPU", 0) < 1:
            reason = f"waiting for a free core: all {cores:,} are busy, or still starting a worker"
        else:
            return
        if reason != self._reason and self.waiting is not None:
            self.waiting(reason)
        self._reason = reason

    def _in_flight(self) -> int:
        """More tasks than cores, and more as nodes join: waiting tasks make a cluster grow."""
        if self._follows_cluster and time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._counted = time.monotonic()
            self.workers = max(_cluster_cores(), 1)
        return max(super()._in_flight(), 32 if self._follows_cluster else 0)

    def _cancel(self) -> None:
        import ray

        for receipt in [*self._pending, *filter(None, [self._greeting])]:
            ray.cancel(receipt, force=True)  # a plain cancel cannot interrupt a fit


def _cluster_cores() -> int:
    import ray

    return int(ray.cluster_resources().get("CPU", 0))


def _error(failure: Failure) -> Exception:
    """What the driver has and a worker lacks is no fault of the input."""
    kind, name = failure.lacked or ("", "")
    if kind == "access" and not PrivateInstance.is_joined:
        advice = (
            "A worker was refused, and workers do not share the driver's credentials. Give every "
            "node a role or keys that may read it."
        )
        message = f"{failure.message.rstrip('.')}. {advice}"
        return dataclasses.replace(failure, message=message).error()
    if kind == "file" and os.path.exists(name):
        advice = (
            "Put it on a store and give its URI, or mount it at the same path on every node. "
            "`ray job submit --working-dir` ships a folder of small files."
        )
    elif kind == "module" and _is_here(name):
        advice = (
            "Install it on every node, or ship it: `ray job submit --working-dir` sends a folder "
            "of your own modules, and a runtime_env's `pip` adds packages."
        )
    else:
        return failure.error()
    message = f"A worker lacks the {kind} {name}, which the driver has. {advice}"
    return dataclasses.replace(failure, refusal=None, message=message).error()


def _is_here(module: str) -> bool:
    try:
        return module in sys.modules or importlib.util.find_spec(module) is not None
    except (ImportError, ValueError):
        return False


def _execute(
    version: str,
    home: str | None,
    turn: Receipt | None,
    blocks: dict[str, Any],
    call: Call,
    *inputs: Any,
) -> tuple[Any, Receipt]:
    import ray

    if version != version_of("dropel"):
        failure = Failure(
            None,
            f"The driver has dropel {version}, but a worker has {version_of('dropel')}. "
            "Install the same version on every node.",
        )
        return failure, Receipt(failure=failure)
    if home is not None:
        os.environ["HOME"] = home  # a private instance has its own, with no storage credentials
    threads = OneThread()
    try:
        with carrying(blocks):
            result, receipt = call.run(inputs, _for_object_store, threads.enforce)
    finally:
        threads.release()
    return result, dataclasses.replace(receipt, node=ray.get_runtime_context().get_node_id()[:12])


def _for_object_store(parcel: Parcel) -> Parcel:
    """Ray maps numpy's arrays into a worker without copying them."""
    import numpy as np

    return Parcel(parcel.head, tuple(np.frombuffer(part, np.uint8) for part in parcel.buffers))


def _fetch(reference: Any, label: str) -> Any:
    import ray

    try:
        return ray.get(reference)
    except ray.exceptions.WorkerCrashedError as error:
        cause = f"its worker died {ATTEMPTS + 1} times. It may have run out of memory."
        raise RunError(f"The task '{label}' failed: {cause}") from error
    except ray.exceptions.RayError as error:
        cause = f"{type(error).__name__}: {str(error).strip()[-600:]}"
        if "No module named 'dropel" in str(error):
            cause = "dropel is not installed on a node. Install the same version on every node."
        raise RunError(f"The task '{label}' failed: {cause}") from error


def _check_same_cluster(address: str | None) -> None:
    import ray

    if address is None or address == "auto" or address.startswith("ray://"):
        return
    current = ray.get_runtime_context().gcs_address
    if address.replace("localhost", "127.0.0.1") != current:
        raise InputError(
            f"This process is already connected to Ray at {current}, not {address}. "
            "Leave out the address, or call ray.shutdown() first."
        )
