"""The result of `evaluate`, and the parts that `learn` shares with it."""

from typing import Annotated, Literal

from pydantic import Field

from dropel.schema.base import (
    DivergenceName,
    High,
    Low,
    Number,
    PolicyName,
    Radius,
    Record,
    StdError,
)
from dropel.schema.gains import (
    ConfoundingBound,
    ConfoundingBreakdown,
    FeatureOdds,
    Gain,
    GainBreakdown,
    Loser,
    Reached,
    Recommendation,
    Segment,
    Shift,
)
from dropel.schema.reading import FittedResult

Status = Literal["ok", "at_floor", "fallback", "unsupported"]


class Covariance(Record):
    """For KL, the sandwich covariance of the dual's parameters and the value."""

    parameters: list[str] = Field(description="The names of the rows and columns.")
    matrix: list[list[Number]] = Field(description="In the units of the reward or cost.")


class Estimate(Record):
    """One policy's worst-case value at one radius."""

    policy: PolicyName
    estimator: str = Field(description="The one that gave the value.")
    divergence: DivergenceName
    delta: Radius
    value: Number = Field(description="The worst-case value; null if it is unsupported.")
    std_error: StdError
    ci_low: Low
    ci_high: High
    dual: dict[str, Number] = Field(description="The dual problem's solution, such as alpha.")
    status: Status = Field(description="ok if the estimator that was asked for gave the value.")
    rejected_value: Number = Field(
        default=None, description="After a fallback, the impossible value that came first."
    )
    floor_delta: Number = Field(default=None, description="At the floor, the δ that reaches it.")
    tilted_ess: Number = Field(default=None, description="Effective rows under the worst case.")
    covariance: Covariance | None = None


class Comparison(Record):
    """Two policies' worst cases at the same radius."""

    policy: PolicyName
    baseline: str = Field(description="The policy that it is compared with.")
    delta: Radius
    difference: Number = Field(description="The policy's value minus the baseline's.")
    std_error: StdError
    ci_low: Low
    ci_high: High


class Breakdown(Record):
    """The radius at which a policy's worst case reaches a level."""

    policy: PolicyName
    against: Literal["threshold", "baseline"] = Field(description="Where the level comes from.")
    level: Number = Field(description="The threshold, or the baseline's value at δ = 0.")
    delta: Number = Field(description="The least such radius; null if there is none.")
    ci_low: Low
    ci_high: High
    status: Reached


class Crossing(Record):
    """The first radius at which two policies change places."""

    policy: PolicyName
    other: str = Field(description="The second policy.")
    better_before: str = Field(description="The one that is better at smaller radii.")
    delta: Radius
    ci_low: Low
    ci_high: High


Share = Annotated[Number, Field(description="Its probability with no shift.")]
WorstShare = Annotated[Number, Field(description="Its probability in the worst case.")]


class RewardRange(Record):
    """A range of rewards, or of costs."""

    low: Number = Field(description="The least in it.")
    high: Number = Field(description="The greatest in it.")
    share: Share
    worst_share: WorstShare
    change: Number = Field(default=None, description="Its part of the change in the mean.")


class MovedSegment(Record):
    """Contexts that the worst case makes clearly more, or less, common."""

    feature: str = Field(description="The feature that defines them.")
    segment: str = Field(description="Its level or range.")
    share: Share
    worst_share: WorstShare


class WorstCase(Record):
    """What one policy's worst case looks like at one radius."""

    policy: PolicyName
    delta: Radius
    plain_words: str = Field(description="What a shift of this size can do.")
    rewards: list[RewardRange] = Field(description="In ascending order.")
    segments: list[MovedSegment] = Field(description="Those that change most.")


class RealShift(Record):
    """A shift that calibrate measured."""

    environment: str = Field(description="Where, or when.")
    delta: float = Field(description="Its size, or that of the part which --shift names.")


class PolicyOverlap(Record):
    """How well the log covers one policy."""

    policy: PolicyName
    matched_rows: int = Field(description="The rows whose action the policy might take.")
    effective_sample_size: Number = Field(description="What the weighted rows are worth.")
    largest_weight: Number = Field(description="The largest importance weight.")
    largest_weights: list[Number] = Field(description="The largest few, in descending order.")
    mean_weight: Number = Field(description="Near 1 if the propensities are right.")
    clipped_rows: int = Field(description="The rows whose propensity was raised.")
    scarce_share: Number = Field(description="Its probability on actions that are rare there.")
    unlogged_actions: dict[str, Number] = Field(description="That on actions never logged.")
    shrinkage: Number = Field(
        default=None, description="With --shrink-weights, the λ of w λ / (w² + λ), if any helps."
    )
    shrinkage_pull: Number = Field(
        default=None, description="What that adds to the value at δ = 0."
    )
    bias_allowance: Number = Field(default=None, description="Allowed for the models' bias.")


class ModelLoss(Record):
    """How well one nuisance model predicts, out of fold."""

    model: str = Field(description="What it predicts.")
    metric: str = Field(description="log loss or squared error.")
    loss: Number = Field(description="The model's mean loss.")
    constant_loss: Number = Field(description="That of the best constant.")


class Diagnostics(Record):
    """How far the log supports the estimates."""

    policies: list[PolicyOverlap] = Field(description="One for each policy.")
    models: list[ModelLoss] = Field(description="One for each kind of model that was fitted.")
    action_counts: dict[str, int] = Field(description="The rows that took each action.")
    clip: Number = Field(description="The least propensity that was used.")
    localizations: int = Field(description="How often ldr fitted its regressions.")
    folds: int | None = Field(default=None, description="How many were cross-fitted on.")
    fitted_further: bool = Field(default=False, description="The models' residuals led to a refit.")


class ValuedResult(FittedResult):
    """Of a job that estimates the values of policies."""

    curve: bool = Field(description="Whether dropel chose the radii.")
    estimates: list[Estimate] = Field(description="One for each policy and δ.")
    comparisons: list[Comparison] = Field(description="Empty without a baseline.")


WorstCases = Annotated[list[WorstCase], Field(description="For each positive δ with a value.")]


class Evaluation(ValuedResult):
    """The result of evaluate."""

    kind: Literal["evaluate"] = "evaluate"
    breakdowns: list[Breakdown] = Field(description="Against --threshold and --baseline.")
    crossings: list[Crossing] = Field(description="One for each pair that changes places.")
    worst_cases: WorstCases
    diagnostics: Diagnostics
    shift: Shift | None = Field(
        default=None, description="With --shift, --target or --confounding."
    )
    real_shifts: list[RealShift] = Field(default=[], description="With --delta-from.")
    gain_delta: float | None = Field(
        default=None, description="With --delta-rule forecast: the δ that a switch is judged at."
    )
    recommendation: Recommendation | None = Field(default=None, description="With a baseline.")
    gains: list[Gain] = Field(default=[], description="With a baseline: by policy and δ.")
    gain_curves: list[Gain] = Field(default=[], description="The same at more radii, to draw.")
    gain_breakdowns: list[GainBreakdown] = Field(default=[], description="With a baseline.")
    losers: list[Loser] = Field(default=[], description="With a baseline: at most one a policy.")
    segments: list[Segment] = Field(default=[], description="With --segments.")
    confounding_bounds: list[ConfoundingBound] = Field(
        default=[], description="With --confounding."
    )
    confounding_breakdowns: list[ConfoundingBreakdown] = Field(
        default=[], description="With --confounding and a baseline."
    )
    confounding_curves: list[ConfoundingBound] = Field(
        default=[], description="The bounds on each gain at more values of L, to draw."
    )
    feature_odds: list[FeatureOdds] = Field(
        default=[], description="With --confounding: the strongest first."
    )
