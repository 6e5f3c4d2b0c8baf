"""What a result says about the log that it came from."""

from pydantic import Field

from dropel.schema.base import JobResult, Record, Sense


class Detected(Record):
    """How a file is spelled. Only the keys that its format has are present."""

    format: str = Field(description="Such as csv, parquet or pandas.")
    encoding: str | None = Field(default=None, description="The character encoding.")
    compression: str | None = Field(default=None, description="Such as gzip.")
    sheet: str | None = Field(default=None, description="The sheet of a workbook.")
    delimiter: str | None = Field(default=None, description="The mark between fields.")
    header_line: int | None = Field(default=None, description="The line of names, from 1.")
    decimal: str | None = Field(default=None, description="The decimal mark.")
    quoting: str | None = Field(default=None, description="Present unless it is standard.")
    row_names: bool | None = Field(default=None, description="Each row starts with its name.")
    policy_column: str | None = Field(default=None, description="Holds a policy's actions.")
    table: str | None = Field(default=None, description="Delta Lake or Iceberg.")
    version: str | int | None = Field(default=None, description="The table's version or snapshot.")


class PassedOver(Record):
    """A file in a folder that was not read."""

    name: str = Field(description="Its path.")
    reason: str = Field(description="Why not.")


class Window(Record):
    """The times that --window selected, in ISO 8601."""

    start: str = Field(description="Included.")
    end: str = Field(description="Not included.")


class Input(Record):
    """What was read, and what was detected in the files."""

    files: int = Field(description="How many; 0 for a table in memory.")
    first_files: list[str] = Field(description="The names of the first few.")
    detected: list[Detected] = Field(description="One for each way in which files are spelled.")
    rows_read: int = Field(description="Before any was left out.")
    rows_not_selected: int = Field(description="Left out by --where or --window.")
    rows_dropped: int = Field(description="Left out as bad.")
    events_skipped: int = Field(description="Unlabelled, or marked to skip.")
    files_not_selected: int = Field(default=0, description="In partitions that --where left out.")
    files_passed_over: int = Field(default=0, description="In a folder, but no part of the log.")
    first_passed_over: list[PassedOver] = Field(default=[], description="The first few of those.")
    window: Window | None = Field(default=None, description="Absent in apply.")
    features: dict[str, str] = Field(
        default={}, description="number, text, flag or date, by name. Absent in apply."
    )
    action_features: dict[str, str] = Field(
        default={}, description="The same, of the actions. Present where they have features."
    )


class Objective(Record):
    """The outcome. With a cost, every value is a cost, and the worst case is the highest."""

    column: str = Field(description="Its column in the log.")
    sense: Sense = Field(description="More reward is better, and less cost.")


class FittedResult(JobResult):
    """Of a job that fits models to a log."""

    rows: int = Field(description="The rows that were used.")
    actions: list[str] = Field(description="The actions' labels.")
    objective: Objective
    confidence: float = Field(description="The level of every interval.")
    input: Input

    @property
    def is_cost(self) -> bool:
        return self.objective.sense == "cost"
