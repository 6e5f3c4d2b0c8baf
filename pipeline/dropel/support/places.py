"""Refuses before the work a place for results that would fail after it."""

import os
from pathlib import Path
from typing import Any

from dropel_tasks.errors import InputError


def check_writable(path: Path, *, is_folder: bool) -> None:
    existing = next(
        place for place in (path.absolute(), *path.absolute().parents) if place.exists()
    )
    if existing == path.absolute() and not is_folder:
        if existing.is_dir():
            raise InputError(f"{path} is a folder, but a file's name is needed there.")
        existing = existing.parent
    if not existing.is_dir():
        raise InputError(f"Cannot write to {path}: {existing} is a file. Choose another folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {path}: no permission in {existing}.")


def check_apart_from_log(settings: Any) -> None:
    log = getattr(settings, "log", None)
    sources = log if isinstance(log, list | tuple) else [log]
    paths = (os.path.expanduser(each) for each in sources if isinstance(each, str | os.PathLike))
    for folder in [Path(path).resolve() for path in paths if os.path.isdir(path)]:
        for name in ("out", "runs", "events", "prometheus"):
            place = getattr(settings, name, None)
            if place is None or str(place) == "-" or not place.resolve().is_relative_to(folder):
                continue
            if not any(part[0] in "._" for part in place.resolve().relative_to(folder).parts):
                raise InputError(
                    f"--{name} {place} is inside the log's folder, where it would be read as "
                    "data. Put it elsewhere, or start its name with _."
                )
