"""What the doubly robust score subtracts: models of a few functions of the reward."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.logs.rows import Rows


class Correction(Protocol):
    @property
    def functions(self) -> Floats:
        """(knots, J): the functions of the reward whose conditional means are modelled."""

    def predict(self, rows: Rows, mean: Floats, needed: Mask) -> Floats:
        """(rows, actions, J), valid where `needed`, given the standardised mean rewards."""


@dataclass(frozen=True)
class MeanCorrection:
    """The ordinary doubly robust correction. With two reward values it serves every radius."""

    functions: Floats

    def predict(self, rows: Rows, mean: Floats, needed: Mask) -> Floats:
        return mean[:, :, None]


@dataclass(frozen=True)
class Corrections:
    """One fold's corrections. Policy p at radius r uses `models[chosen[p, r]]`; -1 is none."""

    models: list[Correction]
    chosen: Ints

    @staticmethod
    def shared(model: Correction | None, policies: int, radii: int) -> "Corrections":
        models = [] if model is None else [model]
        return Corrections(models, np.full((policies, radii), len(models) - 1))


def describe_corrections(folds: list[Corrections]) -> list[tuple[list[Floats], Ints]]:
    """What the driver needs of them, which leaves out the models."""
    return [([model.functions for model in fold.models], fold.chosen) for fold in folds]
