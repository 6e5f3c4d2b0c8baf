"""The worst case on rows: each row's weight in it, and the segments that it favours."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints, sum_by
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.ranges import Segments, cut_segments
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.shard import Shard
from dropel_tasks.data.split import Split
from dropel_tasks.data.units import cluster_codes
from dropel_tasks.models.propensity import Propensity
from dropel_tasks.models.weights import at_logged, propensities
from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.sets import Divergence, Solution

_CELLS_AT_ONCE = 1_000_000
_SHOWN = 8
_LEAST_CLUSTERS = 20  # effective ones, in a segment; with no clusters, each row is one
_CLEAR = 3.0  # standard errors by which a segment must move, since many are tried

Models = Sequence[Propensity | None]


@dataclass(frozen=True)
class WorstCases:
    """For each policy, the solutions at some radii."""

    ball: Divergence
    policies: Sequence[TargetPolicy]
    solutions: Sequence[Sequence[Solution]]
    split: Split
    actions: int
    clip: float

    def importance(self, rows: Rows, models: Models) -> Floats:
        """(policies, rows): the weights that make the log look like each policy's own."""
        weights = np.tile(rows.row_weight, (len(self.policies), 1))
        others = [at for at, policy in enumerate(self.policies) if not policy.is_logged]
        step = max(_CELLS_AT_ONCE // self.actions, 256)
        for fold, inside in self.split.by_fold(rows) if others else ():
            for start in range(0, len(inside), step):
                part = rows.take(block := inside[start : start + step])
                logged = propensities(part, models[fold], self.clip).logged
                for at in others:
                    chosen = at_logged(self.policies[at].choose(part).probabilities, part)
                    weights[at, block] *= chosen / logged
        return weights


def weigh_shard(shard: Shard, cases: WorstCases, models: Models) -> tuple[Ints, Floats]:
    """The rows' places; and for each policy its own weights, then those of each worst case."""
    rows, columns = shard.read(), []
    for weight, solutions in zip(cases.importance(rows, models), cases.solutions, strict=True):
        columns.append(weight)
        columns += [weight * cases.ball.tilt(rows.reward, solution) for solution in solutions]
    return rows.index, np.array(columns)


def moved_segments(
    sample: Rows, cases: WorstCases, models: Models, encoding: Encoding
) -> list[list[list[dict[str, Any]]]]:
    """By policy and radius, the segments whose share changes most, and by more than noise."""
    features = cut_segments(sample.features, encoding)
    shares = [feature.total(sample.row_weight) / sample.row_weight.sum() for feature in features]
    cluster, by_policy = cluster_codes(sample), []
    for weight, solutions in zip(cases.importance(sample, models), cases.solutions, strict=True):
        used = np.flatnonzero(weight)
        tilts = np.array([cases.ball.tilt(sample.reward[used], solution) for solution in solutions])
        moves: list[list[dict[str, Any]]] = [[] for _ in solutions]
        for feature, share in zip(features, shares, strict=True):
            own = _moves(feature.take(used), share, weight[used], cluster[used], tilts)
            for listed, more in zip(moves, own, strict=True):
                listed += more
        by_policy.append([_largest(listed) for listed in moves])
    return by_policy


def _moves(
    feature: Segments, share: Floats, weight: Floats, cluster: Ints, tilts: Floats
) -> list[list[dict[str, Any]]]:
    """A segment's share grows by the mean tilt of the policy's rewards in it."""
    # A cell is one cluster's rows in one segment. Noise is judged from the spread between cells.
    segments = len(feature.names)
    keys, cell = np.unique(cluster * segments + feature.codes, return_inverse=True)
    row_weight = feature.total(weight)
    squares = sum_by(keys % segments, sum_by(cell, weight) ** 2, segments)
    seen = squares > 0  # a vanishing weight has no square
    cells = np.divide(row_weight**2, squares, out=np.zeros_like(row_weight), where=seen)
    by_tilt: list[list[dict[str, Any]]] = []
    for tilt in tilts:
        if not weight @ tilt > 0:
            by_tilt.append([])
            continue
        tilt = tilt * weight.sum() / (weight @ tilt)
        growth = np.divide(
            feature.total(weight * tilt), row_weight, out=np.ones_like(row_weight), where=seen
        )
        growth /= share @ growth
        errors = sum_by(cell, weight * (tilt - 1))
        variance = errors @ errors / squares.sum() * (1 - share)
        clear = (growth - 1) ** 2 * cells > _CLEAR**2 * variance + 1e-12
        clear &= cells >= _LEAST_CLUSTERS
        by_tilt.append(
            [
                {
                    "feature": feature.feature,
                    "segment": feature.names[at],
                    "share": float(share[at]),
                    "worst_share": float(share[at] * growth[at]),
                }
                for at in np.flatnonzero(clear)
            ]
        )
    return by_tilt


def _largest(moves: list[dict[str, Any]]) -> list[dict[str, Any]]:
    def gain(move: dict[str, Any]) -> float:
        return move["worst_share"] - move["share"]

    shown = sorted(moves, key=lambda move: -abs(gain(move)))[:_SHOWN]
    return sorted(shown, key=lambda move: -gain(move))
