"""Adds to the result of `evaluate` what its baseline, shift, target, segments and L ask for."""

from collections.abc import Mapping

from dropel.inference.crossfit import CrossFit
from dropel.jobs.gains.entries import ShiftedEntries
from dropel.jobs.gains.figures import Figures
from dropel.jobs.gains.notices import of_shifted
from dropel.jobs.gains.questions import Questions, answer
from dropel.jobs.values.entries import Entries
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import FeatureOdds, Shift
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.estimands.shifted.target import Strangers
from dropel_tasks.models.strength import feature_odds
from dropel_tasks.policies.targets import TargetPolicy


def add_gains(
    result: Evaluation, fits: CrossFit, settings: EvaluateSettings,
    policies: Mapping[str, TargetPolicy], ordinary: Entries, radii: list[float],
    target_rows: int | None,
) -> ShiftedEntries:  # fmt: skip
    schema, baseline, odds = fits.schema, settings.baseline, settings.confounding
    questions, strengths = Questions.of(settings, list(ordinary.supported), radii), None
    if odds is not None and schema.encoding.names and not schema.is_long:
        given = (fits.probe, schema.encoding.categorical, len(schema.actions))
        strengths = fits.submit("score: features", feature_odds, *given)
    found = answer(fits, settings, policies, questions)
    figures = Figures(
        found.means, questions, ordinary, fits.grid, settings.ball, settings.shift,
        target_rows is not None,
    )  # fmt: skip
    strangers = found.strangers or Strangers(0.0, [])
    entries = ShiftedEntries(figures, not strangers.are_many)
    rivals = [name for name in policies if name != baseline]
    if not settings.is_papers_set or odds is not None:
        result.shift = Shift(
            kind=settings.shift, reward_delta=settings.reward_delta or 0.0, confounding=odds or 1.0,
            target_rows=target_rows,
        )  # fmt: skip
    if questions.has_values:
        result.estimates = list(entries.estimates())
        result.comparisons = list(entries.comparisons(rivals, baseline)) if baseline else []
        result.breakdowns = list(entries.breakdowns(settings.threshold, baseline))
    if baseline is not None:
        result.gains = list(entries.gains(rivals, baseline, questions.radii))
        drawn = entries.gains(rivals, baseline, questions.ladder)
        result.gain_curves = [entry for entry in drawn if entry.status == "ok"]
        result.gain_breakdowns = list(entries.gain_breakdowns(rivals, baseline))
        result.losers = list(entries.losers(found.losers))
    if settings.segments:
        result.segments = list(entries.segments(found.partitions))
    if odds is not None:
        result.confounding_bounds = list(entries.confounding_bounds(odds, with_values=True))
        if baseline is not None:
            result.confounding_breakdowns = list(entries.confounding_breakdowns(rivals, baseline))
            ladder = (entries.confounding_bounds(one, False) for one in questions.odds_ladder)
            result.confounding_curves = [bound for rung in ladder for bound in rung]
        ranked = sorted(
            (fits.backend.get(strengths) if strengths else {}).items(), key=lambda p: -p[1]
        )
        result.feature_odds = [
            FeatureOdds(feature=schema.encoding.names[at], odds=own) for at, own in ranked
        ]
    names = schema.encoding.names
    doubts = of_shifted(entries, settings, found.partitions, strangers, target_rows or 0, names)
    result.warnings = [*result.warnings, *doubts]
    return entries
