"""What policies do on the sample, which takes no model of the reward."""

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, sum_by
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.rows import Rows
from dropel_tasks.policies.choice_sets import context_frame
from dropel_tasks.policies.menu import FREE, Menu, changes
from dropel_tasks.policies.policy import BUDGET_SLACK, Decider, Policy
from dropel_tasks.policies.sources import recoded
from dropel_tasks.training.classes import BASELINE, COSTS, PolicyClass, within_budget
from dropel_tasks.training.learned import Inputs
from dropel_tasks.training.sample import Sample


@dataclass(frozen=True)
class Bounds:
    """What is known before any policy is learned."""

    missing: Floats  # (features,): the share of the rows
    item_missing: Floats  # (the items' features,): the share of those on offer
    least_spend: float = 0.0
    baseline_spend: float = 0.0  # with no baseline, that of the logging policy
    is_baseline_affordable: bool = True
    is_baseline_allowed: bool = True
    is_baseline_certain: bool = True  # whether it gives each row one action
    baseline_outside: float = 0.0  # its probability on actions that the log lacks
    is_baseline_spread: bool = True  # whether it gives each action --min-probability

    def spending(self, least: float, baseline: float, budget: float) -> "Bounds":
        """The slack is a share of what there is to spend, beyond what every policy must."""
        fits = baseline <= budget * (1 + 1e-9) + (BUDGET_SLACK - 1) * (budget - least)
        return replace(
            self, least_spend=least, baseline_spend=baseline, is_baseline_affordable=fits
        )


def find_bounds(rows: Rows, inputs: Inputs, members: PolicyClass) -> Bounds:
    rows = inputs.narrowed(rows)
    menu, baseline = members.menu(rows), rows.arrays.get(BASELINE)
    bounds, weight = Bounds(np.isnan(rows.features).mean(axis=0), menu.item_gaps), rows.row_weight
    if members.budget is not None:
        spends = _spends(menu, weight, menu.cheapest(), _running(menu, rows))
        bounds = bounds.spending(spends[0], spends[1], members.budget)
    if baseline is None:
        return bounds
    return replace(
        bounds,
        is_baseline_allowed=not baseline[~menu.usable].any(),
        is_baseline_certain=bool((baseline.max(axis=1) > 1 - 1e-9).all()),
        baseline_outside=1 - float(np.average(baseline.sum(axis=1), weights=weight)),
        is_baseline_spread=not members.keeps or menu.is_baseline_spread,
    )


def _running(menu: Menu, rows: Rows) -> Floats:
    """The baseline as it would be saved; or with none to keep, the logged actions."""
    actions = menu.usable.shape[1]
    if menu.baseline is None:
        return (rows.action[:, None] == np.arange(actions)).astype(float)
    return menu.kept if menu.is_baseline_spread else menu.taking(np.full(len(rows), actions))


def _spends(menu: Menu, weight: Floats, *chances: Floats) -> list[float]:
    return [float(np.average(menu.spent(own), weights=weight)) for own in chances]


@dataclass(frozen=True)
class Profile:
    rows: int
    shares: Floats  # (actions,)
    changed: float = 0.0  # the share of the baseline's decisions
    spend: float = 0.0
    free_spend: float = 0.0  # if it had no budget
    items: Ints | None = None  # in a long log, the hashes of the items that the shares are of


def profile(sample: Sample, members: PolicyClass, decider: Decider) -> Profile:
    rows, menu = sample.rows, members.menu(sample.rows)
    weight = rows.row_weight / rows.row_weight.sum()
    chances = decider.probabilities(rows.features, menu)
    result = Profile(len(rows), weight @ chances)
    if rows.offers is not None and rows.offers.items is not None:
        items, place = np.unique(rows.offers.items[chances > 0], return_inverse=True)
        shares = sum_by(place, (weight[:, None] * chances)[chances > 0])
        result = Profile(len(rows), shares, items=items)
    if BASELINE in rows.arrays:
        result = replace(result, changed=float(weight @ changes(chances, rows.arrays[BASELINE])))
    if COSTS in rows.arrays:
        free = replace(decider, price=FREE).probabilities(rows.features, menu)
        spend, free_spend = (float(weight @ menu.spent(own)) for own in (chances, free))
        result = replace(result, spend=spend, free_spend=free_spend)
    return result


def priced_for(
    policy: Policy, contexts: Rows, encoding: Encoding, sample: Sample, members: PolicyClass
) -> tuple[Decider, float, float, float]:
    """At the price that meets the budget on a target; its spend there, the least, the baseline's.

    The target does not say what the logger would do. The `sample`, weighted to be like it, does.
    """
    assert policy._budget is not None
    features = recoded(contexts.features, encoding, policy._reading)
    sets = policy._choice_sets(context_frame(len(contexts)), contexts.available)
    features, menu = policy._menu(features, sets)
    rows = replace(contexts, features=features)
    decider = within_budget(policy._decider, rows, menu, policy._budget.limit)
    chances = decider.probabilities(features, menu)
    spend, least = _spends(menu, rows.row_weight, chances, menu.cheapest())
    if menu.baseline is None:
        rows, menu = sample.rows, members.menu(sample.rows)
    return decider, spend, least, _spends(menu, rows.row_weight, _running(menu, rows))[0]
