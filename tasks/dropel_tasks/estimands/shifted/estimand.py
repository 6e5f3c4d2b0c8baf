"""The worst case of E[Σₐ d(a|S) R(a)], where d is a policy, or a policy less its baseline.

1. `needs`: outside each fold, fit the models, and from them the dual points: the *pilot*.
2. `score`: given those, every figure is the plain mean of one score for each row. So it has an
   influence function, and can be summed by segment.
3. `solve`: take the means. For a target, each score is split into a part g(s) that the target's
   contexts average, and a rest that the log's rows average with the density ratio as a weight.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints, sum_by
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.split import Split
from dropel_tasks.estimands.batch import Batch
from dropel_tasks.estimands.estimand import Estimand, Needs, Sums
from dropel_tasks.estimands.shifted.conditional import Tangents, tangents
from dropel_tasks.estimands.shifted.joint import JointGain, JointValue
from dropel_tasks.estimands.shifted.means import EVIDENCE, Means, evidence_terms
from dropel_tasks.estimands.shifted.partition import Partition, members
from dropel_tasks.estimands.shifted.predicted import Predicted, RowModels, Weights, pick
from dropel_tasks.estimands.shifted.sets import Contexts, Rewards, Set
from dropel_tasks.estimands.shifted.tails import unseen_falls
from dropel_tasks.estimands.shifted.unseen_spread import Spread, missed_variance
from dropel_tasks.models.law import Cells, fit_law
from dropel_tasks.models.nuisance import Fitted, Given, Named, Nuisance
from dropel_tasks.models.ratio import Ratio, fit_ratio
from dropel_tasks.models.sample import Fold
from dropel_tasks.models.standard import Standard
from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.sets import Divergence

_PILOT_ROWS = 8000  # or 5 √N: an error in the dual point biases by about one over this number
_PILOT_CELLS = 1_000_000
_LEAST_PILOT_ROWS = 40  # a segment with fewer takes the dual points of the whole log
_COMMON_ROWS = 2000  # on which the folds' models are compared
_SEGMENT_CELLS, _LEAST_GROUPS = 32_768, 512  # segments times groups: each has groups of its own


@dataclass(frozen=True)
class Curve:
    """One value or gain, at several radii, for the whole log or for each segment of a column."""

    policy: str
    baseline: str | None
    radii: tuple[float, ...]
    odds: float = 1.0
    sign: int = 1  # -1 asks for the worst case of the negative, which is minus the best case
    column: int | None = None  # a place among the partitions
    is_plain: bool = False  # with no shift at all, not even by the rewards' own radius

    @property
    def signs(self) -> dict[str, int]:
        signs = {self.policy: self.sign}
        return signs if self.baseline is None else signs | {self.baseline: -self.sign}


@dataclass(frozen=True)
class TargetRegression:
    """g(s) for a target: a regression of the modelled part of each score on the features."""

    ratio: Ratio
    slopes: list[list[Floats]]  # by curve and segment: (terms, radii)


@dataclass(frozen=True)
class Doubts:
    """What one fold's training rows say of a curve, beyond its scores."""

    spread: Spread | None  # for a shift of contexts
    reaches: list[float]  # by segment, as from `Set.reach`
    unseen_falls: Floats


@dataclass(frozen=True)
class Pilot:
    sets: list[Set]  # by curve
    duals: list[list[Any]]  # by curve and segment
    regression: TargetRegression | None
    doubts: list[Doubts]

    def for_driver(self) -> "Pilot":
        return replace(self, sets=[], duals=[])


@dataclass(frozen=True)
class CurveModels(Fitted):
    pilot: Pilot
    of_rows: RowModels


@dataclass
class CurveSums(Sums):
    by_curve: list[Floats]  # (segments, groups, EVIDENCE + radii)


@dataclass(frozen=True)
class Curves:
    means: dict[Curve, list[Means]]  # by segment
    regressions: list[TargetRegression | None]  # by fold


@dataclass(frozen=True)
class Shifted(Estimand[CurveModels, CurveSums, Curves]):
    policies: Mapping[str, TargetPolicy]
    curves: Sequence[Curve]
    shift: str  # joint, contexts or rewards
    ball: Divergence
    reward_radius: float
    grid: RewardGrid
    split: Split
    clip: float
    rows: int
    partitions: Sequence[Partition] = ()
    has_target: bool = False

    def row_models(self, standard: Standard) -> Named:
        """Stands for the `RowModels`."""
        is_confounded = any(curve.odds > 1 for curve in self.curves)
        has_logger = any(policy.is_logged for policy in self.policies.values())
        with_spread = is_confounded or self.shift == "rewards" or self.reward_radius > 0
        law = standard.once("law", fit_law, self.grid, standard.outcome, with_spread)
        logging = standard.logging if is_confounded or has_logger else None
        return RowModels.of(
            propensity=standard.propensity, logging=logging, outcome=standard.outcome, law=law
        )

    def needs(self, standard: Standard) -> Needs:
        models, ratio = self.row_models(standard), None
        if self.has_target:
            ratio = standard.once("target", fit_ratio, Given.TARGET, self.grid)
        pilot = Nuisance("pilot", self.fit_pilot, (Given.FOLD, Given.PROBE, ratio, models))
        summary = Nuisance("score", Pilot.for_driver, (pilot,))
        return Needs(CurveModels.of(pilot=pilot, of_rows=models), summary)

    def fit_pilot(self, fold: Fold, probe: Rows, ratio: Ratio | None, models: RowModels) -> Pilot:
        most = min(max(_PILOT_ROWS, 5 * int(self.rows**0.5)), _PILOT_CELLS // fold.actions)
        rows = fold.thin(fold.training(probe), most)
        pred = Predicted.of(rows, self.grid, self.clip, models)
        weight = rows.row_weight * (1 if ratio is None else ratio.predict(rows.features))
        sets, parts = self.sets(pred.cells), members(self.partitions, rows)
        terms = None if ratio is None else ratio.terms(rows, models.outcome)
        duals, slopes, doubts = [], [], []
        spreads = self._spreads(fold, probe, sets, models)
        for curve, shift_set, spread in zip(self.curves, sets, spreads, strict=True):
            d = Weights.of(rows, pred, self.policies, curve.signs)
            given = (shift_set, shift_set.prepare(pred, d), weight, terms)
            whole = _fit_segment(slice(None), *given)
            by_segment = [
                whole
                if isinstance(at, slice) or len(at) < _LEAST_PILOT_ROWS
                else _fit_segment(at, *given)
                for at in parts[curve.column]
            ]
            duals.append([dual for dual, _ in by_segment])
            slopes.append([own for _, own in by_segment])
            falls = self._unseen_falls(curve, pred, d, weight)
            doubts.append(Doubts(spread, [*map(shift_set.reach, duals[-1])], falls))
        return Pilot(
            sets, duals, None if ratio is None else TargetRegression(ratio, slopes), doubts
        )

    def sets(self, cells: Cells) -> list[Set]:
        signs = (1, -1) if any(-1 in curve.signs.values() for curve in self.curves) else (1,)

        @cache
        def around(radius: float) -> Tangents | None:
            return tangents(self.ball, cells, radius, signs) if radius else None

        def of(curve: Curve) -> Set:
            inner = Rewards([None if curve.is_plain else around(self.reward_radius)], curve.odds)
            if not any(curve.radii):
                return inner
            if self.shift == "rewards":
                return Rewards([around(radius) for radius in curve.radii])
            if self.shift == "contexts":
                return Contexts(self.ball, curve.radii, inner)
            if curve.baseline is None:
                return JointValue(self.ball, curve.radii, curve.odds)
            return JointGain(curve.radii, curve.odds)

        return [of(curve) for curve in self.curves]

    def width(self, models: CurveModels) -> int:
        return len(self.policies) + max(len(curve.radii) for curve in self.curves)

    def empty(self, split: Split, models: Sequence[CurveModels]) -> CurveSums:
        def shape(curve: Curve) -> tuple[int, int]:
            if curve.column is None:
                return 1, split.groups
            # Every column has the same groups, so that the errors of any two segments line up.
            most = max(len(partition.names) for partition in self.partitions)
            groups = min(split.groups, max(_SEGMENT_CELLS // most, _LEAST_GROUPS))
            return len(self.partitions[curve.column].names), groups

        return CurveSums([np.zeros((*shape(c), EVIDENCE + len(c.radii))) for c in self.curves])

    def score(self, batch: Batch, sums: CurveSums, models: CurveModels) -> None:
        pilot, rows = models.pilot, batch.rows
        pred = Predicted.of(rows, self.grid, batch.clip, models.of_rows)
        group, weight = self.split.group(rows), rows.row_weight
        parts = members(self.partitions, rows)
        if pilot.regression is not None:
            weight = weight * pilot.regression.ratio.predict(rows.features)
            terms = pilot.regression.ratio.terms(rows, models.of_rows.outcome)
        preds = {key: [pred[at] for at in places] for key, places in parts.items()}

        @cache
        def weighed(*signs: tuple[str, int]) -> tuple[Weights, Floats]:
            d = Weights.of(rows, pred, self.policies, dict(signs))
            return d, evidence_terms(pred, d, weight)

        for number, (curve, shift_set) in enumerate(zip(self.curves, pilot.sets, strict=True)):
            d, evidence = weighed(*curve.signs.items())
            prepared, places = shift_set.prepare(pred, d), parts[curve.column]
            by_segment = (places, preds[curve.column], pilot.duals[number], sums.by_curve[number])
            for segment, (at, own, duals, totals) in enumerate(zip(*by_segment, strict=True)):
                if not len(own.action):
                    continue
                in_segment = [own if part is pred else part[at] for part in prepared]
                by_radius = shift_set.scores(duals, *in_segment)
                scores = np.array([fitted + correction for fitted, correction in by_radius])
                if pilot.regression is not None:
                    scores -= (pick(terms, at) @ pilot.regression.slopes[number][segment]).T
                own_group = group[at] % len(totals)
                totals[:, :EVIDENCE] += sum_by(own_group, pick(evidence, at), len(totals))
                totals[:, EVIDENCE:] += sum_by(own_group, (weight[at] * scores).T, len(totals))

    def solve(self, sums: CurveSums, split: Split, summaries: Sequence[Pilot]) -> Curves:
        doubts, means = [pilot.doubts for pilot in summaries], {}
        by_curve = zip(self.curves, sums.by_curve, zip(*doubts, strict=True), strict=True)
        for curve, totals, folds in by_curve:
            spreads = [fold.spread for fold in folds if fold.spread is not None]
            variance = missed_variance(spreads, split.folds) if spreads else 0.0
            falls = np.median([fold.unseen_falls for fold in folds], axis=0)
            reaches = np.min([fold.reaches for fold in folds], axis=0).tolist()
            means[curve] = [
                replace(
                    Means.of(segment, split),
                    model_variance=variance,
                    reach=reach,
                    unseen_falls=falls,
                )
                for segment, reach in zip(totals, reaches, strict=True)
            ]
        return Curves(means, [pilot.regression for pilot in summaries])

    def _unseen_falls(self, curve: Curve, pred: Predicted, d: Weights, weight: Floats) -> Floats:
        """The paper's value has no such allowance, so its segments have none either."""
        is_joint, radii = self.shift == "joint", curve.radii
        if self.shift == "contexts":
            radii = (self.reward_radius,)
        if curve.is_plain or not any(radii) or (is_joint and curve.baseline is None):
            return np.zeros(1)
        return unseen_falls(pred, d, weight, self.ball, radii, self.rows, is_joint)

    def _spreads(
        self, fold: Fold, probe: Rows, sets: list[Set], models: RowModels
    ) -> Iterator[Spread | None]:
        @cache
        def seen(is_held: bool) -> tuple[Rows, Predicted]:
            rows = probe.evenly(_COMMON_ROWS)
            if is_held:
                held = probe.take(self.split.inside(fold.number, probe))
                rows = fold.thin(held, _PILOT_CELLS // max(fold.actions, 50)) if len(held) else rows
            return rows, Predicted.of(rows, self.grid, self.clip, models)

        for curve, shift_set in zip(self.curves, sets, strict=True):
            if not isinstance(shift_set, Contexts):
                yield None
                continue
            common, held = seen(False), seen(any(fold.categorical))
            (fitted, _), (_, errors) = (
                shift_set.prepare(pred, Weights.of(rows, pred, self.policies, curve.signs))
                for rows, pred in (common, held)
            )
            yield Spread.of(fitted, held[0], errors, fold.categorical, self.rows)


def _fit_segment(
    at: Ints | slice,
    shift_set: Set,
    prepared: tuple[Any, ...],
    weight: Floats,
    terms: Floats | None,
) -> tuple[Any, Floats]:
    """The dual points of some training rows. With a target's `terms`, the slopes of g(s) too."""
    prepared, weight = tuple(part[at] for part in prepared), weight[at]
    duals = shift_set.duals(weight, *prepared)
    if terms is None:
        return duals, np.zeros(0)
    fitted = np.column_stack([score.fitted for score in shift_set.scores(duals, *prepared)])
    # A ridge regression, with a free intercept.
    weighted = terms[at].T * (weight / weight.mean())
    gram = weighted @ terms[at] + np.diag(np.r_[1e-9, np.ones(len(weighted) - 1)])
    return duals, np.linalg.solve(gram, weighted @ fitted)
