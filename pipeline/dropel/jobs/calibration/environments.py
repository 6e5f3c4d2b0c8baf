"""Turns the values of the --by column into environments, or into periods in order."""

import datetime
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dropel.inference.forecast import LEAST_ENVIRONMENTS
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.arrays import Floats
from dropel_tasks.data import arrow
from dropel_tasks.data.dates import parse_time
from dropel_tasks.data.labels import in_order, number_in, to_labels
from dropel_tasks.data.names import fold, shorten
from dropel_tasks.data.spelling import Spelling, tidy
from dropel_tasks.errors import InputError
from dropel_tasks.shifts.evidence import Count
from dropel_tasks.shifts.grouping import Grouping, Key

_MOST_CHOSEN_PERIODS = 60
_SORTS_BY_TIME = re.compile(r"(19|20)\d\d(-(0[1-9]|1[0-2])|[- ]?Q[1-4]|-?W[0-5]\d)")
_PERIODS: dict[str, Callable[[datetime.datetime], str]] = {
    "hour": lambda moment: f"{moment.date()} {moment.hour:02}:00",
    "day": lambda moment: str(moment.date()),
    "week": lambda moment: "{:04}-W{:02}".format(*moment.isocalendar()[:2]),
    "month": lambda moment: str(moment.date())[:7],
    "quarter": lambda moment: f"{moment.year:04}-Q{(moment.month + 2) // 3}",
    "year": lambda moment: f"{moment.year:04}",
}
_NUMBERS: dict[str, Callable[[datetime.datetime], int]] = {
    "hour": lambda moment: 24 * moment.toordinal() + moment.hour,
    "day": lambda moment: moment.toordinal(),
    "week": lambda moment: (moment.toordinal() - 1) // 7,
    "month": lambda moment: 12 * moment.year + moment.month,
    "quarter": lambda moment: 4 * moment.year + (moment.month + 2) // 3,
    "year": lambda moment: moment.year,
}


@dataclass(frozen=True)
class Environments:
    grouping: Grouping
    names: list[str]
    counts: list[Count]
    effective: list[float]  # each one's effective sample size
    period: str | None  # None where the groups have no order
    times: Floats | None = None  # of each period, and then of the next, counted in periods

    def against(self, group: int, without: int | None = None) -> list[int]:
        """The groups that this one is compared with."""
        others = range(group if self.period else len(self.names))
        return [other for other in others if other not in (group, without)]

    def count(self, groups: Iterable[int]) -> Count:
        return Count.pooled(self.counts[group] for group in groups)

    def large(self, least: int) -> list[int]:
        return [group for group, size in enumerate(self.effective) if round(size) >= least]

    def is_mostly_large(self, least: int) -> bool:
        return round(statistics.median(self.effective)) >= least


def candidates(
    column: str, counts: Mapping[Key, Count], settings: CalibrateSettings
) -> list[Environments]:
    """The ways to cut the log, finest first. Their effective sizes know nothing of clusters."""
    # Among names, NA is one too, such as North America. Among times or numbers it is a gap.
    if not any(isinstance(key, str) and _is_name(key) for key in counts.keys() - {"NA"}):
        counts = {key: count for key, count in counts.items() if key != "NA"}
    labels = {key: key for key in counts if isinstance(key, str)}
    period: str | None = settings.period
    if len(labels) < len(counts):
        if labels:
            raise InputError(
                f"--by {column} holds times, but also '{shorten(min(labels))}', which is not one. "
                "Correct it, or leave those rows out with --where."
            )
        moments = _moments(column, [key for key in counts if isinstance(key, tuple)], settings)
        least = 0 if period else settings.min_rows
        periods = [period] if period in _PERIODS else _suitable_periods(moments, counts, least)
        return [_dated(_cut(column, _named(moments, one), counts, one), moments) for one in periods]
    if period in _PERIODS:
        raise InputError(
            f"--period {period} needs dates or times, but --by {column} holds values such as "
            f"'{shorten(min(labels, default=''))}'. To take each as a period, use --period each."
        )
    is_time = fold(column) == fold(settings.time_column or "")
    period = "each" if is_time or all(map(_SORTS_BY_TIME.fullmatch, labels)) else period
    return [_cut(column, dict(labels.items()), counts, period)]


def for_forecast(
    found: Environments, counts: Mapping[Key, Count], settings: CalibrateSettings
) -> Environments:
    """Periods that were made long enough to measure a shift may be too few to forecast from."""
    is_chosen = settings.period is None and found.period in _PERIODS
    if not (is_chosen and settings.tested) or len(found.names) >= LEAST_ENVIRONMENTS:
        return found
    column, lengths = found.grouping.column, [*_PERIODS]
    moments = _moments(column, [key for key in counts if isinstance(key, tuple)], settings)
    # Never hours, which mostly follow the clock.
    for period in reversed(lengths[1 : lengths.index(found.period or "")]):
        named = _named(moments, period)
        if len({*named.values()}) >= LEAST_ENVIRONMENTS:
            finer = _dated(_cut(column, named, counts, period), moments)
            grouping = replace(found.grouping, places=finer.grouping.places)
            return replace(finer, grouping=grouping)
    return found


def _is_name(label: str) -> bool:
    return number_in(label) is None and not _SORTS_BY_TIME.fullmatch(label)


def _dated(found: Environments, moments: Mapping[Key, datetime.datetime]) -> Environments:
    """A period with no rows still passes, and leaves time to drift."""
    number, times = _NUMBERS[found.period or ""], np.zeros(len(found.names))
    for key, place in found.grouping.places.items():
        times[place] = number(moments[key])
    return replace(found, times=np.r_[times, times[-1] + 1])


def _named(moments: Mapping[Key, datetime.datetime], period: str) -> dict[Key, str]:
    return {key: _PERIODS[period](moment) for key, moment in moments.items()}


def _cut(
    column: str, named: Mapping[Key, str], counts: Mapping[Key, Count], period: str | None
) -> Environments:
    totals = _totals(named, counts)
    if len(totals) < 2:
        found = f"only '{shorten(min(totals))}'" if totals else "no value"
        shorter = ", or a shorter --period" * (period in _PERIODS)
        raise InputError(
            f"--by {column} gives {found}, so there is nothing to compare. Use a column with two "
            f"or more values{shorter}."
        )
    names = in_order(totals)
    place = {name: at for at, name in enumerate(names)}
    grouping = Grouping(column, {key: place[name] for key, name in named.items()})
    ordered = [totals[name] for name in names]
    sizes, times = [count.effective for count in ordered], np.arange(len(names) + 1.0)
    return Environments(grouping, names, ordered, sizes, period, times if period else None)


def _totals(named: Mapping[Key, str], counts: Mapping[Key, Count]) -> dict[str, Count]:
    parts: dict[str, list[Count]] = defaultdict(list)
    for key, name in named.items():
        parts[name].append(counts[key])
    return {name: Count.pooled(own) for name, own in parts.items()}


def _moments(
    column: str, keys: list[tuple[str, int]], settings: CalibrateSettings
) -> dict[Key, datetime.datetime]:
    days = sorted({day for day, _ in keys if day})
    spelling = Spelling(date_order=settings.date_order)
    tidied = tidy(arrow.from_texts(days), spelling, numeric=False, verbatim=False)
    respelled, starts = to_labels(tidied.column), {"": 0.0}
    for day, code in zip(days, respelled.codes, strict=True):
        if (start := parse_time(respelled.keys[code] or "")) is None:
            raise InputError(
                f"--by {column} holds '{day}', which cannot be read as one date. Say which part "
                "comes first with --date-order dmy or --date-order mdy."
            )
        starts[day] = start
    try:
        epoch = datetime.datetime(1970, 1, 1)
        return {key: epoch + datetime.timedelta(0, starts[key[0]], hours=key[1]) for key in keys}
    except OverflowError:
        raise InputError(f"--by {column} holds a time outside the years 1 to 9999.") from None


def _suitable_periods(
    moments: Mapping[Key, datetime.datetime], counts: Mapping[Key, Count], least_rows: int
) -> list[str]:
    sizes = {
        period: [count.effective for count in _totals(_named(moments, period), counts).values()]
        for period in _PERIODS
    }
    if len(sizes["day"]) > 2 or len(sizes["day"]) == len(sizes["hour"]):
        del sizes["hour"]
    several = [period for period, rows in sizes.items() if len(rows) > 1] or ["day"]
    if not least_rows:
        return several[:1]
    suitable = [
        period
        for period in several[:-1]
        if len(sizes[period]) <= _MOST_CHOSEN_PERIODS
        and round(statistics.median(sizes[period])) >= least_rows
    ]
    return [*suitable, several[-1]]
