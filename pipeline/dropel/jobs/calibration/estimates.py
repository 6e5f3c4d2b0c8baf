"""Every policy's value and gain in every environment, from one set of fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel.inference.crossfit import CrossFit
from dropel.inference.environments import Observed, observe
from dropel.inference.questions import Subject
from dropel.jobs.calibration.environments import Environments
from dropel.settings.calibrate import CalibrateSettings
from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.estimands.by_environment import ByEnvironment, Coverage
from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.shifts.grouping import InGroups

_MOST_CELLS = 4_000_000  # policies times environments times actions
_LEAST_FREEDOM = 8


@dataclass(frozen=True)
class Estimates:
    observed: dict[Subject, Observed]
    masses: dict[str, Floats]  # by policy (slots, knots): the weighted rewards


def estimate_environments(
    fits: CrossFit, found: Environments, policies: Mapping[str, TargetPolicy],
    subjects: Sequence[Subject], settings: CalibrateSettings, slots: Ints | None = None,
    given_contexts: bool = False, name: str = "environments",
) -> Estimates:  # fmt: skip
    schema, size, place = fits.schema, len(found.names), found.grouping.of
    names, each, rows = [*policies], [*policies.values()], InGroups(found.grouping, (*range(size),))
    pairs = [
        (names.index(policy), None if baseline is None else names.index(baseline))
        for policy, baseline in subjects
    ]
    estimand = ByEnvironment(
        each, pairs, place, size, fits.grid, settings.models_rewards, slots=slots
    )
    is_supported, cells = np.ones((len(each), size), bool), len(each) * size * len(schema.actions)
    if cells <= _MOST_CELLS and not all(policy.is_logged for policy in each):
        coverage = Coverage(each, place, size, len(schema.actions))
        covered = fits.run(coverage, rows, f"coverage of {name}")
        is_supported = covered.is_supported
        estimand = estimand if schema.has_propensity else replace(estimand, factors=covered.factors)
    sums, clustered = fits.run(estimand, rows, name), schema.has_cluster
    # Where the environment is itself the cluster, what its rows share is the effect to forecast.
    if clustered and np.count_nonzero(sums.weights) - size < _LEAST_FREEDOM:
        sums, clustered = fits.run(replace(estimand, by_rows=True), rows, f"{name} by rows"), False
    given = (fits.grid, is_supported, clustered, given_contexts)
    observed = {
        subject: observe(sums, pair, gaps, *given)
        for subject, pair, gaps in zip(subjects, pairs, sums.gaps, strict=True)
    }
    return Estimates(observed, dict(zip(names, sums.masses, strict=True)))
