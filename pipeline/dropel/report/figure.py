"""`result.plot()`: the report's main chart as a matplotlib figure."""

import io
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dropel.report.axes import COLOURS, DENSE_ROWS, strip_axis, x_axis, y_axis
from dropel.report.blocks import Curves, Series, Table
from dropel.report.stories import tell
from dropel.schema.base import JobResult
from dropel.schema.calibration import Calibration
from dropel_tasks.errors import InputError
from dropel_tasks.wording import visible

_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^v"
_PANELS_ACROSS = 4


class _NotebookFigure(Figure):
    """Shows in a notebook without pyplot, whose global state a library should leave alone."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def draw(result: JobResult, chart: str | None = None) -> Figure:
    sections = [section for section in tell(result).sections if section.chart == chart]
    blocks = [block for section in sections for block in section.blocks]
    for block in blocks:
        if isinstance(block, Curves) and block.series:
            return _curves(block)
    for block in blocks:
        if isinstance(block, Table) and (axis := strip_axis(block)) and axis.ticks:
            return _intervals(block)
    if chart is None and isinstance(result, Calibration) and result.environment_estimates:
        return draw(result, "forecast")
    if chart is not None:
        raise InputError(
            f"This result has no chart {chart!r}. evaluate has 'gains' with a baseline, "
            "'segments' with segments, and 'confounding' with a baseline and confounding; "
            "calibrate has 'forecast' with by and policies."
        )
    raise InputError(f"This result of {result.kind} has no estimates to plot.")


def _literal(text: str) -> str:
    shown = visible(text if len(text) <= 60 else text[:59] + "…")
    return shown.replace("$", r"\$")


def _curves(curves: Curves) -> Figure:
    together = len(curves.series) <= len(COLOURS)
    groups = [curves.series] if together else [[series] for series in curves.series]
    across = min(len(groups), _PANELS_ACROSS)
    down = math.ceil(len(groups) / across)
    figure = _NotebookFigure((7, 4.2) if together else (10, 2 * down + 0.6), layout="constrained")
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    x = x_axis(curves, 12 if together else 40)
    heights = y_axis(curves)
    for panel, group in zip(panels, groups, strict=False):
        names = [_literal(series.name) for series in group]
        lines = [_line(panel, series, style) for style, series in enumerate(group)]
        if curves.level is not None:
            lines.append(panel.axhline(curves.level, color="black", linestyle=":", linewidth=1))
            names.append(_literal(curves.level_name))
        if flags := [(flag.x, flag.y) for series in group for flag in series.flags]:
            lines += panel.plot(*zip(*flags, strict=True), "Dk", markerfacecolor="none")
            names.append(_literal(curves.flag_name))
        if curves.x_marks:
            places, foot = [mark.value for mark in curves.x_marks], panel.get_xaxis_transform()
            lines += panel.plot(places, [0.02] * len(places), "vk", alpha=0.55, transform=foot)
            names.append(_literal(curves.x_marks_name))
        if together:
            panel.legend(lines, names, frameon=False)
        else:
            panel.set_title(names[0], fontsize="medium")
        if curves.x_scale == "log":
            panel.set_xscale("log")
            panel.minorticks_off()
        elif curves.x_scale == "root" and not curves.x_names:
            panel.set_xscale("function", functions=(_signed_root, lambda x: x * np.abs(x)))
            if x.high > x.low:  # the usual margin would be huge on this scale
                panel.set_xlim(x.low * 0.95 - x.high / 2500, x.high * 1.04)
        panel.set_ylim(heights.low, heights.high)
        panel.set_xticks([tick.value for tick in x.ticks], [tick.label for tick in x.ticks])
        panel.spines[["top", "right"]].set_visible(False)
    for panel in panels[len(groups) :]:
        panel.remove()
    figure.supxlabel(curves.x_label, fontsize="medium")
    figure.supylabel(_literal(curves.y_label), fontsize="medium")
    return figure


def _signed_root(x: np.ndarray) -> np.ndarray:
    return np.sign(x) * np.sqrt(np.abs(x))


def _line(panel: Axes, series: Series, style: int) -> object:
    x, y, low, high = np.array([(p.x, p.y, p.low, p.high) for p in series.points], dtype=float).T
    colour = COLOURS[style]
    panel.fill_between(x, low, high, color=colour, alpha=0.16, linewidth=0)
    (line,) = panel.plot(x, y, _DASHES[style], color=colour, marker=_MARKERS[style], markersize=4)
    return line


def _intervals(table: Table) -> Figure:
    every = math.ceil(len(table.rows) / DENSE_ROWS)
    figure = _NotebookFigure((7, 1.2 + 0.25 * len(table.rows) / every), layout="constrained")
    panel = figure.subplots()
    for at, row in enumerate(table.rows):
        for mark in row.marks:
            value, low, high = np.array([mark.value, mark.low, mark.high], dtype=float)
            colour = COLOURS[mark.stressed]
            face = colour if mark.shape == "dot" else "none"
            panel.plot([low, high], [at, at], color=colour, linewidth=1.5 / every**0.5)
            panel.plot(
                value, at, _MARKERS[mark.stressed], color=colour, mfc=face, ms=6 / every**0.5
            )
    if table.reference is not None:
        panel.axvline(table.reference, color="black", linestyle=":", linewidth=1)
    if (band := table.band) and (axis := strip_axis(table)):
        left = axis.low if band.low is None else band.low
        right = axis.high if band.high is None else band.high
        shade = panel.axvspan(left, right, color=COLOURS[2], alpha=0.13, linewidth=0)
        panel.set_xlim(axis.low, axis.high)
        figure.legend([shade], [_literal(band.name)], frameon=False, loc="outside lower center")
    names = [_literal(row.cells[0]) for row in table.rows[::every]]
    panel.set_yticks(range(0, len(table.rows), every), names)
    panel.set_ylim(len(table.rows) - 0.5, -0.5)
    panel.set_title(_literal(table.title), loc="left")
    panel.spines[["top", "right"]].set_visible(False)
    return figure
