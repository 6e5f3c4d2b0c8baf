"""Writes that a reader sees whole or not at all."""

import mimetypes
import os
import tempfile
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from dropel_tasks.stores.clients import Client
from dropel_tasks.stores.faults import naming, retrying


@contextmanager
def replacing_here(path: Path, durable: bool) -> Iterator[BinaryIO]:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with naming(path), partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def replacing_remote(name: str, path: str, client: Client) -> Iterator[BinaryIO]:
    """An upload can be neither resumed nor called off, so it starts from a finished file."""
    with tempfile.TemporaryDirectory(prefix="dropel-") as folder:
        spool = os.path.join(folder, "upload")
        with naming(spool), open(spool, "wb") as file:
            yield file
        upload(spool, name, path, client)


def upload(source: str, name: str, path: str, client: Client) -> None:
    import pyarrow as pa

    kind = mimetypes.guess_type(path)[0]  # so that a browser shows a report

    def send(content: pa.Buffer) -> None:
        metadata = {"Content-Type": kind} if kind else None
        with client.arrow.open_output_stream(path, compression=None, metadata=metadata) as stream:
            stream.write(content)

    # pyarrow commits whatever a stream holds when it is dropped. Ctrl-C reaches only the main
    # thread, so on another it cannot leave an empty or partial object.
    with pa.memory_map(source) as mapped, ThreadPoolExecutor(1) as thread:
        content = mapped.read_buffer()
        retrying(name, lambda: thread.submit(send, content).result())
