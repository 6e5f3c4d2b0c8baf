"""Opens the log and settles what is to be learned. Bad input is refused here, before any fit."""

from dataclasses import dataclass, replace

import numpy as np

from dropel.backends import Backend, Future
from dropel.inference.crossfit import CrossFit
from dropel.inputs import ContextTable, Log, open_log
from dropel.jobs.asking import fit_folds
from dropel.jobs.learning import items, options, terms
from dropel.jobs.learning.parts import Parts, split_log
from dropel.jobs.stored_delta import stored_radii
from dropel.jobs.target import add_target, open_target
from dropel.settings.learn import BASELINE, LOGGED, SINGLE, LearnSettings
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.names import listing
from dropel_tasks.data.rows import Rows
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.models.convention import check_convention
from dropel_tasks.models.leaks import find_leaks
from dropel_tasks.policies.sources import Source, merged
from dropel_tasks.training.classes import PolicyClass
from dropel_tasks.training.goals import Goal
from dropel_tasks.training.item_space import ItemCosts
from dropel_tasks.training.learned import Inputs
from dropel_tasks.training.parts import SHARES
from dropel_tasks.training.profile import Bounds, find_bounds
from dropel_tasks.training.sample import Sampling, sample_shard


@dataclass(frozen=True, kw_only=True)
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
    costs: Source | None  # likewise
    target: ContextTable | None  # with a budget, it has the columns of the costs and the baseline
    sample: Future[Rows]
    sample_rate: float
    knots: int  # of the reward, that the sample has room for
    bounds: Bounds
    notices: list[Notice]

    @property
    def baseline_name(self) -> str | None:
        """Among the result's policies."""
        baseline = self.inputs.baseline
        return None if baseline is None else LOGGED if baseline.is_logged else BASELINE

    @property
    def rival(self) -> str:
        """The policy that a switch is judged against. It must be within any budget."""
        return (self.baseline_name or LOGGED) if self.bounds.is_baseline_affordable else SINGLE

    @property
    def radii(self) -> list[float]:
        return sorted({0.0, self.goal.radius})


def pose(settings: LearnSettings, backend: Backend) -> Problem:
    radius = options.radius_of(settings)
    asked = {} if settings.baseline is None else {BASELINE: settings.baseline}
    log = open_log(settings, backend, asked, options.per_action(settings), settings.segments or ())
    schema, baseline = log.schema, log.policies.get(BASELINE)
    named, names = options.policy_columns(settings, schema), schema.encoding.names
    encoding, space = schema.encoding.select([name for name in names if name in named]), None
    costs = items.listed_costs(settings, log) or terms.action_costs(settings, log)
    if items.is_ranked(settings, schema):
        settings = items.with_defaults(settings, schema)
        space = items.item_space(settings, schema, named)
    parts = split_log(log, settings, backend)
    members = options.policy_class(settings, schema, encoding, parts.taken)
    members = replace(members, keeps=baseline is not None and not baseline.is_logged, items=space)
    places = np.flatnonzero([name in named for name in names])
    inputs = Inputs(places, len(schema.actions), baseline, costs, space)
    target = None if settings.target is None else open_target(log, settings, backend)
    if target is not None and costs is not None and space and not items.is_shared(log):
        raise InputError(
            "--budget with --target needs to know what the target's contexts are offered, and the "
            "items of this log differ from one decision to the next. Leave out one of the two."
        )

    if parts.is_crossed:
        fits = fit_folds(log, settings, backend)
    else:
        fits = fit_folds(log, settings, backend, parts.selectors["train"], SHARES["train"])
        fits.scored = parts.selectors["report"]
    sample, rate, knots = _draw_sample(fits, inputs, parts)
    bounds = backend.get(fits.submit("sample: bounds", find_bounds, sample, inputs, members))
    source, notices = terms.baseline_source(log, bounds), [*log.notices]
    spent: Source | None = None if isinstance(costs, ItemCosts) else costs
    if space is not None:
        source = items.baseline_source(log, source)
        spent = costs and items.cost_source(settings, log, costs)
        columns = [name for term in (source, spent) if term for name in term.context]
        if columns and target is not None and costs is not None:
            raise InputError(
                "For items, --budget with --target cannot read a baseline or costs from columns "
                f"of the contexts ({listing(columns, 3)}). Give a saved policy or always:ITEM, and "
                "costs by item; or leave out --target."
            )
    held = [term.encoding for term in (source if members.keeps else None, spent) if term]
    reading = merged([encoding, *held])
    if target is None:
        terms.require_budget(settings.budget, bounds.least_spend)
    else:
        add_target(fits, target)
        notices += target.notices
        if costs is not None and (reading != encoding or settings.available):
            target = _target_to_price(log, settings, backend, reading)
    checks = [
        fits.submit("sample: propensities", check_convention, fits.probe, schema),
        fits.submit("sample: leaks", find_leaks, fits.probe, schema.encoding.names, schema.items),
    ]
    notices += [notice for check in backend.stream(checks) for notice in check]
    notices += stored_radii(settings)[1]
    return Problem(
        settings=settings, log=log, fits=fits, parts=parts, members=members, encoding=encoding,
        goal=options.goal_of(settings, fits, radius, baseline), inputs=inputs, baseline=source,
        costs=spent, target=target, sample=sample, sample_rate=rate, knots=knots, bounds=bounds,
        notices=notices,
    )  # fmt: skip


def _target_to_price(
    log: Log, settings: LearnSettings, backend: Backend, reading: Encoding
) -> ContextTable:
    try:
        return open_target(log, settings, backend, reading, settings.available)
    except InputError as error:
        raise InputError(
            "--budget is kept on the rows of --target, so they need all that apply would: any "
            f"columns of the costs, the baseline and --available. {error}"
        ) from None


def _draw_sample(fits: CrossFit, inputs: Inputs, parts: Parts) -> tuple[Future[Rows], float, int]:
    rows, left_out = sum(parts.rows.values()), None
    if not parts.is_crossed:
        rows, left_out = rows - parts.rows["report"], parts.selectors["report"]
    levels = tuple(len(own or ()) for own in fits.schema.encoding.levels)
    cells = fits.schema.items.cells if fits.schema.items else 0
    sampling = Sampling(fits.split.seed, left_out, rows, inputs, levels, cells)
    rate, knots = sampling.size(inputs.actions, len(fits.grid.coarse))
    drawn = [
        fits.submit(f"sample: learning, {shard.name}", sample_shard, shard, sampling, rate)
        for shard in fits.shards
        if shard.is_usual
    ]
    return fits.submit("sample: learning", Rows.concat, drawn), rate, knots
