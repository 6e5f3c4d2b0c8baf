"""Settles the user's options against the log that was opened."""

from typing import Any

import numpy as np

from dropel.inference.crossfit import CrossFit
from dropel.inputs.columns import expand
from dropel.jobs.stored_delta import stored_radii
from dropel.settings.learn import LEARNED, LOGGED, LearnSettings
from dropel_tasks.arrays import Mask
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.labels import action_key, label_key
from dropel_tasks.data.names import Header, did_you_mean, listing, shorten
from dropel_tasks.data.schema import Schema
from dropel_tasks.errors import InputError
from dropel_tasks.estimands.shifted.estimand import Curve, Shifted
from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.training.classes import COSTS, PolicyClass
from dropel_tasks.training.goals import Goal, JointGoal
from dropel_tasks.training.shifted_goal import ShiftedGoal


def radius_of(settings: LearnSettings) -> float:
    if settings.delta is not None:
        return settings.delta + 0.0
    radius = stored_radii(settings)[0][-1]
    settings.ball.check_radius(radius)
    return radius


def per_action(settings: LearnSettings) -> dict[str, Any]:
    costs = settings.action_costs
    return settings.per_action | {
        COSTS: costs.partition(":")[2] if isinstance(costs, str) else None
    }


def goal_of(
    settings: LearnSettings, fits: CrossFit, radius: float, baseline: TargetPolicy | None
) -> Goal:
    odds = settings.confounding or 1.0
    if baseline is None and settings.shift == "joint" and odds == 1:
        return JointGoal(settings.ball, radius)
    is_logger = baseline is not None and baseline.is_logged
    question = Shifted(
        {LOGGED: baseline} if baseline and is_logger else {},
        [Curve(LEARNED, None, (radius,), odds)],
        settings.shift,
        settings.ball,
        settings.reward_delta or 0.0,
        fits.grid,
        fits.split,
        fits.clip,
        fits.schema.rows,
    )
    return ShiftedGoal(settings.ball, radius, question, baseline is not None, is_logger)


def policy_columns(settings: LearnSettings, schema: Schema) -> list[str]:
    """The features that the policy may read, of the contexts and the items, in the log's order."""
    names = [*schema.encoding.names, *(schema.items.encoding.names if schema.items else ())]
    if settings.policy_features is None:
        return names
    header = Header(names, "--features")
    named = {
        *map(header.find, expand(settings.policy_features, header, set(), "--policy-features"))
    }
    return [name for name in names if name in named]


def policy_class(
    settings: LearnSettings, schema: Schema, encoding: Encoding, taken: Mask
) -> PolicyClass:
    """By default only the actions `taken` are allowed: nothing is known of the others."""
    allowed = np.ones(len(taken), bool) if schema.is_long else taken
    if settings.allowed_actions is not None and not schema.is_long:
        allowed = _named(settings.allowed_actions, schema)
    if settings.min_probability * allowed.sum() > 1:
        raise InputError(
            f"--min-probability is {settings.min_probability:g}, but {allowed.sum()} actions "
            f"cannot each have that much. It can be at most 1/{allowed.sum()}."
        )
    is_text = encoding.categorical
    return PolicyClass(
        settings.policy_class, is_text, allowed, settings.min_probability, settings.depth,
        budget=settings.budget,
    )  # fmt: skip


def _named(labels: list[Any], schema: Schema) -> Mask:
    taken = np.array(schema.action_counts) > 0
    places = {label_key(name): at for at, name in enumerate(schema.actions) if taken[at]}
    allowed = np.zeros(len(taken), bool)
    for key in (action_key(label, places) for label in labels):
        if key not in places:
            raise InputError(
                f"--allowed-actions names '{shorten(key)}', which the log never took."
                f"{did_you_mean(key, list(places))} Its actions are: {listing(places)}."
            )
        allowed[places[key]] = True
    return allowed
