"""How values are estimated: what `evaluate`, `learn` and `calibrate` share."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from dropel.settings.base import Settings
from dropel_tasks.errors import InputError

if TYPE_CHECKING:
    from dropel_tasks.sets import Divergence

Estimator = Literal["ldr", "cdr", "snips", "ips", "dm"]
_COLUMNS, _PYTHON = "columns:", "python:"


class EstimationSettings(Settings):
    divergence: Any = Field(
        "kl",
        description="How shifts are measured: kl, chi2, cressie-read:K or cvar.",
        json_schema_extra={"metavar": "NAME"},
    )
    estimator: Estimator = Field(
        "ldr",
        description="ldr and cdr are doubly robust; cdr is quicker for many policies and radii. "
        "snips, ips and dm are baselines.",
    )
    confidence: float = Field(0.95, ge=0.5, le=0.9999, description="The level of every interval.")
    seed: int = Field(0, description="Decides the folds, the samples and the models.")
    folds: int = Field(
        5,
        ge=2,
        le=20,
        description="How many folds to cross-fit on. Unless you give it, a large log takes 3 or 2.",
    )
    repeats: int = Field(
        1, ge=1, le=20, description="Average over this many splits, which steadies a small log."
    )
    clip: float | None = Field(
        None,
        ge=0,
        lt=1,
        description="Raise propensities below this to it. Default: logged ones are left alone, "
        "and estimated ones are held above 1 / (actions * sqrt(rows)).",
    )
    self_normalize: bool = Field(
        True, description="Scale the doubly robust estimators' weights to a mean of 1."
    )
    localizations: int = Field(
        2, ge=1, le=10, description="How often ldr may fit its regressions, moving to its answer."
    )
    continuum: Literal["forest", "neighbors"] = Field(
        "forest", description="The weights that cdr and dm model the reward's distribution with."
    )
    propensity_model: Any = Field(
        None,
        description="A scikit-learn classifier for the propensities: python:MODULE:NAME.",
        json_schema_extra={"metavar": "MODEL"},
    )
    outcome_model: Any = Field(
        None,
        description="A scikit-learn estimator for the reward, as python:MODULE:NAME; or your own "
        "out-of-sample predictions, as columns:PREFIX (columns PREFIX + label).",
        json_schema_extra={"metavar": "MODEL"},
    )

    @field_validator("divergence")
    @classmethod
    def _known_divergence(cls, value: Any) -> Any:
        from dropel_tasks.sets import parse_divergence

        parse_divergence(value)
        return value

    @field_validator("propensity_model", "outcome_model")
    @classmethod
    def _usable_model(cls, value: Any, info: ValidationInfo) -> Any:
        name = info.field_name or ""
        if value is not None and not (name == "outcome_model" and _is_predictions(value)):
            _estimator(name, value)
        return value

    @property
    def ball(self) -> Divergence:
        from dropel_tasks.sets import parse_divergence

        return parse_divergence(self.divergence)

    @property
    def per_action(self) -> dict[str, Any]:
        """The user's own predictions, as `open_log` takes them."""
        given = self.outcome_model
        if not _is_predictions(given):
            return {}
        return {"outcome_model": given.removeprefix(_COLUMNS) if isinstance(given, str) else given}

    def template(self, name: str) -> Any:
        """The estimator that the setting `name` gives, if it gives one."""
        given = getattr(self, name)
        return None if given is None or _is_predictions(given) else _estimator(name, given)


def _is_predictions(value: Any) -> bool:
    if isinstance(value, str):
        return value.startswith(_COLUMNS)
    return not hasattr(value, "fit") and (hasattr(value, "shape") or isinstance(value, list))


def _estimator(setting: str, given: Any) -> Any:
    found = given
    if isinstance(given, str):
        module, _, name = given.removeprefix(_PYTHON).partition(":")
        if not (given.startswith(_PYTHON) and module and name):
            raise InputError(
                f"{setting}: found {given!r}. Name an estimator, as in "
                "python:sklearn.ensemble:RandomForestClassifier."
            )
        from dropel_tasks.policies.targets_models import Imported

        found = Imported(module, name, os.getcwd()).load()
    if isinstance(found, type):
        try:
            found = found()
        except TypeError as error:
            raise InputError(f"{setting}: {error}. Give an instance of the class.") from None
    predict = "predict_proba" if setting == "propensity_model" else "predict"
    if not (hasattr(found, "fit") and hasattr(found, predict)):
        raise InputError(
            f"{setting}: found a {type(found).__name__}. It must have the methods fit and "
            f"{predict}, as scikit-learn's estimators do."
        )
    return found
