"""Runs tasks in worker processes on this machine.

The workers are fresh interpreters that never import the caller's script, so they need no
`__main__` guard and inherit no OpenMP state.

loky's pool (tried at 3.7) keeps neither retries nor clean exits:
- When one worker dies, every running task fails, and nothing says which task was to blame.
- One pool for each worker mends that, but a death goes unseen while a fork of the worker lives.
- After SIGKILL to the driver, the workers, two resource trackers and their semaphores stay.
It also has no tasks that wait for other tasks, and passes every result through the driver.
"""

from __future__ import annotations

import os
import pickle
import queue
import shutil
import signal
import subprocess
import tempfile
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from dropel.backends.base import Backend, Future, Ticket
from dropel.backends.calls import ATTEMPTS, Call, Failure, Receipt, local_search_path, prepare
from dropel.backends.children import start_python, stop
from dropel.backends.parcels import Parcel, Spilled, pack, spill
from dropel.backends.threads import WORKER_ENVIRONMENT

T = TypeVar("T")


@dataclass(eq=False)
class _Task:
    ticket: Ticket
    call: Call | None = None
    inputs: list[_Task] = field(default_factory=list)
    missing: int = 0
    dependents: list[_Task] = field(default_factory=list)
    result: Parcel | Spilled | Failure | None = None


class ProcessBackend(Backend):
    name = "processes"

    def __init__(self, workers: int, preload: Sequence[str] = ()) -> None:
        super().__init__(workers)
        self._folder = tempfile.mkdtemp(prefix="dropel-")
        self._preload = preload
        self._changed = threading.Condition()
        self._ready: queue.PriorityQueue[tuple[int, _Task | None]] = queue.PriorityQueue()
        self._fatal: BaseException | None = None
        self._closed = False
        self._processes = [self._spawn() for _ in range(workers)]
        self._threads = [
            threading.Thread(target=self._feed, args=(seat,), daemon=True)
            for seat in range(workers)
        ]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        super().close()
        with self._changed:
            self._closed = True
        for seat in range(self.workers):
            self._ready.put((-1 - seat, None))
        stop(self._processes)
        for thread in self._threads:
            thread.join()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _start(self, ticket: Ticket, fn: Callable[..., Any], args: tuple[Any, ...]) -> _Task:
        call, inputs = prepare(ticket, fn, args, local_search_path(), self._spill)
        task = _Task(ticket, call, inputs)
        with self._changed:
            for source in inputs:
                if source.result is None:
                    task.missing += 1
                    source.dependents.append(task)
            if not task.missing:
                self._ready.put((ticket.id, task))
        return task

    def _put(self, ticket: Ticket, value: Any) -> _Task:
        return _Task(ticket, result=self._spill(pack(value)))

    def _wait(self, future: Future[T]) -> T:
        task = future.handle
        with self._changed:
            self._changed.wait_for(lambda: task.result is not None or self._fatal is not None)
        if self._fatal is not None:
            raise self._fatal
        if isinstance(task.result, Failure):
            raise task.result.error()
        return (task.result.copy() if isinstance(task.result, Parcel) else task.result).open()

    def _spawn(self) -> subprocess.Popen[bytes]:
        arguments = (self._folder, *self._preload)
        return start_python("dropel.backends.worker", arguments, WORKER_ENVIRONMENT)

    def _spill(self, parcel: Parcel) -> Parcel | Spilled:
        return _owned(spill(parcel, self._folder))

    def _feed(self, seat: int) -> None:
        """Keeps one worker busy, with the earliest task that is ready."""
        try:
            while (task := self._ready.get()[1]) is not None:
                self._finish(task, *self._run(task, seat))
                del task
        except BaseException as error:  # the driver must not wait for a thread that is gone
            with self._changed:
                self._fatal = self._fatal or error
                self._changed.notify_all()

    def _run(self, task: _Task, seat: int) -> tuple[Any, Receipt]:
        request = pickle.dumps((task.call, [source.result for source in task.inputs]), protocol=5)
        for _ in range(ATTEMPTS):
            process = self._processes[seat]
            assert process.stdin is not None and process.stdout is not None
            with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
                pickle.dump(request, process.stdin)
                process.stdin.flush()
                return pickle.load(process.stdout)
            with self._changed:
                if self._closed:
                    break
                stop([process])
                self._processes[seat] = self._spawn()
        failure = Failure(
            None,
            f"The task '{task.ticket.label}' failed: its worker died {ATTEMPTS} times, "
            f"{_cause_of_death(process.returncode or 0)}",
        )
        return failure, Receipt(failure=failure)

    def _finish(self, task: _Task, result: Any, receipt: Receipt) -> None:
        with self._changed:
            if receipt.failure is None:
                self._finished(task.ticket, receipt.seconds, receipt.pid, receipt.checkpoint)
            elif receipt.failure.refusal is None:
                raise receipt.failure.error()
            task.result, task.call, task.inputs = _owned(result), None, []
            while task.dependents:
                dependent = task.dependents.pop()
                dependent.missing -= 1
                if not dependent.missing:
                    self._ready.put((dependent.ticket.id, dependent))
            self._changed.notify_all()


def _owned(result: T) -> T:
    """Ties a spilled file's life to the driver's record of it."""
    if isinstance(result, Spilled):
        weakref.finalize(result, _remove, result.path, os.getpid())
    return result


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(OSError):
            os.unlink(path)


def _cause_of_death(code: int) -> str:
    if code >= 0:
        return f"with exit code {code}."
    hint = " The system may be out of memory; try fewer workers." if code == -9 else ""
    return f"by signal {-code} ({signal.strsignal(-code)}).{hint}"
