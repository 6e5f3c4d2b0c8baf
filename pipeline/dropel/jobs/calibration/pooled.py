"""Each value and gain on the whole log, against δ, just as `evaluate` would give it."""

from collections.abc import Mapping
from dataclasses import replace

from dropel.inference.answers import Answers, answer
from dropel.inference.breakdowns import default_radii
from dropel.inference.crossfit import CrossFit
from dropel.inputs import ContextTable
from dropel.jobs.asking import inquiry_of
from dropel.settings.calibrate import CalibrateSettings
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.policies.targets import TargetPolicy

_FAR_RADIUS = 5.0


def pool(
    fits: CrossFit,
    policies: Mapping[str, TargetPolicy],
    settings: CalibrateSettings,
    target: ContextTable | None,
) -> Answers:
    names = EvaluateSettings.model_fields.keys() & CalibrateSettings.model_fields.keys()
    asked = EvaluateSettings.model_construct(**{name: getattr(settings, name) for name in names})
    inquiry = inquiry_of(asked, policies, [0.0], target)
    rungs = default_radii(fits.grid, settings.ball)[::-3]
    return answer(fits, replace(inquiry, searched=rungs, furthest=_FAR_RADIUS))
