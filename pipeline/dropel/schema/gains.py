"""What a switch of policy gains, and for whom. A positive gain is better, with a cost too."""

from typing import Annotated, Literal

from pydantic import Field

from dropel.schema.base import High, Low, Number, PolicyName, Radius, Record, StdError

Baseline = Annotated[str, Field(description="The policy that it would replace.")]
Reached = Annotated[
    Literal["ok", "already_below", "never", "beyond", "unsupported"],
    Field(description="beyond: not up to ci_low, the largest that was tried."),
]


Advice = Literal["switch", "conditional", "undecided", "keep"]


class Recommendation(Record):
    """Whether to switch. It allows for picking the best of many policies, and for the warnings."""

    verdict: Advice = Field(description="conditional if it clearly gains only with no shift or L.")
    policy: str = Field(description="The best candidate.")
    baseline: Baseline
    delta: float = Field(description="The δ that it judges at; 0 if none was given.")
    more_rows: int | None = Field(description="About how many would settle what is not clear.")
    message: str = Field(description="The sentence that the report opens with.")


class Shift(Record):
    """What δ may move, and what it is measured from."""

    kind: Literal["joint", "contexts", "rewards"] = Field(description="As in --shift.")
    reward_delta: float = Field(description="The rewards' own radius, beside that of the contexts.")
    confounding: float = Field(description="The factor L by which hidden causes may change odds.")
    target_rows: int | None = Field(description="The rows of --target; null without one.")

    @property
    def bounds_at_zero(self) -> bool:
        """Whether the figures at δ = 0 are worst cases already."""
        return self.confounding > 1 or self.reward_delta > 0


class Gain(Record):
    """The least that a policy gains over the baseline, in any one world within the radius."""

    policy: PolicyName
    baseline: Baseline
    delta: Radius
    gain: Number = Field(description="The worst-case gain; null if it is unsupported.")
    std_error: StdError
    ci_low: Low
    ci_high: High
    status: Literal["ok", "same", "unsupported"] = Field(
        description="same if the two policies never differ."
    )


class GainBreakdown(Record):
    """The radius at which the worst-case gain reaches 0."""

    policy: PolicyName
    baseline: Baseline
    delta: Number = Field(description="The least such radius; null if none was found.")
    ci_low: Low
    ci_high: High
    status: Reached


class ConfoundingBreakdown(Record):
    """How strong a hidden cause must be to bring the gain with no shift to 0."""

    policy: PolicyName
    baseline: Baseline
    odds: Number = Field(description="The least such factor L; null if none was found.")
    ci_low: Low
    ci_high: High
    status: Reached
    gain: Number = Field(default=None, description="Where it starts: the gain at L = 1.")
    gain_ci_low: Low = None
    gain_ci_high: High = None
    loss_odds: Number = Field(
        default=None, description="For a gain below 0, the least L that could undo the loss."
    )
    loss_ci_low: Low = None
    loss_ci_high: High = None


class ConfoundingBound(Record):
    """Both bounds on a value or a gain, with no shift."""

    policy: PolicyName
    baseline: str | None = Field(description="Null for the policy's own value.")
    odds: float = Field(description="The factor L.")
    lower: Number = Field(description="The least that hidden causes so strong allow.")
    upper: Number = Field(description="The most that they allow.")
    ci_low: Low
    ci_high: High


class FeatureOdds(Record):
    """How strong a hidden cause this feature would be, had it not been logged."""

    feature: str = Field(description="Its name.")
    odds: Number = Field(description="It changes the odds of the action by less in 95% of rows.")


class Segment(Record):
    """A policy within one part of the population. The intervals of all segments hold together."""

    column: str = Field(description="As in --segments.")
    level: str = Field(description="Its level or range.")
    share: Number = Field(description="Of the population.")
    policy: PolicyName
    delta: Radius
    value: Number = Field(description="The worst case within the segment; null if unsupported.")
    std_error: StdError
    ci_low: Low
    ci_high: High
    gain: Number = Field(default=None, description="The same for the gain over the baseline.")
    gain_ci_low: Low = None
    gain_ci_high: High = None


class Loser(Record):
    """A group that does worse under the policy. Half the log found it; the rest confirmed it."""

    policy: PolicyName
    baseline: Baseline
    group: str = Field(description="Who they are, in words.")
    share: Number = Field(description="Of the log.")
    gain: Number = Field(description="With no shift, on the rows that confirmed it.")
    ci_low: Low
    ci_high: High
