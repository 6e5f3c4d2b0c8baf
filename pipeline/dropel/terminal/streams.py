"""Keeps standard output for the result, and readable in any encoding."""

import codecs
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

_SPELLINGS = {"δ": "delta", "─": "-", "χ": "chi", "²": "2"}


def spell_out_unencodable() -> None:
    """For streams that are not UTF-8, such as a redirection on Windows."""

    def spell(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        lacking = error.object[error.start : error.end]
        return "".join(_SPELLINGS.get(mark, ascii(mark)[1:-1]) for mark in lacking), error.end

    codecs.register_error("dropel.spell", spell)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="dropel.spell")


@contextmanager
def only_result_on_stdout() -> Iterator[None]:
    """Sends what users' policies, libraries and worker processes print to standard error."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
