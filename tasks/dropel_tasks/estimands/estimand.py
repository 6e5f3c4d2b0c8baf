"""What a question must say for itself. Folds, shards, backends and checkpoints come with it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from dropel_tasks.data.rows import Selector
from dropel_tasks.data.shard import Shard
from dropel_tasks.data.split import Split
from dropel_tasks.estimands.batch import Batch
from dropel_tasks.models.basis import sharing_terms
from dropel_tasks.models.nuisance import Need
from dropel_tasks.models.standard import Standard

_CELLS_AT_ONCE = 1_500_000
_LEAST_ROWS_AT_ONCE, _MOST_ROWS_AT_ONCE = 256, 16_384


@dataclass
class Sums:
    """What a shard returns. Its size must not depend on the number of rows."""

    not_summed: ClassVar[tuple[str, ...]] = ()  # fields that a subclass merges in its own way

    def add(self, other: Self) -> None:
        for name in (part.name for part in fields(self) if part.name not in self.not_summed):
            setattr(self, name, _plus(getattr(self, name), getattr(other, name)))


def _plus(ours: Any, theirs: Any) -> Any:
    if isinstance(ours, Sums):
        ours.add(theirs)
        return ours
    if isinstance(ours, list):
        return [_plus(*pair) for pair in zip(ours, theirs, strict=True)]
    if isinstance(ours, dict):
        for key, part in theirs.items():
            ours[key] = _plus(ours[key], part) if key in ours else part
        return ours
    return None if ours is None else ours + theirs


Models = TypeVar("Models")  # what one fold's `Needs.to_score` arrives as
S = TypeVar("S", bound=Sums)
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Needs:
    """An estimand's nuisances. Several are named in a record, as by `Fitted.of`."""

    to_score: Need
    to_solve: Need = None  # this goes to the driver, so it should be small


class Estimand(ABC, Generic[Models, S, Answer]):
    """It is sent to the workers, so it holds its question and no data."""

    @abstractmethod
    def needs(self, standard: Standard) -> Needs: ...

    @abstractmethod
    def empty(self, split: Split, models: Sequence[Models]) -> S:
        """Sums over no rows. The models are by fold."""

    def width(self, models: Models) -> int:
        """How many numbers `score` holds for each row and action, which bounds a batch."""
        return 1

    @abstractmethod
    def score(self, batch: Batch, sums: S, models: Models, /) -> None:
        """Adds a batch to the sums. The models were fitted without the batch's fold."""

    @abstractmethod
    def solve(self, sums: S, split: Split, summaries: Sequence[Any]) -> Answer:
        """From the sums over the whole log. `summaries` are each fold's `Needs.to_solve`."""


@dataclass(frozen=True)
class Scoring:
    split: Split
    actions: int
    clip: float  # the least propensity
    scored: Selector | None = None


def score_shard(
    shard: Shard, estimand: Estimand[Models, S, Any], scoring: Scoring, models: Sequence[Models]
) -> S:
    """Each row meets the models of its own fold, and only sums come back."""
    rows, split = shard.read(), scoring.split
    if scoring.scored is not None:
        rows = rows.take(scoring.scored(rows))
    group = split.group(rows)
    order = np.argsort(group.astype(np.int16), kind="stable")
    group, sums = group[order], estimand.empty(split, models)
    actions = rows.slots(scoring.actions)
    for fold in range(len(split)):
        inside = split.holds(fold)
        size = _CELLS_AT_ONCE // (actions * estimand.width(models[fold]))
        size = min(max(size, _LEAST_ROWS_AT_ONCE), _MOST_ROWS_AT_ONCE)
        mine = inside[group]
        fold_rows, member = rows.take(order[mine]), (np.cumsum(inside) - 1)[group[mine]]
        for start in range(0, len(member), size):
            at = slice(start, start + size)
            batch = Batch(fold_rows.take(at), fold, member[at], actions, scoring.clip)
            with sharing_terms(batch.rows.features):
                estimand.score(batch, sums, models[fold])
    return sums


def add_sums(parts: Iterable[S]) -> S:
    """In the order given, so that every backend rounds alike."""
    rest = iter(parts)
    total = deepcopy(next(rest))
    for part in rest:
        total.add(part)
    return total
