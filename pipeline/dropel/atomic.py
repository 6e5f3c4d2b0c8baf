"""Writes that a reader sees whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path

Content = str | bytes | Path


def write_whole(path: Path, content: Content, *, durable: bool = True) -> None:
    """Replaces a file. Without `durable` it survives a killed process, but maybe no power cut."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            if isinstance(content, Path):
                with content.open("rb") as source:
                    shutil.copyfileobj(source, file)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
