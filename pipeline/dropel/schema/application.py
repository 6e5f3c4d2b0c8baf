"""The result of `apply`."""

from typing import Literal

from pydantic import Field

from dropel.schema.base import JobResult
from dropel.schema.reading import Input


class Application(JobResult):
    """The result of apply."""

    kind: Literal["apply"] = "apply"
    rows: int = Field(description="The contexts that got an action.")
    actions: list[str] = Field(description="The policy's labels.")
    out: str = Field(description="The file that was written.")
    action_shares: dict[str, float] = Field(description="How often each action was chosen.")
    input: Input
