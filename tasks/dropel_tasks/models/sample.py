"""Training samples: bounded, but growing with the log.

Every model starts on a small *probe*. Only when the probe shows structure that a linear model
misses is it fitted again on the larger *pool*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dropel_tasks.arrays import Mask
from dropel_tasks.data.rows import Rows, Selector
from dropel_tasks.data.shard import Shard
from dropel_tasks.data.split import Split
from dropel_tasks.data.units import merge_copies
from dropel_tasks.errors import InputError
from dropel_tasks.hashing import derive_seed, uniform
from dropel_tasks.models import tuned


@dataclass(frozen=True)
class SampleRates:
    probe: float
    pool: float

    @staticmethod
    def for_log(rows: float, width: int, actions: int) -> "SampleRates":
        cells = width + 6
        affordable = tuned.PROBE_CELLS / max(cells, actions / 4)
        probe = min(tuned.PROBE_ROWS * max(rows, 1e6) ** 0.5, affordable)
        pool = tuned.POOL_ROWS * (rows / tuned.POOL_ROWS) ** tuned.POOL_GROWTH
        pool = max(probe, min(pool, tuned.POOL_CELLS / cells))
        return SampleRates(min(1.0, probe / rows), min(1.0, pool / rows))


@dataclass(frozen=True)
class Draw:
    """One shard's part of the samples. `rest` is in the pool only, and has what models read."""

    probe: Rows
    rest: Rows


def draw(shard: Shard, rates: SampleRates, seed: int, among: Selector | None) -> Draw:
    rows = shard.read()
    if among is not None:
        rows = rows.take(among(rows))
    key = uniform(rows.index, seed, "sample")
    rest = replace(rows, table=None, arrays={}).take((key >= rates.probe) & (key < rates.pool))
    return Draw(rows if rates.probe >= 1 else rows.take(key < rates.probe), rest)


def gather_probe(draws: Sequence[Draw]) -> Rows:
    probe = Rows.concat([part.probe for part in draws])
    if not len(probe) or not probe.row_weight.sum() > 0:
        raise InputError("No rows with a positive weight are left to fit on. Use a larger log.")
    return probe


def distinct_share(probe: Rows) -> float:
    """The share of the rows that are not copies of another in their cluster."""
    return len(merge_copies(probe)) / len(probe)


@dataclass(frozen=True)
class Fold:
    """What a fitting task knows of its fold and of the log."""

    split: Split
    number: int
    actions: int
    categorical: tuple[bool, ...]

    def seed(self, purpose: str) -> int:
        return derive_seed(self.split.seed, f"{purpose}/{self.number}")

    def training(self, sample: Rows) -> Rows:
        rows = merge_copies(self._outside(sample))
        if not len(rows):
            raise InputError(
                f"Every row falls in fold {self.number + 1}, so none is left to train on. "
                "The log needs more rows, or more distinct values in its --cluster column. With "
                "logged propensities, --estimator snips needs no training."
            )
        return rows

    def pool(self, training: Rows, draws: Sequence[Draw]) -> Rows | None:
        """The probe's training rows and the pool's, or None if the pool adds none."""
        rest = [self._outside(part.rest) for part in draws if len(part.rest)]
        if not rest:
            return None
        parts = [replace(training, table=None, arrays={}), *rest]
        if training.weight is not None:
            parts = [replace(part, weight=part.row_weight) for part in parts]
        return merge_copies(Rows.concat(parts))

    def validation(self, rows: Rows) -> Mask:
        """The training rows that are held back to decide when to stop."""
        share = 0.15 if len(rows) <= 100_000 else 0.1
        return uniform(rows.unit, self.split.seed, f"validation/{self.number}") < share

    def thin(self, rows: Rows, most: int) -> Rows:
        """About `most` of the rows, at random."""
        if len(rows) <= most:
            return rows
        return rows.take(uniform(rows.index, self.seed("thin"), str(most)) < most / len(rows))

    def _outside(self, rows: Rows) -> Rows:
        outside = ~self.split.inside(self.number, rows)
        return rows.take(outside if rows.weight is None else outside & (rows.weight > 0))
