"""Ray, local processes and the calling process, behind one interface."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from dropel.backends.base import Backend, Future, Progress, TaskRecord
from dropel.backends.threads import usable_cores

__all__ = ["Backend", "Future", "Progress", "TaskRecord", "open_backend"]


@contextmanager
def open_backend(
    name: str = "serial",
    *,
    workers: int | None = None,
    address: str | None = None,
    preload: Sequence[str] = (),
) -> Iterator[Backend]:
    """Starts a backend, and stops whatever it started on the way out.

    Idle local workers import each "module", or call each "module:function", in `preload`.
    """
    backend: Backend
    if name == "serial":
        from dropel.backends.serial import SerialBackend

        backend = SerialBackend()
    elif name == "processes":
        from dropel.backends.processes import ProcessBackend

        backend = ProcessBackend(workers or usable_cores(), preload)
    elif name == "ray":
        from dropel.backends.ray_backend import RayBackend

        backend = RayBackend(workers, address)
    else:
        raise ValueError(f"there is no backend '{name}'")
    with closing(backend):
        yield backend
