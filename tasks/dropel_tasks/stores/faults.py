"""Tells a store's passing faults from its refusals, and waits the former out."""

import errno
import itertools
import os
import random
import re
import time
from collections.abc import Callable
from typing import TypeVar

from dropel_tasks.errors import InputError, RunError

T = TypeVar("T")

_PATIENCE, _USUAL_SECONDS, _LONGEST_PAUSE = "DROPEL_RETRY_SECONDS", 60.0, 10.0
# Asking again would bring the same answer. Any other failure of a store is taken to be passing.
_REFUSALS = {
    errno.EACCES: r"denied|forbidden|permission|authoriz|authenticat|signature_?does|access_?key",
    errno.ENOENT: r"no.?such.?(bucket|key)|not_?found|bucket +not found|does not exist",
    errno.EINVAL: r"configured region|PermanentRedirect|InvalidBucketName|not a (regular|dir)",
}
_PASSING = re.compile(
    r"\b(?:429|50[0234]) [a-z]|status(?: code)?:? (?:429|5\d\d)|slow_?down|timed out|after \d+ retr"
    r"|error sending request|network_connection|connection (?:refused|reset|closed)",
    re.IGNORECASE,
)
_OF_DEVICES = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.EHOSTDOWN)


class StoreError(RunError):
    """A store or a mounted disk kept failing. The same command may well succeed later."""

    @staticmethod
    def at(name: str, cause: object) -> "StoreError":
        return StoreError(
            f"The storage of {name} keeps failing: {str(cause)[:400].rstrip('.')}. Run the job "
            "again once it has recovered."
        )


def retrying(name: str, request: Callable[[], T]) -> T:
    """Raises an OSError if the store refuses, and a StoreError if its fault lasts.

    A store's client retries some faults itself, but briefly, and not those whose message is longer
    than the bytes that were asked for.
    """
    deadline = None
    for attempt in itertools.count():
        try:
            return request()
        except (ValueError, NotImplementedError) as error:
            raise OSError(errno.EINVAL, str(error)) from None
        except OSError as error:
            if code := _refusal(error):
                is_gone = isinstance(error, FileNotFoundError)
                raise OSError(code, os.strerror(code) if is_gone else str(error)) from None
            deadline = deadline or time.monotonic() + _patience()
            if time.monotonic() >= deadline:
                raise StoreError.at(name, error) from None
        # At random, so that workers which failed together do not all come back together.
        time.sleep(random.SystemRandom().uniform(0.5, 1) * min(0.1 * 2**attempt, _LONGEST_PAUSE))
    raise AssertionError


def raise_if_passing(name: str, error: BaseException) -> None:
    """For an error from a disk, or from a library that has its own client and its own retries."""
    if isinstance(error, StoreError):
        raise error
    if ("://" in f"{name} {error}" and _PASSING.search(str(error))) or getattr(
        error, "errno", None
    ) in _OF_DEVICES:
        raise StoreError.at(name, " ".join(str(error).split())) from None


def _refusal(error: OSError) -> int | None:
    if error.errno in (*_REFUSALS, errno.EISDIR, errno.ENOTDIR):
        return error.errno
    # The message quotes the key, which may hold any word.
    words = re.sub(r"'[^']*'", "", str(error).rpartition("AWS Error")[2])
    return next((code for code, kind in _REFUSALS.items() if re.search(kind, words, re.I)), None)


def _patience() -> float:
    given = os.environ.get(_PATIENCE) or str(_USUAL_SECONDS)
    if not re.fullmatch(r"\d+\.?\d*", given):
        raise InputError(f"{_PATIENCE} is {given!r}. Give a number of seconds, such as 60.")
    return float(given)
