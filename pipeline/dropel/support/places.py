"""Refuses before the work a place for results that would fail after it."""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from dropel_tasks.errors import InputError
from dropel_tasks.stores.addresses import address_of, name_of
from dropel_tasks.stores.locations import Location, Place, locate


def writable(place: Place, *, is_folder: bool) -> Location:
    found = locate(place)
    (_check_remote if found.is_remote else _check_here)(found, is_folder)
    return found


def _check_here(place: Location, is_folder: bool) -> None:
    path = Path(place.path)
    existing = next(each for each in (path, *path.parents) if each.exists())
    if existing == path and not is_folder:
        if existing.is_dir():
            raise InputError(f"{place} is a folder, but a file's name is needed there.")
        existing = existing.parent
    if not existing.is_dir():
        raise InputError(f"Cannot write to {place}: {existing} is a file. Choose another folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {place}: no permission in {existing}.")


def _check_remote(place: Location, is_folder: bool) -> None:
    """A store tells whether it takes a write only by taking one."""
    try:
        kind = place.info().type.name
        if kind == ("File" if is_folder else "Directory") or (
            (folder := place if is_folder else place.parent) is None
        ):
            needed = "a folder" if is_folder else "a file's name"
            raise InputError(f"Cannot write to {place}: {needed} is needed there.")
        trial = folder / f".dropel-{uuid.uuid4().hex[:8]}.lock"
        trial.write(b"")
        with suppress(PermissionError):  # a role that may only add objects can still store runs
            trial.remove_file()
    except OSError as error:
        raise InputError(f"Cannot write to {place}: {str(error.strerror).rstrip('.')}.") from None


def check_apart_from_log(settings: Any) -> None:
    log = getattr(settings, "log", None)
    sources = log if isinstance(log, list | tuple) else [log]
    given = [each for each in sources if isinstance(each, str | os.PathLike)]
    folders = [e for e in given if address_of(e) or os.path.isdir(os.path.expanduser(e))]
    for folder in map(_comparable, folders):
        for name in ("out", "runs", "events", "prometheus"):
            place = getattr(settings, name, None)
            if place is None or str(place) == "-" or not _comparable(place).is_relative_to(folder):
                continue
            if not any(part[0] in "._" for part in _comparable(place).relative_to(folder).parts):
                raise InputError(
                    f"--{name} {name_of(place)} is inside the log's folder, where it would be read "
                    "as data. Put it elsewhere, or start its name with _."
                )


def _comparable(place: Any) -> Path:
    if address := address_of(place):
        return Path(address.store_name.partition("://")[2].removeprefix("***@"), address.path)
    return Path(place).expanduser().resolve()
