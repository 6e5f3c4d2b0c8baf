"""Which column of a log plays which part."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from dropel_tasks.arrays import Ints
from dropel_tasks.data.catalogue import Catalogue
from dropel_tasks.data.where import Condition

AVAILABLE = "available"  # the key in `Layout.groups` of the columns of --available
Loading = Literal["stored", "parsed", "text", "inferred", "words"]
"""A column keeps its stored type; or is parsed as `pandas.read_csv` would; or stays text.

The last two are "parsed" and "text" again, but in a column of text they leave NA a word.
"""


@dataclass(frozen=True)
class ColumnGroup:
    """One column for each action, such as a policy's probabilities."""

    title: str  # for messages
    columns: dict[str, str]  # by the action's key
    probabilities: bool


@dataclass(frozen=True, eq=False)
class Fault:
    """Something that is wrong with whole decisions of a long log."""

    code: str
    finding: str
    advice: str
    decisions: Ints  # their hashes
    droppable: bool = True


@dataclass(frozen=True)
class Layout:
    action: str | None = None
    reward: str | None = None
    is_cost: bool = False
    propensity: str | None = None
    propensity_of: str | None = None  # the key of the action that it is about, if not the logged
    weight: str | None = None
    cluster: str | None = None
    offered: str | None = None  # how many actions each row had to choose from
    listed: str | None = None  # which they were, where they are not simply the first ones
    features: tuple[str, ...] = ()
    textual: frozenset[str] = frozenset()  # features that are known not to be numeric
    categorical: frozenset[str] = frozenset()  # those of them that the user or a type named
    strict: tuple[str, ...] = ()  # features that must be numeric
    groups: dict[str, ColumnGroup] = field(default_factory=dict)  # by name in Rows.arrays
    choices: dict[str, str] = field(default_factory=dict)  # columns of actions, likewise
    keep: tuple[str, ...] = ()
    originals: dict[str, Loading] = field(default_factory=dict)  # columns for the user's code
    floats: frozenset[str] = frozenset()  # those of them that are known to be floats
    where: Condition | None = None
    named: dict[str, frozenset[str]] = field(default_factory=dict)  # labels, even if they read NA
    drop_bad_rows: bool = False
    lenient: bool = False  # only to describe the columns: one that cannot be read spoils no row
    catalogue: Catalogue | None = None  # it must hold every action
    # A long log is read in two ways: by its chosen rows, as any other log is, and `by_item`.
    decision: str | None = None
    chosen: str | None = None
    on_offer: str | None = None  # a flag; the rows without it only pad their decision's list
    by_item: bool = False
    faults: tuple[Fault, ...] = ()

    @property
    def labels(self) -> dict[str, str]:
        """The columns whose spelling is kept, with their uses."""
        uses = dict.fromkeys(self.choices.values(), "a policy's action")
        named = {self.decision: "--decision", self.cluster: "--cluster", self.action: "--action"}
        return uses | {name: use for name, use in named.items() if name}

    @property
    def measures(self) -> dict[str, str]:
        """The columns that must hold numbers, with their uses."""
        uses = {name: g.title for g in self.groups.values() for name in g.columns.values()}
        named = {
            self.on_offer: "--available",
            self.chosen: "--chosen",
            self.offered: "the number of actions",
            self.weight: "--weight",
            self.propensity: "--propensity",
            self.reward: "--cost" if self.is_cost else "--reward",
        }
        return uses | {name: use for name, use in named.items() if name}

    @property
    def uses(self) -> dict[str, str]:
        """Every column to read."""
        return {
            **dict.fromkeys([*self.keep, *self.originals], "asked for by a policy or an option"),
            **dict.fromkeys(self.where.columns if self.where else (), "used to select rows"),
            **dict.fromkeys(self.features, "a feature"),
            **({self.listed: "the available actions"} if self.listed else {}),
            **self.measures,
            **self.labels,
        }

    @property
    def numeric(self) -> frozenset[str]:
        """The columns that may be parsed straight into numbers, losing their spelling."""
        spelled = {*self.labels, *self.textual, *(self.where.spelled if self.where else ())}
        compared = {*self.where.columns} - {*self.keep} if self.where else set()
        return frozenset({*self.features, *self.measures, *compared} - spelled)

    @property
    def verbatim(self) -> frozenset[str]:
        handed = {*self.originals} - {*(self.where.columns if self.where else ())}
        kept = {*self.keep, *handed, *filter(None, [self.listed])} - {*self.features}
        return frozenset({*self.labels, *self.categorical, *kept} - {*self.measures})

    @property
    def parsed(self) -> frozenset[str]:
        """The numeric columns of which nothing needs the text."""
        return self.numeric - ({*self.originals} - self.floats)
