"""The result of `calibrate`."""

from typing import Annotated, Literal

from pydantic import Field

from dropel.schema.base import DivergenceName, High, Low, Number, PolicyName, Record, StdError
from dropel.schema.reading import FittedResult

Size = Annotated[float, Field(description="The size of the shift, as a radius.")]
LowerBound = Annotated[bool, Field(description="Whether part of the shift could not be seen.")]


class Environment(Record):
    environment: str = Field(description="A value of --by, a period, or target.")
    rows: int = Field(description="The rows in it.")
    effective_rows: int | None = Field(
        default=None, description="What they are worth, given their weights and clusters."
    )


class ShiftPart(Record):
    """The part of a shift that is due to the contexts, or to the rewards."""

    delta: Size
    ci_low: Low
    ci_high: High


class MeasuredShift(Environment):
    """How far one environment lies from those that it is compared with."""

    delta: Size
    ci_low: Low
    ci_high: High
    contexts: ShiftPart
    rewards: ShiftPart | None = Field(description="null for a target, which has no outcomes.")
    lower_bound: LowerBound


class Unmeasured(Environment):
    """An environment whose shift was not measured."""

    reason: str = Field(description="Why not.")


class Suggestion(Record):
    """Where suggested_delta comes from."""

    rule: str = Field(description="How it was picked among the shifts.")
    cover: Number = Field(description="The share of new environments that it should cover.")
    environment: str = Field(description="The one whose shift it is.")
    ci_low: Low
    ci_high: High
    lower_bound: LowerBound
    plain_words: str | None = Field(description="What a shift of this size can do.")


class TargetColumns(Record):
    """The target's own columns that were used."""

    weight: str | None = Field(description="Of sampling weights.")
    cluster: str | None = Field(description="Of the units that rows share.")


class HeldOut(Record):
    """One policy in one held-out environment. The findings are null if the log cannot say."""

    environment: str = Field(description="The one that was held out.")
    policy: PolicyName
    delta: float = Field(description="The radius that the others would have suggested.")
    robust: Number = Field(description="The others' worst case at that radius.")
    ordinary: Number = Field(description="The others' value at δ = 0.")
    actual: Number = Field(description="The value in the environment; the interval is of this.")
    ci_low: Low
    ci_high: High
    held: bool | None = Field(description="The actual value is no worse than the robust one.")
    clearly_failed: bool | None = Field(description="It is worse by more than noise.")
    too_hopeful: bool | None = Field(description="It is worse than the ordinary one.")
    clearly_too_hopeful: bool | None = Field(description="It is so by more than noise.")
    needed_delta: Number = Field(description="The least radius at which the bound would hold.")


class BacktestTotal(Record):
    """One policy's backtest, as counts of environments."""

    policy: PolicyName
    environments: int = Field(description="Those that could be judged.")
    held: int = Field(description="Where the bound held.")
    clearly_failed: int = Field(description="Where it failed by more than noise.")
    too_hopeful: int = Field(description="Where the ordinary estimate was too hopeful.")
    clearly_too_hopeful: int = Field(description="Where it was so by more than noise.")
    modelled: bool = Field(default=False, description="The policy is a model of the logging one.")


Baseline = Annotated[
    str | None, Field(description="Of a gain, which is better if positive; null for a value.")
]


class Forecast(Record):
    """One policy's value, or its gain, in a new environment. Figures are null if there are none."""

    policy: PolicyName
    baseline: Baseline
    level: float = Field(description="The share of new environments in which the bound holds.")
    pooled: Number = Field(description="On the whole log, or in the target, with no shift.")
    bound: Number = Field(description="A lower bound; on a cost's value, an upper one.")
    delta: Number = Field(description="The least radius whose worst case reaches the bound.")
    held: int = Field(description="The environments that kept the bound from the others.")
    environments: int = Field(description="Those that were left out in turn.")
    status: Literal["ok", "too_few", "unsupported", "same"] = Field(
        description="too_few environments; a policy that the log does not support; or one that "
        "is the same as its baseline."
    )
    used: int = Field(description="The environments that the forecast rests on.")
    expected: Number = Field(description="The forecast's median.")
    best: Number = Field(description="The bound on the other side, at the same level.")
    chance: Number = Field(description="That a gain is positive in a new environment.")
    shift_detected: bool | None = Field(description="The environments differ by more than noise.")
    margin: Number = Field(description="The median by which those left out cleared their bounds.")
    suggested_bound: Number = Field(description="The worst case at suggested_delta, to compare.")


class EnvironmentEstimate(Record):
    """One value or gain in one environment, and its backtest."""

    environment: str = Field(description="A value of --by, or a period.")
    rows: int = Field(description="The rows in it.")
    policy: PolicyName
    baseline: Baseline
    value: Number = Field(description="The value or the gain there.")
    std_error: StdError
    ci_low: Low
    ci_high: High
    bound: Number = Field(description="From the others, widened by this one's own noise.")
    held: bool | None = Field(description="The value is no worse than the bound.")


class Calibration(FittedResult):
    """The result of calibrate."""

    kind: Literal["calibrate"] = "calibrate"
    divergence: DivergenceName
    by: str | None = Field(description="The column of environments; null with --target.")
    period: str | None = Field(description="The periods' length, if the column holds times.")
    shifts: list[MeasuredShift] = Field(description="One for each environment that was measured.")
    not_measured: list[Unmeasured] = Field(description="The others, largest first.")
    suggested_delta: Number = Field(description="null if no shift could be measured.")
    suggestion: Suggestion | None
    target_columns: TargetColumns | None = Field(default=None, description="With --target.")
    target_rows: int | None = Field(default=None, description="With --target beside --by.")
    forecasts: list[Forecast] = Field(default=[], description="With --by and policies.")
    forecast_period: str | None = Field(
        default=None, description="That of the forecasts: shorter, if period leaves too few."
    )
    environment_estimates: list[EnvironmentEstimate] = Field(
        default=[], description="For each forecast: the 1,000 largest environments, or the latest."
    )
    backtest: list[HeldOut] = Field(default=[], description="With --backtest.")
    backtest_summary: list[BacktestTotal] = Field(default=[], description="With --backtest.")
