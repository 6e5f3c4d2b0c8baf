"""A nuisance model, described as a task to run in each fold."""

from collections.abc import Callable, Mapping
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


@dataclass(frozen=True)
class Fitted:
    """One fold's models, by name. Each subclass lists those that some task reads."""

    @classmethod
    def of(cls, **nuisances: "Need") -> "Named":
        """Stands for the record in which each field holds its nuisance, fitted."""
        return Named(cls, nuisances)


@dataclass(frozen=True, eq=False)
class Named:
    record: type[Fitted]
    nuisances: Mapping[str, "Need"]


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
        return any(map(_is_by_fold, self.inputs))


Need = Nuisance | Named | None  # arrives as a model, as a `Fitted`, or as None


def _is_by_fold(given: Any) -> bool:
    if isinstance(given, Named):
        return any(map(_is_by_fold, given.nuisances.values()))
    if isinstance(given, Nuisance):
        return given.is_by_fold
    return given is Given.FOLD or isinstance(given, ByFold)
