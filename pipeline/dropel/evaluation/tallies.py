"""The second half of the graph: fit each fold's corrections, score the shards, add the sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dropel.backends import Future
from dropel.evaluation.folds import Fits
from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.logs.rows import Selector
from dropel_tasks.nuisances.corrections import Corrections, describe_corrections
from dropel_tasks.nuisances.initial import Anchor, initial_anchors
from dropel_tasks.nuisances.localized import fit_localized
from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.scores.sums import FoldSums
from dropel_tasks.scores.tally import Scoring, add_tallies, tally_shard

Anchors = list[list[Anchor]]  # by policy and radius

_SCARCE = 0.02  # of an even share of the actions
_SHARDS_IN_A_SUM = 8
_POLICY_ROWS = 30_000  # enough to tell what a policy does in each cell of the residual check


@dataclass(frozen=True)
class FoldTally:
    """One fold's sums. Policy p at radius r was corrected in `functions[chosen[p, r]]`."""

    groups: Ints
    sums: FoldSums
    functions: list[Floats]
    chosen: Ints


@dataclass(frozen=True)
class Question:
    """Which policies to value at which radii, how, and on which rows."""

    fits: Fits
    policies: Sequence[TargetPolicy]
    radii: Sequence[float]
    estimator: str
    scored: Selector | None
    name: str

    @property
    def is_weighted(self) -> bool:
        return not all(policy.is_logged for policy in self.policies)

    @property
    def is_corrected(self) -> bool:
        return self.is_weighted and self.estimator in ("ldr", "cdr", "dm")

    @property
    def is_checked(self) -> bool:
        """Whether the models' residuals are checked. Logged propensities leave no bias to find."""
        schema = self.fits.log.schema
        is_estimated = self.estimator in ("ldr", "cdr") and not schema.has_propensity
        return self.is_weighted and is_estimated and bool(schema.encoding.names)

    @property
    def propensities(self) -> list[Future[Any] | None]:
        """Each fold's model. None is fitted for the logging policy alone."""
        return self.fits.propensities if self.is_weighted else [None] * len(self.fits.folds)

    def stage(self, stage: str, attempt: int = 1) -> str:
        return " ".join(filter(None, [stage, self.name, str(attempt) * (attempt > 1)]))


def tally(
    question: Question, anchors: Sequence[Anchors] | None = None, attempt: int = 1
) -> list[FoldTally]:
    """With no `anchors`, ldr localizes at its initial estimates."""
    fits, backend = question.fits, question.fits.backend
    outcomes = fits.outcomes if question.is_corrected else [None] * len(fits.folds)
    corrections = _corrections(question, anchors, attempt)
    described = fits.submit("score: functions", describe_corrections, corrections)
    scarce = max(_SCARCE / fits.actions, fits.clip / 2)
    sampled = _POLICY_ROWS / fits.log.schema.rows
    scoring = Scoring(
        fits.split, fits.actions, question.policies, fits.clip, scarce, question.scored, sampled
    )
    partitions = fits.partitions_future if question.is_checked else None
    given = (scoring, fits.grid_future, partitions, question.propensities, outcomes, corrections)
    stage, shards = question.stage("score", attempt), fits.log.shards

    def part(start: int) -> Future[list[FoldSums]]:
        """Workers add a few shards' sums, so that the driver is not what a cluster waits for."""
        some = shards[start : start + _SHARDS_IN_A_SUM]
        sums = [fits.submit(f"{stage}: {one.name}", tally_shard, one, *given) for one in some]
        return sums[0] if len(sums) == 1 else fits.submit("score: add", add_tallies, sums)

    totals = add_tallies(backend.stream(map(part, range(0, len(shards), _SHARDS_IN_A_SUM))))
    return [
        FoldTally(fits.split.members(fold), totals[fold], functions, chosen)
        for fold, (functions, chosen) in enumerate(backend.get(described))
    ]


def _corrections(question: Question, anchors: Sequence[Any] | None, attempt: int) -> list[Any]:
    fits, shape = question.fits, (len(question.policies), len(question.radii))
    if not question.is_corrected:
        return [Corrections.shared(None, *shape)] * len(fits.folds)
    if question.estimator != "ldr":
        return [
            fits.submit(f"continuum: share {fold + 1}", Corrections.shared, continuum, *shape)
            for fold, continuum in enumerate(fits.continua)
        ]
    grid, ball = fits.grid_future, fits.settings.ball
    if anchors is None:
        given = (fits.probe, grid, question.policies, ball, question.radii, fits.clip)
        anchors = [
            fits.submit(f"initial estimate: fold {fold.number + 1}", initial_anchors, fold, *given)
            for fold in fits.folds
        ]
    stage = question.stage("localized", attempt)
    return [
        fits.fit(stage, fit_localized, fold, grid, outcome, anchor, ball)
        for fold, outcome, anchor in zip(fits.folds, fits.outcomes, anchors, strict=True)
    ]
