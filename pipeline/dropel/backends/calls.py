"""A task as it is sent to another process, and what comes back."""

from __future__ import annotations

import os
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dropel.backends.base import Future, Ticket, failure_message, substitute
from dropel.backends.checkpoints import encode
from dropel.backends.parcels import Parcel, Spilled, pack
from dropel.support.redaction import redact
from dropel_tasks.errors import InputError, RunError

ATTEMPTS = 3  # for a task whose worker dies; an exception would only be raised again
_DEEPEST_CAUSE = 8


@dataclass(frozen=True)
class Failure:
    """A task's exception as text, since not every exception survives pickling."""

    refusal: type[InputError] | None
    message: str
    trace: str = ""
    lacked: tuple[str, str] | None = None  # "module" or "file" and its name, or "access"

    @staticmethod
    def of(label: str, error: BaseException) -> Failure:
        if not isinstance(error, InputError):
            trace = redact("".join(traceback.format_exception(error)))
            return Failure(None, failure_message(label, error), trace, _lacked(error))
        ours = type(error).__module__.startswith("dropel")
        return Failure(type(error) if ours else InputError, str(error), "", _lacked(error))

    def error(self) -> Exception:
        if self.refusal is not None:
            refusal = self.refusal.__new__(self.refusal)
            refusal.args = (self.message,)
            return refusal
        error = RunError(self.message)
        if self.trace:
            error.__cause__ = RuntimeError(f"in a worker:\n{self.trace}")
        return error


def _lacked(error: BaseException) -> tuple[str, str] | None:
    cause: BaseException | None = error
    for _ in range(_DEEPEST_CAUSE):
        if isinstance(cause, ModuleNotFoundError) and cause.name:
            return "module", cause.name
        if isinstance(cause, FileNotFoundError) and isinstance(cause.filename, str | os.PathLike):
            return "file", os.fspath(cause.filename)
        if isinstance(cause, PermissionError):
            return "access", ""
        cause = cause and (cause.__cause__ or cause.__context__)
    return None


@dataclass(frozen=True)
class Receipt:
    """What the driver learns of every task, whether or not it wants the result."""

    seconds: float = 0.0
    pid: int = 0
    checkpoint: bytes | None = None
    failure: Failure | None = None
    node: str = "local"


@dataclass(frozen=True)
class _Input:
    position: int


@dataclass(frozen=True)
class Call:
    label: str
    body: Parcel | Spilled  # the function and its arguments, with a marker for each future
    checkpoint: bool
    search_path: tuple[str, ...]

    def run(
        self,
        inputs: Sequence[Parcel | Spilled | Failure],
        wrap: Callable[[Parcel], Any],
        limit_threads: Callable[[], None] = lambda: None,
    ) -> tuple[Any, Receipt]:
        """The wrapped result, or a Failure, and the receipt."""
        started = time.perf_counter()
        sys.path.extend(place for place in self.search_path if place not in sys.path)
        try:
            values = []
            for given in inputs:
                if isinstance(given, Failure):
                    return given, Receipt(failure=given)
                values.append(given.open())
            fn, args = self.body.open()
            limit_threads()  # opening the arguments may have loaded a library
            value = fn(*substitute(args, _Input, lambda marker: values[marker.position]))
            result = wrap(pack(value))
            saved = encode(value) if self.checkpoint else None
        except (Exception, SystemExit) as error:
            failure = Failure.of(self.label, error)
            return failure, Receipt(failure=failure)
        return result, Receipt(time.perf_counter() - started, os.getpid(), saved)


def local_search_path() -> tuple[str, ...]:
    return tuple(os.path.abspath(place) for place in (*sys.path, ""))


def prepare(
    ticket: Ticket,
    fn: Callable[..., Any],
    args: tuple[Any, ...],
    search_path: tuple[str, ...],
    wrap: Callable[[Parcel], Parcel | Spilled],
) -> tuple[Call, list[Any]]:
    """The call, and the handles of the futures that it waits for."""
    handles: list[Any] = []

    def mark(future: Future[Any]) -> _Input:
        handles.append(future.handle)
        return _Input(len(handles) - 1)

    try:
        body = pack((fn, substitute(args, Future, mark)), search_path)
    except Exception as error:
        raise InputError(
            f"The task '{ticket.label}' cannot be sent to a worker: {error}. A policy or model "
            "must not hold an open file, a lock or a connection. Create those inside the "
            "function, or use the serial backend."
        ) from error
    return Call(ticket.label, wrap(body), bool(ticket.checkpoint), search_path), handles
