"""What the doubly robust score subtracts: models of a few functions of the reward."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.rows import Rows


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
    """One fold's corrections. Policy p at radius r uses `models[chosen[p, r]]`."""

    models: list[Correction]
    chosen: Ints

    @staticmethod
    def shared(model: Correction, policies: int, radii: int) -> "Corrections":
        return Corrections([model], np.zeros((policies, radii), int))

    @property
    def widths(self) -> list[int]:
        return [model.functions.shape[1] for model in self.models]

    def without_models(self) -> tuple[list[Floats], Ints]:
        """What the driver needs of them."""
        return [model.functions for model in self.models], self.chosen
