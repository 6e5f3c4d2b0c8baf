"""What policies do on the sample, which takes no model of the reward."""

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.rows import Rows
from dropel_tasks.policies.menu import FREE, changes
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


def find_bounds(rows: Rows, inputs: Inputs, members: PolicyClass) -> Bounds:
    rows = inputs.narrowed(rows)
    menu, baseline = members.menu(rows), rows.arrays.get(BASELINE)
    found, weight = Bounds(np.isnan(rows.features).mean(axis=0), menu.item_gaps), rows.row_weight
    if members.budget is not None:
        kept = rows.action[:, None] == np.arange(inputs.actions) if baseline is None else baseline
        if members.keeps:
            kept = menu.taking(np.full(len(rows), inputs.actions))
        least, spend = (
            float(np.average(menu.spent(one), weights=weight)) for one in (menu.cheapest(), kept)
        )
        is_affordable = spend <= BUDGET_SLACK * members.budget
        found = Bounds(found.missing, found.item_missing, least, spend, is_affordable)
    if baseline is None:
        return found
    return replace(
        found,
        is_baseline_allowed=not baseline[~menu.usable].any(),
        is_baseline_certain=bool((baseline.max(axis=1) > 1 - 1e-9).all()),
        baseline_outside=1 - float(np.average(baseline.sum(axis=1), weights=weight)),
    )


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
    found = Profile(len(rows), weight @ chances)
    if rows.offers is not None and rows.offers.items is not None:
        items, place = np.unique(rows.offers.items[chances > 0], return_inverse=True)
        shares = np.bincount(place, (weight[:, None] * chances)[chances > 0])
        found = Profile(len(rows), shares, items=items)
    if BASELINE in rows.arrays:
        found = replace(found, changed=float(weight @ changes(chances, rows.arrays[BASELINE])))
    if COSTS in rows.arrays:
        free = replace(decider, price=FREE).probabilities(rows.features, menu)
        spend, free_spend = (float(weight @ menu.spent(one)) for one in (chances, free))
        found = replace(found, spend=spend, free_spend=free_spend)
    return found


def priced_for(policy: Policy, contexts: Rows, encoding: Encoding) -> tuple[Decider, float, float]:
    """At the price that meets the budget on other contexts; its spend there, and the least."""
    assert policy._budget is not None
    features, menu = policy._offer(recoded(contexts.features, encoding, policy._reading), None)
    rows = replace(contexts, features=features)
    decider = within_budget(policy._decider, rows, menu, policy._budget.limit)
    spend, least = (
        float(np.average(menu.spent(chances), weights=rows.row_weight))
        for chances in (decider.probabilities(features, menu), menu.cheapest())
    )
    return decider, spend, least
