"""Takes the radius from a stored result of `calibrate`."""

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import TypeAdapter

from dropel.schema.base import FORMAT_VERSION, Record
from dropel.schema.calibration import MeasuredShift
from dropel.schema.evaluation import RealShift
from dropel.settings.evaluate import EvaluateSettings
from dropel.settings.learn import LearnSettings
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.stores.locations import Location, locate
from dropel_tasks.wording import prose_list, quoted

_MOST_BYTES = 100_000_000
_MOST_RADII = 8
_ADVICE = "Give the result.json (or its folder) from 'dropel calibrate --out DIR'."
# By --delta-rule: the warnings of a calibration that put its δ in doubt.
_DOUBTS = {
    "shift": ("suggestion_missed",),
    "forecast": ("environment_confounds", "forecast_missed"),
}


class _Suggestion(Record):
    lower_bound: bool = False


class _Forecast(Record):
    policy: str
    baseline: str | None = None
    delta: Any = None


class _Warning(Record):
    code: Any = None


class _Stored(Record):
    """The part of a `Calibration` that is needed, so that a file trimmed to it serves too.

    The values are checked by hand, since each fault has its own advice.
    """

    kind: Literal["calibrate"]
    format_version: Any = None
    divergence: Any = None
    suggested_delta: Any = None
    suggestion: _Suggestion | None = None
    shifts: Any = None
    forecasts: tuple[_Forecast, ...] = ()
    target_rows: Any = None
    warnings: tuple[_Warning, ...] = ()


def stored_radii(settings: EvaluateSettings | LearnSettings) -> tuple[list[float], list[Notice]]:
    """What --delta-from gives under --delta-rule, ascending, and the doubts that go with it."""
    if (path := settings.delta_from) is None:
        return [], []
    file = _file(path)
    stored = _usable(file, settings.ball)
    notices = _inherited(stored, settings.delta_rule)
    if settings.delta_rule == "shift":
        return [read_suggested_delta(path, settings.ball)], [*notices, *suggestion_notices(path)]
    if not stored.forecasts:
        raise InputError(
            f"--delta-rule forecast: {file} holds no forecast. Calibrate with --by and a --policy."
        )
    chosen = _matching(stored.forecasts, settings)
    radii = sorted({_radius(one.delta, file) for one in chosen if one.delta is not None})
    if not radii:
        raise InputError(
            f"--delta-rule forecast: no δ matches the forecasts in {file}; its warnings say why. "
            "Use --delta, or --delta-rule shift."
        )
    if lacking := [quoted(one.policy) for one in chosen if one.delta is None]:
        message = (
            f"No δ matches a forecast of {prose_list([*dict.fromkeys(lacking)])}, so a new "
            "environment may be worse than these worst cases. Read the bound in calibrate's result."
        )
        notices.append(Notice("no_forecast_delta", message))
    is_aimed = getattr(settings, "target", None) is not None
    if getattr(settings, "shift", "joint") != "joint" or is_aimed != bool(stored.target_rows):
        message = (
            "The forecast's δ was matched under --shift joint, around "
            f"{'its --target' if stored.target_rows else 'the log'}. In this run's set the same δ "
            "gives another worst case, which is not the forecast's bound. Use the same set."
        )
        notices.append(Notice("other_set", message))
    is_each = isinstance(settings, EvaluateSettings) and len(radii) <= _MOST_RADII
    return radii if is_each else radii[-1:], notices


def _inherited(stored: _Stored, rule: str) -> list[Notice]:
    codes = [code for code in _DOUBTS[rule] if any(one.code == code for one in stored.warnings)]
    if not codes:
        return []
    message = (
        f"The δ from --delta-from may be too small: calibrate warned {prose_list(codes)}. Read "
        "that warning, and look at larger δ too."
    )
    return [Notice("doubtful_delta", message)]


def gain_radius(settings: EvaluateSettings, radii: Sequence[float]) -> float | None:
    """Of `radii`, the one to judge a switch at, if a forecast of its gain sets that.

    A value's δ is no measure for a gain: a site that moves both policies alike has a large one.
    """
    if settings.delta_from is None or settings.delta_rule != "forecast":
        return None
    chosen = _matching(_read(_file(settings.delta_from)).forecasts, settings)
    needed = [one.delta for one in chosen if one.baseline is not None]
    if not needed or None in needed:
        return None
    return min(radius for radius in radii if radius >= max([*needed, *(settings.delta or ())]))


def _matching(
    forecasts: Sequence[_Forecast], settings: EvaluateSettings | LearnSettings
) -> list[_Forecast]:
    """Those of this run's own policies and baseline. For other policies, the largest δ."""
    names, baseline = getattr(settings, "policies", {}), getattr(settings, "baseline", None)
    own = [one for one in forecasts if one.policy in names and one.baseline in (None, baseline)]
    if names and {one.policy for one in own} == {*names}:
        return own
    gains = [one for one in forecasts if baseline is not None and one.baseline is not None]
    alike = gains or [one for one in forecasts if one.baseline is None]
    known = [one for one in alike if type(one.delta) in (int, float)]
    largest = sorted(known, key=lambda one: one.delta)[-1:]
    return [*own, *largest, *(one for one in alike if one not in known)]


def read_suggested_delta(path: str | Path, divergence: object) -> float:
    """`path` is result.json or its folder. A radius means nothing in another divergence."""
    file = _file(path)
    if (delta := _usable(file, divergence).suggested_delta) is None:
        raise InputError(
            f"--delta-from: {file} suggests none; its warnings say why. Use --delta, or, if it "
            "holds a forecast, --delta-rule forecast."
        )
    return _radius(delta, file)


def _usable(file: Location, divergence: object) -> _Stored:
    stored = _read(file)
    if (version := stored.format_version) != FORMAT_VERSION:
        raise InputError(
            f"--delta-from: {file} has format version {version!r}, but this dropel reads version "
            f"{FORMAT_VERSION}. Upgrade dropel, or calibrate again."
        )
    if (measured := stored.divergence) != str(divergence):
        raise InputError(
            f"--delta-from: {file} measures shifts in {measured}, but this run uses {divergence}. "
            "Use the same --divergence in both."
        )
    return stored


def _radius(delta: Any, file: Location) -> float:
    if type(delta) not in (int, float) or not 0 <= delta < 1e308:
        raise InputError(
            f"--delta-from: {file} is damaged: it suggests {delta!r:.40}. Calibrate again."
        )
    return float(delta)


def suggestion_notices(path: str | Path | None) -> list[Notice]:
    """The doubt that goes with a radius which `read_suggested_delta` has accepted."""
    suggestion = None if path is None else _read(_file(path)).suggestion
    if suggestion is None or not suggestion.lower_bound:
        return []
    message = (
        "The δ from --delta-from is only a lower bound: calibrate could not see the whole shift. "
        "The worst case may be worse than this, so look at larger δ too."
    )
    return [Notice("lower_bound", message)]


def read_real_shifts(path: str | Path, kind: str) -> list[RealShift]:
    """Those of a calibration, to draw; of each, the part that a set of this `kind` can move."""
    try:
        shifts = TypeAdapter(list[MeasuredShift]).validate_python(_read(_file(path)).shifts)
    except ValueError:  # a file that was trimmed to its suggestion
        return []
    parts = [(one.environment, one if kind == "joint" else getattr(one, kind)) for one in shifts]
    return [
        RealShift(environment=name, delta=part.delta)
        for name, part in parts
        if part is not None and 0 <= part.delta < math.inf
    ]


def _file(path: str | Path) -> Location:
    return locate(path).or_inside("result.json")


def _read(file: Location) -> _Stored:
    try:
        if not (file.is_remote or os.path.isfile(file.path)):
            raise FileNotFoundError
        text = file.read(_MOST_BYTES + 1)
        return _Stored.model_validate(json.loads(text) if len(text) <= _MOST_BYTES else None)
    except FileNotFoundError:
        raise InputError(f"--delta-from: there is no file {file}. {_ADVICE}") from None
    except OSError as error:
        raise InputError(f"--delta-from: cannot read {file}: {error.strerror}. {_ADVICE}") from None
    except (ValueError, RecursionError):
        raise InputError(f"--delta-from: {file} is not a result of calibrate. {_ADVICE}") from None
