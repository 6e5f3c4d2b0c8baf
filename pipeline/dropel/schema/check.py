"""The result of `check`."""

from typing import Literal

from pydantic import Field

from dropel.schema.base import JobResult, Number, PolicyName, Record
from dropel.schema.reading import Input, Objective


class Column(Record):
    """What one column holds."""

    name: str = Field(description="As the log spells it.")
    use: str | None = Field(description="What the options use it for, if anything.")
    type: str = Field(description="number, text, flag or date.")
    missing: int = Field(description="The rows with no value.")
    low: Number = Field(description="The least number; for dates, in seconds since 1970.")
    high: Number = Field(description="The greatest.")
    levels: int | None = Field(description="How many labels it holds, if they were counted.")


class ObjectiveRange(Objective):
    """The outcome, and its range."""

    low: Number = Field(description="The least.")
    high: Number = Field(description="The greatest.")


class RoughOverlap(Record):
    """How well the log covers one policy, with no model of the propensities."""

    policy: PolicyName
    propensity: Literal["logged", "action shares"] = Field(description="What the weights use.")
    matched_rows: int = Field(description="The rows whose action the policy might take.")
    effective_sample_size: Number = Field(description="What the weighted rows are worth.")
    largest_weight: Number = Field(description="The largest importance weight.")
    mean_weight: Number = Field(description="Near 1 if the propensities are right.")
    outside: dict[str, Number] = Field(description="Its probability on actions never logged.")


class Place(Record):
    """Where a problem occurs."""

    file: str = Field(description="The file, or the table in memory.")
    line: int | None = Field(default=None, description="From 1.")
    row: int | None = Field(default=None, description="From 1, where there are no lines.")
    value: str | None = Field(description="What was found there.")


class Problem(Record):
    """A fault for which the other jobs would refuse the log."""

    code: str = Field(description="A stable name for its kind.")
    column: str | None = Field(description="The column, if it lies in one.")
    count: int | None = Field(description="The rows that have it.")
    message: str = Field(description="The finding, and what to do.")
    places: list[Place] = Field(description="The first few.")


class Check(JobResult):
    """The result of check."""

    kind: Literal["check"] = "check"
    rows: int = Field(description="The rows that would be used.")
    input: Input
    columns: list[Column] = Field(description="Whether or not they are used.")
    actions: list[str] = Field(description="The actions' labels; empty without --action.")
    action_counts: dict[str, int] = Field(description="The rows that took each action.")
    reward: ObjectiveRange | None = Field(description="null without --reward or --cost.")
    overlap: list[RoughOverlap] = Field(description="One for each policy but the logged one.")
    problems: list[Problem] = Field(description="Any of these makes the exit code 2.")
    command: str | None = Field(description="An evaluate command to start from.")
    guessed: list[str] = Field(description="The options in it that were guessed.")
    placeholders: list[str] = Field(default=[], description="Those left for you to fill in.")
