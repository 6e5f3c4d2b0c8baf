"""A nuisance model, described as a task to run in each fold."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any


class Given(Enum):
    """Stands for an argument that the cross-fitting supplies."""

    FOLD = "the Fold, which knows the rows that it may train on"
    PROBE = "the small sample of the log, as Rows"
    POOL = "the large sample, as a list of Draws"
    TARGET = "a sample of the target's contexts, as Rows"


@dataclass(frozen=True)
class ByFold:
    """Stands for an argument that differs between the folds."""

    values: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Nuisance:
    """`fit(*inputs)`. Another nuisance among the inputs arrives fitted, on the same fold.

    One that takes nothing of any fold is computed once. No nuisance is ever fitted twice.
    """

    stage: str
    fit: Callable[..., Any]
    inputs: tuple[Any, ...]
    checkpoint: bool = False

    @staticmethod
    def trained(stage: str, fit: Callable[..., Any], *inputs: Any) -> "Nuisance":
        """`fit(fold, probe, draws, *inputs)`, whose result a resumed run keeps."""
        return Nuisance(stage, fit, (Given.FOLD, Given.PROBE, Given.POOL, *inputs), checkpoint=True)

    @property
    def is_by_fold(self) -> bool:
        return any(
            one.is_by_fold
            if isinstance(one, Nuisance)
            else one is Given.FOLD or isinstance(one, ByFold)
            for one in self.inputs
        )
