"""The target's side: the mean of g(s) over its contexts, and whom the log cannot speak for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Mask, sum_by
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.ranges import SPELLINGS, cut_segments
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.split import Split
from dropel_tasks.data.units import Units
from dropel_tasks.estimands.batch import Batch
from dropel_tasks.estimands.estimand import Estimand, Needs
from dropel_tasks.estimands.shifted.estimand import CurveSums, Shifted, TargetRegression
from dropel_tasks.estimands.shifted.means import Means
from dropel_tasks.estimands.shifted.partition import members
from dropel_tasks.models.outcome import OutcomeModel
from dropel_tasks.models.ratio import Ratio
from dropel_tasks.models.standard import Standard

_MARGIN = 0.1  # of a feature's range in the log, by which a context may lie outside it
_CHANCE_UNITS = 10  # a target drawn like the log has under this share, over its units, outside it
_MOST_STRANGERS = 0.02
_RARER = 10.0  # times, that unsupported contexts must be among held-out rows of the log
_LEAST_SHARE, _MOST_CHANCE = 0.002, 0.05


@dataclass(frozen=True)
class TargetMeans(Estimand[OutcomeModel, CurveSums, list[list[Means]]]):
    """By curve and segment."""

    scored: Shifted  # on the log
    regressions: Sequence[TargetRegression]  # by fold
    split: Split  # of the target's rows

    def needs(self, standard: Standard) -> Needs:
        return Needs(standard.outcome)

    def empty(self, split: Split, models: Sequence[OutcomeModel]) -> CurveSums:
        by_curve = self.regressions[0].slopes
        return CurveSums(
            [np.zeros((len(own), split.groups, 1 + own[0].shape[1])) for own in by_curve]
        )

    def score(self, batch: Batch, sums: CurveSums, outcome: OutcomeModel) -> None:
        rows, regression = batch.rows, self.regressions[batch.fold]
        terms, group = regression.ratio.terms(rows, outcome), self.split.group(rows)
        parts = members(self.scored.partitions, rows)
        for number, curve in enumerate(self.scored.curves):
            for segment, at in enumerate(parts[curve.column]):
                totals, slopes = sums.by_curve[number][segment], regression.slopes[number][segment]
                weight = rows.row_weight[at]
                scores = np.column_stack([weight, weight[:, None] * (terms[at] @ slopes)])
                totals += sum_by(group[at], scores, len(totals))

    def solve(self, sums: CurveSums, split: Split, summaries: Sequence[None]) -> list[list[Means]]:
        return [[Means.plain(own[:, 0], own[:, 1:]) for own in totals] for totals in sums.by_curve]


@dataclass(frozen=True)
class Unsupported:
    """The target's contexts that the log holds nobody like."""

    share: float
    who: list[tuple[str, float]]  # in words, each with its share

    @property
    def are_many(self) -> bool:
        """Whether the target's value would be mostly a guess about them."""
        return self.share > _MOST_STRANGERS


def find_unsupported(
    probe: Rows, target: Rows, ratio: Ratio, split: Split, encoding: Encoding,
    unknown: Mapping[str, float],
) -> Unsupported:  # fmt: skip
    """`ratio` is the first fold's. `unknown` is the share of new levels, by feature."""
    weight = target.row_weight / target.row_weight.sum()
    least, found = (
        max(
            min(_CHANCE_UNITS / Units.of(probe).effective(probe.row_weight), _MOST_CHANCE),
            _LEAST_SHARE,
        ),
        dict[str, Mask](),
    )
    known = probe.features[probe.row_weight > 0]
    for name, logged, column in zip(encoding.names, known.T, target.features.T, strict=True):
        found |= _outside(name, encoding, logged, column)
        # New levels may pass for the log's own rare ones, if they are about as common.
        if np.isnan(logged).any() and unknown.get(name, 0) > 2 * encoding.unkept.get(name, 0):
            missing = np.isnan(column)
            new = missing & (np.cumsum(missing) <= unknown[name] * len(column))
            found[f"{name} is a value that the log lacks"] = new
    found = {words: rows for words, rows in found.items() if weight @ rows > least}
    named = np.any([np.zeros(len(target), bool), *found.values()], axis=0)
    rare = (ratio.unclipped(target.features) > ratio.most) & ~named
    # A classifier may know the log's clusters by heart. Then its other clusters look strange too.
    held = probe.take(split.inside(0, probe))
    alike = held.row_weight @ (ratio.unclipped(held.features) > ratio.most)
    if weight @ rare > max(least, _RARER * alike / (held.row_weight.sum() or 1.0)):
        # The segment that holds most of them, and least else.
        _, words = max(
            (own**2 / max(total, 1e-300), f"{one.feature} is {name}")
            for one in cut_segments(target.features, encoding)
            for name, own, total in zip(
                one.names, one.total(weight * rare), one.total(weight), strict=True
            )
        )
        found[f"the mix of features is one that the log almost lacks, mostly where {words}"] = rare
        named |= rare
    who = sorted(
        ((words, float(weight @ rows)) for words, rows in found.items()), key=lambda p: -p[1]
    )
    return Unsupported(float(weight @ named), who)


def _outside(name: str, encoding: Encoding, logged: Floats, column: Floats) -> dict[str, Mask]:
    seen, found = logged[~np.isnan(logged)], {}
    if len(seen) == len(logged):
        new = " or is a value that the log lacks" * (encoding.kind(name) == "text")
        found[f"{name} is missing{new}"] = np.isnan(column)
    if len(seen) and encoding.kind(name) != "text":
        spell, margin = SPELLINGS[encoding.kind(name)], _MARGIN * np.ptp(seen)
        found[f"{name} is well below the log's least, {spell(seen.min())}"] = (
            column < seen.min() - margin
        )
        found[f"{name} is well above the log's most, {spell(seen.max())}"] = (
            column > seen.max() + margin
        )
    return found
