"""Scores of (context, item) pairs of the form φ(context)ᵀ W ψ(item), and how W is shrunk.

Scoring every item of every row is then two matrix products, and what is learned of one item
serves all that are like it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask, evenly
from dropel_tasks.data.offers import Offers
from dropel_tasks.design import Design, blocks
from dropel_tasks.models import tuned
from dropel_tasks.models.terms import bends_along, fit_design

CONSTANT, NUMBER, BEND, PRODUCT, LEVEL = range(5)  # kinds of terms; each text feature has its own
_BLOCK = 4096


@dataclass(frozen=True)
class Bilinear:
    """W is 0 but at the entries (`left`, `right`), which hold the `coefficients`."""

    context: Design
    item: Design
    left: Ints
    right: Ints
    coefficients: Floats

    @staticmethod
    def empty(context: Design, item: Design) -> "Bilinear":
        return Bilinear(context, item, np.zeros(0, int), np.zeros(0, int), np.zeros(0))

    @cached_property
    def matrix(self) -> Floats:
        whole = np.zeros((len(kinds_of(self.context)), len(kinds_of(self.item))))
        whole[self.left, self.right] = self.coefficients
        return whole

    def with_entries(self, chosen: Mask) -> "Bilinear":
        left, right = np.nonzero(chosen)
        return Bilinear(self.context, self.item, left, right, self.matrix[chosen])

    def of_sides(self, contexts: Floats, items: Floats) -> Floats:
        """From φ (pairs, P) and ψ (pairs, Q) to the scores (pairs,)."""
        return np.einsum("iq,iq->i", contexts @ self.matrix.astype(contexts.dtype), items)

    def scores(self, features: Floats, offers: Offers, needed: Mask) -> Floats:
        """(rows, slots), valid where `needed`."""
        tastes = self.context.matrix(features) @ self.matrix
        if offers.is_shared:
            return tastes @ self.item.matrix(offers.features.astype(float)).T
        out, (row, slot) = np.zeros(needed.shape), np.nonzero(needed)
        for at in blocks(len(row), _BLOCK):
            items = self.item.matrix(offers.at(row[at], slot[at]))
            out[row[at], slot[at]] = np.einsum("iq,iq->i", tastes[row[at]], items)
        return out

    def gram(self, contexts: Floats, items: Floats, weight: Floats) -> Floats:
        """Σ weight · t tᵀ over the pairs, where t holds the products that W has entries for."""
        gram, root = np.zeros((len(self.left),) * 2), np.sqrt(weight).astype(np.float32)
        for at in blocks(len(weight), _BLOCK):
            scaled = np.ascontiguousarray(contexts[at].T) * root[at]
            terms = scaled[self.left] * np.ascontiguousarray(items[at].T)[self.right]
            gram += terms @ terms.T
        return gram


def terms_of(design: Design, features: Floats) -> Floats:
    """φ or ψ, in float32."""
    out = np.empty((len(features), len(kinds_of(design))), np.float32)
    for at in blocks(len(features), _BLOCK):
        out[at] = design.matrix(features[at].astype(float))
    return out


def side_design(features: Floats, categorical: tuple[bool, ...], target: Floats) -> Design:
    """One side's terms. A rare level has too few rows to cross with all of the other side."""
    if not features.shape[1]:
        return Design(np.zeros(0, int), *np.zeros((5, 0)))
    design = fit_design(features, categorical, target[:, None])
    kept = ~(design.level >= 0) | (design.center >= tuned.LEAST_CROSSED_SHARE)
    plain = Design(
        design.source[kept],
        design.level[kept],
        design.center[kept],
        design.scale[kept],
        design.low[kept],
        design.high[kept],
    )
    some = features[evenly(len(features), tuned.DESIGN_ROWS)]
    terms = plain.matrix(some).T[1:]
    numbers = np.flatnonzero(np.isnan(plain.level))[: tuned.MOST_BENT].tolist()
    bends = [bend for term in numbers for bend in bends_along(terms, term)]
    return plain.with_smooth(
        bends, [*combinations(numbers, 2), *((t, t) for t in dict(bends))], some
    )


def kinds_of(design: Design) -> Ints:
    plain = np.where(design.level >= 0, LEVEL + design.source, NUMBER)
    is_square = design.pairs[:, 0] == design.pairs[:, 1]
    bends = np.full(len(design.bends), BEND)
    return np.r_[CONSTANT, plain, bends, np.where(is_square, NUMBER, PRODUCT)].astype(int)


def choose_entries(model: Bilinear, z_scores: Floats, given: Mask, most: int) -> Bilinear:
    """Those `given`, any that are significant, and then the products of the liveliest terms.

    Going by a term's mean over all its products, and not by each product's own score, keeps the
    choice from favouring noise, which the penalties would then take for signal.
    """
    squares = np.nan_to_num(z_scores) ** 2
    plain = [np.arange(side.width) < side.plain_width for side in (model.context, model.item)]
    lively = [(squares.mean(axis=1 - at) + 1) * (1 + 3 * plain[at]) for at in (0, 1)]
    is_clear = squares > 2 * np.log(squares.size) + 4
    priority = np.outer(*lively) * np.where(is_clear, squares, 1.0)
    priority = np.where(given, np.inf, priority * np.isfinite(z_scores))
    order = np.argsort(-np.nan_to_num(priority, posinf=3e38).astype("f4"), axis=None, kind="stable")
    chosen = np.zeros(squares.size, bool)
    chosen[order[: max(most, int(given.sum()))]] = True
    return model.with_entries(chosen.reshape(squares.shape))


def z_scores(contexts: Floats, items: Floats, residuals: Floats) -> Floats:
    """(P, Q): of each product's covariance with the residuals, which include their weights."""
    scaled = contexts * (residuals / (np.abs(residuals).max() or 1.0)).astype("f4")[:, None]
    squares = (scaled**2).T @ items**2
    return (scaled.T @ items) / np.sqrt(squares + 1e-3 * squares.mean() + 1e-30)


@dataclass(frozen=True)
class Shrinkage:
    """The prior variance of Wᵢⱼ, in noise variances, is a product of three factors: one for the
    kinds of its two terms, one for term i, and one for term j. So a feature that matters in one
    product is given room in the others, and a kind of product that holds only noise is dropped.
    """

    groups: tuple[Ints, Ints, Ints]
    factors: tuple[Floats, ...]
    is_free: Mask  # the intercept
    freedom: float = 0.0

    @staticmethod
    def first(model: Bilinear) -> "Shrinkage":
        left, right = kinds_of(model.context)[model.left], kinds_of(model.item)[model.right]
        kinds = np.unique(left * (right.max() + 1) + right, return_inverse=True)[1]
        groups = (kinds, model.left, model.right)
        factors = [np.ones(group.max() + 1) for group in groups]
        factors[0] = tuned.FIRST_PAIR_VARIANCE / np.bincount(kinds)
        is_plain = (model.left < model.context.plain_width) & (model.right < model.item.plain_width)
        factors[0] *= np.where(np.bincount(kinds, is_plain) > 0, 1.0, 0.05)
        return Shrinkage(groups, tuple(factors), (model.left == 0) & (model.right == 0))

    @property
    def penalties(self) -> Floats:
        variance = np.prod([f[g] for f, g in zip(self.factors, self.groups, strict=True)], axis=0)
        penalties = np.clip(1 / (variance + 1e-300), tuned.LEAST_PENALTY, tuned.MOST_PENALTY)
        return np.where(self.is_free, tuned.LEAST_PENALTY, penalties)

    def solve(self, gram: Floats, moments: Floats, noise: float) -> tuple[Floats, "Shrinkage"]:
        """The coefficients, and the factors after one of MacKay's (1992) updates."""
        from scipy.linalg import cho_solve, lapack

        penalties = self.penalties + 1e-6 * np.diag(gram)  # the Gram matrix is from float32
        root, failed = lapack.dpotrf(gram + np.diag(penalties), lower=True, clean=True)
        while failed:
            penalties = 10 * penalties
            root, failed = lapack.dpotrf(gram + np.diag(penalties), lower=True, clean=True)
        coefficients = cho_solve((root, True), moments, check_finite=False)
        spread = (lapack.dtrtri(root, lower=True)[0] ** 2).sum(axis=0)
        freedom = np.maximum(1 - penalties * spread, 0.0) * ~self.is_free
        seen, factors = coefficients**2 * penalties / noise * ~self.is_free, []
        for group, factor, prior in zip(self.groups, self.factors, tuned.PAIR_PRIORS, strict=True):
            # A term's own factor is drawn towards 1, as if by `prior` more coefficients.
            ratio = np.bincount(group, seen) + prior / factor + 1e-12
            ratio /= np.bincount(group, freedom) + prior + 1e-12
            factors.append(np.clip(factor * ratio, 1e-12, 1e6))
            seen = seen / ratio[group]
        return coefficients, replace(self, factors=tuple(factors), freedom=float(freedom.sum()))


@dataclass(frozen=True)
class LevelMeans:
    """An effect for each level of one feature, such as the item's own label. A new level has 0."""

    feature: int
    effects: Floats

    def of(self, features: Floats) -> Floats:
        codes = features[..., self.feature]
        return np.append(self.effects, 0.0)[np.fmin(codes, len(self.effects)).astype(np.intp)]

    @staticmethod
    def fit(feature: int, sums: Floats, precision: Floats, noise: float) -> "LevelMeans | None":
        """Each level's mean residual, `sums` over `precision`, shrunk by how much levels differ."""
        seen = precision > 0
        chi_squared, levels = float((sums[seen] ** 2 / precision[seen]).sum()) / noise, seen.sum()
        if chi_squared - levels < tuned.LEVELS_Z * (2 * levels) ** 0.5 or not levels:
            return None
        variance = (chi_squared - levels) / precision.sum()  # over the noise
        return LevelMeans(feature, sums / (precision + 1 / variance))
