"""Each value and gain on the whole log, against δ, just as `evaluate` would give it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from dropel.inference.crossfit import CrossFit
from dropel.inference.curves import default_radii, reaches
from dropel.inference.ladders import reaching
from dropel.jobs.gains.entries import ShiftedEntries
from dropel.jobs.gains.figures import Figures
from dropel.jobs.gains.notices import of_target
from dropel.jobs.gains.questions import Questions, Subject, answer
from dropel.jobs.values.estimation import estimate_policies
from dropel.settings.calibrate import CalibrateSettings
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.estimate import Interval
from dropel_tasks.estimands.robust_value.policy_value import PolicyValue
from dropel_tasks.estimands.shifted.target import Strangers
from dropel_tasks.policies.targets import TargetPolicy

_FAR_RADIUS = 5.0


@dataclass(frozen=True)
class Pooled:
    """In rewards. The functions give None beyond the radii that can be answered."""

    unshifted: Interval
    radius_at: Callable[[float], float | None]  # the least at which the worst case is so low
    worst_at: Callable[[float], float | None]
    is_same: bool = False  # a gain over a baseline that decides alike
    has_curve: bool = True  # some gains are known at δ = 0 only


def pool(
    fits: CrossFit, policies: Mapping[str, TargetPolicy], settings: CalibrateSettings,
    target_rows: int | None,
) -> tuple[dict[Subject, Pooled], list[Notice]]:  # fmt: skip
    """It lacks the subjects that the log cannot answer for."""
    names = EvaluateSettings.model_fields.keys() & CalibrateSettings.model_fields.keys()
    asked = EvaluateSettings.model_construct(**{name: getattr(settings, name) for name in names})
    baseline, ball = settings.baseline, settings.ball
    pairs = [(name, baseline) for name in policies if baseline is not None and name != baseline]
    rungs = default_radii(fits.grid, ball)[::-3] if asked.is_papers_set else []
    estimation = estimate_policies(fits, settings, policies, [0.0], also=rungs, pairs=pairs)
    ordinary = estimation.entries(settings.confidence)
    radii = [0.0, _FAR_RADIUS] if ball.max_radius > _FAR_RADIUS else [0.0]
    questions = Questions.of(asked, list(ordinary.supported), radii)
    found = answer(fits, asked, policies, questions)
    strangers, has_target = found.strangers or Strangers(0.0, []), target_rows is not None
    figures = Figures(found.means, questions, ordinary, fits.grid, ball, asked.shift, has_target)
    entries, pooled = ShiftedEntries(figures, not strangers.are_many), {}
    subjects: list[Subject] = [*((name, None) for name in ordinary.supported), *questions.gains]
    for subject in subjects:
        if subject[1] is None and not has_target:
            pooled[subject] = _of_policy(ordinary.supported[subject[0]], figures.unshifted(subject))
        elif ladder := entries.ladder(subject):
            curve = partial(_radius_on, ladder), partial(_worst_on, ladder)
            pooled[subject] = Pooled(ladder[0.0], *curve, figures.is_same(subject), len(ladder) > 1)
    return pooled, [*estimation.notices(), *of_target(strangers, target_rows or 0)]


def _of_policy(policy: PolicyValue, unshifted: Interval) -> Pooled:
    def worst_at(radius: float) -> float:
        return policy.at(radius).value

    search = (policy.weighted.grid.knots, policy.ball, policy.radii)
    return Pooled(unshifted, lambda level: reaches(worst_at, level, *search), worst_at)


def _radius_on(ladder: Mapping[float, Interval], level: float) -> float | None:
    root = reaching(np.sqrt([*ladder]), [*ladder.values()], level).delta
    return None if root is None else root**2


def _worst_on(ladder: Mapping[float, Interval], radius: float) -> float | None:
    if radius > max(ladder):
        return None
    return float(np.interp(radius**0.5, np.sqrt([*ladder]), [one.value for one in ladder.values()]))
