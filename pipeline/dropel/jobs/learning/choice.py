"""Picks one candidate by its value on the rows that were set aside for choosing."""

from collections.abc import Mapping, Sequence

from dropel_tasks.estimands.estimate import length
from dropel_tasks.estimands.robust_value.policy_value import PolicyValue

# The choosing rows are few, and their noise is often larger than the gaps between candidates.
# Picking the highest estimate would then throw away the steadiest learner, which comes first.
_CLEAR_LEAD = 1.3  # standard errors, if the units are many
_LEAST_UNITS = 1.5  # one cluster shows no noise at all


def choose(
    values: Mapping[str, PolicyValue], names: Sequence[str], radius: float, units: float
) -> int:
    """The place in `names` of the first that has `values`, unless another clearly beats it.

    `units` is the effective number of rows or clusters that the estimates rest on.
    """
    from scipy.special import ndtr, stdtrit

    supported = [name for name in names if name in values]
    if not supported:
        return 0
    if units < _LEAST_UNITS:
        return names.index(supported[0])
    clear = float(stdtrit(units - 1, ndtr(_CLEAR_LEAD)))
    first = values[supported[0]].at(radius)

    def lead(name: str) -> float:
        rival = values[name].at(radius)
        gain = rival.value - first.value - clear * length(rival.influence - first.influence)
        # Rounding must not decide between two learners that found the same policy.
        return gain if gain > 1e-9 * first.weighted.grid.scale else 0.0

    return names.index(max(supported, key=lead))
