"""`dropel evaluate`: read, fit, score, solve."""

from dropel.backends import Backend
from dropel.inference.curves import default_radii
from dropel.inputs import open_log
from dropel.jobs.outcome import Outcome
from dropel.jobs.stored_delta import read_suggested_delta, suggestion_notices
from dropel.jobs.values.document import describe_log
from dropel.jobs.values.estimation import estimate_policies, fit_folds
from dropel.jobs.worst_case.describe import describe_worst_cases
from dropel.schema.evaluation import Evaluation
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.errors import InputError
from dropel_tasks.models.convention import check_convention
from dropel_tasks.models.leaks import find_leaks


def run(settings: EvaluateSettings, backend: Backend) -> Outcome:
    ball, radii = settings.ball, settings.delta
    if settings.delta_from is not None:
        radii = [*(radii or [0.0]), read_suggested_delta(settings.delta_from, ball)]
    log = open_log(settings, backend, policies=settings.policies, per_action=settings.per_action)
    if not log.policies:
        raise InputError(
            "There is no policy to evaluate. Add one, such as --policy logged, --policy uniform "
            f"or --policy always:{log.schema.actions[0]}."
        )
    if settings.baseline not in (None, *log.policies):
        raise InputError(
            f"The baseline '{settings.baseline}' is not among the policies "
            f"({', '.join(log.policies)}). Name one of them."
        )
    fits = fit_folds(log, settings, backend)
    leaks = backend.submit("sample: leaks", find_leaks, fits.probe, log.schema.encoding.names)
    convention = backend.submit("sample: propensities", check_convention, fits.probe, log.schema)
    is_curve = radii is None
    # A breakdown radius may lie anywhere, so the models are fitted along the whole curve.
    is_searched = is_curve or settings.threshold is not None
    curve = default_radii(fits.grid, ball) if is_searched else []
    baseline = settings.baseline
    rivals = [name for name in log.policies if name != baseline]
    pairs = [(name, baseline) for name in rivals if baseline is not None]
    estimation = estimate_policies(
        fits, settings, log.policies, radii or curve, also=curve, pairs=pairs
    )

    entries = estimation.entries(settings.confidence, settings.simultaneous, settings.seed)
    worst_cases, files = describe_worst_cases(
        fits,
        ball,
        log.policies,
        estimation.supported,
        estimation.radii,
        settings.worst_case_weights,
    )
    notices = [*log.notices, *backend.get(convention), *backend.get(leaks), *estimation.notices()]
    notices += suggestion_notices(settings.delta_from)
    result = Evaluation(
        **describe_log(log, settings),
        curve=is_curve,
        estimates=list(entries.estimates()),
        comparisons=[] if baseline is None else list(entries.comparisons(rivals, baseline)),
        breakdowns=list(entries.breakdowns(settings.threshold, baseline)),
        crossings=list(entries.crossings(baseline)),
        worst_cases=worst_cases,
        diagnostics=estimation.diagnostics(),
        warnings=notices,
    )
    return Outcome(result, dict(files))
