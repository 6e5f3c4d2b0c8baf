"""Runs each task in the calling process, as it is submitted."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from dropel.backends.base import Backend, Future, Ticket, failure_message, substitute
from dropel.backends.checkpoints import encode
from dropel_tasks.errors import InputError, RunError

T = TypeVar("T")


@dataclass(frozen=True)
class _Refused:
    error: InputError


class SerialBackend(Backend):
    name = "serial"

    def __init__(self) -> None:
        super().__init__(workers=1)

    def _start(self, ticket: Ticket, fn: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        started = time.perf_counter()
        try:
            value = fn(*(substitute(args, Future, self._wait) if ticket.inputs else args))
        except InputError as error:
            return _Refused(error)
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and isinstance(error.code, int) and error.code > 128:
                raise  # a signal's handler ends the process, which is no failure of the task
            raise RunError(failure_message(ticket.label, error)) from error
        seconds = time.perf_counter() - started
        self._finished(ticket, seconds, os.getpid(), encode(value) if ticket.checkpoint else None)
        return value

    def _put(self, ticket: Ticket, value: Any) -> Any:
        return value

    def _wait(self, future: Future[T]) -> T:
        if isinstance(future.handle, _Refused):
            raise future.handle.error
        return future.handle

    def _in_flight(self) -> int:
        return 1
