"""`dropel evaluate`: read, fit, score, solve."""

from dataclasses import replace

from dropel.backends import Backend
from dropel.inference.answers import answer
from dropel.inference.breakdowns import default_radii
from dropel.inputs import open_log
from dropel.jobs.asking import fit_folds, inquiry_of
from dropel.jobs.document import describe_log
from dropel.jobs.entries import Entries
from dropel.jobs.outcome import Outcome
from dropel.jobs.stored_delta import gain_radius, read_real_shifts, stored_radii
from dropel.jobs.target import add_target, open_target
from dropel.jobs.worst_case.describe import describe_worst_cases
from dropel.schema.evaluation import Evaluation
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.errors import InputError
from dropel_tasks.models.convention import check_convention
from dropel_tasks.models.leaks import find_leaks
from dropel_tasks.models.strength import feature_odds


def run(settings: EvaluateSettings, backend: Backend) -> Outcome:
    radii = settings.delta
    stored, doubts = stored_radii(settings)
    if stored:
        radii = [*(radii or [0.0]), *stored]
    segments = settings.segments or []
    log = open_log(settings, backend, settings.policies, settings.per_action, segments)
    if not log.policies:
        raise InputError(
            "There is no policy to evaluate. Add one, such as --policy logged, --policy uniform "
            f"or --policy always:{next(iter(log.schema.counts))}."
        )
    if settings.baseline not in (None, *log.policies):
        raise InputError(
            f"The baseline '{settings.baseline}' is not among the policies "
            f"({', '.join(log.policies)}). Name one of them."
        )
    target = None if settings.target is None else open_target(log, settings, backend)
    fits = fit_folds(log, settings, backend)
    if target is not None:
        add_target(fits, target)
    leaks = backend.submit(
        "sample: leaks", find_leaks, fits.probe, log.schema.encoding.names, log.schema.items
    )
    convention = backend.submit("sample: propensities", check_convention, fits.probe, log.schema)
    strengths = None
    if settings.confounding is not None and log.schema.encoding.names and not log.schema.is_long:
        given = (fits.probe, log.schema.encoding.categorical, len(log.schema.actions))
        strengths = fits.submit("score: features", feature_odds, *given)

    # A breakdown radius may lie anywhere, so the models are then fitted along the whole curve.
    is_searched = radii is None or settings.threshold is not None
    curve = default_radii(fits.grid, settings.ball) if is_searched else []
    inquiry = inquiry_of(settings, log.policies, radii or curve, target)
    inquiry = replace(inquiry, searched=curve, shrink_weights=settings.shrink_weights)
    answers = answer(fits, inquiry)

    entries = Entries(answers, fits)
    worst_cases, files = describe_worst_cases(
        fits, answers, answers.policies, settings.worst_case_weights
    )
    notices = [*log.notices, *(target.notices if target else ())]
    notices += [*backend.get(convention), *backend.get(leaks), *answers.notices(), *doubts]
    result = Evaluation(
        **describe_log(log, settings),
        curve=radii is None,
        estimates=entries.estimates(),
        comparisons=entries.comparisons(inquiry.pairs),
        breakdowns=entries.breakdowns(settings.threshold),
        crossings=entries.crossings(),
        worst_cases=worst_cases,
        diagnostics=entries.diagnostics(),
        warnings=notices,
        **entries.what_was_asked(),
    )
    if settings.baseline is not None:
        result.gain_curves, result.gain_breakdowns = (
            entries.gain_curves(),
            entries.gain_breakdowns(),
        )
    if settings.confounding is not None:
        result.feature_odds = entries.feature_odds(backend.get(strengths) if strengths else {})
    if settings.delta_from is not None:
        result.real_shifts = read_real_shifts(settings.delta_from, settings.shift)
    if (judged := gain_radius(settings, inquiry.radii)) is not None:
        result.gain_delta = judged
    return Outcome(result, files)
