"""`dropel evaluate`: read, fit, score, solve."""

from pathlib import Path

from dropel.backends import Backend
from dropel.inference.curves import default_radii
from dropel.inputs import open_log
from dropel.jobs.gains.report import add_gains
from dropel.jobs.outcome import Outcome
from dropel.jobs.stored_delta import gain_radius, read_real_shifts, stored_radii
from dropel.jobs.target import add_target, open_target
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
    is_curve = radii is None
    # A breakdown radius may lie anywhere, so the models are fitted along the whole curve.
    is_searched = is_curve or settings.threshold is not None
    curve = default_radii(fits.grid, ball) if is_searched else []
    baseline = settings.baseline
    rivals = [name for name in log.policies if name != baseline]
    pairs = [(name, baseline) for name in rivals if baseline is not None]
    radii = sorted({float(radius) + 0.0 for radius in radii or curve})
    # Where only the contexts move, the tails of the rewards have nothing to warn of.
    fitted = [settings.reward_delta or 0.0] if settings.shift == "contexts" else radii
    also = curve if settings.is_papers_set else []
    estimation = estimate_policies(fits, settings, log.policies, fitted, also=also, pairs=pairs)

    entries = estimation.entries(settings.confidence, settings.simultaneous, settings.seed)
    notices = [*log.notices, *(target.notices if target else ())]
    notices += [*backend.get(convention), *backend.get(leaks)]
    notices += [
        one for one in estimation.notices() if settings.is_papers_set or one.code != "at_floor"
    ]
    notices += doubts
    result = Evaluation(
        **describe_log(log, settings), curve=is_curve, estimates=[], comparisons=[], breakdowns=[],
        crossings=[], worst_cases=[], diagnostics=estimation.diagnostics(), warnings=notices,
    )  # fmt: skip
    if settings.delta_from is not None:
        result.real_shifts = read_real_shifts(settings.delta_from, settings.shift)
    if (judged := gain_radius(settings, radii)) is not None:
        result.gain_delta = judged
    files: dict[str, str | bytes | Path] = {}
    if settings.is_papers_set:
        result.estimates = list(entries.estimates())
        result.comparisons = [] if baseline is None else list(entries.comparisons(rivals, baseline))
        result.breakdowns = list(entries.breakdowns(settings.threshold, baseline))
        result.crossings = list(entries.crossings(baseline))
        result.worst_cases, files = describe_worst_cases(
            fits, ball, log.policies, estimation.supported, radii, settings.worst_case_weights
        )
    add_gains(result, fits, settings, log.policies, entries, radii, target.rows if target else None)
    return Outcome(result, files)
