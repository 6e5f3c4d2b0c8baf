"""Runs the robust values again where a first pass shows that the models fell short."""

from collections.abc import Sequence
from dataclasses import replace

from dropel.inference.crossfit import CrossFit
from dropel_tasks.estimands.robust_value.estimand import RobustValue, Values
from dropel_tasks.estimands.robust_value.policy_value import ShrunkValue

_BIAS_TO_FIT_FURTHER = 0.3  # standard errors


def refined_values(
    fits: CrossFit,
    estimand: RobustValue,
    reported: Sequence[float],
    localizations: int,
    name: str = "",
) -> tuple[Values, int]:
    """The values, and how many times their regressions were localized."""
    values, standard = fits.run(estimand, name=name), fits.standard
    worst = max((one.bias for one in values.policies.values()), key=lambda bias: bias.seen)
    # Models that were trained on other rows than are scored have other users, and stay as they are.
    is_open = (
        fits.scored is None and standard.structure is not None and standard.wanted.leads is None
    )
    if is_open and worst.seen > _BIAS_TO_FIT_FURTHER:
        fits.standard = standard.fitted_further(worst.leads)
        values = fits.run(estimand, name=name)
    for done in range(1, localizations):
        found, size = values.policies.values(), fits.split.folds
        supported = [one for one in found if one.overlap.is_supported]
        if estimand.estimator != "ldr" or not any(
            one.is_far_from_anchor(radius) for one in supported for radius in reported
        ):
            return values, done
        # Each fold's new anchors come from the other folds of its repeat.
        others = [
            [k for k in range(fold - fold % size, fold - fold % size + size) if k != fold]
            for fold in range(len(fits.split))
        ]
        anchors = tuple([one.anchors_from(folds) for one in found] for folds in others)
        values = fits.run(replace(estimand, anchors=anchors), name=f"{name} {done + 1}".strip())
    return values, localizations


def with_shrunk_weights(fits: CrossFit, estimand: RobustValue, values: Values) -> Values:
    """Scores the log again, with each policy's weights shrunk as far as its `values` suggest."""
    scales = {
        name: one.shrinkage.scale
        for name, one in values.policies.items()
        if one.overlap.is_supported and not one.is_logged and one.shrinkage.saving > 0
    }
    if not scales:
        return values
    again = fits.run(replace(estimand, scales=scales, tunes_weights=False, pairs=()), name="shrunk")
    shrunk = {name: ShrunkValue.of(values.policies[name], again.policies[name]) for name in scales}
    return replace(values, policies=values.policies | shrunk)
