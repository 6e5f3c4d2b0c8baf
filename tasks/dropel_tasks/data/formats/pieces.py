"""What every format offers: files, the pieces they are cut into, and the rows of a piece."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from dropel_tasks.data.limits import SPARSE_ACTION_FEATURES, SPARSE_FEATURES
from dropel_tasks.data.problems import Place, Problem
from dropel_tasks.data.spelling import Spelling
from dropel_tasks.data.value_labels import ValueLabels
from dropel_tasks.errors import Notice

ACTION_PREFIX = "_action|"  # of the columns with a value for each action on offer; see events.py
TIME = "Timestamp"  # of an event, in Decision Service JSON
TAG = "^_tag"  # among an action's features, the name that the log gives its item


@dataclass(frozen=True)
class Options:
    """What the user has said about the files. None leaves a matter to detection."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    quoting: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    spelling: Spelling = field(default_factory=Spelling)
    expected: tuple[str, ...] = ()  # column names, by which the header can be known
    every_column: bool = False  # look through the whole file for columns that start late
    rows: int = 250_000  # in a piece


@dataclass(frozen=True)
class Batch:
    columns: Mapping[str, pa.Array | pa.ChunkedArray]
    rows: int
    file: str
    unit: str  # line or row
    locate: Callable[[int], int]  # from a row's place here to its number in the file
    problems: Sequence[Problem] = ()  # lines that gave no row
    skipped: int = 0

    def places(self, rows: Sequence[int], values: Sequence[str | None]) -> tuple[Place, ...]:
        pairs = zip(rows, values, strict=True)
        return tuple(Place(self.file, self.unit, self.locate(row), value) for row, value in pairs)


class Piece:
    rows: int  # at most, and about
    size: int  # bytes of text
    on_cluster = False  # its rows are in the workers' memory, and should stay there

    def value_labels(self, column: str | None) -> ValueLabels | None:
        """Of a column whose codes have names."""
        return None

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        """`numeric` columns may be parsed into numbers; other text must keep its spelling."""
        raise NotImplementedError

    def split(self, rows: int, columns: tuple[str, ...]) -> Sequence[Piece]:
        """Pieces of about `rows` rows or fewer, of which only `columns` will be read."""
        return [self]


@dataclass(frozen=True)
class Roles:
    """The parts that a bandit format gives its columns, so that the user need name none."""

    action: str
    reward: str
    propensity: str | None
    features: tuple[str, ...]
    first_action: int  # the actions are whole numbers from this one on
    actions: int = 0  # how many, if the format says
    weight: str | None = None
    offered: str | None = None
    listed: str | None = None
    counts: tuple[int, ...] = ()  # in a sparse format, how many rows have each feature
    left_out: int = 0
    # About how many actions, over all the rows, have each list column; and how many there are.
    action_counts: Mapping[str, int] = field(default_factory=dict)
    actions_offered: int = 0

    @property
    def action_features(self) -> tuple[str, ...]:
        """The commonest of the list columns, but for the tag."""
        return self._by_frequency()[:SPARSE_ACTION_FEATURES]

    @property
    def rare_action_features(self) -> tuple[str, ...]:
        """The rest, which no model reads."""
        return self._by_frequency()[SPARSE_ACTION_FEATURES:]

    def _by_frequency(self) -> tuple[str, ...]:
        counts = self.action_counts
        return tuple(sorted(counts.keys() - {ACTION_PREFIX + TAG}, key=lambda n: (-counts[n], n)))

    @property
    def action_id(self) -> str | None:
        """The tag, or else a feature named id, if every action has it.

        A tag on the chosen action alone names the event, and would give the choice away.
        """
        ids = [name for name in self.action_features if name.lower().endswith(("^id", "^id="))]
        whole = (name for name in [ACTION_PREFIX + TAG, *ids] if name in self.action_counts)
        return next((n for n in whole if self.action_counts[n] == self.actions_offered), None)

    @property
    def item_features(self) -> tuple[str, ...]:
        """All the list columns that models read."""
        return tuple(dict.fromkeys([*self.action_features, *filter(None, [self.action_id])]))

    @staticmethod
    def merged(each: Sequence[Roles]) -> Roles:
        """Those of a whole log, with its most common features."""
        actions = sum((Counter(roles.action_counts) for roles in each), Counter[str]())
        offered = sum(roles.actions_offered for roles in each)
        first = replace(each[0], action_counts=dict(actions), actions_offered=offered)
        if not any(roles.counts for roles in each):
            return first
        counts: Counter[str] = Counter()
        for roles in each:
            counts.update(dict(zip(roles.features, roles.counts, strict=True)))
        common = sorted(counts, key=lambda name: (-counts[name], name))[:SPARSE_FEATURES]
        left_out = len(counts) - len(common)
        return replace(first, features=tuple(common), left_out=left_out)


@dataclass(frozen=True)
class Source:
    """One file or frame, looked at but not yet read."""

    name: str
    columns: tuple[str, ...]
    pieces: Sequence[Piece]
    detected: dict[str, Any]  # the format, and whatever else was worked out
    spelling: Spelling = field(default_factory=Spelling)
    partitions: dict[str, str | None] = field(default_factory=dict)
    notices: Sequence[Notice] = ()
    roles: Roles | None = None
    sparse: bool = False  # a column that this file lacks is merely missing in its rows
    categories: tuple[str, ...] = ()  # the columns whose type is a category
    ordered: bool = True  # False if another reading may give the rows in another order
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)  # by column


def even_cuts(rows: int, most: int) -> list[tuple[int, int]]:
    count = max(-(-rows // most), 1)
    return [(rows * part // count, rows * (part + 1) // count) for part in range(count)]
