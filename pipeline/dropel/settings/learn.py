"""The settings of `dropel learn`."""

from __future__ import annotations

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from dropel.settings.base import CommaList, as_list
from dropel.settings.estimation import EstimationSettings, Estimator
from dropel.settings.execution import ExecutionSettings, OptionalPlace
from dropel.settings.log import LogSettings, Names, option
from dropel_tasks.errors import InputError

Candidate = Literal["plug-in", "cdr", "snips", "ips", "constant"]

_EVERY_KIND: list[Candidate] = ["plug-in", "cdr", "snips", "constant"]
_BASELINES: dict[str, list[Candidate]] = {"snips": ["snips"], "ips": ["ips"], "dm": ["plug-in"]}


class LearnSettings(LogSettings, EstimationSettings, ExecutionSettings):
    delta: float | None = option(
        "The radius to be robust to. 0 learns the best mean.", "D", ge=0, allow_inf_nan=False
    )
    delta_from: OptionalPlace = Field(
        None, description="In place of --delta: the result of calibrate, or its folder."
    )
    delta_rule: Literal["shift", "forecast"] = Field(
        "shift",
        description="Which delta --delta-from takes: the one that covers the measured shifts, or "
        "the one that matches the forecast.",
    )
    policy_class: Literal["mlp", "linear", "tree"] = Field(
        "mlp", description="A network with one hidden layer, a linear score, or a tree of rules."
    )
    depth: int = Field(2, ge=1, le=6, description="The most questions that a tree asks of a row.")
    policy_features: Names = option(
        "The features that the policy may read. Default: all. The models use all anyway.", "A,B"
    )
    allowed_actions: list[Any] | None = option(
        "The actions that the policy may take. Default: all.", "A,B"
    )
    min_probability: float = Field(
        0.0,
        ge=0,
        le=1,
        description="The least probability of each allowed action, so that the next log can be "
        "evaluated too.",
    )
    estimator: Estimator = Field(
        "cdr",
        description="What the learner maximises. cdr (or ldr) competes with the other candidates; "
        "snips, ips and dm run alone, as baselines. Held-out values always come from ldr.",
    )
    candidates: CommaList[Candidate] | None = Field(
        None,
        description="The learners that compete. The first is kept unless another clearly beats "
        "it. Default: plug-in,cdr,snips,constant.",
    )
    restarts: int = Field(
        3, ge=1, le=30, description="How many starting points each learner tries side by side."
    )
    refit: bool = Field(
        True,
        description="After it is valued, train the chosen policy further on all rows. Logs of "
        "over 250,000 rows never need this.",
    )

    @property
    def learners(self) -> list[Candidate]:
        return list(dict.fromkeys(self.candidates or _BASELINES.get(self.estimator, _EVERY_KIND)))

    @field_validator("delta", mode="before")
    @classmethod
    def _one_radius(cls, value: Any) -> Any:
        radii = as_list(value)
        if not isinstance(radii, list | tuple):
            return value
        if len(radii) != 1:
            raise InputError(
                f"--delta has {len(radii)} values, but a policy is learned for one radius. "
                "Run learn once for each."
            )
        return radii[0]

    @field_validator("allowed_actions", mode="before")
    @classmethod
    def _labels(cls, value: Any) -> Any:
        return as_list(value)

    @model_validator(mode="after")
    def _learnable(self) -> Self:
        if self.delta is None and self.delta_from is None:
            raise InputError(
                "learn needs a radius. Give --delta, such as 0.1, or 0 for the best mean; or give "
                "--delta-from with the result of 'dropel calibrate'."
            )
        if self.decision is not None:
            raise InputError("learn does not read a long log. Give one row for each decision.")
        if self.delta is not None and self.delta_from is not None:
            raise InputError("Both --delta and --delta-from are given. Keep one of them.")
        if self.delta is not None:
            self.ball.check_radius(self.delta)
        if self.candidates is not None and self.estimator in _BASELINES:
            raise InputError(
                f"--estimator {self.estimator} runs one learner alone, so --candidates would go "
                "unused. Keep one of them."
            )
        if self.candidates == [] or self.allowed_actions == []:
            flag = "--candidates" if self.candidates == [] else "--allowed-actions"
            raise InputError(f"{flag} is empty. Name at least one, or leave the option out.")
        return self
