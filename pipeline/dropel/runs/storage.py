"""Stores a run where its settings say, and finds it there again."""

from __future__ import annotations

import dataclasses
import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dropel.backends.checkpoints import Checkpoints
from dropel.jobs.outcome import Outcome
from dropel.runs.fingerprint import Fingerprint
from dropel.runs.folders import RESULT, ResultFolder, RunsFolder
from dropel.runs.history import values_of, write_table
from dropel.schema import read_result
from dropel.support.versions import versions
from dropel_tasks.stores.locations import Content, Location, Place

TASKS = "tasks.json"


class Storage:
    """With both folders, `runs` holds the run and `out` gets a copy."""

    def __init__(self, out: Place | None, runs: Place | None, fresh: bool) -> None:
        self._folders: list[ResultFolder] = []
        if runs is not None:
            self._folders.append(RunsFolder(runs, fresh))
        if out is not None:
            self._folders.append(ResultFolder(out))
        self._home = self._folders[0]
        self._fresh = fresh

    def checkpoints(self, fingerprint: Fingerprint) -> Checkpoints:
        if self._fresh:
            self.tidy(fingerprint)
        return Checkpoints(self._home.checkpoint_folder(fingerprint.run))

    def recall(self, fingerprint: Fingerprint) -> Outcome | None:
        if self._fresh or not self._home.root.exists():
            return None
        with self._home.locked():
            stored = self._home.find(fingerprint.run)
        if stored is None:
            return None
        for copy in self._folders[1:]:
            copy.publish(stored.files, stored.record)
        self._list_runs()
        files: dict[str, Any] = dict(stored.files)
        result, tasks = read_result(json.loads(files.pop(RESULT))), json.loads(files.pop(TASKS))
        return Outcome(result, files, tasks=tasks, folder=_shown(stored.folder), reused=True)

    def keep(
        self,
        outcome: Outcome,
        settings: dict[str, Any],
        as_of: datetime,
        fingerprint: Fingerprint | None,
    ) -> Outcome:
        files: dict[str, Content] = {
            **outcome.files,
            RESULT: json.dumps(outcome.document, indent=2, allow_nan=False) + "\n",
            TASKS: json.dumps(outcome.tasks) + "\n",
        }
        record = {
            "kind": outcome.result.kind,
            "as_of": as_of.astimezone(UTC).isoformat(timespec="seconds"),
            "finished": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "fingerprint": fingerprint and fingerprint.run,
            "input": fingerprint
            and {
                "fingerprint": fingerprint.input,
                "files": fingerprint.files,
                "bytes": fingerprint.bytes,
            },
            "settings": settings,
            "versions": versions(),
            "values": values_of(outcome.result),
        }
        folders = [folder.publish(files, record) for folder in self._folders]
        self._list_runs()
        return dataclasses.replace(outcome, folder=_shown(folders[0]))

    def tidy(self, fingerprint: Fingerprint | None) -> None:
        self._home.tidy(None if fingerprint is None else fingerprint.run)

    def _list_runs(self) -> None:
        if isinstance(self._home, RunsFolder):
            with self._home.locked():
                write_table(self._home.root)


def _shown(folder: Location) -> Path | Location:
    return folder if folder.is_remote else Path(folder.name)
