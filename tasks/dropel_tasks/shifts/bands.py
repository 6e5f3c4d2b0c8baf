"""A target that records a number more coarsely than the log does, such as age in bands.

Taken literally, everyone there is 25.0 or 35.0, and the log holds nobody like them. So each such
value stands for a band around it, and its rows are spread over that band as the log's are. Evenly
spaced values share out the range between them.
"""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.rows import Rows
from dropel_tasks.hashing import uniform

_LEAST_UNITS = 5  # that share a value, before it counts as a band
_COMMONER = 20.0  # times, that the value is in the target. The log can speak for a smaller ratio
_SPREAD_RATIO = 10.0  # a band holds enough of the log to be at most so many times commoner
_EDGE = 0.002  # of the log: a value may lie as far outside its range as this share lies inside
_QUANTILES = 4096


@dataclass(frozen=True)
class Bands:
    """Of one feature. A band runs between two shares of the log, in the feature's order."""

    feature: int
    values: Floats  # (bands,), ascending, as the target has them
    starts: Floats
    stops: Floats
    quantiles: Floats  # the log's, evenly spaced
    share: float  # of the target's rows that have one of the values

    def widest(self) -> tuple[float, float, float]:
        """The value that is spread over most of the log, and the two ends of its band."""
        band = np.argmax(self.stops - self.starts)
        places = np.array([self.starts[band], self.stops[band]]) * len(self.quantiles)
        start, stop = self.quantiles[places.astype(int)].tolist()
        return float(self.values[band]), start, stop

    def spread(self, column: Floats, index: Ints) -> Floats:
        band = np.minimum(np.searchsorted(self.values, column), len(self.values) - 1)
        width = self.stops[band] - self.starts[band]
        place = self.starts[band] + width * uniform(index, self.feature, "bands")
        within = self.quantiles[(place * len(self.quantiles)).astype(int)]
        return np.where(self.values[band] == column, within, column)


def find_bands(log: Rows, target: Rows, encoding: Encoding) -> list[Bands]:
    numeric = [at for at, name in enumerate(encoding.names) if encoding.kind(name) != "text"]
    return [bands for at in numeric if (bands := _of_feature(at, log, target))]


def _of_feature(feature: int, log: Rows, target: Rows) -> Bands | None:
    logged, logged_shares, _ = _tabulate(log, feature)
    values, shares, units = _tabulate(target, feature)
    if len(logged) < 2 or not len(values):
        return None
    below = np.r_[0.0, np.cumsum(logged_shares)]

    def share_below(points: Floats) -> Floats:
        return below[np.searchsorted(logged, points)]

    def quantile(levels: Floats) -> Floats:
        return logged[np.minimum(np.searchsorted(below[1:], levels), len(logged) - 1)]

    # Any other value, such as a cap or a mean that fills blanks, is spread as little as may be.
    middle, least = share_below(values), shares / _SPREAD_RATIO
    centre, half = np.clip(middle, least / 2, 1 - least / 2), _width(values) / 2
    starts = np.minimum(share_below(values - half), centre - least / 2)
    stops = np.minimum(np.maximum(share_below(values + half), centre + least / 2), 1 - 1e-12)

    lowest, highest = 2 * logged[[0, -1]] - quantile(np.array([_EDGE, 1 - _EDGE]))
    # Where the log has a gap, such as no one from 40 to 60, a value in it stays a stranger.
    steps = np.diff(logged)
    gap = steps[np.clip(np.searchsorted(logged, values) - 1, 0, len(steps) - 1)]
    is_wide = 2 * gap > quantile(stops) - quantile(starts)
    are_codes = len(log) > _LEAST_UNITS * len(logged)  # among which any missing one is a gap
    is_in_a_gap = (gap > 1.5 * np.median(steps)) & (is_wide | are_codes)
    rounding = np.finfo(np.float32).eps * np.abs(values)  # either may have been stored as float32
    exactly = below[np.searchsorted(logged, values + rounding, "right")]
    exactly -= share_below(values - rounding)
    is_band = (
        (units >= _LEAST_UNITS)
        & (np.minimum(shares, stops - starts) > _COMMONER * np.maximum(exactly, 1 / len(log)))
        & (values >= lowest)
        & (values <= highest)
        & ~is_in_a_gap
    )
    if not is_band.any():
        return None
    quantiles = quantile((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    chosen = (values[is_band], starts[is_band], stops[is_band])
    return Bands(feature, *chosen, quantiles, float(shares[is_band].sum()))


def _width(values: Floats) -> float:
    """That of even bands with these middles, or 0 if they are not such. Some may be empty."""
    steps = np.diff(values)
    if len(steps) < 2:
        return 0.0
    width = float(np.median(steps))
    return width if np.mean(np.isclose(steps, width, rtol=0.1)) > 0.6 else 0.0


def _tabulate(rows: Rows, feature: int) -> tuple[Floats, Floats, Ints]:
    """A feature's distinct values, their shares of the weight, and the units that have each."""
    column = rows.features[:, feature]
    kept = ~np.isnan(column) & (rows.row_weight > 0)
    values, code = np.unique(column[kept], return_inverse=True)
    weights = np.bincount(code, rows.row_weight[kept])
    unit = np.unique(rows.unit[kept], return_inverse=True)[1]
    units = np.bincount(np.unique(code * len(column) + unit) // len(column))
    return values, weights / (weights.sum() or 1.0), units
