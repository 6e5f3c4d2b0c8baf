"""Cross-fitting as a graph of tasks: sample the log, fit each fold, score each shard, add up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from dropel.backends import Backend, Future
from dropel.backends.base import substitute
from dropel_tasks.data.grid import RewardGrid, make_grid
from dropel_tasks.data.rows import Selector
from dropel_tasks.data.schema import Schema
from dropel_tasks.data.shard import Shard
from dropel_tasks.data.split import Split
from dropel_tasks.estimands.estimand import Answer, Estimand, S, Scoring, add_sums, score_shard
from dropel_tasks.models.nuisance import ByFold, Given, Named, Need, Nuisance
from dropel_tasks.models.sample import Fold, SampleRates, distinct_share, draw, gather_probe
from dropel_tasks.models.standard import Choices, Standard

_LEAST_PROPENSITY = 1e-12
_SHARDS_IN_A_SUM = 8


class CrossFit:
    """Models train on the rows `among`, about `share` of the log. `name` marks their tasks."""

    def __init__(
        self,
        shards: Sequence[Shard],
        schema: Schema,
        split: Split,
        choices: Choices,
        backend: Backend,
        among: Selector | None = None,
        share: float = 1.0,
        name: str = "",
    ) -> None:
        self.shards, self.schema, self.split, self.backend = shards, schema, split, backend
        items, varies, self._name = schema.items, schema.has_availability, name
        self._choices = replace(choices, has_items=items is not None, has_availability=varies)
        actions, categorical = len(schema.actions), schema.encoding.categorical
        self._folds = [Fold(split, k, actions, categorical) for k in range(len(split))]
        self._fitted: dict[Nuisance, list[Future[Any]]] = {}
        self.target_shards: Sequence[Shard] = ()
        self.unknown_levels: Mapping[str, float] = {}  # their share of the target, by feature
        self.target: Future[Any] | None = None
        self.scored: Selector | None = None  # the rows of the log that `run` scores by default
        width = len(categorical) + (items.cells if items else 0)
        rates = SampleRates.for_log(schema.rows * share, width, actions)
        self._draws = [
            self.submit(f"sample: {shard.name}", draw, shard, rates, split.seed, among)
            for shard in shards
            if shard.is_usual
        ]
        self.probe = self.submit("sample: gather", gather_probe, self._draws)
        ends, whole = (schema.reward_min, schema.reward_max), rates.probe >= 1 and among is None
        self._grid = self.submit("sample: rewards", make_grid, self.probe, *ends, whole)

    def add_target(self, shards: Sequence[Any], rows: int, unknown: Mapping[str, float]) -> None:
        """Samples the contexts of another population, for the nuisances that ask for them."""
        self.unknown_levels = unknown
        rate = min(SampleRates.for_log(rows, len(self.schema.encoding.names), 2).probe, 1.0)
        given = (SampleRates(rate, rate), self.split.seed, None)
        draws = [self.submit(f"sample: {one.name}", draw, one, *given) for one in shards]
        self.target_shards, self.target = shards, self.submit("sample: target", gather_probe, draws)

    @cached_property
    def grid(self) -> RewardGrid:
        return self.backend.get(self._grid)

    @cached_property
    def standard(self) -> Standard:
        return Standard.of(self.grid, self._choices, self.schema.has_propensity)

    @cached_property
    def steady_clip(self) -> float:
        """A floor on propensities that keeps any one row from swamping an estimate."""
        rows: float = self.schema.rows
        if self.split.clustered:
            rows *= self.backend.get(self.submit("sample: copies", distinct_share, self.probe))
        return 1 / (len(self.schema.actions) * rows**0.5)

    @cached_property
    def clip(self) -> float:
        given = self._choices.clip
        if self.schema.has_propensity:
            return given or 0.0
        return self.steady_clip if given is None else max(given, _LEAST_PROPENSITY)

    def run(
        self,
        estimand: Estimand[Any, S, Answer],
        scored: Selector | None = None,
        name: str = "",
        on: tuple[Sequence[Shard], Split] | None = None,
    ) -> Answer:
        """The estimand's answer on the rows `scored` of the log, or else `on` other shards."""
        shards, split = on or (self.shards, self.split)
        scored = scored if scored or on else self.scored
        needs, stage = estimand.needs(self.standard), f"score {name}".strip()
        models, pending = self.fitted(needs.to_score), self.fitted(needs.to_solve)
        given = (estimand, Scoring(split, len(self.schema.actions), self.clip, scored), models)

        def part(start: int) -> Future[S]:
            """Workers add a few shards' sums, so that a cluster does not wait for the driver."""
            some = shards[start : start + _SHARDS_IN_A_SUM]
            sums = [self.submit(f"{stage}: {one.name}", score_shard, one, *given) for one in some]
            return sums[0] if len(sums) == 1 else self.submit("score: add", add_sums, sums)

        parts = map(part, range(0, len(shards), _SHARDS_IN_A_SUM))
        total = add_sums(self.backend.stream(parts))
        return estimand.solve(total, split, substitute(tuple(pending), Future, self.backend.get))

    def fitted(self, nuisance: Need) -> Sequence[Any]:
        """By fold, to hand to a task: a future, a `Fitted` of futures, or None.

        A nuisance is submitted, after what it needs, when it is first asked for.
        """
        if nuisance is None:
            return [None] * len(self._folds)
        if isinstance(nuisance, Named):
            named = {name: self.fitted(part) for name, part in nuisance.nuisances.items()}
            return [
                nuisance.record(**{name: by_fold[fold] for name, by_fold in named.items()})
                for fold in range(len(self._folds))
            ]
        if nuisance not in self._fitted:
            folds = self._folds if nuisance.is_by_fold else self._folds[:1]
            inputs = [self._by_fold(given) for given in nuisance.inputs]
            self._fitted[nuisance] = [
                self.submit(
                    f"{nuisance.stage}: fold {fold.number + 1}",
                    nuisance.fit,
                    *(by_fold[fold.number] for by_fold in inputs),
                    checkpoint=nuisance.checkpoint,
                )
                for fold in folds
            ] * (len(self._folds) // len(folds))
        return self._fitted[nuisance]

    def submit(
        self, label: str, task: Callable[..., Any], *args: Any, checkpoint: bool = False
    ) -> Future[Any]:
        label = f"{label} ({self._name})" if self._name else label
        return self.backend.submit(label, task, *args, checkpoint=checkpoint)

    def _by_fold(self, given: Any) -> Sequence[Any]:
        if isinstance(given, Nuisance | Named):
            return self.fitted(given)
        if isinstance(given, ByFold):
            return given.values
        if given is Given.FOLD:
            return self._folds
        if isinstance(given, Given):
            samples = {Given.PROBE: self.probe, Given.POOL: self._draws, Given.TARGET: self.target}
            given = samples[given]
        return [given] * len(self._folds)
