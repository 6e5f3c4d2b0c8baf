"""The logging policy as a choice among what was on offer: McFadden's (1974) conditional logit."""

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.offers import Offers
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.hashing import uniform
from dropel_tasks.models import bilinear, tuned
from dropel_tasks.models.bilinear import Bilinear, LevelMeans, Shrinkage
from dropel_tasks.models.exploration import explored, log_likelihoods, most_exploration
from dropel_tasks.models.sample import Fold


@dataclass(frozen=True)
class ConditionalLogit:
    smooth: Bilinear
    levels: tuple[LevelMeans, ...] = ()
    # s, ε and u of `exploration.py`
    sharpness: float = 1.0
    exploration: float = 0.0
    usual: Floats | None = None

    def scores(self, rows: Rows) -> Floats:
        offers, available = _offered(rows)
        scores = self.smooth.scores(rows.features, offers, available)
        for means in self.levels:
            scores += means.of(offers.features)
        return np.where(available, scores, -np.inf)

    def probabilities(self, rows: Rows) -> Floats:
        return explored(self.scores(rows), self.exploration, self.sharpness, self.usual)


def fit_choice(rows: Rows, fold: Fold) -> ConditionalLogit:
    offers = _offered(rows)[0]
    items, nothing = offers.at(np.arange(len(rows)), rows.action), np.zeros(len(rows))
    start = Bilinear.empty(
        bilinear.side_design(rows.features, fold.categorical, nothing),
        bilinear.side_design(items, offers.categorical, nothing),
    )
    size = start.matrix.shape
    if size[1] == 1:
        return ConditionalLogit(start)
    cells = offers.slots * (4 if offers.is_shared else size[1])
    rows = fold.thin(rows, min(2 * tuned.FIT_CELLS // cells, tuned.PAIR_ROWS))
    likelihood, offers = _Likelihood.of(start, rows, fold), _offered(rows)[0]
    alone = np.outer(np.arange(size[0]) == 0, np.arange(size[1]) > 0)
    smooth = likelihood.fit(start.with_entries(alone), 3)
    apart = likelihood.logged - likelihood.expected(likelihood.chances(smooth))
    scores = bilinear.z_scores(likelihood.contexts, apart, likelihood.weight)
    scores[:, 0] = np.nan  # what is the same for every item cancels
    most = min(tuned.PAIR_TERMS // 2, len(rows) // 4, size[0] * (size[1] - 1))
    entries = bilinear.choose_entries(smooth, scores, alone, most)
    model = ConditionalLogit(likelihood.fit(entries, 6))
    for feature in np.flatnonzero(offers.categorical).tolist():
        means = _popularity(model, rows, likelihood, feature)
        model = replace(model, levels=(*model.levels, *filter(None, [means])))
    return _with_exploration(model, fold.thin(rows, tuned.CHOICE_CELLS // offers.slots))


def _offered(rows: Rows) -> tuple[Offers, Mask]:
    """Actions with no features are items that differ only in their labels."""
    if rows.available is not None:
        return rows.offers or Offers.of_labels(rows.available.shape[1]), rows.available
    assert rows.offers is not None
    return rows.offers, np.ones((len(rows), rows.offers.slots), bool)


def _softmax(scores: Floats) -> Floats:
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class _Likelihood:
    rows: Rows
    contexts: Floats  # φ
    items: Floats  # ψ, (rows or 1, slots, Q)
    weight: Floats
    draws: Floats  # a uniform number for each row

    @staticmethod
    def of(model: Bilinear, rows: Rows, fold: Fold) -> "_Likelihood":
        offers = _offered(rows)[0]
        items = bilinear.terms_of(model.item, offers.features.reshape(-1, len(offers.categorical)))
        return _Likelihood(
            rows,
            bilinear.terms_of(model.context, rows.features),
            items.reshape(-1, offers.slots, items.shape[1]),
            rows.relative_weight,
            uniform(rows.index, fold.seed("choice"), "draws"),
        )

    def at(self, slot: Ints) -> Floats:
        return self.items[np.arange(len(slot)) % len(self.items), slot]

    @property
    def logged(self) -> Floats:
        return self.at(self.rows.action)

    def chances(self, model: Bilinear) -> Floats:
        tastes, available = self.contexts @ model.matrix.astype("f4"), self.rows.available
        if len(self.items) == 1:
            scores = tastes @ self.items[0].T
        else:
            scores = (self.items @ tastes[:, :, None])[:, :, 0]
        return _softmax(scores if available is None else np.where(available, scores, -np.inf))

    def expected(self, chances: Floats) -> Floats:
        if len(self.items) == 1:
            return chances @ self.items[0]
        return (chances[:, None, :] @ self.items)[:, 0]

    def fit(self, model: Bilinear, steps: int) -> Bilinear:
        """Fisher scoring. The gradient is exact. The information is the mean of two estimates: from
        each row's logged item, and from one drawn by the model.
        """
        shrinkage, chances, logged = Shrinkage.first(model), self.chances(model), self.logged
        own = (np.arange(len(logged)), self.rows.action)
        apart = (logged - self.expected(chances))[:, : model.item.plain_width]
        inflation = Units.of(self.rows).design_effect(apart.astype(float), self.weight)

        def loss(chances: Floats, coefficients: Floats) -> float:
            fit = self.weight @ np.log(chances[own] + 1e-30)
            return float(shrinkage.penalties @ coefficients**2 / 2 - fit)

        for _ in range(steps):
            expected = self.expected(chances)
            below = np.cumsum(chances, axis=1)
            drawn = self.at((below > self.draws[:, None] * below[:, -1:] * 0.99999).argmax(axis=1))
            gram = model.gram(self.contexts, logged - expected, self.weight / 2)
            gram += model.gram(self.contexts, drawn - expected, self.weight / 2)
            slopes = (self.contexts.T * self.weight.astype("f4")) @ (logged - expected)
            moments = gram @ model.coefficients + slopes[model.left, model.right]
            shrinkage = shrinkage.solve(gram, moments, inflation)[1]
            proposed, updated = shrinkage.solve(gram, moments, inflation)
            before = loss(chances, model.coefficients)
            for share in (1.0, 0.4, 0.1):
                step = share * (proposed - model.coefficients)
                tried = replace(model, coefficients=model.coefficients + step)
                if loss(after := self.chances(tried), tried.coefficients) < before:
                    model, chances = tried, after
                    break
            shrinkage = updated
        return model


def _popularity(
    model: ConditionalLogit, rows: Rows, likelihood: _Likelihood, at: int
) -> LevelMeans | None:
    """How much more often each level was chosen than the model expects."""
    offers, weight = _offered(rows)[0], likelihood.weight
    codes = np.broadcast_to(offers.features[..., at], (len(rows), offers.slots))
    levels = int(np.fmax.reduce(codes, axis=None, initial=0)) + 1
    if levels <= tuned.FEW_CROSSED_LEVELS:
        return None
    codes, chances = np.fmin(codes, levels).astype(np.int32), _softmax(model.scores(rows))
    seen = np.bincount(codes[np.arange(len(rows)), rows.action], weight, levels + 1)[:-1]
    expected = np.bincount(codes.ravel(), (chances * weight[:, None]).ravel(), levels + 1)[:-1]
    excess = float(((seen - expected) ** 2 / (expected + 1e-3)).sum()) - levels
    if excess < tuned.LEVELS_Z * (2 * levels) ** 0.5:
        return None
    prior = expected.sum() / excess  # the shape of a gamma distribution of the levels' multiples
    return LevelMeans(at, np.log((seen + prior) / (expected + prior)))


def _with_exploration(model: ConditionalLogit, rows: Rows) -> ConditionalLogit:
    scores, weight = model.scores(rows).astype("f4"), rows.relative_weight
    # Items come and go, so none has a usual share. Labels have one, of the rows that offer them.
    usual = None
    if rows.offers is None:
        usual = weight @ _softmax(scores) / (weight @ np.isfinite(scores) + 1e-12)
    grids = (tuned.CHOICE_EXPLORATIONS, tuned.CHOICE_SHARPNESSES)
    fits = log_likelihoods(scores, usual, rows.action, weight, *grids)
    by_sharpness = fits[most_exploration(fits.max(axis=1))]
    # Training rows always favour sharper scores, so only a clear gain moves them from 1.
    sharp = np.flatnonzero(by_sharpness >= by_sharpness.max() - 0.005 * len(rows))[0]
    share = tuned.CHOICE_EXPLORATIONS[most_exploration(fits[:, sharp])]
    return replace(model, sharpness=tuned.CHOICE_SHARPNESSES[sharp], exploration=share, usual=usual)
