"""The design matrix of models and policies: plain terms, then bends and products of them."""

from dataclasses import dataclass, field, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints

MISSING = -np.inf  # the level that stands for "this value is missing"
# A wild value would swamp a fit. Stored policies rely on this bound, so it cannot change.
MOST_DEVIATIONS = 6.0
_BLOCK = 16_384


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
        smooth = design.matrix(features[:: -(-len(features) // 2000)])[:, self.plain_width :]
        return replace(design, smooth_center=smooth.mean(axis=0))

    @np.errstate(over="ignore")
    def matrix(self, features: Floats) -> Floats:
        """From (rows, features) to (rows, columns)."""
        plain, bent = self.plain_width, self.plain_width + len(self.bends)
        out = np.empty((bent + len(self.pairs), len(features)))
        out[0] = 1.0
        terms = out[1:plain]
        terms[:] = raw_terms(features, self.source, self.level)
        terms -= self.center[:, None]
        terms /= self.scale[:, None]
        np.clip(terms, self.low[:, None], self.high[:, None], out=terms)
        terms[np.isnan(terms)] = 0.0
        for row, (term, place) in enumerate(self.bends, plain):
            out[row] = bell(terms[int(term)], place)
        for row, (first, second) in enumerate(self.pairs, bent):
            np.multiply(terms[first], terms[second], out=out[row])
        out[plain:] -= self.smooth_center[:, None]
        return out.T


def raw_terms(features: Floats, source: Ints, level: Floats) -> Floats:
    terms = features.T[source]
    for row in np.flatnonzero(~np.isnan(level)):
        terms[row] = np.isnan(terms[row]) if level[row] == MISSING else terms[row] == level[row]
    return terms


def bell(term: Floats, place: float) -> Floats:
    return 2.5 * np.exp(-1.5 * (term - place) ** 2)


def blocks(rows: int, size: int = _BLOCK) -> list[slice]:
    return [slice(start, start + size) for start in range(0, rows, size)]
