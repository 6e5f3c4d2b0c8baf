"""Contexts in which the log never takes a policy's actions, as under a rule of eligibility.

Importance weights average 1 in every group of contexts but these. Neither the logged propensities
nor the residuals can show such a gap, since both are of the actions that were taken.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.split import Split
from dropel_tasks.data.units import Units
from dropel_tasks.estimands.groups import Search
from dropel_tasks.models.propensity import Propensity
from dropel_tasks.models.weights import at_logged, propensities
from dropel_tasks.policies.targets import TargetPolicy

_LEAST_SHARE = 0.005
_LEAD = -2.5  # standard errors, that a first condition must show
_MOST_MEAN_WEIGHT = 0.5
_MOST_MATCHES, _LEAST_EXPECTED = 0.1, 8.0  # of the usual rate; units, so that none is no accident


@dataclass(frozen=True)
class Gap:
    words: str
    share: float


def find_gaps(
    probe: Rows, split: Split, clip: float, encoding: Encoding, actions: int,
    policies: Mapping[str, TargetPolicy], models: Sequence[Propensity | None],
) -> dict[str, Gap]:  # fmt: skip
    """By policy, the clearest gap that the rows which did not find it confirm."""
    search = Search.of(probe, encoding, probe.slots(actions), split.seed)
    if not search.features:
        return {}
    rows, gaps = search.rows, {}
    logged, units = np.ones(len(rows)), Units.of(rows)
    for fold, at in split.by_fold(rows):
        logged[at] = propensities(rows.take(at), models[fold], clip).logged
    weight = rows.row_weight / rows.row_weight.sum()
    for name, policy in policies.items():
        matches = at_logged(policy.choose(rows).probabilities, rows)
        words, inside = search.lowest(matches / logged - 1, _LEAST_SHARE, _LEAD)
        confirming, usual = weight * (inside & ~search.finds), float(weight @ matches)
        if (
            words
            and confirming.any()
            and usual * units.effective(confirming) >= _LEAST_EXPECTED
            and np.average(matches, weights=confirming) <= _MOST_MATCHES * usual
            and np.average(matches / logged, weights=weight * inside) <= _MOST_MEAN_WEIGHT
        ):
            gaps[name] = Gap(words, float(weight @ inside))
    return gaps
