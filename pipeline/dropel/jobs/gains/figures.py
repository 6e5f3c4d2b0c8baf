"""From the means of standardised scores to estimates and intervals in rewards."""

from dataclasses import dataclass, replace

import numpy as np

from dropel.inference.ladders import Allowance, interval, with_unseen_shift, with_usual_noise
from dropel.jobs.gains.questions import Questions, Subject
from dropel.jobs.values.entries import Entries
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.estimands.estimate import DeltaMethod, Interval, critical_value, length
from dropel_tasks.estimands.robust_value.distributions import kurtosis
from dropel_tasks.estimands.shifted.estimand import Curve
from dropel_tasks.estimands.shifted.means import Means
from dropel_tasks.models.tuned import HEAVY_KURTOSIS
from dropel_tasks.sets import Divergence

_CAUTION = 1.5  # on random worlds, ε²/2 is about this over the root of the effective rows
_TAIL_CAUTION = 0.07  # of the fall, for each policy and each factor of e in the kurtosis
_MOST_CAUTION = 0.25  # of the fall, where a long tail leaves the dual point itself in doubt


@dataclass(frozen=True)
class Figures:
    means: dict[Curve, list[Means]]
    questions: Questions
    ordinary: Entries  # the paper's estimates on the log, from the same fits
    grid: RewardGrid
    ball: Divergence
    shift: str
    has_target: bool

    def is_same(self, subject: Subject) -> bool:
        """With hidden causes, the logger is no function of the contexts, so no other is like it."""
        name, baseline = subject
        if baseline is None or self.ordinary.pairs[name, baseline].is_real:
            return False
        first, second = (self.ordinary.policies[one].is_logged for one in (name, baseline))
        return first == second or self.questions.odds in (None, 1)

    def unshifted(self, subject: Subject) -> Interval:
        """On the log, as the paper's estimator has it, with all of that one's safeguards."""
        if subject[1] is None:
            return self.ordinary.supported[subject[0]].at(0.0).interval(self.ordinary.critical)
        return self.ordinary.difference(subject[0], subject[1], 0.0, self.ordinary.critical)

    def estimates(self, curve: Curve, segment: int = 0) -> list[DeltaMethod]:
        """By radius. On the whole log, each is `unshifted` plus what the shift changes."""
        means, subject = self.means[curve][segment], (curve.policy, curve.baseline)
        values, errors = self.grid.scale * means.values, self.grid.scale * means.influence
        skew = 0.0
        if curve.column is None and not self.has_target:
            plain, known = self.means[self.questions.plain(subject)][0], self.unshifted(subject)
            values = values + curve.sign * (known.value - self.grid.scale * plain.values)
            influence = known.estimate.influence[:, None] - self.grid.scale * plain.influence
            errors = errors + curve.sign * influence
            skew = curve.sign * known.estimate.expected_skew
        elif curve.baseline is None:
            values = values + curve.sign * self.grid.center
        values = np.clip(np.minimum.accumulate(values), *self._limits(curve))
        units = min(means.units) if curve.baseline is not None else max(means.units)
        found = [
            DeltaMethod(value, error, means.weights, units, expected_skew=skew)
            for value, error in zip(values.tolist(), errors.T, strict=True)
        ]
        return found if curve.column is None else self._with_usual_noise(curve, means, found)

    def intervals(self, curve: Curve, segment: int = 0, widened: float = 1.0) -> list[Interval]:
        means, extra = self.means[curve][segment], Allowance()
        critical = widened * critical_value(
            self.ordinary.confidence, int(np.count_nonzero(means.weights))
        )
        if curve.column is None:
            known = self.unshifted((curve.policy, curve.baseline))
            extra = Allowance.of(
                known.value, known.std_error, known.low, known.high, self.ordinary.critical
            )
            extra = extra if curve.sign > 0 else Allowance(extra.above, extra.below)
        estimates, (least, most), found = (
            self.estimates(curve, segment),
            self._limits(curve),
            list[Interval](),
        )
        for radius, estimate, fall in zip(
            curve.radii, estimates, self.unseen_falls(curve), strict=True
        ):
            one = interval(estimate, critical, extra)
            if radius and self.shift == "contexts":
                doubt = self.grid.scale**2 * means.model_variance
                one = with_unseen_shift(one, estimates[0].value, self.ball, radius, doubt)
            one = replace(one, low=one.low - fall, high=one.high + self._caution(curve, radius))
            if radius > means.reach:  # the truth lies between this bound and the last sound one
                one = replace(one, high=max(one.high, found[-1].high))
            found.append(replace(one, low=max(one.low, least), high=min(one.high, most)))
        return found

    def unseen_falls(self, curve: Curve) -> list[float]:
        """By radius: how much lower outcomes rarer than any in the log could put the curve."""
        falls = self.grid.scale * self.means[curve][0].unseen_falls
        return np.broadcast_to(falls, len(curve.radii)).tolist()

    def _caution(self, curve: Curve, radius: float) -> float:
        """Each context's ball has a modelled dual point, whose error can only lower a figure.

        With ε the models' error over the reward's spread, that costs about ε²/2 of the fall.
        Skewed rewards cost more, since each context borrows its tails from others.
        """
        subject = (curve.policy, curve.baseline)
        whole = self.questions.whole(subject)
        if self.shift == "joint" or replace(curve, radii=whole.radii, column=None) != whole:
            return 0.0
        plain, means = (self.means[one][0] for one in (self.questions.plain(subject), whole))
        at = whole.radii.index(radius) if self.shift == "rewards" else 0
        fall = self.grid.scale * max(float(plain.values[0] - means.values[at]), 0.0)
        share, grid = _CAUTION / float(max(*plain.units, 1.0)) ** 0.5, self.grid
        if len(grid.knots) > len(grid.coarse):  # with few rewards, their chances say everything
            tails = np.log(max(kurtosis(grid.masses, grid.standard_knots) / HEAVY_KURTOSIS, 1.0))
            share += _TAIL_CAUTION * len(curve.signs) * float(tails)
        return max(fall * min(share, 1.0), min(self.unseen_falls(whole)[at], _MOST_CAUTION * fall))

    def _limits(self, curve: Curve) -> tuple[float, float]:
        if curve.baseline is None:
            least, most = sorted((curve.sign * self.grid.knots[[0, -1]]).tolist())
            return least, most
        span = float(np.ptp(self.grid.knots))
        return -span, span

    def _with_usual_noise(
        self, curve: Curve, means: Means, found: list[DeltaMethod]
    ) -> list[DeltaMethod]:
        """The usual is what all the column's segments show, for each effective unit."""

        def precision(one: Means) -> float:
            return 1 / (
                one.size**2 * sum(1 / max(units, 1.0) for units in one.units if units) or np.inf
            )

        every = [one for one in self.means[curve] if precision(one)]
        if not precision(means):
            return found
        shares = np.array([one.weights.sum() for one in every])
        noise = [length(one.influence[:, 0]) ** 2 * precision(one) for one in every]
        usual = self.grid.scale * (float(shares @ noise / shares.sum()) / precision(means)) ** 0.5
        tails = kurtosis(self.grid.masses, self.grid.standard_knots)
        return [with_usual_noise(one, usual, tails) for one in found]
