"""The default regression on (context, item): a bilinear ridge, levels' means, then boosting."""

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask, sum_by
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.design import blocks
from dropel_tasks.hashing import uniform
from dropel_tasks.models import bilinear, tuned
from dropel_tasks.models.bilinear import Bilinear, LevelMeans, Shrinkage
from dropel_tasks.models.logit import chance
from dropel_tasks.models.sample import Fold
from dropel_tasks.models.trees import Trees, boost


@dataclass(frozen=True)
class Revision:
    """Trees that were grown on what is left once only `kept` of the smooth fit is taken out.

    What a smooth fit leaves of a sharp edge, or of a product of three features, is too ragged for
    trees to find. Given back some of the signal, they find it, and the two are then blended.
    """

    trees: Trees
    columns: Ints  # of the pair's features
    kept: float
    center: float
    share: float = 1.0

    def change(self, pairs: Floats, smooth: Floats) -> Floats:
        boosted = self.trees.predict(_tree_inputs(pairs[:, self.columns], smooth, self.kept))
        return self.share * (boosted - (1 - self.kept) * (smooth - self.center))


@dataclass(frozen=True)
class PairRegression:
    smooth: Bilinear
    gain: float  # of `smooth` over a constant, by Mallows' Cp, in noise variances
    ends: tuple[float, float] | None  # the target's two values, whose log odds `smooth` then gives
    of_contexts: tuple[LevelMeans, ...] = ()
    of_items: tuple[LevelMeans, ...] = ()
    trees: Revision | None = None

    def predict(self, rows: Rows, needed: Mask, hint: Floats | None = None) -> Floats:
        offers = rows.offers
        assert offers is not None
        needed = needed if rows.available is None else needed & rows.available
        fitted = self.smooth.scores(rows.features, offers, needed)
        for means in self.of_contexts:
            fitted += means.of(rows.features)[:, None]
        for means in self.of_items:
            fitted += means.of(offers.features)
        if self.ends is not None:
            fitted = self.ends[0] + (self.ends[1] - self.ends[0]) * chance(fitted)
        if self.trees is not None:
            rows_needed, slots_needed = np.nonzero(needed)
            for at in blocks(len(rows_needed)):
                row, slot = rows_needed[at], slots_needed[at]
                pairs = np.hstack([rows.features[row], offers.at(row, slot)])
                fitted[row, slot] += self.trees.change(pairs, fitted[row, slot])
        return fitted

    def predict_logged(self, rows: Rows) -> Floats:
        assert rows.offers is not None
        items = rows.offers.at(np.arange(len(rows)), rows.action)[:, None]
        alone = replace(
            rows, offers=replace(rows.offers, features=items, items=None), available=None
        )
        parts = (alone.take(at) for at in blocks(len(rows)))
        fitted = [self.predict(part, np.ones((len(part), 1), bool)) for part in parts]
        return np.concatenate(fitted)[:, 0]


def fit_pairs(rows: Rows, target: Floats, fold: Fold, is_quick: bool = False) -> PairRegression:
    """A quick fit has fewer rows and terms, and no trees. A target of two values gets a logit."""
    offers, low, high = rows.offers, float(target.min()), float(target.max())
    assert offers is not None
    is_event = low < high and bool(((target == low) | (target == high)).all())
    goal = (target == high).astype(float) if is_event else target
    kept, weight = _thinned(rows, goal, is_event, tuned.PAIR_ROWS // (1 + 3 * is_quick), fold)
    items = offers.at(np.arange(len(rows)), rows.action)
    start = Bilinear.empty(
        bilinear.side_design(rows.features, fold.categorical, goal),
        bilinear.side_design(items, offers.categorical, goal),
    )
    contexts = bilinear.terms_of(start.context, rows.features[kept])
    sides = _Sides(
        contexts, bilinear.terms_of(start.item, items[kept]), goal[kept], weight, is_event
    )
    units, size = Units.of(rows), start.matrix.shape
    inflation = units.design_effect((goal - goal.mean())[:, None], rows.row_weight)
    alone = np.logical_or.outer(np.arange(size[0]) == 0, np.arange(size[1]) == 0)
    smooth = sides.fit(start.with_entries(alone), inflation, 2)[0]
    scores = bilinear.z_scores(sides.contexts, sides.items, weight * sides.working(smooth)[0])
    most = min(tuned.PAIR_TERMS // (1 + 3 * is_quick), len(rows) // 4)
    smooth, gain, freedom = sides.fit(
        bilinear.choose_entries(smooth, scores, alone, most), inflation, 4
    )

    model = PairRegression(smooth, gain, (low, high) if is_event else None)
    for at in _crowded(items, offers.categorical):
        if means := _level_means(model, rows, target, items, at, inflation):
            model = replace(model, of_items=(*model.of_items, means))
    for at in _crowded(rows.features, fold.categorical):
        if means := _level_means(model, rows, target, rows.features, at, inflation):
            model = replace(model, of_contexts=(*model.of_contexts, means))
    if is_quick:
        return model
    pairs, kinds = np.hstack([rows.features, items]), (*fold.categorical, *offers.categorical)
    given = (target, model.predict_logged(rows), freedom / len(rows), fold)
    return replace(model, trees=_revise(rows, pairs, np.array(kinds, bool), *given))


def _tree_inputs(pairs: Floats, smooth: Floats, kept: float) -> Floats:
    return np.column_stack([pairs, smooth * bool(kept)])


def _revise(
    rows: Rows, pairs: Floats, is_text: Mask, target: Floats, smooth: Floats, leverage: float,
    fold: Fold,
) -> Revision | None:  # fmt: skip
    """Trees must be asked about every item on offer, so they are kept only for a clear gain.

    The smooth fit has seen the held rows, and holds their noise times its mean `leverage`.
    """
    held, units, center = fold.validation(rows), Units.of(rows), float(smooth.mean())
    weight, residuals = rows.row_weight[held], (target - smooth)[held]
    # Splits among so many levels as labels have would only follow noise.
    columns = np.flatnonzero(~is_text | (np.fmax.reduce(pairs, initial=0) < tuned.MOST_LEVELS))
    best, most = None, 0.0
    for kept in tuned.KEPT_SMOOTH:
        inputs, kinds = _tree_inputs(pairs[:, columns], smooth, kept), (*is_text[columns], False)
        given = (target - center - kept * (smooth - center), rows.row_weight, held)
        if (trees := boost(inputs, kinds, *given, fold.seed("trees"), units=units)) is None:
            continue
        revision = Revision(trees, columns, kept, center)
        change = revision.change(pairs[held], smooth[held])
        agreement = change * residuals + (1 - kept) * leverage * residuals**2
        share = float(np.clip(weight @ agreement / (weight @ change**2 + 1e-300), 0, 1))
        gains = 2 * share * agreement - (share * change) ** 2
        gain = float(weight @ gains)
        if gain > most and units.take(held).z_score(gains, weight) > tuned.CLEAR_Z:
            best, most = replace(revision, share=share), gain
    return best


def _thinned(
    rows: Rows, goal: Floats, is_event: bool, most: int, fold: Fold
) -> tuple[Mask, Floats]:
    """About `most` rows, and their weights. Rare events are all kept, and others stand for more."""
    rate = np.full(len(rows), min(most / len(rows), 1.0))
    if is_event and most < len(rows):
        rate = np.minimum(most / 2 / np.bincount(goal.astype(int)), 1.0)[goal.astype(int)]
    kept = uniform(rows.index, fold.seed("thin"), "pairs") < rate
    return kept, (rows.relative_weight * rate.max() / rate)[kept]


@dataclass(frozen=True)
class _Sides:
    contexts: Floats  # φ
    items: Floats  # ψ
    goal: Floats
    weight: Floats
    is_event: bool

    def working(self, model: Bilinear) -> tuple[Floats, Floats]:
        """The residuals, and the curvature of the loss at each."""
        fitted = model.of_sides(self.contexts, self.items).astype(float)
        if not self.is_event:
            return self.goal - fitted, np.ones(len(fitted))
        fitted, rate = chance(fitted), self.goal @ self.weight / self.weight.sum()
        # The floor shortens the steps where a chance is nearly 0 or 1.
        return self.goal - fitted, np.maximum(fitted * (1 - fitted), rate * (1 - rate) / 10)

    def fit(self, model: Bilinear, inflation: float, steps: int) -> tuple[Bilinear, float, float]:
        """Newton's steps, with updates of the penalties between. Least squares needs one Gram.

        Also gives the gain, and the degrees of freedom.
        """
        weight, shrinkage = self.weight, Shrinkage.first(model)
        mean = self.goal @ weight / weight.sum()
        if not model.coefficients.any():
            level = np.log((mean + 1e-9) / (1 - mean + 1e-9)) if self.is_event else mean
            model = replace(model, coefficients=level * shrinkage.is_free)
        total = float(weight @ (self.goal - mean) ** 2)
        if not total > 0:
            return model, 0.0, 0.0
        for step in range(steps):
            residuals, curvature = self.working(model)
            if self.is_event or not step:
                gram = model.gram(self.contexts, self.items, weight * curvature)
            slopes = (self.contexts.T * (weight * residuals).astype("f4")) @ self.items
            moments = gram @ model.coefficients + slopes[model.left, model.right]
            left = max(float(weight @ residuals**2), 1e-6 * total)
            noise = 1.0 if self.is_event else left / max(len(weight) - shrinkage.freedom, 1.0)
            for _ in range(2):
                coefficients, shrinkage = shrinkage.solve(gram, moments, inflation * noise)
            model = replace(model, coefficients=coefficients)
        left = max(float(weight @ self.working(model)[0] ** 2), 1e-6 * total)
        explained = (total / left - 1) * len(weight) / inflation
        return model, explained - 2 * shrinkage.freedom, shrinkage.freedom


def _crowded(features: Floats, categorical: tuple[bool, ...]) -> list[int]:
    """The text features that may have levels too rare for terms of their own."""
    most = np.fmax.reduce(features, axis=0, initial=0)
    return np.flatnonzero(np.array(categorical, bool) & (most >= tuned.FEW_CROSSED_LEVELS)).tolist()


def _level_means(
    model: PairRegression, rows: Rows, target: Floats, features: Floats, at: int, inflation: float
) -> LevelMeans | None:
    fitted, weight = model.predict_logged(rows), rows.relative_weight
    residuals, curvature = target - fitted, np.ones(len(rows))
    noise = float(weight @ residuals**2) / len(rows) + 1e-300
    if model.ends is not None:
        fitted = (fitted - model.ends[0]) / (span := model.ends[1] - model.ends[0])
        residuals, curvature, noise = residuals / span, fitted * (1 - fitted), 1.0
    seen = ~np.isnan(features[:, at])
    codes = features[seen, at].astype(int)
    sums, precision = (sum_by(codes, (weight * term)[seen]) for term in (residuals, curvature))
    if model.ends is not None:  # a whole Newton step would overshoot for a level with many events
        sums = np.where(sums > 0, precision * np.log1p(np.abs(sums) / (precision + 1e-9)), sums)
    return LevelMeans.fit(at, sums, precision, inflation * noise)
