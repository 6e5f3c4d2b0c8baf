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


class TrueGain(Record):
    """The exact worst-case gain of the policy probs:pi_ over the scenario's baseline."""

    policy: PolicyName
    baseline: str = Field(description="The policy that it would replace, as named in command.")
    shift: Literal["joint", "contexts"] = Field(
        description="As in --shift. joint needs KL, or δ = 0."
    )
    divergence: DivergenceName
    delta: Radius
    gain: Number = Field(description="The least in any one world within the radius.")


class TrueSegment(Record):
    """The exact gain within one level of a feature, with no shift."""

    column: str = Field(description="The feature.")
    level: str = Field(description="Its level.")
    share: Number = Field(description="Of the population.")
    gain: Number = Field(description="Over the scenario's baseline.")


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
    action_features: str | None = Field(default=None, description="The file of the items, if any.")
    true_gains: list[TrueGain] = Field(default=[], description="In a scenario with a baseline.")
    true_segments: list[TrueSegment] = Field(default=[], description="The same, by group.")
