"""Tells a store's passing faults from its refusals, and waits the former out."""

import errno
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from dropel_tasks.errors import InputError, RunError

T = TypeVar("T")

_PATIENCE, _USUAL_SECONDS = "DROPEL_RETRY_SECONDS", 60.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
# Asking again would bring the same answer.
_REFUSALS = {
    errno.EACCES: r"denied|forbidden|permission|authoriz|authenticat|signature_?does|access_?key",
    errno.ENOENT: r"no.?such.?(bucket|key)|not_?found|bucket +not found|does not exist",
    errno.EINVAL: r"configured region|PermanentRedirect|InvalidBucketName|not a (regular|dir)",
}
_UNTRUSTED = re.compile(r"(?:curlCode: |CURL error \[)(?:60|77)\b|certificate verif", re.IGNORECASE)
# S3 gives no reason in answer to a HEAD, and its client often loses the one that follows a GET.
_LIKELY_REASONS = {
    r"status 400\) during \w+ operation: (No response body)?$": "an expired token (ExpiredToken) "
    "or a wrong region",
    r"ACCESS_DENIED during GetObject operation: $": "an archive's storage class, too",
}
# Whatever else a store finds wrong with a request. It is repeated for a moment only, in which a
# token that has just expired may be renewed. Any other failure is taken to be passing.
_REJECTED = re.compile(
    r"status(?: code)?:? (?:3\d\d|4(?!08|09|29)\d\d)|AWS Error (?!UNKNOWN)|Permanent error|expired",
    re.IGNORECASE,
)
_REJECTED_SECONDS = 2.0
_PASSING = re.compile(
    r"\b(?:429|50[0234]) [a-z]|status(?: code)?:? (?:429|5\d\d)|slow_?down|timed out|after \d+ retr"
    r"|error sending request|network_connection|connection (?:refused|reset|closed)"
    r"|service_?unavailable|internal_?(?:failure|error)|no_?such_?upload"
    r"|throttl|request_?timeout",
    re.IGNORECASE,
)
_OF_DEVICES = (
    errno.EIO,
    errno.ENOSPC,
    errno.ESTALE,
    errno.ETIMEDOUT,
    errno.ENOTCONN,
    errno.EHOSTDOWN,
)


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
    """Raises an OSError with this name if the store refuses, and a StoreError if its fault lasts.

    A store's client retries some faults itself, but briefly, and not those whose message is longer
    than the bytes that were asked for.
    """
    try:
        return _repeat(
            name, request, lambda error: isinstance(error, OSError) and not _refusal(error)
        )
    except (ValueError, NotImplementedError) as error:
        raise OSError(errno.EINVAL, str(error), name) from None
    except FileNotFoundError:
        raise OSError(errno.ENOENT, os.strerror(errno.ENOENT), name) from None
    except OSError as error:
        code, cause = _refusal(error), _answer(error).rstrip(".")
        hints = [text for answer, text in _LIKELY_REASONS.items() if re.search(answer, cause)]
        if code == errno.EACCES:
            cause = f"the store refuses these credentials, or found none ({cause.rstrip(': ')})"
        elif code is None:
            cause = f"the store refuses the request ({cause.rstrip(': ')})"
        cause += "".join(f". It answers so for {hint}" for hint in hints)
        raise OSError(code or errno.EINVAL, cause, name) from None


def retrying_library(name: str, request: Callable[[], T]) -> T:
    """For a library with a client and errors of its own, which gives up after some seconds."""
    return _repeat(name, request, lambda error: bool(_PASSING.search(str(error))))


def _repeat(name: str, request: Callable[[], T], may_pass: Callable[[Exception], bool]) -> T:
    first_failure, pause = None, _FIRST_PAUSE
    while True:
        try:
            return request()
        except Exception as error:
            if isinstance(error, StoreError) or not may_pass(error):
                raise
            first_failure = first_failure or time.monotonic()
            waited, words = time.monotonic() - first_failure, _words(error)
            is_rejected = _REJECTED.search(words) and not _PASSING.search(words)
            if is_rejected and waited >= min(_patience(), _REJECTED_SECONDS):
                raise
            if waited >= _patience():
                raise StoreError.at(name, error) from None
        # At random, so that workers which failed together do not all come back together.
        time.sleep(random.SystemRandom().uniform(0.5, 1) * pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def is_refusal(error: BaseException) -> bool:
    """Whether a store raised this, and would again: the user has to change something."""
    return isinstance(error, OSError) and "://" in str(error.filename)


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """The system's error for a failed write, as on a full disk, does not say which file it was."""
    try:
        yield
    except OSError as error:
        if error.errno is not None and error.filename is None:
            error.filename = os.fspath(path)
        raise


def raise_if_passing(name: str, error: BaseException) -> None:
    """For an error from a disk, or from a library that has its own client and its own retries."""
    if isinstance(error, StoreError):
        raise error
    if is_refusal(error):
        return
    if ("://" in f"{name} {error}" and _PASSING.search(str(error))) or getattr(
        error, "errno", None
    ) in _OF_DEVICES:
        raise StoreError.at(name, error) from None


def _refusal(error: OSError) -> int | None:
    if error.errno in (*_REFUSALS, errno.EISDIR, errno.ENOTDIR):
        return error.errno
    words = _words(error)
    if _UNTRUSTED.search(words):
        return errno.EINVAL
    if _PASSING.search(words):  # as in "503: the authorization service is not available"
        return None
    return next((code for code, kind in _REFUSALS.items() if re.search(kind, words, re.I)), None)


def _answer(error: Exception) -> str:
    """What the store said, without the client's account of the request."""
    return re.sub(r"^.*(?=AWS Error)| error_info=.*", "", str(error), flags=re.DOTALL)


def _words(error: Exception) -> str:
    """The message may quote the key, which may hold any word."""
    return re.sub(r"'[^']*'", "", _answer(error))


def _patience() -> float:
    given = os.environ.get(_PATIENCE) or str(_USUAL_SECONDS)
    if not re.fullmatch(r"\d+\.?\d*", given):
        raise InputError(f"{_PATIENCE} is {given!r}. Give a number of seconds, such as 60.")
    return float(given)
