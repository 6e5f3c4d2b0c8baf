"""The settings of `dropel learn`."""

from __future__ import annotations

import math
from copy import copy
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from dropel.settings.base import CommaList, as_list
from dropel.settings.estimation import EstimationSettings, Estimator
from dropel.settings.evaluate import EvaluateSettings
from dropel.settings.execution import ExecutionSettings, OptionalPlace
from dropel.settings.log import LogSettings, Names, as_policies, option
from dropel_tasks.errors import InputError

LEARNED, BASELINE, LOGGED = "learned", "baseline", "logged"  # the policies in a result
MEAN_OPTIMAL, SINGLE = "mean-optimal", "single-action"

Candidate = Literal["plug-in", "cdr", "snips", "ips", "constant"]

_EVERY_KIND: list[Candidate] = ["plug-in", "cdr", "snips", "constant"]
_WITH_MODELS: list[Candidate] = ["plug-in", "cdr", "constant"]
_BASELINES: dict[str, list[Candidate]] = {"snips": ["snips"], "ips": ["ips"], "dm": ["plug-in"]}


def _as_in_evaluate(name: str) -> Any:
    return copy(EvaluateSettings.model_fields[name])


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
        "it. Default: plug-in,cdr,snips,constant; without snips for a baseline, shift or budget.",
    )
    restarts: int = Field(
        3, ge=1, le=30, description="How many starting points each learner tries side by side."
    )
    refit: bool = Field(
        True,
        description="Learn from all rows, and value by cross-fitting. Without it, as on logs of "
        "over 250,000 rows, the policy learns from 60% and is valued on another 20%.",
    )
    baseline: Any = option(
        "The policy to improve on, given as for --policy. It stays unless a change clearly gains.",
        "SPEC",
    )
    shift: Literal["joint", "contexts", "rewards"] = _as_in_evaluate("shift")
    reward_delta: float | None = _as_in_evaluate("reward_delta")
    target: Any = _as_in_evaluate("target")
    confounding: float | None = _as_in_evaluate("confounding")
    segments: Names = option("Give results for each level, or range, of these columns.", "A,B")
    action_costs: Any = option(
        "What each action uses up of --budget; one that is left out costs nothing. Or "
        "columns:PREFIX, for the columns PREFIX + label.",
        "A=1,B=3",
    )
    budget: float | None = option(
        "The most that the policy may use up, on average for each row.",
        "B", ge=0, allow_inf_nan=False,
    )  # fmt: skip

    @property
    def evaluation(self) -> EvaluateSettings:
        """The settings under which the learned policy is valued."""
        shared = EvaluateSettings.model_fields.keys() & type(self).model_fields.keys()
        own = {"delta", "delta_from", "baseline", "estimator", "gates"}
        return EvaluateSettings.model_construct(**{key: getattr(self, key) for key in shared - own})

    @property
    def _is_plain(self) -> bool:
        """Whether the goal is the paper's, which a learner can pursue with no model."""
        return self.baseline is None and self.shift == "joint" and self.confounding in (None, 1)

    @property
    def learners(self) -> list[Candidate]:
        usual = _EVERY_KIND if self._is_plain and self.budget is None else _WITH_MODELS
        return list(dict.fromkeys(self.candidates or _BASELINES.get(self.estimator, usual)))

    @field_validator("baseline", mode="before")
    @classmethod
    def _one_policy(cls, value: Any) -> Any:
        if value is None:
            return None
        return next(
            iter(as_policies(value if isinstance(value, str) else {BASELINE: value}).values())
        )

    @field_validator("action_costs", mode="before")
    @classmethod
    def _costs(cls, value: Any) -> Any:
        if value is None or (isinstance(value, str) and value.strip().startswith("columns:")):
            return value and value.strip()
        if hasattr(value, "items"):
            return {label: _cost(label, cost) for label, cost in value.items()}
        items = as_list(value)
        if not isinstance(items, list | tuple) or not all("=" in str(item) for item in items):
            raise InputError(
                f"--action-costs is {value!r:.60}. Write each action with its cost, as in "
                "mail=1,call=3; or write columns:PREFIX."
            )
        costs: dict[str, float] = {}
        for label, _, cost in (str(item).rpartition("=") for item in items):
            if label.strip() in costs:
                raise InputError(f"--action-costs names '{label.strip()}' twice. Keep one of them.")
            costs[label.strip()] = _cost(label.strip(), cost)
        return costs

    @model_validator(mode="after")
    def _has_a_method(self) -> Self:
        if (self.budget is None) != (self.action_costs is None) or self.action_costs == {}:
            raise InputError(
                "--budget and --action-costs go together. For example, to mail at most 30% of "
                "customers: --action-costs mail=1 --budget 0.3."
            )
        keys = ("log", "action", "reward", "cost", "divergence", "shift", "reward_delta", "target")
        asked = {key: getattr(self, key) for key in (*keys, "segments", "confounding")}
        if isinstance(self.baseline, str) and self.confounding is not None:
            radii = None if self.delta is None else [self.delta]
            asked |= {"policies": {BASELINE: self.baseline}, "baseline": BASELINE, "delta": radii}
        EvaluateSettings.parse(asked)
        if not self._is_plain and {"snips", "ips"} & {*self.learners}:
            raise InputError(
                "--baseline, --shift and --confounding need a model of the reward, which snips and "
                "ips have not. Use the candidates plug-in, cdr and constant."
            )
        is_joint_gain = self.baseline is not None and self.shift == "joint" and self.delta != 0
        if is_joint_gain and self.ball.name != "kl":
            raise InputError(
                f"The gain over --baseline under the joint shift is known only for kl, and the "
                f"divergence is {self.ball.name}. Use --divergence kl, or --shift contexts."
            )
        return self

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


def _cost(label: Any, given: Any) -> float:
    try:
        cost = float(given)
    except (TypeError, ValueError, OverflowError):
        cost = math.nan
    if not 0 <= cost < math.inf:
        raise InputError(
            f"--action-costs gives '{label}' the cost {given!s:.40}. A cost must be a number, 0 or "
            "more. If an action saves, add one amount to every cost and to the budget."
        )
    return cost
