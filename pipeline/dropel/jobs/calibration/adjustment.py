"""How much of each environment's figure, and of the target's, its contexts explain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dropel.inference.crossfit import CrossFit
from dropel.inference.questions import Subject
from dropel.inputs import ContextTable, Log
from dropel.jobs.calibration.environments import Environments
from dropel.jobs.target import add_target
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.arrays import Floats
from dropel_tasks.data.split import Split
from dropel_tasks.estimands.by_environment import EnvironmentSplit, MarkedShard, quotient
from dropel_tasks.estimands.estimate import length
from dropel_tasks.estimands.shifted.estimand import Curve, Shifted
from dropel_tasks.estimands.shifted.target import TargetMeans
from dropel_tasks.policies.targets import TargetPolicy


@dataclass(frozen=True)
class Explained:
    """Means of g(s), the modelled value or gain in a context, in rewards and up to a constant."""

    environments: Floats | float = 0.0
    target: float = 0.0
    target_error: float = 0.0


def explain(
    log: Log, fits: CrossFit, target: ContextTable, found: Environments,
    policies: Mapping[str, TargetPolicy], subjects: Sequence[Subject], settings: CalibrateSettings,
) -> dict[Subject, Explained]:  # fmt: skip
    """Each environment meets a g that was fitted without it, as the target does.

    A g fitted on all rows would pass off an environment's own effect as that of its contexts.
    """
    size, seed = len(found.names), settings.seed
    split = EnvironmentSplit(seed, min(settings.folds, size), 1, size, False, fits.split.clustered)
    shards: list[Any] = [MarkedShard(shard, found.grouping.of) for shard in log.shards]
    apart = CrossFit(shards, log.schema, split, fits.standard.choices, fits.backend, name="apart")
    add_target(apart, target)
    curves = [Curve(*subject, (0.0,), is_plain=True) for subject in subjects]
    estimand = Shifted(
        policies, curves, "joint", settings.ball, 0.0, apart.grid, split, apart.clip,
        log.schema.rows, has_target=True,
    )  # fmt: skip
    regressions = [one for one in apart.run(estimand).regressions if one is not None]
    inside = apart.run(TargetMeans(estimand, regressions, split), name="contexts")
    rows = Split.for_log(2**31, False, seed, split.folds, 1)
    there = apart.run(
        TargetMeans(estimand, regressions, rows), name="target", on=(fits.target_shards, rows)
    )
    scale, explained = apart.grid.scale, {}
    for subject, (own,), (new,) in zip(subjects, inside, there, strict=True):
        # A group's influence on a mean is its share times its own mean's distance from that.
        means = own.values + quotient(own.influence[:, 0], own.weights / own.weights.sum())
        error = length(new.influence[:, 0])
        explained[subject] = Explained(scale * means, scale * float(new.values[0]), scale * error)
    return explained
