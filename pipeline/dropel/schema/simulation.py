"""The result of `simulate`."""

from typing import Literal

from pydantic import Field

from dropel.schema.base import DivergenceName, JobResult, Number, PolicyName, Radius, Record


class TrueValue(Record):
    """The exact worst-case value of the policy probs:pi_."""

    policy: PolicyName
    divergence: DivergenceName
    delta: Radius
    value: Number = Field(description="The policy's.")
    best_value: Number = Field(description="The best that any policy has.")


class Drop(Record):
    """The day on which every reward was lowered."""

    day: int = Field(description="From 1.")
    size: Number = Field(description="By how much.")


class Simulation(JobResult):
    """The result of simulate."""

    kind: Literal["simulate"] = "simulate"
    scenario: str = Field(description="Its name.")
    summary: str = Field(description="The scenario in words.")
    rows: int = Field(description="The rows that were written.")
    out: str = Field(description="The file or folder.")
    files: int = Field(description="How many were written.")
    features: list[str] = Field(description="The columns of the context.")
    actions: list[str] = Field(description="The actions' labels.")
    true_values: list[TrueValue] = Field(description="One for each δ.")
    drop: Drop | None = Field(description="With --drop-day.")
    command: str = Field(description="An evaluate command that estimates the true values.")
