"""What a result says, apart from how a terminal, a notebook or a page draws it.

Every string here is plain text. The drawing code escapes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Scale = Literal["linear", "root", "log"]


@dataclass(frozen=True)
class Mark:
    """A small drawing beside a table's row: a dot with its interval, a ring, or a bar from zero."""

    shape: Literal["dot", "ring", "bar", "outline"]
    value: float | None
    low: float | None = None
    high: float | None = None
    stressed: bool = False  # drawn in a second colour and shape, such as a site that missed


@dataclass(frozen=True)
class Band:
    """A shaded range behind a forest plot's rows, such as a forecast. None is an open end."""

    name: str
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Row:
    cells: Sequence[str]
    marks: Sequence[Mark] = ()


@dataclass(frozen=True)
class Table:
    """`words` lists the columns that hold text; the others hold numbers, and align right.

    If its rows have marks, a page draws it as a forest plot, with a dashed line at `reference`
    and `band` behind the rows. `key` names the shapes: those of `Mark`, "stressed", and
    "reference". Many rows are drawn close together, above a folded table, so sort them.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Row]
    words: Sequence[int] = (0,)
    note: str = ""
    key: Sequence[tuple[str, str]] = ()
    reference: float | None = None
    folded: bool = False
    band: Band | None = None

    @property
    def filled_columns(self) -> list[int]:
        return [at for at in range(len(self.columns)) if any(row.cells[at] for row in self.rows)]


@dataclass(frozen=True)
class Point:
    x: float
    y: float
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Series:
    """A line with its band. `flags` are points to call out, such as a breakdown radius."""

    name: str
    points: Sequence[Point]
    flags: Sequence[Point] = ()


@dataclass(frozen=True)
class Tick:
    value: float
    label: str


@dataclass(frozen=True)
class Curves:
    """Lines with bands over any x, or over runs when `x_names` labels the positions 0, 1, 2...

    Radii suit the "root" scale, on which a worst case is close to a straight line, and odds
    suit "log". `x_marks` stand on the axis, which widens to hold them; their names are shown
    where there is room, the earliest first.
    """

    series: Sequence[Series]
    x_label: str
    y_label: str
    x_names: Sequence[str] = ()
    level: float | None = None
    level_name: str = ""
    flag_name: str = ""
    note: str = ""
    x_scale: Scale = "root"
    x_marks: Sequence[Tick] = ()
    x_marks_name: str = ""


@dataclass(frozen=True)
class Code:
    text: str


Block = str | Table | Curves | Code


@dataclass(frozen=True)
class Section:
    """`chart` is the name under which `Result.plot` finds what the section draws."""

    title: str
    blocks: Sequence[Block]
    chart: str | None = None


@dataclass(frozen=True)
class Story:
    """`answer` and `brief` are all that a terminal or a notebook shows; a page shows `sections`."""

    title: str
    subtitle: str
    answer: Sequence[str]
    brief: Sequence[Table | Code] = ()
    sections: Sequence[Section] = ()
    featured: Sequence[str] = ()  # the policies whose warnings matter most
    verdict: str = ""  # that of the recommendation which `answer` opens with
