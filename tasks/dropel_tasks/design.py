"""The design matrix of models and policies: plain terms, then bends and products of them."""

from dataclasses import dataclass, field, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, evenly

MISSING = -np.inf  # the level that stands for "this value is missing"
# A wild value would swamp a fit. Stored policies rely on this bound, so it cannot change.
MOST_DEVIATIONS = 6.0
_BLOCK = 4096  # rows whose terms stay in the processor's cache


@dataclass(frozen=True)
class Design:
    """Column 0 is the constant. Plain term j is (x - center) / scale, held within low and high,
    where x is feature `source[j]` or the indicator of one of its levels. A gap in x gives 0.
    """

    source: Ints
    level: Floats  # NaN: the number itself; else the level that the term marks
    center: Floats
    scale: Floats
    low: Floats
    high: Floats
    # (terms, 2) each: a plain term and the place of a bell along it; two plain terms to multiply
    bends: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    pairs: Ints = field(default_factory=lambda: np.zeros((0, 2), int))
    smooth_center: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def plain_width(self) -> int:
        return 1 + len(self.source)

    def plain(self) -> "Design":
        return Design(self.source, self.level, self.center, self.scale, self.low, self.high)

    def with_smooth(
        self, bends: list[tuple[int, float]], pairs: list[tuple[int, int]], features: Floats
    ) -> "Design":
        """The plain terms and these smooth ones, centred on `features`."""
        design = replace(
            self,
            bends=np.array(bends, dtype=float).reshape(-1, 2),
            pairs=np.array(pairs, dtype=int).reshape(-1, 2),
            smooth_center=np.zeros(len(bends) + len(pairs)),
        )
        smooth = design.matrix(features[evenly(len(features), 2000)])[:, self.plain_width :]
        return replace(design, smooth_center=smooth.mean(axis=0))

    @property
    def width(self) -> int:
        return self.plain_width + len(self.smooth_center)

    def matrix(self, features: Floats) -> Floats:
        """From (rows, features) to (rows, columns)."""
        out = np.empty((self.width, len(features)))
        self.fill_plain(features, out[: self.plain_width])
        self.fill_smooth(out)
        return out.T

    @np.errstate(over="ignore")
    def fill_plain(self, features: Floats, out: Floats) -> Floats:
        """Writes the constant and the plain terms, as (columns, rows)."""
        out[0] = 1.0
        terms = np.subtract(
            raw_terms(features, self.source, self.level), self.center[:, None], out[1:]
        )
        terms /= self.scale[:, None]
        np.clip(terms, self.low[:, None], self.high[:, None], out=terms)
        terms[np.isnan(terms)] = 0.0
        return out

    def fill_smooth(self, out: Floats) -> None:
        """Writes the bends and products of the plain terms, with which `out` starts."""
        plain, bent = self.plain_width, self.plain_width + len(self.bends)
        terms, places = out[1:plain], self.bends[:, 1:].astype(out.dtype)
        out[plain:bent] = bell(terms[self.bends[:, 0].astype(int)], places)
        np.multiply(terms[self.pairs[:, 0]], terms[self.pairs[:, 1]], out=out[bent : self.width])
        out[plain : self.width] -= self.smooth_center[:, None].astype(out.dtype)


def raw_terms(features: Floats, source: Ints, level: Floats) -> Floats:
    terms = features.T[source]
    for row in np.flatnonzero(~np.isnan(level)):
        terms[row] = np.isnan(terms[row]) if level[row] == MISSING else terms[row] == level[row]
    return terms


def bell(term: Floats, place: Floats | float) -> Floats:
    """2.5 exp(-1.5 (term - place)²)"""
    out = np.square(term - place)
    out *= -1.5
    if out.dtype == np.float32:  # subnormal numbers would slow every later product
        np.maximum(out, -20, out=out)
    return np.multiply(np.exp(out, out=out), 2.5, out=out)


def blocks(rows: int, size: int = _BLOCK) -> list[slice]:
    return [slice(start, start + size) for start in range(0, rows, size)]
