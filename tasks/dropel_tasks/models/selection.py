"""Forward selection of terms that explain the action, the reward, or both.

A term that either model needs is given to both, nearly unshrunk. This is the double selection of
Belloni, Chernozhukov and Hansen (2014): bias is then left only by what neither target shows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.units import Units
from dropel_tasks.models import tuned


@dataclass(frozen=True)
class Target:
    """Responses (rows, J) on a run of the rows."""

    rows: slice
    values: Floats


class _Fit:
    """Least squares of one target on the chosen terms, by Gram-Schmidt on rows times √weight."""

    def __init__(self, target: Target, root: Floats, units: Units) -> None:
        self.rows, self.root, self.units = target.rows, root[target.rows], units.take(target.rows)
        self.residuals = (target.values.T * self.root).astype(np.float32)
        self.orthonormal = np.zeros((tuned.MOST_SELECTED + 1, len(self.root)), np.float32)
        self.size = 0

    @property
    def noise(self) -> Floats:
        """(J,): the residuals' variances."""
        left = max(len(self.root) - self.size, 1)
        return np.einsum("ji,ji->j", self.residuals, self.residuals) / left + 1e-6

    def new_part(self, term: Floats) -> Floats:
        """What the chosen terms leave of a term, or zeros if that is next to nothing."""
        known, whole = self.orthonormal[: self.size], term[self.rows] * self.root
        part = whole - (known @ whole) @ known
        return part if part @ part > tuned.NEW_SHARE / 2 * (whole @ whole) else 0 * part

    def add(self, term: Floats) -> Floats:
        part = self.new_part(term)
        part /= np.linalg.norm(part) or 1.0
        self.orthonormal[self.size] = part
        self.size += 1
        self.residuals -= np.outer(self.residuals @ part, part)
        return part

    def score_test(self, term: Floats) -> float:
        """Σ (Σ s)² / Σ s² over the responses, with s a unit's residual times the term's new part.

        It is χ² under the null whatever the weights, the clusters and the tails. A few rows
        can agree by luck, as when none took some action, so Σ s² is held to its usual size.
        """
        part = self.new_part(term)
        scores = self.units.totals((self.residuals * part).T)
        usual = self.noise * float(((part * self.root) ** 2).sum())
        variances = np.maximum((scores**2).sum(axis=0), usual)
        return float((scores.sum(axis=0) ** 2 / (variances + 1e-12)).sum())


class Selection:
    """Terms are float32 arrays with one entry for each row."""

    def __init__(self, targets: list[Target], weight: Floats, units: Units) -> None:
        self._root = np.sqrt(weight / weight.mean()).astype(np.float32)
        self._fits = [_Fit(target, self._root, units) for target in targets]
        self.size = -1
        self.borderline: list[Floats] = []  # χ² - df by target, of terms that barely passed
        self.add(np.ones(len(weight), np.float32))

    def add(self, term: Floats) -> list[Floats]:
        self.size += 1
        return [fit.add(term) for fit in self._fits]

    def residuals(self) -> list[Floats]:
        """(J, rows) for each target."""
        return [fit.residuals / fit.root for fit in self._fits]

    def gain(self, term: Floats) -> float:
        """Twice the log-likelihood that a term would add."""
        parts = ((fit, fit.new_part(term)) for fit in self._fits)
        return float(
            sum((f.residuals @ p) ** 2 @ (1 / f.noise) / (p @ p + 1e-12) for f, p in parts)
        )

    def gains_inside(self, term: Floats) -> Floats:
        """For a 0/1 term, what each row's log-likelihood gains from being 1 rather than 0."""
        gains = np.zeros(len(term))
        for fit in self._fits:
            part = fit.new_part(term)
            effect = (fit.residuals @ part / (part @ part + 1e-12))[:, None]
            without = fit.residuals + effect * (term[fit.rows] * fit.root - part)
            step = effect * fit.root
            gains[fit.rows] += (1 / fit.noise) @ (step * (without - step / 2))
        return gains

    def choose(
        self,
        terms: Floats,
        log_level: float,
        refine: Callable[[int], tuple[Floats, float]] | None = None,
    ) -> list[int]:
        """Adds the best of the candidates (terms, rows) for as long as they are significant.

        Each test has a level of about exp(log_level). `refine` gives the final form of a candidate
        that is about to be tested, and the χ² that the search for that form gains from noise.
        """
        weighted = terms * self._root
        views = [weighted[:, fit.rows] for fit in self._fits]
        whole = [np.einsum("ki,ki->k", view, view) for view in views]
        left, products = [], []
        for fit, view, size in zip(self._fits, views, whole, strict=True):
            left.append(size - ((view @ fit.orthonormal[: fit.size].T) ** 2).sum(axis=1))
            products.append(view @ fit.residuals.T)
        responses = sum(len(fit.residuals) for fit in self._fits)
        critical = _chi_square_quantile(responses, log_level)
        chosen: list[int] = []
        untried, refusals = np.ones(len(terms), dtype=bool), 0
        while self.size < tuned.MOST_SELECTED and refusals < tuned.MOST_REFUSALS and untried.any():
            gains = untried * sum(
                product**2 @ (1 / fit.noise) / np.where(new > tuned.NEW_SHARE * size, new, np.inf)
                for fit, product, new, size in zip(self._fits, products, left, whole, strict=True)
            )
            best = int(np.argmax(gains))
            if gains[best] < critical:
                break
            untried[best] = False
            term, searched = (terms[best], 0.0) if refine is None else refine(best)
            tests = np.array([fit.score_test(term) for fit in self._fits])
            if tests.sum() < 0.8 * critical + searched:
                refusals += 1
                continue
            if tests.sum() < 3 * critical:
                self.borderline.append(tests - [len(fit.residuals) for fit in self._fits])
            chosen.append(best)
            before = [fit.residuals.copy() for fit in self._fits]
            for at, part in enumerate(self.add(term)):
                overlap = views[at] @ part
                left[at] -= overlap**2
                products[at] -= np.outer(overlap, before[at] @ part)
        return chosen


def _chi_square_quantile(freedom: int, log_level: float) -> float:
    """The value that χ² exceeds with probability exp(log_level), by Wilson and Hilferty's cube."""
    z = (-2 * log_level - np.log(4 * np.pi * -log_level)) ** 0.5
    return float(freedom * (1 - 2 / (9 * freedom) + z * (2 / (9 * freedom)) ** 0.5) ** 3)
