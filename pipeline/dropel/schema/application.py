"""The result of `apply`."""

from typing import Literal

from pydantic import Field

from dropel.schema.base import JobResult, Number
from dropel.schema.reading import Input


class Application(JobResult):
    """The result of apply."""

    kind: Literal["apply"] = "apply"
    rows: int = Field(description="The contexts that got an action.")
    actions: list[str] = Field(description="The policy's labels.")
    out: str = Field(description="The file that was written.")
    action_shares: dict[str, float] = Field(description="How often each action was chosen.")
    input: Input
    changed_share: Number = Field(
        default=None, description="With a baseline: the share of its decisions that change."
    )
    budget: Number = Field(default=None, description="With a budget: its limit for each row.")
    spend: Number = Field(default=None, description="What these actions use up, for each row.")
