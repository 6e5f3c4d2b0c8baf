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
    target: Any = option(
        "The contexts of a population with no outcomes. Beside --by, forecasts are for it.", "PATH"
    )
    period: Period | None = Field(
        None,
        description="The periods of a column of times; each makes every value one, in sorted "
        "order. Default: the shortest that have enough rows.",
    )
    min_rows: int = Field(
        200,
        ge=12,
        description="Groups worth fewer independent rows, given their weights and clusters, are "
        "not measured for a shift. Forecasts use them all.",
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
        description="A policy to forecast in a new environment, which turns on --backtest. With "
        "--backtest alone: logged.",
        json_schema_extra={"metavar": "[NAME=]SPEC", "flag": "--policy", "repeat": True},
    )
    baseline: Name | None = option("Forecast each policy's gain over this one too.", "NAME")
    forecast_level: float = Field(
        0.9,
        ge=0.5,
        le=0.999,
        description="The share of new environments in which a forecast's bound should hold.",
        json_schema_extra={"metavar": "P"},
    )

    @property
    def tested(self) -> dict[str, Any]:
        """The policies to forecast and to backtest, if any."""
        return self.policies or ({"logged": "logged"} if self.backtest else {})

    @property
    def models_rewards(self) -> bool:
        return self.estimator not in ("snips", "ips")

    @property
    def keeps_na(self) -> bool:
        """Whether NA in the --by column may be a name, as it is of Namibia."""
        return self.by not in (None, self.time_column) and self.missing_values is None

    @model_validator(mode="after")
    def _one_comparison(self) -> Self:
        if (self.by is None) == (self.target is None) and not (self.by and self.tested):
            raise InputError(
                "Give either --by COL, a column of environments or times in the log, or "
                "--target CONTEXTS, a table of the population that the policy will meet. With "
                "a --policy to forecast, give --by or both."
            )
        if self.by is None and self.tested:
            raise InputError(
                "A backtest needs the outcomes of each environment, and --target has none. "
                "Add --by, or leave out --backtest and --policy."
            )
        if self.by is None and self.period is not None:
            raise InputError("--period cuts the --by column, so it cannot go with --target.")
        if self.baseline not in (None, *self.tested):
            raise InputError(
                f"The baseline '{self.baseline}' is not among the policies "
                f"({', '.join(self.tested) or 'none'}). Name one of them, or add it with "
                f"--policy {self.baseline}=SPEC."
            )
        if self.target is not None and self.tested and self.estimator not in ("ldr", "cdr"):
            raise InputError(
                f"A forecast for --target needs doubly robust scores, which {self.estimator} has "
                "not. Use --estimator ldr."
            )
        return self
