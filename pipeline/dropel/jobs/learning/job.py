"""`dropel learn`: train on one part of the log, choose on a second, and report on a third."""

import math
from dataclasses import dataclass, replace

from dropel.backends import Backend, Future
from dropel.inference.crossfit import CrossFit
from dropel.inputs import open_log
from dropel.jobs.learning import options
from dropel.jobs.learning.choice import choose
from dropel.jobs.learning.parts import Parts, split_log
from dropel.jobs.learning.training import Training
from dropel.jobs.outcome import Outcome
from dropel.jobs.stored_delta import stored_radii
from dropel.jobs.values.document import describe_log
from dropel.jobs.values.estimation import estimate_policies, fit_folds
from dropel.jobs.worst_case.describe import describe_worst_cases
from dropel.schema.evaluation import Comparison
from dropel.schema.learning import CandidateValue, LearnedPolicy, Learning, PartRows
from dropel.settings.learn import LearnSettings
from dropel.settings.unused import is_given, unused
from dropel_tasks.errors import SOUNDNESS_CODES, Notice
from dropel_tasks.models.convention import check_convention
from dropel_tasks.models.leaks import find_leaks
from dropel_tasks.policies.policy import Policy, policy_text
from dropel_tasks.policies.targets import LoggedPolicy, TargetPolicy
from dropel_tasks.training.learners import Fit, Learner
from dropel_tasks.training.sample import SHARES

LEARNED, LOGGED, MEAN_OPTIMAL = "learned", "logged", "mean-optimal"

_MOST_ROWS_TO_REFIT = 250_000


@dataclass(frozen=True)
class Candidate:
    learner: Learner
    fit: Fit
    policy: TargetPolicy


def run(settings: LearnSettings, backend: Backend) -> Outcome:
    radius = options.radius_of(settings)
    log = open_log(settings, backend, per_action=settings.per_action)
    encoding = options.policy_encoding(settings, log.schema)
    parts = split_log(log, settings.seed, backend)
    members = options.policy_class(settings, log.schema, encoding, parts.taken)

    rows, train = parts.rows, parts.selectors["train"]
    fits = fit_folds(log, settings, backend, train, SHARES["train"])
    leaks = fits.submit("sample: leaks", find_leaks, fits.probe, log.schema.encoding.names)
    convention = fits.submit("sample: propensities", check_convention, fits.probe, log.schema)
    training = Training(fits, encoding, train, rows["train"])
    learners = [
        Learner(n, members, settings.ball, radius, settings.seed) for n in settings.learners
    ]
    robust = [(learner, training.learn(learner, settings.restarts)) for learner in learners]
    ordinary = [(replace(learner, radius=0.0), start) for learner, start in robust if radius]
    ordinary = [(learner, training.improve(learner, [start])) for learner, start in ordinary]
    whole = None
    if settings.refit and log.schema.rows <= _MOST_ROWS_TO_REFIT:
        everything = fit_folds(log, settings, backend, name="all rows")
        whole = Training(everything, encoding, None, sum(rows.values()))

    def finished(pending: list[tuple[Learner, Future[Fit]]]) -> list[Candidate]:
        found = [(learner, backend.get(fit)) for learner, fit in pending]
        return [Candidate(one, fit, training.policy(one, fit)) for one, fit in found]

    chosen, for_mean, table = _contest(fits, settings, parts, finished(robust), finished(ordinary))
    refit = None if whole is None else whole.improve(chosen.learner, [chosen.fit])
    policies = {LEARNED: chosen.policy, LOGGED: LoggedPolicy()}
    policies |= {MEAN_OPTIMAL: for_mean.policy} if for_mean else {}
    pairs, held = (
        [(LEARNED, name) for name in policies if name != LEARNED],
        parts.selectors["report"],
    )
    report = estimate_policies(
        fits, settings, policies, [0.0, radius], held, "ldr", "report", pairs=pairs
    )
    entries = report.entries(settings.confidence)
    comparisons = [one for _, name in pairs for one in entries.comparisons([LEARNED], name)]
    learned = {name: value for name, value in report.supported.items() if name == LEARNED}
    worst_cases, _ = describe_worst_cases(fits, settings.ball, policies, learned, [radius], None)

    saved = chosen.fit if refit is None else backend.get(refit)
    policy = Policy(log.schema.labels, encoding, members.decider(saved.model))
    notices = [*log.notices, *backend.get(convention), *backend.get(leaks)]
    notices += _gain(comparisons, radius, log.schema.is_cost)
    notices += stored_radii(settings)[1]
    notices += [
        notice
        for notice in report.notices()
        if notice.policy in (None, LEARNED) or notice.code in SOUNDNESS_CODES
    ]
    if is_given(settings, "refit") and settings.refit and whole is None:
        reason = f"a log of over {_MOST_ROWS_TO_REFIT:,} rows is never refitted"
        notices.append(unused("refit", reason))
    result = Learning(
        **describe_log(log, settings),
        curve=False,
        estimates=sorted(entries.estimates(), key=lambda entry: -entry.delta),
        comparisons=sorted(comparisons, key=lambda entry: -entry.delta),
        learning=LearnedPolicy(
            delta=radius,
            policy_class=settings.policy_class,
            features=policy.features,
            chosen=chosen.learner.name,
            candidates=table,
            rows=PartRows(**rows, sampled=saved.rows),
            refitted=refit is not None,
            rules=policy.rules,
            action_shares=dict(zip(log.schema.actions, saved.shares.tolist(), strict=True)),
        ),
        worst_cases=worst_cases,
        diagnostics=report.diagnostics(),
        warnings=notices,
    )
    return Outcome(result, {"policy.json": policy_text(policy)})


def _contest(
    fits: CrossFit,
    settings: LearnSettings,
    parts: Parts,
    robust: list[Candidate],
    ordinary: list[Candidate],
) -> tuple[Candidate, Candidate | None, list[CandidateValue]]:
    """The best robust candidate, the best one for the mean, and the values of the robust ones."""
    names = [candidate.learner.name for candidate in robust]
    others = [f"{candidate.learner.name} for the mean" for candidate in ordinary]
    policies = {
        name: one.policy for name, one in zip(names + others, robust + ordinary, strict=True)
    }
    # At the floor every candidate has the same value, so they are compared just short of it.
    radius, off_floor = robust[0].learner.radius, max(one.fit.radius for one in robust)
    scored, units = parts.selectors["choose"], parts.units["choose"]
    found = estimate_policies(
        fits, settings, policies, [radius], scored, "ldr", "choice", [off_floor]
    )
    table = [
        CandidateValue(name=entry.policy, value=entry.value, std_error=entry.std_error)
        for entry in found.entries(settings.confidence).estimates()
        if entry.policy in names
    ]
    for_mean = ordinary[choose(found.supported, others, 0.0, units)] if ordinary else None
    return robust[choose(found.supported, names, off_floor, units)], for_mean, table


def _gain(comparisons: list[Comparison], radius: float, is_cost: bool) -> list[Notice]:
    entry = next(e for e in comparisons if (e.baseline, e.delta) == (LOGGED, radius))
    if entry.difference is None:
        return []
    low, high = entry.ci_low, entry.ci_high
    if low is None or high is None:
        low, high = -math.inf, math.inf
    if is_cost:
        low, high = -high, -low
    if low > 0:
        return []
    finding = "is worse than" if high < 0 else "cannot be told apart from"
    message = (
        f"On the held-out rows, the learned policy {finding} the logging policy at "
        f"δ = {radius:g}, so this log shows no gain from it. More rows, or features that bear on "
        "which action is best, may."
    )
    return [Notice("no_clear_gain", message, LEARNED)]
