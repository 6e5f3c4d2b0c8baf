"""The fits that every policy and radius share: samples, propensities and outcome models."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from dropel.backends import Backend, Future
from dropel.inputs import Log
from dropel.settings.estimation import EstimationSettings
from dropel_tasks.errors import InputError
from dropel_tasks.logs.rows import Selector
from dropel_tasks.nuisances.continuum import fit_continuum
from dropel_tasks.nuisances.outcome import fit_outcome
from dropel_tasks.nuisances.propensity import fit_propensity
from dropel_tasks.nuisances.rules import Rule
from dropel_tasks.nuisances.sample import Fold, SampleRates, distinct_share, draw, gather_probe
from dropel_tasks.nuisances.structure import Structure, Wanted, fit_structure
from dropel_tasks.nuisances.user_models import UserModel, UserPredictions
from dropel_tasks.scores.action_scores import FoldModels
from dropel_tasks.scores.grid import RewardGrid, make_grid
from dropel_tasks.scores.residuals import Partitions, make_partitions
from dropel_tasks.scores.split import Split

_LEAST_PROPENSITY = 1e-12


class Fits:
    """Each kind of model is submitted when it is first asked for, and only once."""

    def __init__(
        self,
        log: Log,
        settings: EstimationSettings,
        backend: Backend,
        among: Selector | None,
        share: float,
        name: str,
    ) -> None:
        self.log, self.settings, self.backend, self.name = log, settings, backend, name
        schema = log.schema
        self.actions = actions = len(schema.actions)
        self.split = Split.for_log(
            schema.rows, schema.has_cluster, settings.seed, settings.folds, settings.repeats
        )
        categorical = tuple(levels is not None for levels in schema.encoding.levels)
        self.folds = [Fold(self.split, k, actions, categorical) for k in range(len(self.split))]
        self.categorical = categorical
        self.wanted = Wanted(
            propensity=not schema.has_propensity and settings.propensity_model is None,
            outcome=settings.outcome_model is None,
        )
        rates = SampleRates.for_log(schema.rows * share, len(categorical), actions)
        self.draws = [
            self.submit(f"sample: {shard.name}", draw, shard, rates, settings.seed, among)
            for shard in log.shards
        ]
        self.probe = self.submit("sample: gather", gather_probe, self.draws)
        ends, whole = (schema.reward_min, schema.reward_max), rates.probe >= 1 and among is None
        self.grid_future = self.submit("sample: rewards", make_grid, self.probe, *ends, whole)

    def submit(
        self, label: str, task: Callable[..., Any], *args: Any, checkpoint: bool = False
    ) -> Future[Any]:
        label = f"{label} ({self.name})" if self.name else label
        return self.backend.submit(label, task, *args, checkpoint=checkpoint)

    def fit(self, stage: str, task: Callable[..., Any], fold: Fold, *args: Any) -> Future[Any]:
        """Submits `task(fold, probe, draws, *args)`, whose result a resumed run keeps."""
        label = f"{stage}: fold {fold.number + 1}"
        return self.submit(label, task, fold, self.probe, self.draws, *args, checkpoint=True)

    @cached_property
    def grid(self) -> RewardGrid:
        return self.backend.get(self.grid_future)

    @cached_property
    def steady_clip(self) -> float:
        """A floor on propensities that keeps any one row from swamping an estimate."""
        rows: float = self.log.schema.rows
        if self.log.schema.has_cluster:
            rows *= self.backend.get(self.submit("sample: copies", distinct_share, self.probe))
        return 1 / (self.actions * rows**0.5)

    @cached_property
    def clip(self) -> float:
        given = self.settings.clip
        if self.log.schema.has_propensity:
            return given or 0.0
        return self.steady_clip if given is None else max(given, _LEAST_PROPENSITY)

    @cached_property
    def partitions_future(self) -> Future[Partitions]:
        given = (self.probe, self.categorical, self.actions)
        return self.submit("sample: cells", make_partitions, *given)

    @cached_property
    def structures(self) -> list[Future[Structure] | None]:
        """None where the user has given every model."""
        if not (self.wanted.propensity or self.wanted.outcome):
            return [None] * len(self.folds)
        given = (self.grid_future, self.wanted)
        return [self.fit("basis", fit_structure, fold, *given) for fold in self.folds]

    def fit_further(self, leads: Sequence[Rule]) -> bool:
        """Drops the default models, to be fitted on the pool with these rules. Only once."""
        if self.wanted.leads is not None or not (self.wanted.propensity or self.wanted.outcome):
            return False
        self.wanted = replace(self.wanted, leads=tuple(leads))
        stale = ["structures"] + ["propensities"] * self.wanted.propensity
        for name in stale + ["outcomes", "continua"] * self.wanted.outcome:
            vars(self).pop(name, None)
        return True

    @cached_property
    def propensities(self) -> list[Future[Any] | None]:
        if self.log.schema.has_propensity:
            return [None] * len(self.folds)
        template = self._users("propensity_model")
        structures = self.structures if template is None else [None] * len(self.folds)
        return [
            self.fit("propensity", fit_propensity, fold, structure, template)
            for fold, structure in zip(self.folds, structures, strict=True)
        ]

    @cached_property
    def outcome_template(self) -> Any:
        if self.settings.per_action:
            return UserPredictions(-1.0 if self.log.schema.is_cost else 1.0)
        return self._users("outcome_model")

    def _users(self, setting: str) -> UserModel | None:
        return UserModel.of(setting, self.settings.template(setting), self.log.schema)

    @cached_property
    def outcomes(self) -> list[Future[Any]]:
        template = self.outcome_template
        structures = self.structures if template is None else [None] * len(self.folds)
        return [
            self.fit("outcome", fit_outcome, fold, self.grid_future, structure, template)
            for fold, structure in zip(self.folds, structures, strict=True)
        ]

    @cached_property
    def continua(self) -> list[Future[Any]]:
        method = self.settings.continuum
        return [
            self.fit("continuum", fit_continuum, fold, self.grid_future, outcome, method)
            for fold, outcome in zip(self.folds, self.outcomes, strict=True)
        ]

    def models(self) -> Future[FoldModels]:
        """What a learner needs to score every action of every row."""
        models = (self.propensities, self.outcomes, self.continua)
        fixed = (self.split, self.actions, self.clip, self.grid_future)
        return self.submit("continuum: gather", FoldModels, *fixed, *models)


def fit_folds(
    log: Log,
    settings: EstimationSettings,
    backend: Backend,
    among: Selector | None = None,
    share: float = 1.0,
    name: str = "",
) -> Fits:
    """Fits on the rows `among`, which are about `share` of the log. `name` marks their tasks."""
    if log.schema.has_propensity and settings.propensity_model is not None:
        raise InputError(
            "The log has propensities, so propensity_model would go unused. Leave out one of them."
        )
    return Fits(log, settings, backend, among, share, name)
