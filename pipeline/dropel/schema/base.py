"""What every result holds, and how a model becomes JSON."""

import math
from collections.abc import Collection
from typing import Annotated, Any, Literal, Protocol

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainSerializer

from dropel_tasks.errors import Notice

FORMAT_VERSION = 1

Sense = Literal["reward", "cost"]
Verdict = Literal["pass", "fail", "undecided"]


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


# JSON has no NaN or infinity, so any figure that could overflow or be undefined has this type.
Number = Annotated[float | None, AfterValidator(_finite)]
StdError = Annotated[Number, Field(description="The standard error.")]
Low = Annotated[Number, Field(description="The interval's lower end; null if there is none.")]
High = Annotated[Number, Field(description="The interval's upper end; null if there is none.")]
Radius = Annotated[float, Field(description="The radius δ: how far the world may shift.")]
PolicyName = Annotated[str, Field(description="The policy's name.")]
DivergenceName = Annotated[str, Field(description="How shifts are measured, such as kl.")]


class Record(BaseModel):
    """A JSON object, whose keys are written in the order of the fields.

    A field with a default is written only if it was passed or assigned, even as None. Unknown
    keys are kept, since a later release may add some.
    """

    model_config = ConfigDict(extra="allow", validate_assignment=True, defer_build=True)

    def to_dict(self, exclude: Collection[str] = ()) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True, exclude=set(exclude))


class Interval(Protocol):
    """Any record with a confidence interval."""

    ci_low: float | None
    ci_high: float | None


class GateCheck(Record):
    """One interval against a gate's bound."""

    policy: PolicyName
    delta: Radius
    value: Number = Field(description="The value, its difference from the baseline's, or the gain.")
    ci_low: Low
    ci_high: High
    bound: Number = Field(description="What the interval must clear.")
    status: Verdict = Field(description="undecided if the interval holds the bound.")


class GateResult(Record):
    """The verdict on one --gate."""

    gate: str = Field(description="The condition, as it was written.")
    status: Verdict = Field(description="fail if any check fails; pass if all pass.")
    message: str = Field(description="The reason, in words.")
    checks: list[GateCheck] = Field(description="One for each policy and δ that it covers.")
    warnings: list[str] = Field(default=[], description="The codes of those that bear on it.")


def overall(statuses: Collection[Verdict]) -> Verdict:
    return "fail" if "fail" in statuses else "undecided" if "undecided" in statuses else "pass"


class JobResult(Record):
    format_version: int = Field(
        default=FORMAT_VERSION, description="Changes only when a key changes its meaning."
    )
    kind: str
    warnings: list[Annotated[Notice, PlainSerializer(Notice.to_dict)]] = Field(
        default=[], description="Doubts about the result, and what to try."
    )
    gates: list[GateResult] = Field(default=[], description="With --gate, in evaluate and learn.")
    settings: dict[str, Any] = Field(
        default={}, description="What is needed to repeat the run, with credentials removed."
    )

    @property
    def verdict(self) -> Verdict | None:
        """The status of the gates together, if there are any."""
        return overall([gate.status for gate in self.gates]) if self.gates else None

    def to_dict(self, exclude: Collection[str] = ()) -> dict[str, Any]:
        """What result.json holds. The job's own keys lie between `kind` and `warnings`."""
        found = {"format_version": self.format_version, "kind": self.kind, "warnings": []}
        found |= super().to_dict(exclude)
        last = {key: found.pop(key) for key in ("warnings", "gates", "settings") if key in found}
        return found | last
