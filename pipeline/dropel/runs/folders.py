"""Where runs are stored: one result folder, or a folder of runs.

A stored run is its files and `run.json`, which holds their digests. A run is only ever reused if
they all still match.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import shutil
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from dropel.support.atomic import Content, write_whole
from dropel.support.places import check_writable

FORMAT_VERSION = 1
RECORD, RESULT = "run.json", "result.json"
_PRIVATE = ".dropel"
_ABANDONED_SECONDS = 7 * 24 * 3600


class ResultFolder:
    """`--out`: holds the latest run. It may hold the user's own files too, so it is never replaced.

    result.json is taken away first and put in place last, so while it is there, the files
    that run.json lists are of the same run.
    """

    def __init__(self, root: Path) -> None:
        check_writable(root, is_folder=True)
        self.root = root

    def checkpoint_folder(self, fingerprint: str) -> Path:
        return self.root / _PRIVATE / f"checkpoints-{fingerprint[:16]}"

    def find(self, fingerprint: str) -> Path | None:
        """Call this, and read what it finds, while `locked`."""
        return self.root if _holds(self.root, fingerprint) else None

    @contextmanager
    def locked(self) -> Iterator[None]:
        from filelock import FileLock

        (self.root / _PRIVATE).mkdir(parents=True, exist_ok=True)
        with FileLock(self.root / _PRIVATE / "lock"):
            yield

    def publish(self, files: Mapping[str, Content], record: dict[str, Any]) -> Path:
        staging = self.root / _PRIVATE / f"staging-{uuid.uuid4().hex[:12]}"
        try:
            for name, content in files.items():
                write_whole(staging / name, content)
            digests = {name: digest(staging / name) for name in files}
            record = {"format_version": FORMAT_VERSION, **record, "files": digests}
            write_whole(staging / RECORD, json.dumps(record, indent=1) + "\n")
            with self.locked():
                return self._commit(staging, record)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def tidy(self, fingerprint: str | None) -> None:
        """Removes a finished run's checkpoints, and whatever killed runs left long ago."""
        if fingerprint is not None:
            shutil.rmtree(self.checkpoint_folder(fingerprint), ignore_errors=True)
        for folder in (self.root / _PRIVATE).glob("*-*"):
            with suppress(OSError):
                if time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
                    shutil.rmtree(folder)

    def _commit(self, staging: Path, record: dict[str, Any]) -> Path:
        (self.root / RESULT).unlink(missing_ok=True)
        for name in sorted([*record["files"], RECORD], key=lambda name: name == RESULT):
            (self.root / name).parent.mkdir(exist_ok=True)
            (staging / name).replace(self.root / name)
        return self.root


class RunsFolder(ResultFolder):
    """`--runs`: each run is a folder of its own, which appears by one rename and never changes."""

    def __init__(self, root: Path, fresh: bool) -> None:
        super().__init__(root)
        self._fresh = fresh

    def find(self, fingerprint: str) -> Path | None:
        named = sorted(self.root.glob(f"*-{fingerprint[:12]}*"), reverse=True)
        return next((folder for folder in named if _holds(folder, fingerprint)), None)

    def _commit(self, staging: Path, record: dict[str, Any]) -> Path:
        fingerprint = record["fingerprint"]
        if fingerprint and not self._fresh and (twin := self.find(fingerprint)):
            return twin
        moment = datetime.fromisoformat(record["as_of"])
        stem = f"{moment:%Y%m%dT%H%M%SZ}-{(fingerprint or uuid.uuid4().hex)[:12]}"
        names = itertools.chain([stem], (f"{stem}.{number}" for number in itertools.count(2)))
        folder = next(self.root / name for name in names if not (self.root / name).exists())
        return staging.rename(folder)


def read_record(folder: Path) -> dict[str, Any]:
    """Raises ValueError or OSError, with the reason, if the folder holds no run we can read."""
    record = json.loads((folder / RECORD).read_bytes())
    version = record.get("format_version") if isinstance(record, dict) else None
    if version != FORMAT_VERSION:
        raise ValueError(f"its format_version is {version}, and this dropel reads {FORMAT_VERSION}")
    return record


def digest(path: Path | str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _holds(folder: Path, fingerprint: str) -> bool:
    try:
        record = read_record(folder)
        return record["fingerprint"] == fingerprint and all(
            Path(name).name == name and digest(folder / name) == expected
            for name, expected in record["files"].items()
        )
    except (OSError, ValueError, KeyError):
        return False
