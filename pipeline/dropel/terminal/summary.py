"""A result at the terminal: the sentences that say what it means, and its tables."""

import io
import shutil
import sys
import textwrap

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from dropel.jobs.outcome import Outcome
from dropel.report.blocks import Code, Table
from dropel.report.cautions import digest
from dropel.report.reading import reading_line
from dropel.report.stories import tell
from dropel.schema.base import JobResult
from dropel.schema.reading import FittedResult
from dropel.terminal import complain
from dropel_tasks.wording import visible

_PROSE_WIDTH = 96
_UNLIMITED = 1000
_GATE_LABELS = {"pass": "Gate passed", "fail": "Gate FAILED", "undecided": "Gate undecided"}


def summary_text(result: JobResult) -> str:
    """The summary with its warnings, as `print(result)` shows it."""
    warnings = [_prose(f"Warning: {line}") for line in _warnings(result)]
    return "\n".join([_summary(result, _UNLIMITED), *warnings])


def print_summary(result: JobResult) -> None:
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else _UNLIMITED
    print(_summary(result, width), flush=True)


def print_notes(outcome: Outcome, quiet: bool) -> None:
    """What goes to standard error, with or without --json."""
    result = outcome.result
    if not quiet and isinstance(result, FittedResult):
        complain(reading_line(result.input), "Input")
    for line in _warnings(result):
        complain(line, "Warning")
    if outcome.folder is not None and not quiet:
        label = "Reused the stored run" if outcome.reused else "Saved"
        report = outcome.folder / "report.html"
        complain(str(report if report.exists() else outcome.folder), label)


def _warnings(result: JobResult) -> list[str]:
    """Each ends with its code, which docs/troubleshooting.md explains."""
    pressing = digest(result.warnings, tell(result).featured)
    return [f"{warning.message} [{warning.code}]" for warning in pressing]


def _summary(result: JobResult, width: int) -> str:
    story = tell(result)
    parts = [_prose(story.subtitle, width)]
    for block in story.brief:
        if isinstance(block, Code):
            parts.append("\n".join(visible(line) for line in block.text.split("\n")))
        elif block.rows:
            lines = [_prose(block.title, width), _grid(block, width), _prose(block.note, width)]
            parts.append("\n".join(filter(None, lines)))
    gates = [
        f"{_GATE_LABELS[g.status]}{', with warnings' * bool(g.warnings)}: {g.message}"
        for g in result.gates
    ]
    said = [_prose(line, width) for line in story.answer]
    if isinstance(result, FittedResult):  # it answers a question, so the answer comes first
        parts[:0] = [*said[:1], "\n".join(said[1:])]
    else:
        parts.append("\n".join(said))
    parts.append("\n".join(_prose(line, width) for line in gates))
    return "\n\n".join(filter(None, parts))


def _prose(text: str, width: int = _PROSE_WIDTH) -> str:
    width = min(width, _PROSE_WIDTH)
    joined = visible(text).replace("δ = ", "δ\0=\0")  # visible() leaves no NUL of the user's
    lines = textwrap.fill(joined, width, break_on_hyphens=False, break_long_words=False)
    return lines.replace("\0", " ")


def _grid(table: Table, width: int) -> str:
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    shown = table.filled_columns
    for at in shown:
        heading = Text(visible(table.columns[at]))
        if at in table.words:
            grid.add_column(heading, overflow="fold")
        else:
            grid.add_column(heading, justify="right", overflow="fold")
    for row in table.rows:
        grid.add_row(*(Text(visible(row.cells[at])) for at in shown))
    drawn = io.StringIO()
    Console(file=drawn, width=width, color_system=None, force_jupyter=False).print(grid)
    return "\n".join(line.rstrip() for line in drawn.getvalue().splitlines())
