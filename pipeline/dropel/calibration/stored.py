"""Takes the radius from a stored result of `calibrate`."""

import json
import os
from pathlib import Path
from typing import Any

from dropel_tasks.errors import InputError, Notice

_READS_VERSION = 1
_MOST_BYTES = 50_000_000
_ADVICE = "Give the result.json (or its folder) from 'dropel calibrate --out DIR'."


def read_suggested_delta(path: str | Path, divergence: object) -> float:
    """`path` is result.json or its folder. A radius means nothing in another divergence."""
    file = _file(path)
    document = _read(file)
    if not isinstance(document, dict) or document.get("kind") != "calibrate":
        raise InputError(f"--delta-from: {file} is not a result of calibrate. {_ADVICE}")
    if (version := document.get("format_version")) != _READS_VERSION:
        raise InputError(
            f"--delta-from: {file} has format version {version!r}, but this dropel reads version "
            f"{_READS_VERSION}. Upgrade dropel, or calibrate again."
        )
    if (measured := document.get("divergence")) != str(divergence):
        raise InputError(
            f"--delta-from: {file} measures shifts in {measured}, but this run uses {divergence}. "
            "Use the same --divergence in both."
        )
    delta = document.get("suggested_delta")
    if delta is None:
        raise InputError(f"--delta-from: {file} suggests none; its warnings say why. Use --delta.")
    if type(delta) not in (int, float) or not 0 <= delta < 1e308:
        raise InputError(
            f"--delta-from: {file} is damaged: it suggests {delta!r:.40}. Calibrate again."
        )
    return float(delta)


def suggestion_notices(path: str | Path | None) -> list[Notice]:
    """The doubt that goes with a radius which `read_suggested_delta` has accepted."""
    suggestion = None if path is None else _read(_file(path)).get("suggestion")
    if not (isinstance(suggestion, dict) and suggestion.get("lower_bound")):
        return []
    message = (
        "The δ from --delta-from is only a lower bound: calibrate could not see the whole shift. "
        "The worst case may be worse than this, so look at larger δ too."
    )
    return [Notice("lower_bound", message)]


def _file(path: str | Path) -> Path:
    given = Path(os.path.expanduser(path))
    return given / "result.json" if os.path.isdir(given) else given


def _read(file: Path) -> Any:
    if not os.path.isfile(file):
        raise InputError(f"--delta-from: there is no file {file}. {_ADVICE}")
    try:
        return json.loads(file.read_bytes()) if file.stat().st_size <= _MOST_BYTES else None
    except OSError as error:
        raise InputError(f"--delta-from: cannot read {file}: {error.strerror}. {_ADVICE}") from None
    except (ValueError, RecursionError):
        return None
