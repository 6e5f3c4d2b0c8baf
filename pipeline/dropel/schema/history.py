"""The result of `history`, whose rows come from each stored run's run.json."""

from typing import Literal

from pydantic import Field

from dropel.schema.base import High, JobResult, Low, Number, Record, Sense, StdError, Verdict


class HistoryRow(Record):
    """One estimate of one run. A run of calibrate has one row, with its suggested δ."""

    run: str = Field(description="The name of the run's folder.")
    kind: str = Field(description="Its command.")
    as_of: str = Field(description="The time that it stands for, in UTC.")
    finished: str = Field(description="When it ended, in UTC.")
    rows: int | None = Field(description="The rows that it used.")
    sense: Sense | None = Field(description="Whether values are rewards or costs.")
    policy: str | None = Field(description="The policy's name.")
    estimator: str | None = Field(description="The one that gave the value.")
    divergence: str | None = Field(description="How shifts were measured.")
    delta: Number = Field(description="The radius δ.")
    value: Number = Field(description="The worst-case value.")
    std_error: StdError
    ci_low: Low
    ci_high: High
    status: str | None = Field(description="The estimate's.")
    gates: Verdict | None = Field(description="The status of the run's gates together.")
    gate_warnings: str | None = Field(
        default=None, description="The codes that bear on them, separated by spaces."
    )


class History(JobResult):
    """The result of history."""

    kind: Literal["history"] = "history"
    runs: int = Field(description="How many are listed.")
    history: list[HistoryRow] = Field(description="The rows of history.csv, oldest first.")
