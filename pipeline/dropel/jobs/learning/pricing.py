"""A budget for a target. Its own contexts set the price, of every policy that is valued too."""

from collections.abc import Sequence
from dataclasses import replace

from dropel.backends import Future
from dropel.jobs.learning.problem import Problem
from dropel.jobs.learning.terms import require_budget
from dropel_tasks.models.sample import SampleRates, draw, gather_probe
from dropel_tasks.policies.policy import Decider, Policy
from dropel_tasks.shifts.target import TargetShard
from dropel_tasks.training.profile import Bounds, priced_for
from dropel_tasks.training.sample import Sample

_TARGET_ROWS = 200_000


class Pricing:
    """Without both a budget and a target, it leaves every policy as it is."""

    def __init__(self, problem: Problem, policy: Policy, sample: Future[Sample]) -> None:
        self._problem, self._policy, self._given = problem, policy, None
        target, seed, backend = problem.target, problem.settings.seed, problem.fits.backend
        if policy._budget is None or target is None:
            return
        rate = min(_TARGET_ROWS / target.rows, 1.0)
        rates = SampleRates(rate, rate)
        draws = [
            backend.submit(f"price: {shard.name}", draw, TargetShard(shard, 0), rates, seed, None)
            for shard in target.shards
        ]
        contexts = backend.submit("price: gather", gather_probe, draws)
        self._given = contexts, target.shards[0].reading.encoding, sample, problem.members

    def saved(self) -> tuple[Policy, float | None, Bounds]:
        """Also its spend in any target, and the bounds where the budget binds."""
        policy, bounds = self._policy, self._problem.bounds
        if self._given is None or policy._budget is None:
            return policy, None, bounds
        decider, spend, least, running = self._priced(policy)
        require_budget(policy._budget.limit, least, " of the target")
        bounds = bounds.spending(least, running, policy._budget.limit)
        return replace(policy, _decider=decider), spend, bounds

    def of(self, deciders: Sequence[Decider], keeps: bool = True) -> list[Decider]:
        """`keeps` is whether their models have a score for any baseline."""
        if self._given is None:
            return [*deciders]
        policy = self._policy if keeps else replace(self._policy, _baseline=None)
        whole = (replace(policy._decider, model=own.model) for own in deciders)
        prices = (self._priced(replace(policy, _decider=own))[0].price for own in whole)
        return [replace(own, price=price) for own, price in zip(deciders, prices, strict=True)]

    def _priced(self, policy: Policy) -> tuple[Decider, float, float, float]:
        assert self._given is not None
        backend = self._problem.fits.backend
        return backend.get(backend.submit("price: target", priced_for, policy, *self._given))
