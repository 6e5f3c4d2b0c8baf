"""Where runs are stored: one result folder, or a folder of runs; on a disk or in a store.

A stored run is its files and `run.json`, which holds their digests. A run is only ever reused if
they all still match. A disk has locks and renames. A store has neither, only whole objects, so
there the order of the writes does their work.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import random
import shutil
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from dropel.support.places import writable
from dropel_tasks.errors import RunError
from dropel_tasks.stores.faults import StoreError
from dropel_tasks.stores.locations import Content, Location, Place, locate

FORMAT_VERSION = 1
RECORD, RESULT = "run.json", "result.json"
_PRIVATE = ".dropel"
_ABANDONED_SECONDS = 7 * 24 * 3600
_UPLOADS = 8  # of one result, while other runs keep writing over it

Record = dict[str, Any]


@dataclass(frozen=True)
class Stored:
    """A whole run. Its JSON files are read already, since another run may replace them."""

    folder: Location
    record: Record
    files: dict[str, Content]


class ResultFolder:
    """`--out`: holds the latest run. It may hold the user's own files too, so it is never replaced.

    result.json is taken away first and put in place last, so while it is there, the files
    that run.json lists are of the same run.
    """

    def __init__(self, root: Place) -> None:
        self.root = writable(root, is_folder=True)

    def checkpoint_folder(self, fingerprint: str) -> Location:
        return self.root / _PRIVATE / f"checkpoints-{fingerprint[:16]}"

    def find(self, fingerprint: str) -> Stored | None:
        """Call this while `locked`."""
        return _whole(self.root, fingerprint)

    @contextmanager
    def locked(self) -> Iterator[None]:
        if self.root.is_remote:
            yield
            return
        from filelock import FileLock

        (private := Path(self.root.path, _PRIVATE)).mkdir(parents=True, exist_ok=True)
        with FileLock(private / "lock"):
            yield

    def publish(self, files: Mapping[str, Content], record: Record) -> Location:
        digests = {name: digest(content) for name, content in files.items()}
        record = {"format_version": FORMAT_VERSION, **record, "files": digests}
        if self.root.is_remote:
            return self._upload(files, record)
        staging = self.root / _PRIVATE / f"staging-{uuid.uuid4().hex[:12]}"
        try:
            _write(staging, files, record, last=RESULT)
            with self.locked():
                return self._commit(Path(staging.path), record)
        finally:
            shutil.rmtree(staging.path, ignore_errors=True)

    def tidy(self, fingerprint: str | None) -> None:
        """Removes a finished run's checkpoints, and whatever killed runs left long ago."""
        private = self.root / _PRIVATE
        with suppress(OSError, StoreError):
            if fingerprint is not None:
                self.checkpoint_folder(fingerprint).remove_folder()
            for folder in (private / name for name in private.names() if "-" in name):
                # A store's folders have no time of their own.
                times = [entry.mtime_ns for entry in folder.entries() or [folder.info()]]
                if time.time() - max(filter(None, times), default=0) / 1e9 > _ABANDONED_SECONDS:
                    folder.remove_folder()

    def _commit(self, staging: Path, record: Record) -> Location:
        Path(self.root.path, RESULT).unlink(missing_ok=True)
        for name in sorted([*record["files"], RECORD], key=lambda name: name == RESULT):
            (staging / name).replace((self.root / name).path)
        return self.root

    def _upload(self, files: Mapping[str, Content], record: Record) -> Location:
        """Two runs at once may mix their files. Whichever writes last sees that, and mends it."""
        for attempt in range(_UPLOADS):
            with suppress(PermissionError):  # a role may be allowed to replace, but not to remove
                (self.root / RESULT).remove_file()
            _write(self.root, files, record, last=RESULT)
            for pause in (0, random.SystemRandom().uniform(0, 2**attempt)):
                time.sleep(pause)
                if _whole(self.root):
                    return self.root
        raise RunError(f"Other runs keep writing to {self.root}. Use --runs, or another --out.")


class RunsFolder(ResultFolder):
    """`--runs`: each run is a folder of its own, which never changes.

    On a disk it appears by one rename. In a store it counts once its run.json is there.
    """

    def __init__(self, root: Place, fresh: bool) -> None:
        super().__init__(root)
        self._fresh = fresh

    def find(self, fingerprint: str) -> Stored | None:
        named = (name for name in reversed(self.root.names()) if f"-{fingerprint[:12]}" in name)
        return next(filter(None, (_whole(self.root / name, fingerprint) for name in named)), None)

    def _commit(self, staging: Path, record: Record) -> Location:
        if twin := self._twin(record):
            return twin.folder
        stem = _stem(record)
        names = itertools.chain([stem], (f"{stem}.{number}" for number in itertools.count(2)))
        folder = next(self.root / name for name in names if not (self.root / name).exists())
        staging.rename(folder.path)
        return folder

    def _upload(self, files: Mapping[str, Content], record: Record) -> Location:
        """Twins that finish together miss each other, so `once` tells the history to list one."""
        if twin := self._twin(record):
            return twin.folder
        folder = self.root / f"{_stem(record)}.{uuid.uuid4().hex[:8]}"
        once = bool(record["fingerprint"]) and not self._fresh
        _write(folder, files, {**record, "once": once}, last=RECORD)
        return folder

    def _twin(self, record: Record) -> Stored | None:
        fingerprint = record["fingerprint"]
        return self.find(fingerprint) if fingerprint and not self._fresh else None


def read_record(folder: Place) -> Record:
    """Raises ValueError or OSError, with the reason, if the folder holds no run we can read."""
    record = json.loads((locate(folder) / RECORD).read())
    version = record.get("format_version") if isinstance(record, dict) else None
    if version != FORMAT_VERSION:
        raise ValueError(f"its format_version is {version}, and this dropel reads {FORMAT_VERSION}")
    return record


def digest(content: Content) -> str:
    if isinstance(content, str | bytes):
        return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()
    found = hashlib.sha256()
    with locate(content).open() as file:
        while block := file.read(1 << 20):
            found.update(block)
    return found.hexdigest()


def _stem(record: Record) -> str:
    moment = datetime.fromisoformat(record["as_of"])
    return f"{moment:%Y%m%dT%H%M%SZ}-{(record['fingerprint'] or uuid.uuid4().hex)[:12]}"


def _write(folder: Location, files: Mapping[str, Content], record: Record, last: str) -> None:
    every = {**files, RECORD: json.dumps(record, indent=1) + "\n"}
    for name in sorted(every, key=lambda name: (name == last, name == RESULT)):
        (folder / name).write(every[name])


def _whole(folder: Location, fingerprint: str | None = None) -> Stored | None:
    try:
        record = read_record(folder)
        if fingerprint not in (None, record["fingerprint"]):
            return None
        if any(Path(name).name != name for name in record["files"]):
            return None
        files: dict[str, Content] = {
            name: (folder / name).read() if name.endswith(".json") else folder / name
            for name in record["files"]
        }
        is_whole = record["files"] == {name: digest(content) for name, content in files.items()}
    except (OSError, ValueError, KeyError):
        return None
    return Stored(folder, record, files) if is_whole else None
