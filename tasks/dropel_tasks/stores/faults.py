"""Tells a store's passing faults from its refusals, and waits the former out."""

import errno
import os
import random
import re
import time
from collections.abc import Callable
from typing import TypeVar

from dropel_tasks.errors import InputError, RunError

T = TypeVar("T")

_PATIENCE, _USUAL_SECONDS = "DROPEL_RETRY_SECONDS", 60.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
# Asking again would bring the same answer. Any other failure of a store is taken to be passing.
_REFUSALS = {
    errno.EACCES: r"denied|forbidden|permission|authoriz|authenticat|signature_?does|access_?key",
    errno.ENOENT: r"no.?such.?(bucket|key)|not_?found|bucket +not found|does not exist",
    errno.EINVAL: r"configured region|PermanentRedirect|InvalidBucketName|not a (regular|dir)",
}
_PASSING = re.compile(
    r"\b(?:429|50[0234]) [a-z]|status(?: code)?:? (?:429|5\d\d)|slow_?down|timed out|after \d+ retr"
    r"|error sending request|network_connection|connection (?:refused|reset|closed)"
    r"|service_?unavailable|internal_?(?:failure|error)|no_?such_?upload",
    re.IGNORECASE,
)
_OF_DEVICES = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.EHOSTDOWN)


class StoreError(RunError):
    """A store or a mounted disk kept failing. The same command may well succeed later."""

    @staticmethod
    def at(name: str, cause: object) -> "StoreError":
        words = " ".join(re.sub(r"\x1b\[[0-9;]*m", "", str(cause)).split())[:400].rstrip(".")
        return StoreError(
            f"The storage of {name} keeps failing: {words}. Run the job again once it has "
            "recovered."
        )


def retrying(name: str, request: Callable[[], T]) -> T:
    """Raises an OSError if the store refuses, and a StoreError if its fault lasts.

    A store's client retries some faults itself, but briefly, and not those whose message is longer
    than the bytes that were asked for.
    """
    try:
        return _repeat(
            name, request, lambda error: isinstance(error, OSError) and not _refusal(error)
        )
    except (ValueError, NotImplementedError) as error:
        raise OSError(errno.EINVAL, str(error)) from None
    except FileNotFoundError:
        raise OSError(errno.ENOENT, os.strerror(errno.ENOENT)) from None
    except OSError as error:
        code, cause = _refusal(error), str(error).rstrip(".")
        if code == errno.EACCES:
            cause = f"the store refuses these credentials, or found none ({cause})"
        raise OSError(code, cause) from None


def retrying_library(name: str, request: Callable[[], T]) -> T:
    """For a library with a client and errors of its own, which gives up after some seconds."""
    return _repeat(name, request, lambda error: bool(_PASSING.search(str(error))))


def _repeat(name: str, request: Callable[[], T], is_passing: Callable[[Exception], bool]) -> T:
    deadline, pause = None, _FIRST_PAUSE
    while True:
        try:
            return request()
        except Exception as error:
            if isinstance(error, StoreError) or not is_passing(error):
                raise
            deadline = deadline or time.monotonic() + _patience()
            if time.monotonic() >= deadline:
                raise StoreError.at(name, error) from None
        # At random, so that workers which failed together do not all come back together.
        time.sleep(random.SystemRandom().uniform(0.5, 1) * pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def raise_if_passing(name: str, error: BaseException) -> None:
    """For an error from a disk, or from a library that has its own client and its own retries."""
    if isinstance(error, StoreError):
        raise error
    if ("://" in f"{name} {error}" and _PASSING.search(str(error))) or getattr(
        error, "errno", None
    ) in _OF_DEVICES:
        raise StoreError.at(name, error) from None


def _refusal(error: OSError) -> int | None:
    if error.errno in (*_REFUSALS, errno.EISDIR, errno.ENOTDIR):
        return error.errno
    # The message quotes the key, which may hold any word.
    words = re.sub(r"'[^']*'", "", str(error).rpartition("AWS Error")[2])
    if _PASSING.search(words):  # as in "503: the authorization service is not available"
        return None
    return next((code for code, kind in _REFUSALS.items() if re.search(kind, words, re.I)), None)


def _patience() -> float:
    given = os.environ.get(_PATIENCE) or str(_USUAL_SECONDS)
    if not re.fullmatch(r"\d+\.?\d*", given):
        raise InputError(f"{_PATIENCE} is {given!r}. Give a number of seconds, such as 60.")
    return float(given)
