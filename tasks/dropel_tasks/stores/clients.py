"""The one way to reach a store. A worker is sent how to open it, and opens it for itself.

pyarrow's file systems cannot be sent, since pickling drops some of their options.
"""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any
from urllib.parse import parse_qsl, quote

# GCS's client would retry for 15 minutes. `faults.retrying` decides how long to go on.
_GCS_RETRY_SECONDS = "1"


class Client:
    """A store as its URI describes it, with the credentials of whichever process uses it."""

    def __init__(self, uri: str) -> None:
        self._uri = uri

    def __reduce__(self) -> tuple[Any, ...]:
        return Client, (self._uri,)

    @cached_property
    def arrow(self) -> Any:
        """pyarrow's file system."""
        from pyarrow import fs

        return fs.FileSystem.from_uri(self._uri)[0]

    def open_input_file(self, path: str) -> Any:
        return self.arrow.open_input_file(path)


def connect(uri: str) -> tuple[Client, str]:
    """The client, and the path of the store's top.

    The endpoint and region that this process finds go into the client's URI, so that every worker
    reads the same store, whatever its own environment says.
    """
    from pyarrow import fs

    if uri.startswith(("gs://", "gcs://")):
        uri = _with_default(uri, "retry_limit_seconds", _GCS_RETRY_SECONDS)
    filesystem, top = fs.FileSystem.from_uri(uri)
    if filesystem.type_name == "s3":
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        uri = _with_default(uri, "endpoint_override", endpoint)
        uri = _with_default(uri, "region", filesystem.region)
    client = Client(uri)
    client.arrow = filesystem
    return client, top


def _with_default(uri: str, option: str, value: str | None) -> str:
    options = uri.partition("?")[2]
    if not value or option in dict(parse_qsl(options, keep_blank_values=True)):
        return uri
    return f"{uri}{'&' if options else '?'}{option}={quote(value, safe='')}"


class IcebergClient:
    """Reads through an Iceberg table's own `FileIO`, which may sign requests or hold its keys."""

    def __init__(self, file_io: Any) -> None:
        self._file_io = file_io

    def open_input_file(self, address: str) -> Any:
        import pyarrow as pa

        try:
            stream = self._file_io.new_input(address).open()
        except OSError:
            raise
        except Exception as error:  # a signer or a cloud's own library has errors of its own
            raise OSError(f"{type(error).__name__}: {error}") from error
        return stream if isinstance(stream, pa.NativeFile) else pa.PythonFile(stream, mode="r")
