"""Where charts put things, in percent of their box, so that a page can size them with CSS alone."""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from dropel.report.blocks import Curves, Scale, Table, Tick
from dropel.report.text import radius, to_precision

# Told apart by people with colour blindness too; dashes and markers repeat the distinction.
COLOURS = ("#0067a5", "#c2500a", "#00795c", "#8e4585")
_LEAST_GAP = 22
DENSE_ROWS = 40  # a forest plot of more rows is drawn without its figures

Span = tuple[float | None, float | None, float | None]  # a value, and its interval


_SCALES: dict[Scale, Callable[[float], float]] = {
    "linear": float,
    "root": math.sqrt,
    "log": math.log,
}


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: tuple[Tick, ...] = ()
    scale: Scale = "linear"

    def place(self, value: float) -> float:
        """A value beyond the axis is drawn at its edge."""
        inside = min(max(value, self.low), self.high)
        low, at, high = map(_SCALES[self.scale], (self.low, inside, self.high))
        return round(100 * (at - low) / (high - low), 2) if high > low else 50.0


def value_axis(values: Iterable[float | None], ticks: int, margin: float = 0.06) -> Axis:
    known = [value for value in values if value is not None] or [0.0]
    low, high = min(known), max(known)
    flat = high - low <= 1e-12 * abs(high)
    padding = (abs(high) * 0.1 or 1.0) if flat else (high - low) * margin
    low, high = low - padding, high + padding
    rough = (high - low) / ticks
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough * 0.999)
    places = [step * at for at in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return Axis(low, high, tuple(Tick(at, to_precision(at, step * 10.001)) for at in places))


def _in_view(spans: Sequence[Span], level: float | None) -> list[float | None]:
    """Every value, and the intervals' ends, but for ends so far out that they flatten the rest."""
    centres = [centre for centre, _, _ in spans if centre is not None]
    widths = [high - low for _, low, high in spans if low is not None and high is not None]
    if not centres or not widths:
        return [*centres, level]
    reach = max(max(centres) - min(centres), 2 * statistics.median_high(widths)) or max(widths)
    least, most = min(centres) - reach, max(centres) + reach
    ends = [min(max(end, least), most) for span in spans for end in span if end is not None]
    return [*ends, level]


def strip_axis(table: Table) -> Axis | None:
    """The scale that the marks of a table's rows share."""
    marks = [mark for row in table.rows for mark in row.marks if mark.value is not None]
    if not marks:
        return None
    if marks[0].shape in ("bar", "outline"):
        return Axis(0.0, max(mark.value or 0.0 for mark in marks) or 1.0)
    spans = [(mark.value, mark.low, mark.high) for mark in marks]
    band = (table.band.low, table.band.high) if table.band else ()
    return value_axis([*_in_view(spans, table.reference), *band], ticks=4)


def y_axis(curves: Curves, ticks: int = 7) -> Axis:
    points = [point for series in curves.series for point in series.points]
    return value_axis(_in_view([(p.y, p.low, p.high) for p in points], curves.level), ticks)


def x_axis(curves: Curves, least_gap: float = _LEAST_GAP) -> Axis:
    if curves.x_names:
        bare = Axis(-0.5, len(curves.x_names) - 0.5)
        wanted = [Tick(at, name) for at, name in reversed(list(enumerate(curves.x_names)))]
        return replace(bare, ticks=spaced(bare, wanted, 1.6 * least_gap))
    each = [{point.x for point in series.points} for series in curves.series]
    drawn, marked = set.union(*each), [mark.value for mark in curves.x_marks]
    bare = Axis(min([*drawn, *marked]), max([*drawn, *marked]), scale=curves.x_scale)
    places = [min(drawn), max(drawn), *sorted(set.intersection(*each), reverse=True)]
    wanted = [Tick(x, radius(x)) for x in (*places, bare.high)]
    if curves.x_scale == "linear" and len(drawn) > 1:
        wanted = list(value_axis([bare.low, bare.high], ticks=5, margin=0).ticks)
        least_gap /= 2
    return replace(bare, ticks=spaced(bare, wanted, least_gap))


def short(label: str, most: int) -> str:
    """Labels often differ only at their ends."""
    return label if len(label) <= most else f"{label[: most - 5]}…{label[-4:]}"


def spaced(axis: Axis, wanted: Iterable[Tick], least_gap: float) -> tuple[Tick, ...]:
    """Those whose labels have room, in order of place. The earlier ones have first claim."""
    kept: list[Tick] = []
    for tick in wanted:
        if all(abs(axis.place(tick.value) - axis.place(k.value)) >= least_gap for k in kept):
            kept.append(tick)
    return tuple(sorted(kept, key=lambda tick: tick.value))
