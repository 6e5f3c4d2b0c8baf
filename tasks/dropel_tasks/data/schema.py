"""What is known about a whole log once it has been surveyed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dropel_tasks.data.catalogue import Catalogue
    from dropel_tasks.data.encoding import Encoding


@dataclass(frozen=True)
class Items:
    """What is known of actions that have features."""

    encoding: Encoding
    key: str | None  # the feature that is an item's own label
    cells: int  # the numbers that each row holds of its items
    catalogue: Catalogue | None = None
    # In a long log, whose `Schema.actions` are mere slots: the rows that chose each item.
    counts: dict[str, int] | None = None


@dataclass(frozen=True)
class Schema:
    rows: int
    actions: tuple[str, ...]
    labels: tuple[Any, ...]  # the actions in the type that the log stores them in
    action_counts: tuple[int, ...]  # 0 for an action that a format declares but the log never took
    reward_min: float  # of Rows.reward, in which a cost is negated
    reward_max: float
    reward_name: str
    is_cost: bool
    has_propensity: bool
    has_weight: bool
    has_cluster: bool
    encoding: Encoding
    propensity_of: int | None = None  # the action whose probability the log gave in every row
    own_names: dict[str, Any] = field(default_factory=dict)  # the log's own, for `Rows.frame`'s
    gaps: dict[str, float] = field(default_factory=dict)  # features that hold NaN or infinity
    items: Items | None = None
    has_availability: bool = False  # whether some rows lack some actions

    @property
    def is_long(self) -> bool:
        return self.items is not None and self.items.counts is not None

    @property
    def counts(self) -> dict[str, int]:
        """The rows that took each action, by the label that the user knows it by."""
        if self.items is not None and self.items.counts is not None:
            return self.items.counts
        return dict(zip(self.actions, self.action_counts, strict=True))
