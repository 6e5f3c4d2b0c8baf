"""The settings of `evaluate`."""

from __future__ import annotations

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from dropel.settings.base import CommaList
from dropel.settings.estimation import EstimationSettings
from dropel.settings.execution import ExecutionSettings
from dropel.settings.log import LogSettings, Name, Policies
from dropel_tasks.errors import InputError

MOST_POLICIES = 100
MOST_CELLS = 2000


class EvaluateSettings(ExecutionSettings, EstimationSettings, LogSettings):
    policies: Policies = Field(
        {},
        description="A policy to evaluate: always:LABEL, uniform, logged, action:COL, "
        "probs:PREFIX, file:POLICY or python:MODULE:FUNCTION. Repeatable.",
        json_schema_extra={"flag": "--policy", "metavar": "[NAME=]SPEC", "repeat": True},
    )
    delta: CommaList[float] | None = Field(
        None,
        description="The radii: how far the world may shift. Default: a grid that suits the log.",
        json_schema_extra={"metavar": "D[,D...]"},
    )
    delta_from: Path | None = Field(
        None, description="Evaluate at 0 and at the delta that this result of calibrate suggests."
    )
    baseline: Name | None = Field(
        None,
        description="Compare every policy with this one.",
        json_schema_extra={"metavar": "NAME"},
    )
    threshold: float | None = Field(
        None, allow_inf_nan=False, description="Find the delta at which each policy reaches this."
    )
    simultaneous: bool = Field(
        False, description="Widen the intervals so that all of them hold at once."
    )
    worst_case_weights: Literal["csv", "parquet"] | None = Field(
        None, description="Also write each row's weight in the worst case, in this format."
    )

    @model_validator(mode="after")
    def _answerable(self) -> Self:
        if self.delta is not None and not self.delta:
            raise InputError("delta is empty. Give radii such as 0,0.1, or leave it out.")
        for radius in self.delta or []:
            self.ball.check_radius(radius)
        radii = len(set(self.delta)) if self.delta else 8
        if len(self.policies) > MOST_POLICIES or len(self.policies) * radii > MOST_CELLS:
            raise InputError(
                f"Found {len(self.policies):,} policies and {radii:,} radii. One run takes at most "
                f"{MOST_POLICIES} policies, and {MOST_CELLS:,} policies times radii: split the job."
            )
        if self.policies and self.baseline not in (None, *self.policies):
            raise InputError(
                f"The baseline '{self.baseline}' is not among the policies "
                f"({', '.join(self.policies)}). Name one of them, or add it with "
                f"--policy {self.baseline}=SPEC."
            )
        if self.worst_case_weights and self.out is None and self.runs is None:
            raise InputError("worst_case_weights writes a file. Name its folder with --out.")
        return self
