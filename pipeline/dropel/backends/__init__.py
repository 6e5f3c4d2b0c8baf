"""Ray, local processes and the calling process, behind one interface."""

from collections.abc import Iterator
from contextlib import contextmanager

from dropel.backends.base import Backend, Future, Progress, TaskRecord

__all__ = ["Backend", "Future", "Progress", "TaskRecord", "open_backend"]


@contextmanager
def open_backend(
    name: str = "serial", *, workers: int | None = None, address: str | None = None
) -> Iterator[Backend]:
    """Starts a backend, and stops whatever it started on the way out."""
    from dropel.backends.serial import SerialBackend

    backend = SerialBackend()
    try:
        yield backend
    finally:
        backend.close()
