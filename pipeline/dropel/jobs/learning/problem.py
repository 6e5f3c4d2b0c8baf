"""Opens the log and settles what is to be learned. Bad input is refused here, before any fit."""

from dataclasses import dataclass, replace

from dropel.backends import Backend, Future
from dropel.inference.crossfit import CrossFit
from dropel.inputs import ContextTable, Log, open_log
from dropel.jobs.learning import options, terms
from dropel.jobs.learning.parts import Parts, split_log
from dropel.jobs.stored_delta import stored_radii
from dropel.jobs.target import open_target
from dropel.jobs.values.estimation import fit_folds
from dropel.settings.learn import BASELINE, LOGGED, LearnSettings
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.rows import Rows
from dropel_tasks.errors import Notice
from dropel_tasks.models.convention import check_convention
from dropel_tasks.models.leaks import find_leaks
from dropel_tasks.policies.sources import Source, merged
from dropel_tasks.shifts.target import TargetShard
from dropel_tasks.training.classes import PolicyClass
from dropel_tasks.training.goals import Goal
from dropel_tasks.training.learned import Inputs
from dropel_tasks.training.parts import SHARES
from dropel_tasks.training.profile import Bounds, find_bounds
from dropel_tasks.training.sample import Sampling, gather_sample, sample_shard


@dataclass(frozen=True)
class Problem:
    settings: LearnSettings
    log: Log
    fits: CrossFit
    parts: Parts
    goal: Goal
    members: PolicyClass
    encoding: Encoding  # of the policy's own features
    inputs: Inputs
    baseline: Source | None  # as a saved policy would hold it
    target: ContextTable | None  # with a budget, it has the columns of the costs and the baseline
    sample: Future[Rows]
    knots: int  # of the reward, that the sample has room for
    bounds: Bounds
    notices: list[Notice]

    @property
    def baseline_name(self) -> str | None:
        """Among the result's policies."""
        baseline = self.inputs.baseline
        return None if baseline is None else LOGGED if baseline.is_logged else BASELINE

    @property
    def radii(self) -> list[float]:
        return sorted({0.0, self.goal.radius})


def pose(settings: LearnSettings, backend: Backend) -> Problem:
    radius, asked = options.radius_of(settings), options.named_baseline(settings)
    log = open_log(settings, backend, asked, options.per_action(settings), settings.segments or ())
    schema, baseline = log.schema, log.policies.get(BASELINE)
    encoding, costs = options.policy_encoding(settings, schema), terms.action_costs(settings, log)
    parts = split_log(log, settings, backend)
    members = options.policy_class(settings, schema, encoding, parts.taken)
    members = replace(members, keeps=baseline is not None and not baseline.is_logged)
    inputs = options.policy_inputs(schema, encoding, baseline, costs)
    target = None if settings.target is None else open_target(log, settings, backend)

    if parts.is_crossed:
        fits = fit_folds(log, settings, backend)
    else:
        fits = fit_folds(log, settings, backend, parts.selectors["train"], SHARES["train"])
        fits.scored = parts.selectors["report"]
    sample, knots = _draw_sample(fits, inputs, parts)
    bounds = backend.get(fits.submit("sample: bounds", find_bounds, sample, inputs, members))
    source, notices = terms.baseline_source(log, bounds), [*log.notices]
    held = [one.encoding for one in (source if members.keeps else None, costs) if one]
    reading = merged([encoding, *held])
    if target is None:
        terms.require_budget(settings.budget, bounds.least_spend)
    else:
        fits.add_target([TargetShard(one, schema.rows) for one in target.shards], target.rows)
        notices += target.notices
        if costs is not None and reading != encoding:
            target = open_target(log, settings, backend, reading)
    checks = [
        fits.submit("sample: propensities", check_convention, fits.probe, schema),
        fits.submit("sample: leaks", find_leaks, fits.probe, schema.encoding.names),
    ]
    notices += [notice for found in backend.stream(checks) for notice in found]
    notices += stored_radii(settings)[1]
    return Problem(
        settings, log, fits, parts, options.goal_of(settings, fits, radius, baseline), members,
        encoding, inputs, source, target, sample, knots, bounds, notices,
    )  # fmt: skip


def _draw_sample(fits: CrossFit, inputs: Inputs, parts: Parts) -> tuple[Future[Rows], int]:
    rows, left_out = sum(parts.rows.values()), None
    if not parts.is_crossed:
        rows, left_out = rows - parts.rows["report"], parts.selectors["report"]
    levels = tuple(len(found or ()) for found in fits.schema.encoding.levels)
    sampling = Sampling(fits.split.seed, left_out, rows, inputs, levels)
    rate, knots = sampling.size(inputs.actions, len(fits.grid.coarse))
    drawn = [
        fits.submit(f"sample: learning, {shard.name}", sample_shard, shard, sampling, rate)
        for shard in fits.shards
    ]
    return fits.submit("sample: learning", gather_sample, drawn), knots
