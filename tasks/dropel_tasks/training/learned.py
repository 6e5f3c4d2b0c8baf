"""Learned policies on the log that they came from, whose rows are encoded already."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.split import Split
from dropel_tasks.errors import InputError
from dropel_tasks.policies.policy import Decider
from dropel_tasks.policies.sources import Columns, Fixed
from dropel_tasks.policies.targets import Choice, TargetPolicy
from dropel_tasks.training.classes import BASELINE, COSTS, PolicyClass
from dropel_tasks.training.item_space import ItemCosts, ItemSpace


@dataclass(frozen=True)
class Inputs:
    """What a policy reads of the log's rows."""

    columns: Ints  # of its features, among the log's
    actions: int
    baseline: TargetPolicy | None = None
    costs: Fixed | Columns | ItemCosts | None = None
    items: ItemSpace | None = None

    def with_arrays(self, rows: Rows) -> Rows:
        """The logging policy stands there as the actions that it took."""
        arrays, slots = dict(rows.arrays), rows.slots(self.actions)
        if self.baseline is not None and self.baseline.is_logged:
            arrays[BASELINE] = (rows.action[:, None] == np.arange(slots)).astype(float)
        elif self.baseline is not None:
            arrays[BASELINE] = self.baseline.choose(rows).probabilities
        if isinstance(self.costs, Fixed):
            arrays[COSTS] = np.broadcast_to(self.costs.values, (len(rows), slots))
        elif isinstance(self.costs, ItemCosts):
            arrays[COSTS] = self.costs.of(rows)
        return replace(rows, arrays=arrays)

    def narrowed(self, rows: Rows) -> Rows:
        arrays = {key: rows.arrays[key] for key in (BASELINE, COSTS) if key in rows.arrays}
        features = rows.features[:, self.columns]
        offers = self.items.narrowed(rows.offers) if self.items else None
        given: dict[str, Any] = {"table": None, "frame": None, "offers": offers}
        return replace(rows, features=features, arrays=arrays, **given)

    def check_costs(self, rows: Rows) -> None:
        if isinstance(self.costs, Columns) and (wrong := np.argwhere(rows.arrays[COSTS] < 0)).size:
            row, action = wrong[0]
            name = self.costs.names[0 if rows.has_slots else action]
            raise InputError(
                f"The cost '{name}' is {rows.arrays[COSTS][row, action]:g} in "
                f"row {rows.index[row] + 1:,}. --action-costs must be 0 or more."
            )


@dataclass(frozen=True)
class InFold:
    """Selects the rows of one fold of the first repeat."""

    split: Split
    fold: int

    def __call__(self, rows: Rows) -> Mask:
        return self.split.inside(self.fold, rows)


@dataclass(frozen=True)
class LearnedPolicy(TargetPolicy):
    """One policy; or one for each fold, so that no row meets a policy that learned from it."""

    deciders: Sequence[Decider]
    members: PolicyClass
    inputs: Inputs
    split: Split

    def choose(self, rows: Rows) -> Choice:
        inputs = self.inputs if self.members.keeps else replace(self.inputs, baseline=None)
        rows = inputs.narrowed(inputs.with_arrays(rows))
        if len(self.deciders) == 1:
            return Choice(self._chances(self.deciders[0], rows))
        chances, group = np.empty((len(rows), rows.slots(inputs.actions))), self.split.group(rows)
        for fold, decider in enumerate(self.deciders):
            if (inside := self.split.holds(fold)[group]).any():
                chances[inside] = self._chances(decider, rows.take(inside))
        return Choice(chances)

    def _chances(self, decider: Decider, rows: Rows) -> Floats:
        return decider.probabilities(rows.features, self.members.menu(rows))
