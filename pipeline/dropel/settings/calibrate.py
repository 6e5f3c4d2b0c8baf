"""The settings of `dropel calibrate`."""

from __future__ import annotations

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from dropel.settings.estimation import EstimationSettings
from dropel.settings.execution import ExecutionSettings
from dropel.settings.log import LogSettings, Name, Policies, option
from dropel_tasks.errors import InputError

Period = Literal["hour", "day", "week", "month", "quarter", "year", "each"]


class CalibrateSettings(ExecutionSettings, EstimationSettings, LogSettings):
    by: Name | None = option(
        "Compare each value of this column with the rest, or each period with earlier ones.", "COL"
    )
    target: Any = option("In place of --by: the contexts of a population with no outcomes.", "PATH")
    period: Period | None = Field(
        None,
        description="The periods of a column of times; each makes every value one, in sorted "
        "order. Default: the shortest that have enough rows.",
    )
    min_rows: int = Field(
        200,
        ge=12,
        description="Groups worth fewer independent rows, given their weights and clusters, are "
        "named and not measured.",
    )
    cover: float = Field(
        1.0,
        ge=0.5,
        le=1,
        description="Suggest a delta that covers this share of new environments. 1 takes the "
        "largest shift.",
    )
    backtest: bool = Field(
        False, description="Hold out each environment, and check the others' worst case on it."
    )
    policies: Policies = Field(
        {},
        description="A policy to backtest, which turns on --backtest. Default: logged, which here "
        "is one model of the logging policy for all environments.",
        json_schema_extra={"metavar": "[NAME=]SPEC", "flag": "--policy", "repeat": True},
    )

    @property
    def tested(self) -> dict[str, Any]:
        """The policies of the backtest, or none if there is no backtest."""
        return self.policies or ({"logged": "logged"} if self.backtest else {})

    @model_validator(mode="after")
    def _one_comparison(self) -> Self:
        if (self.by is None) == (self.target is None):
            raise InputError(
                "Give either --by COL, a column of environments or times in the log, or "
                "--target CONTEXTS, a table of the population that the policy will meet."
            )
        if self.target is not None and self.tested:
            raise InputError(
                "A backtest needs the outcomes of each environment, and --target has none. "
                "Use --by, or leave out --backtest and --policy."
            )
        if self.target is not None and self.period is not None:
            raise InputError("--period cuts the --by column, so it cannot go with --target.")
        return self
