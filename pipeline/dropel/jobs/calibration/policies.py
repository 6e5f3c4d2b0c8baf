"""The policies of a backtest, each of which must be the same policy in every environment."""

from collections.abc import Sequence
from dataclasses import replace

from dropel.backends import Backend
from dropel.inputs import Log
from dropel.jobs.asking import fit_folds
from dropel.jobs.calibration.environments import Environments
from dropel.jobs.calibration.shifts import compared_features
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.shifts.grouping import InGroups
from dropel_tasks.shifts.logging_policy import ModelledLoggingPolicy


def fixed_policies(
    log: Log, found: Environments, tested: Sequence[int], settings: CalibrateSettings,
    backend: Backend,
) -> dict[str, TargetPolicy]:  # fmt: skip
    """Each environment may have logged in its own way, so one model of them all replaces `logged`.

    It sees neither the --by column nor, for periods, any that is `tested`.
    """
    if not tested or not any(policy.is_logged for policy in log.policies.values()):
        return log.policies
    groups = list(range(min(tested) if found.period else len(found.names)))
    features = compared_features(log, settings)
    fits = fit_folds(
        _without_propensities(log, features),
        settings.model_copy(update={"propensity_model": None, "repeats": 1}),
        backend,
        InGroups(found.grouping, tuple(groups)),
        found.count(groups).rows / log.schema.rows,
        "logging policy",
    )
    models = [
        backend.get(model) for model in fits.fitted(fits.standard.propensity) if model is not None
    ]
    modelled = ModelledLoggingPolicy(log.schema.actions, models, features)
    return {name: modelled if one.is_logged else one for name, one in log.policies.items()}


def _without_propensities(log: Log, features: Sequence[int]) -> Log:
    """The log with only these features, and with propensities that have to be fitted."""
    encoding = log.schema.encoding.select([log.schema.encoding.names[at] for at in features])
    shards = [replace(one, reading=replace(one.reading, encoding=encoding)) for one in log.shards]
    schema = replace(log.schema, encoding=encoding, has_propensity=False)
    return replace(log, shards=shards, schema=schema)
