"""The result of `learn`."""

from typing import Literal

from pydantic import Field

from dropel.schema.base import Number, Radius, Record, StdError
from dropel.schema.evaluation import Diagnostics, ValuedResult, WorstCases


class CandidateValue(Record):
    """One learner's policy, on the rows that were set aside for choosing."""

    name: str = Field(description="The learner.")
    value: Number = Field(description="Its worst-case value.")
    std_error: StdError


class PartRows(Record):
    """The rows in each part of the log."""

    train: int = Field(description="To train the candidates on.")
    choose: int = Field(description="To choose among them.")
    report: int = Field(description="To estimate the values on.")
    sampled: int = Field(description="Those that the saved policy was fitted to.")


class LearnedPolicy(Record):
    """The policy in policy.json, and how it was chosen."""

    delta: Radius
    policy_class: str = Field(description="mlp, linear or tree.")
    features: list[str] = Field(description="Those that it reads.")
    chosen: str = Field(description="The name of the candidate that was kept.")
    candidates: list[CandidateValue] = Field(description="The learners that competed.")
    rows: PartRows
    refitted: bool = Field(description="Whether it was then trained further on all rows.")
    rules: str | None = Field(description="A tree or a constant policy, as if and else.")
    action_shares: dict[str, float] = Field(description="How often it takes each action.")


class Learning(ValuedResult):
    """The result of learn. Its estimates come from rows that learning never saw."""

    kind: Literal["learn"] = "learn"
    learning: LearnedPolicy
    worst_cases: WorstCases
    diagnostics: Diagnostics
