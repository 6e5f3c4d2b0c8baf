"""The settings of `evaluate`."""

from __future__ import annotations

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from dropel.settings.base import CommaList
from dropel.settings.estimation import EstimationSettings
from dropel.settings.execution import ExecutionSettings, OptionalPlace
from dropel.settings.log import LogSettings, Name, Names, Policies, option
from dropel_tasks.errors import InputError

MOST_POLICIES = 100
MOST_CELLS = 2000


class EvaluateSettings(ExecutionSettings, EstimationSettings, LogSettings):
    policies: Policies = Field(
        {},
        description="A policy to evaluate: always:LABEL, uniform, logged, action:COL, "
        "probs:PREFIX, scores:COL, file:POLICY or python:MODULE:FUNCTION. Repeatable.",
        json_schema_extra={"flag": "--policy", "metavar": "[NAME=]SPEC", "repeat": True},
    )
    delta: CommaList[float] | None = Field(
        None,
        description="The radii: how far the world may shift. Default: a grid that suits the log.",
        json_schema_extra={"metavar": "D[,D...]"},
    )
    delta_from: OptionalPlace = Field(
        None, description="Evaluate at 0 and at the delta that this result of calibrate suggests."
    )
    delta_rule: Literal["shift", "forecast"] = Field(
        "shift",
        description="Which delta --delta-from takes: the one that covers the measured shifts, or "
        "the one that matches the forecast.",
    )
    baseline: Name | None = Field(
        None,
        description="Compare every policy with this one.",
        json_schema_extra={"metavar": "NAME"},
    )
    threshold: float | None = Field(
        None, allow_inf_nan=False, description="Find the delta at which each policy reaches this."
    )
    simultaneous: bool = Field(
        False, description="Widen the intervals so that all of them hold at once."
    )
    shrink_weights: bool = Field(
        False,
        description="Shrink wild importance weights, as far as the log suggests. Values get "
        "steadier, and intervals allow for the bias.",
    )
    worst_case_weights: Literal["csv", "parquet"] | None = Field(
        None, description="Also write each row's weight in the worst case, in this format."
    )
    shift: Literal["joint", "contexts", "rewards"] = Field(
        "joint", description="What may move: who turns up, how they respond, or both together."
    )
    reward_delta: float | None = option(
        "With --shift contexts: let the rewards shift too, by this radius.", "D"
    )
    target: Any = option(
        "The contexts of the population that the policy is for. Shifts are measured from it.",
        "CONTEXTS",
    )
    segments: Names = option("Give results for each level, or range, of these columns.", "A,B")
    confounding: float | None = option(
        "Allow hidden causes that change the odds of an action by a factor of up to this.",
        "L", ge=1, le=1000, allow_inf_nan=False,
    )  # fmt: skip

    @property
    def is_papers_set(self) -> bool:
        """Whether the values are those of the joint set around the log, with nothing hidden."""
        return self.shift == "joint" and self.target is None and self.confounding in (None, 1)

    @property
    def has_models(self) -> bool:
        return self.estimator in ("ldr", "cdr")

    @property
    def has_shifted_gains(self) -> bool:
        """The joint set's gain rests on the chain rule of KL, and on models of the reward."""
        is_known = self.ball.name == "kl" and not self._has_confounded_logger
        return self.has_models and (self.shift != "joint" or is_known)

    @property
    def _has_confounded_logger(self) -> bool:
        """Such a logger is no function of the contexts, so nothing says where it disagrees."""
        specs = [
            str(spec).strip().lower() for spec in self.policies.values() if isinstance(spec, str)
        ]
        return (self.confounding or 1) > 1 and self.baseline is not None and "logged" in specs

    @model_validator(mode="after")
    def _has_a_method(self) -> Self:
        if self.reward_delta is not None:
            if self.shift != "contexts":
                raise InputError(
                    "--reward-delta is the rewards' radius beside that of the contexts. Add "
                    "--shift contexts; or, for the rewards alone, use --shift rewards --delta D."
                )
            self.ball.check_radius(self.reward_delta, "reward_delta")
        is_new = not self.is_papers_set or self.confounding is not None
        if (is_new or self.segments) and not self.has_models:
            raise InputError(
                "--shift, --target, --segments and --confounding need doubly robust scores, which "
                f"{self.estimator} has not. Use --estimator ldr."
            )
        if self.confounding is not None and (self.shift == "rewards" or self.reward_delta):
            raise InputError(
                "No sharp bound is known for hidden causes together with a separate shift of the "
                "rewards. Use --shift joint, which moves them too, or only --shift contexts."
            )
        is_shifted = self.delta is None or any(self.delta) or self.delta_from is not None
        if self._has_confounded_logger and self.shift == "joint" and is_shifted:
            raise InputError(
                "With hidden causes, the gain over the logging policy has no known bound under the "
                "joint shift. Use --shift contexts, or --delta 0."
            )
        if after := {self.action, self.reward, self.cost} & {*(self.segments or ())}:
            raise InputError(
                f"--segments names '{min(map(str, after))}', which is the action or its outcome. "
                "A segment must be known before the action is taken: name a feature, or a like "
                "column."
            )
        if self.shrink_weights and (not self.has_models or self.target is not None):
            raise InputError(
                "--shrink-weights leans on the doubly robust estimate of the log's own population. "
                "Use --estimator ldr with no --target, or steady the weights with --clip."
            )
        if self.worst_case_weights and not self.is_papers_set:
            raise InputError(
                "--worst-case-weights describes the joint set around the log. Leave out --shift, "
                "--target and --confounding to get them."
            )
        return self

    @model_validator(mode="after")
    def _answerable(self) -> Self:
        if self.delta is not None and not self.delta:
            raise InputError("delta is empty. Give radii such as 0,0.1, or leave it out.")
        for radius in self.delta or []:
            self.ball.check_radius(radius)
        radii = len(set(self.delta)) if self.delta else 8
        if len(self.policies) > MOST_POLICIES or len(self.policies) * radii > MOST_CELLS:
            raise InputError(
                f"Found {len(self.policies):,} policies and {radii:,} radii. One run takes at most "
                f"{MOST_POLICIES} policies, and {MOST_CELLS:,} policies times radii: split the job."
            )
        if self.policies and self.baseline not in (None, *self.policies):
            raise InputError(
                f"The baseline '{self.baseline}' is not among the policies "
                f"({', '.join(self.policies)}). Name one of them, or add it with "
                f"--policy {self.baseline}=SPEC."
            )
        if self.worst_case_weights and self.out is None and self.runs is None:
            raise InputError("worst_case_weights writes a file. Name its folder with --out.")
        return self
