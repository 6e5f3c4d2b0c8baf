"""The interface that task graphs are written against."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from dropel.backends.checkpoints import Checkpoints
from dropel.backends.threads import OneThread
from dropel_tasks.models.nuisance import Fitted

T = TypeVar("T")


class Future(Generic[T]):
    """A task's result, wherever it is. The result is freed with the last reference to this."""

    __slots__ = ("__weakref__", "handle", "id", "label")

    def __init__(self, id: int, label: str, handle: Any = None) -> None:
        self.id = id
        self.label = label
        self.handle = handle

    def __reduce__(self) -> Any:
        raise TypeError(
            f"the future of '{self.label}' must be an argument, or in a list or tuple that is one"
        )


@dataclass(frozen=True)
class TaskRecord:
    """One finished task."""

    id: int
    label: str
    seconds: float
    inputs: tuple[int, ...]  # the tasks whose results it took
    after: int  # how many results the driver had awaited when it submitted this task
    node: str = "local"
    pid: int = 0
    resumed: bool = False

    @property
    def stage(self) -> str:
        return self.label.partition(":")[0]


@dataclass(frozen=True)
class Progress:
    """Sent after each task. `submitted` grows as the graph unfolds."""

    stage: str
    done: int
    submitted: int
    task: TaskRecord


@dataclass(frozen=True)
class Ticket:
    """What is known of a task when it is submitted."""

    id: int
    label: str
    inputs: tuple[int, ...]
    after: int
    checkpoint: str | None  # the name to store the result under


class Backend(ABC):
    """Runs tasks, each on one thread."""

    name: str

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.records: list[TaskRecord] = []
        self.awaited: list[int] = []
        self.checkpoints: Checkpoints | None = None
        self.progress: Callable[[Progress], None] | None = None
        self.waiting: Callable[[str], None] | None = None  # is told why no task can start
        self._submitted = 0
        self._stream_start: int | None = None
        self._driver_threads: OneThread | None = None

    def submit(
        self, label: str, fn: Callable[..., T], *args: Any, checkpoint: bool = False
    ) -> Future[T]:
        """Schedules `fn(*args)`. Futures among the arguments, or in a list there, arrive resolved.

        `label` is "stage: detail". With `checkpoint`, a resumed run keeps the result.
        """
        # The driver too: its idle BLAS threads would spin on the workers' cores.
        self._driver_threads = self._driver_threads or OneThread()
        self._driver_threads.enforce()
        store = self.checkpoints if checkpoint else None
        after = len(self.awaited) if self._stream_start is None else self._stream_start
        inputs = tuple(future.id for future in futures_in(args))
        name = None if store is None else store.name_for(label)
        ticket = Ticket(self._submitted, label, inputs, after, name)
        self._submitted += 1
        if store is not None and name and (stored := store.load(name)) is not None:
            self._record(TaskRecord(ticket.id, label, 0.0, (), after, resumed=True))
            return Future(ticket.id, label, self._put(ticket, stored))
        return Future(ticket.id, label, self._start(ticket, fn, args))

    def get(self, future: Future[T]) -> T:
        """Waits for a result. Raises a task's InputError as it is, and RunError for the rest."""
        value = self._wait(future)
        self.awaited.append(future.id)
        return value

    def stream(self, futures: Iterable[Future[T]]) -> Iterator[T]:
        """Yields results in order, drawing on a lazy iterable only as far as keeps workers busy."""
        source, start = iter(futures), len(self.awaited)
        pending: deque[Future[T]] = deque()
        while True:
            # The bound on tasks in flight is no dependency, so it must not lengthen the span.
            outer, self._stream_start = self._stream_start, start
            try:
                pending.extend(itertools.islice(source, max(self._in_flight() - len(pending), 0)))
            finally:
                self._stream_start = outer
            if not pending:
                return
            yield self.get(pending.popleft())

    def close(self) -> None:
        """Stops unfinished tasks, and everything that this backend started."""
        if self._driver_threads is not None:
            self._driver_threads.release()

    @abstractmethod
    def _start(self, ticket: Ticket, fn: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        """Returns the handle of the task's future."""

    @abstractmethod
    def _put(self, ticket: Ticket, value: Any) -> Any:
        """Returns the handle of a future that is already done."""

    @abstractmethod
    def _wait(self, future: Future[T]) -> T: ...

    def _in_flight(self) -> int:
        return 4 * self.workers

    def _finished(
        self, ticket: Ticket, seconds: float, pid: int, saved: bytes | None, node: str = "local"
    ) -> None:
        if saved is not None and ticket.checkpoint and self.checkpoints is not None:
            self.checkpoints.save(ticket.checkpoint, saved)
        self._record(
            TaskRecord(ticket.id, ticket.label, seconds, ticket.inputs, ticket.after, node, pid)
        )

    def _record(self, record: TaskRecord) -> None:
        self.records.append(record)
        if self.progress is not None:
            self.progress(Progress(record.stage, len(self.records), self._submitted, record))


def futures_in(args: tuple[Any, ...]) -> list[Future[Any]]:
    found: list[Future[Any]] = []
    substitute(args, Future, found.append)
    return found


def substitute(args: tuple[Any, ...], kind: type, by: Callable[[Any], Any]) -> tuple[Any, ...]:
    """Replaces each `kind` among the arguments, or in the lists, tuples and `Fitted` in them."""

    def swap(arg: Any) -> Any:
        if isinstance(arg, kind):
            return by(arg)
        if type(arg) in (list, tuple):
            return type(arg)(swap(item) for item in arg)
        if isinstance(arg, Fitted):
            return type(arg)(**{name: swap(item) for name, item in vars(arg).items()})
        return arg

    return swap(args)


def failure_message(label: str, error: BaseException) -> str:
    return f"The task '{label}' failed: {type(error).__name__}: {error}"
