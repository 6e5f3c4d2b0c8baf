"""What a new environment will show, given noisy estimates from past ones.

Sites follow the random-effects model yₖ = μ + τ zₖ + noiseₖ, with a flat prior on μ and a nearly
flat one on τ. In periods μ also moves, as a random walk with a trend. Given its deviations either
model is normal, so the forecast is a mixture over a grid of them, which carries their doubt.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats

LEAST_ENVIRONMENTS = 4
_LEAST_OTHERS = 3  # with fewer, the flat prior on τ gives no proper posterior

_SITE_STEP, _PERIOD_STEP = 1.04, 1.15  # between the deviations of a grid
_LEAST_ERROR = 1e-4  # of the estimates' range, which keeps the sums of 1 / variance exact enough
_NEGLIGIBLE = 1e-9
_ROWS_AT_ONCE = 1000
_FEW_SITES = 20
_TAIL_FREEDOM = 4
# The correlation of a site's effect with the log of its standard error, and its prior chance.
_LINKS = {0.0: 0.8, -0.8: 0.2}
_ALIKE_ERRORS = 0.1  # errors that differ by less, in logs, have no link to speak of
# The share of a period's variance that is a lasting step, and the trend's deviation beside it.
_LASTING = (0.0, 0.1, 0.5, 1.0)
_TRENDS = {0.0: 0.5, 0.1: 0.125, 0.5: 0.125, 3.0: 0.125, 20.0: 0.125}  # with their prior chances


@dataclass(frozen=True)
class Mixtures:
    """Each row is a mixture of normals. Arrays are (rows, components)."""

    chances: Floats
    means: Floats
    deviations: Floats

    @staticmethod
    def of(log_chances: Floats, means: Floats, variances: Floats) -> "Mixtures":
        chances = np.exp(log_chances - log_chances.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)
        kept = chances.max(axis=0) > _NEGLIGIBLE
        return Mixtures(chances[:, kept], means[:, kept], np.sqrt(variances[:, kept]))

    def moved(self, unit: float, centre: float) -> "Mixtures":
        return Mixtures(self.chances, centre + unit * self.means, unit * self.deviations)

    def blurred(self, errors: Floats | float) -> "Mixtures":
        """With independent noise, of a standard error for each row."""
        deviations = np.hypot(self.deviations, np.reshape(errors, (-1, 1)))
        return Mixtures(self.chances, self.means, deviations)

    def below(self, values: Floats | float) -> Floats:
        from scipy.special import ndtr

        scores = (np.reshape(values, (-1, 1)) - self.means) / self.deviations
        return (self.chances * ndtr(scores)).sum(axis=1)

    def quantile(self, share: float) -> Floats:
        from scipy.special import ndtri

        each = self.means + ndtri(share) * self.deviations
        low, high = each.min(axis=1), each.max(axis=1)
        for _ in range(36):
            middle = (low + high) / 2
            is_short = self.below(middle) < share
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return (low + high) / 2


@dataclass(frozen=True)
class Prediction:
    new: Mixtures  # one row: the true value in a new environment
    left_out: list[Mixtures]  # each environment's, from the others; the first periods have none

    def bounds(self, errors: Floats, level: float) -> Floats:
        """On each environment's estimate, whose own noise is added. NaN where there is none."""
        bounds = np.full(len(errors), np.nan)
        start = len(errors) - sum(len(part.chances) for part in self.left_out)
        for part in self.left_out:
            at = slice(start, start := start + len(part.chances))
            bounds[at] = part.blurred(errors[at]).quantile(tail_of(level))
        return bounds


def tail_of(level: float) -> float:
    """The normal tail to take. Far out it is that of Student's t with the same variance, since a
    few environments cannot show that their effects have no heavy tail.
    """
    from scipy.special import ndtr, stdtrit

    heavy = stdtrit(_TAIL_FREEDOM, 1 - level) * (1 - 2 / _TAIL_FREEDOM) ** 0.5
    return min(1 - level, float(ndtr(heavy)))


def predict(values: Floats, errors: Floats, times: Floats | None = None) -> Prediction:
    """For periods, `times` counts from any origin in periods, and ends with the one to forecast."""
    centre = float(np.median(values))
    unit = float(np.ptp(values) + np.median(errors)) or 1e-12 * (abs(centre) or 1.0)
    values, errors = (values - centre) / unit, np.maximum(errors / unit, _LEAST_ERROR)
    parts = _sites(values, errors) if times is None else _periods(values, errors, times)
    *left_out, new = (part.moved(unit, centre) for part in parts)
    return Prediction(new, left_out)


def chance_of_spread(values: Floats, errors: Floats) -> float:
    """The p-value of Cochran's Q: how often noise alone would set the estimates so far apart."""
    from scipy.special import chdtrc

    if not errors.all():
        return float(np.ptp(values) <= 1e-9 * np.abs(values).max())
    scores = (values - np.average(values, weights=(errors.min() / errors) ** 2)) / errors
    return float(chdtrc(len(values) - 1, scores @ scores))


def _deviations(errors: Floats, step: float) -> Floats:
    """From far below the noise to far above the range. A flat prior weighs each by its size."""
    least = errors.min() / 30 / len(errors) ** 0.25
    return np.exp(np.arange(np.log(least), np.log(100), np.log(step)))


def _sites(values: Floats, errors: Floats) -> Iterator[Mixtures]:
    """Each site's forecast from the others; and last, a new site's from all.

    With w = 1 / (τ² + error²), the likelihood of τ is √(Π w / Σ w) exp(-Σ w (y - μ̂)² / 2). It is
    made of sums, so leaving a site out is a subtraction.

    Noisy sites may be the worse ones, and w would then tilt μ̂ towards the good. So the mixture also
    holds z = ρ c + √(1 - ρ²) z', with c the standardised log of the error and ρ < 0. Where they are
    the better ones, the tilt only makes the bound cautious.
    """
    taus, count = _deviations(errors, _SITE_STEP), len(values)
    # Many noisy sites often hide a real τ, and a flat prior then covers 88% for 90%. So the prior
    # falls away below half the least τ that they can resolve. Few sites cover too often as it is.
    resolved = (2 / (errors**-4).sum()) ** 0.25
    prior = np.log(taus**2 / np.hypot(taus, resolved / 2 * count / (count + _FEW_SITES)))

    links, chances = np.array([*_LINKS.items()]).T
    prior = (prior + np.log(chances)[:, None]).ravel()
    slopes, taus = np.outer(links, taus).ravel(), np.tile(taus, len(links))
    noisiness = np.log(errors) - np.log(errors).mean()
    noisiness /= np.hypot(noisiness.std(), _ALIKE_ERRORS)
    unlinked = taus**2 - slopes**2 * noisiness.var()

    def terms(at: slice) -> Floats:
        weights = 1 / (unlinked + errors[at, None] ** 2)
        own = values[at, None] - slopes * noisiness[at, None]
        return np.array([weights, weights * own, weights * own**2 - np.log(weights)])

    def forecast(precision: Floats, total: Floats, deviance: Floats) -> Mixtures:
        fit = prior - (deviance - total**2 / precision + np.log(precision)) / 2
        return Mixtures.of(fit, total / precision, taus**2 + 1 / precision)

    parts = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, count, _ROWS_AT_ONCE)]
    whole = np.sum([terms(at).sum(axis=1, keepdims=True) for at in parts], axis=0)
    for at in parts:
        yield forecast(*(whole - terms(at)))
    yield forecast(*whole)


def _periods(values: Floats, errors: Floats, times: Floats) -> Iterator[Mixtures]:
    """Each period's forecast from the earlier ones; and last, the next one's.

    One Kalman filter for each point of the grid follows the level and the trend.
    """
    axes = (_deviations(errors, _PERIOD_STEP), _LASTING, range(len(_TRENDS)))
    size, lasting, kind = (one.ravel()[None] for one in np.meshgrid(*axes))
    trends, chances = np.array([*_TRENDS.items()]).T
    passing, step, fit = (1 - lasting) * size**2, lasting * size**2, np.log(size * chances[kind])
    # The first period fixes the level, whose prior is flat.
    level, slope = np.full(size.shape, values[0]), np.zeros(size.shape)
    of_level, shared, of_slope = passing + errors[0] ** 2, 0 * size, (trends[kind] * size) ** 2
    for at, gap in enumerate(np.diff(times), 1):
        level = level + gap * slope
        of_level = of_level + gap * (2 * shared + gap * of_slope + step)
        shared = shared + gap * of_slope
        if at >= _LEAST_OTHERS:
            yield Mixtures.of(fit, level, of_level + passing)
        if at == len(values):
            return
        noise, surprise = passing + errors[at] ** 2, values[at] - level
        spread = of_level + noise
        fit = fit - (np.log(spread) + surprise**2 / spread) / 2
        level, slope = level + of_level / spread * surprise, slope + shared / spread * surprise
        of_slope = np.maximum(of_slope - shared**2 / spread, 0.0)
        of_level, shared = of_level * noise / spread, shared * noise / spread
