"""The result of `learn`."""

from typing import Literal

from pydantic import Field

from dropel.schema.base import High, Low, Number, Radius, Record, StdError
from dropel.schema.evaluation import Comparison, Diagnostics, Estimate, ValuedResult, WorstCases
from dropel.schema.gains import Gain, Loser, Recommendation, Segment, Shift


class CandidateValue(Record):
    """One learner's policy, on rows that it did not learn from."""

    name: str = Field(description="The learner.")
    value: Number = Field(description="Its worst-case value; with a baseline, its gain.")
    std_error: StdError


class PartRows(Record):
    """The rows in each part of the log. With cross-fitting, every row is in all three."""

    train: int = Field(description="To train the candidates on.")
    choose: int = Field(description="To choose among them.")
    report: int = Field(description="To estimate the values on.")
    sampled: int = Field(description="Those that the saved policy was fitted to.")


class CrossFitting(Record):
    """How the saved policy compares with the folds' policies. Its intervals allow for this."""

    folds: int = Field(description="Each was valued with a policy that learned from the others.")
    lead: Number = Field(description="Of the saved policy, at δ, on the rows that it learned from.")
    std_error: StdError


class Departure(Record):
    """The best change to the baseline that was found, on rows that did not choose it."""

    adopted: bool = Field(description="If not, the saved policy is the baseline.")
    changed_share: Number = Field(description="Of the baseline's decisions.")
    gain: Number = Field(description="Its worst-case gain at δ.")
    ci_low: Low
    ci_high: High


class LearnedPolicy(Record):
    """The policy in policy.json, and how it was chosen."""

    delta: Radius
    policy_class: str = Field(description="mlp, linear or tree.")
    features: list[str] = Field(description="Those that it may read.")
    chosen: str = Field(description="The name of the candidate that was kept.")
    candidates: list[CandidateValue] = Field(description="The learners that competed.")
    rows: PartRows
    refitted: bool = Field(description="Whether it learned from all rows.")
    rules: str | None = Field(description="A tree or a constant policy, as if and else.")
    action_shares: dict[str, float] = Field(description="How often it takes each action.")
    columns: list[str] = Field(default=[], description="Those that apply needs.")
    action_features: list[str] | None = Field(
        default=None, description="If it ranks items: what it reads of each."
    )
    cross_fit: CrossFitting | None = Field(default=None, description="If it was refitted.")
    changed_share: Number = Field(default=None, description="Of the baseline's decisions.")
    departure: Departure | None = Field(default=None, description="With a baseline.")


class SingleAction(Record):
    """The best policy that reads no feature. With a budget it spends at random."""

    action: str = Field(description="The one that it takes most.")
    action_shares: dict[str, float] = Field(description="How often it takes each action.")
    estimates: list[Estimate] = Field(description="One for each δ.")
    comparisons: list[Comparison] = Field(description="The learned policy against it.")


class BudgetPoint(Record):
    """What one budget would gain. With no baseline: the worst case less that at the least spend."""

    policy: str = Field(description="learned, or random for spending with no regard to context.")
    budget: float = Field(description="For each row.")
    spend: Number = Field(description="Below the budget where more would not help.")
    delta: Radius
    gain: Number = Field(description="Positive is better, with a cost too.")
    std_error: StdError
    ci_low: Low
    ci_high: High


class Spending(Record):
    """What the policy uses up, on average for each row, and what other budgets would gain."""

    limit: float = Field(description="As in --budget.")
    spend: Number = Field(description="That of the saved policy.")
    least: Number = Field(description="The least that any policy can spend.")
    unlimited: Number = Field(description="What the learned ranking would spend with no budget.")
    baseline_spend: Number = Field(description="That of --baseline, or else the logging policy.")
    baseline_fits: bool = Field(description="Whether that is within the budget.")
    curve: list[BudgetPoint] = Field(description="By policy, δ and budget.")


class Learning(ValuedResult):
    """The result of learn. Its estimates come from rows that learning never saw."""

    kind: Literal["learn"] = "learn"
    learning: LearnedPolicy
    worst_cases: WorstCases
    diagnostics: Diagnostics
    recommendation: Recommendation | None = Field(
        default=None, description="Against --baseline, or else the logging policy."
    )
    single_action: SingleAction | None = Field(default=None, description="To compare with.")
    shift: Shift | None = Field(
        default=None, description="With --shift, --target or --confounding."
    )
    gains: list[Gain] = Field(default=[], description="With a baseline: by δ.")
    losers: list[Loser] = Field(default=[], description="With a baseline: at most one.")
    segments: list[Segment] = Field(default=[], description="With --segments.")
    budget: Spending | None = Field(default=None, description="With --budget.")
