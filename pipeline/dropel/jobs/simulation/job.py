"""The simulate job: write a scenario's log, and give its true values."""

import datetime
import os
import shlex
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from dropel.backends import Backend
from dropel.jobs.outcome import Outcome
from dropel.jobs.simulation.gains import TrueGains
from dropel.jobs.simulation.scenarios import SCENARIOS
from dropel.jobs.simulation.writing import Block, in_order, write_blocks
from dropel.schema.simulation import Drop, Simulation, TrueValue
from dropel.settings.simulate import SimulateSettings
from dropel.support.places import writable
from dropel_tasks.errors import InputError
from dropel_tasks.sets import parse_divergence
from dropel_tasks.stores.locations import locate

_BLOCK_ROWS, _BLOCK_CELLS = 125_000, 3_000_000
_FILE_BLOCKS = 8
_MOST_THREADS = 8
_UNFINISHED = "simulate.inprogress"


@dataclass(frozen=True)
class _File:
    name: str
    blocks: list[Block]


def run(settings: SimulateSettings, backend: Backend) -> Outcome:
    scenario, ball = SCENARIOS[settings.scenario], parse_divergence(settings.divergence)
    radii = settings.delta or [0.0, *scenario.radii]
    for radius in radii:
        ball.check_radius(radius)
    drop = _drop(settings)
    files = _plan(settings, drop)
    try:
        items = None if scenario.items is None else _items_file(settings, scenario.items)
        (_write if isinstance(settings.out, Path) else _upload)(settings, files)
        if items is not None:
            locate(items[0]).write(items[1])
    except OSError as error:
        raise InputError(
            f"Cannot write {settings.out}: {error.strerror or error}. Choose another --out."
        ) from None
    true_values = [
        TrueValue(
            policy="target",
            divergence=ball.name,
            delta=radius,
            value=scenario.true_value(radius, ball),
            best_value=scenario.best_value(radius, ball),
        )
        for radius in radii
    ]
    command = (
        f"dropel evaluate {shlex.quote(str(settings.out))} --action action --reward reward "
        f"--features {','.join(scenario.features)} --policy target=probs:pi_ "
        f"--delta {','.join(f'{radius:g}' for radius in radii)}"
    )
    truths: dict[str, Any] = {}
    if items is not None:
        truths = {"action_features": items[0]}
        command += f" --propensity propensity --action-features {shlex.quote(items[0])}"
    if scenario.baseline is not None:
        gains = TrueGains(scenario)
        truths = {"true_gains": gains.entries(radii, ball), "true_segments": gains.segments()}
        columns = ",".join(dict.fromkeys(entry.column for entry in truths["true_segments"]))
        command += (
            f" --policy {scenario.baseline}=always:{scenario.baseline} "
            f"--baseline {scenario.baseline} --segments {columns}"
        )
    return Outcome(
        Simulation(
            scenario=settings.scenario,
            summary=scenario.summary,
            rows=settings.rows,
            out=str(settings.out),
            files=len(files),
            features=scenario.features,
            actions=[str(action) for action in scenario.actions],
            true_values=true_values,
            drop=Drop(day=settings.drop_day, size=drop) if settings.drop_day else None,
            command=command if ball.name == "kl" else f"{command} --divergence {ball.name}",
            **truths,
        )
    )


def _items_file(settings: SimulateSettings, items: pa.Table) -> tuple[str, bytes]:
    """Beside the log, and never in its folder, where it would be read as rows."""
    out, sink = locate(settings.out), pa.BufferOutputStream()
    csv.write_csv(items, sink)
    stem = str(out if out.is_remote or Path(str(out)).name.strip(".") else Path(out.path).resolve())
    stem = stem.rstrip("/") if settings.is_folder else stem.rpartition(".")[0]
    place, content = f"{stem}_items.csv", sink.getvalue().to_pybytes()
    found = locate(place).info()
    if found.type.name != "NotFound" and not (found.is_file and locate(place).read() == content):
        raise InputError(
            f"The scenario's items would replace {place}. Remove it, or choose another --out."
        )
    return place, content


def _drop(settings: SimulateSettings) -> float:
    if settings.drop is not None or settings.drop_day is None:
        return settings.drop or 0.0
    rewards, masses = SCENARIOS[settings.scenario].true_distribution()
    return round(float(np.sqrt(masses @ (rewards - masses @ rewards) ** 2)) / 2, 3)


def _plan(settings: SimulateSettings, drop: float) -> list[_File]:
    files, days = [], settings.days or 1
    size = min(_BLOCK_ROWS, _BLOCK_CELLS // len(SCENARIOS[settings.scenario].actions))
    for day in range(days):
        rows = settings.rows // days + (day < settings.rows % days)
        lower = drop if day + 1 == settings.drop_day else 0.0
        blocks: list[Block] = [
            partial(_block, settings, min(size, rows - start), (day, start), lower)
            for start in range(0, rows, size)
        ]
        if not settings.is_folder:
            return [_File("log", blocks)]
        folder = f"date={settings.start + datetime.timedelta(day)}/" if settings.days else ""
        for part, at in enumerate(range(0, len(blocks), _FILE_BLOCKS)):
            name = f"log/{folder}part-{part:05}.{settings.written_format}"
            files.append(_File(name, blocks[at : at + _FILE_BLOCKS]))
    return files


def _block(settings: SimulateSettings, rows: int, place: tuple[int, int], drop: float) -> pa.Table:
    scenario = SCENARIOS[settings.scenario]
    table = scenario.sample(rows, (settings.seed, *place), settings.environments)
    lowered = pa.array(table["reward"].to_numpy() - drop)
    return table.set_column(table.column_names.index("reward"), "reward", lowered)


def _write(settings: SimulateSettings, files: list[_File]) -> None:
    """The log appears whole or not at all."""
    out = Path(settings.out).resolve()
    if settings.is_folder and out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise _not_empty(settings)
    if out.exists() and not (out.is_dir() or out.is_file()):
        raise InputError(f"{settings.out} is not an ordinary file. Choose another --out.")
    out.parent.mkdir(parents=True, exist_ok=True)
    with _made(settings, files, out if out.is_dir() else out.parent) as log:
        if out.is_dir():
            for part in sorted(log.iterdir()):
                part.rename(out / part.name)
        else:
            log.replace(out)


def _upload(settings: SimulateSettings, files: list[_File]) -> None:
    """A store cannot rename a folder, so an unfinished one holds a mark that readers warn of."""
    out = locate(settings.out)
    if settings.is_folder and any(entry.is_file for entry in out.entries(recursive=True)):
        raise _not_empty(settings)
    writable(out, is_folder=settings.is_folder)
    with _made(settings, files, None) as log:
        if not settings.is_folder:
            return out.write(log)
        (out / _UNFINISHED).write(b"")
        for file in files:
            (out / file.name.removeprefix("log/")).write(log.parent / file.name)
        (out / _UNFINISHED).remove_file()


def _not_empty(settings: SimulateSettings) -> InputError:
    return InputError(
        f"{settings.out} exists and is not an empty folder, so its rows would mix with the "
        "new ones. Remove it, or choose another --out."
    )


@contextmanager
def _made(settings: SimulateSettings, files: list[_File], home: Path | None) -> Iterator[Path]:
    """The finished file or folder, in a scratch folder under `home`."""
    threads = min(settings.workers or os.cpu_count() or 1, _MOST_THREADS)
    scratch = Path(tempfile.mkdtemp(".partial", ".simulate-", home))
    try:
        each = max(1, threads // len(files))
        writes = [
            partial(write_blocks, scratch / file.name, file.blocks, settings.written_format, each)
            for file in files
        ]
        if len(writes) == 1:
            writes[0]()  # on this thread, so that Ctrl-C need not wait for the whole file
        else:
            list(in_order(writes, threads))
        yield scratch / "log"
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
