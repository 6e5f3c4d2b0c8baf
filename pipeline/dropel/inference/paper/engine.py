"""Runs `RobustValue`, and answers from its solutions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dropel.inference.contrasts import difference, moved
from dropel.inference.crossfit import CrossFit
from dropel.inference.paper.notices import Fitting, of_values
from dropel.inference.paper.refinement import refined_values, with_shrunk_weights
from dropel.inference.questions import Inquiry, Subject
from dropel_tasks.arrays import Floats
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.estimate import Estimate, Reach
from dropel_tasks.estimands.robust_value.comparison import expected_skew, least_reach
from dropel_tasks.estimands.robust_value.diagnostics import Loss, Overlap, tilted_rows
from dropel_tasks.estimands.robust_value.estimand import RobustValue, Values
from dropel_tasks.estimands.robust_value.estimates import estimate_of, estimate_to_compare
from dropel_tasks.estimands.robust_value.gaps import find_gaps
from dropel_tasks.estimands.robust_value.policy_value import PolicyValue, ShrunkValue
from dropel_tasks.estimands.robust_value.sandwich import kl_parameters
from dropel_tasks.estimands.robust_value.shrinkage import MANY_ACTIONS
from dropel_tasks.sets import KL


@dataclass
class Working:
    """How a value was arrived at. In rewards."""

    estimator: str
    status: str = "ok"
    dual: dict[str, float] = field(default_factory=dict)
    covariance: Floats | None = None  # of KL's alpha, w0 and w1, and the value
    rejected_value: float | None = None  # what the estimator gave, if snips took its place
    floor_delta: float | None = None
    tilted_rows: float | None = None


@dataclass(frozen=True)
class Coverage:
    """How well the log covers each policy, and how well the models fit."""

    overlaps: dict[str, Overlap]
    biases: dict[str, float]  # that are allowed for, in standard errors
    shrinkage: dict[str, tuple[float, float]]  # where weights are shrunk: λ, and what it adds
    losses: list[Loss]
    localizations: int


@dataclass(frozen=True)
class PaperEngine:
    values: Values
    localizations: int
    notices: list[Notice]
    _values: dict[tuple[str, float], Estimate] = field(default_factory=dict)
    _differences: dict[tuple[str, str, float], Estimate] = field(default_factory=dict)

    @staticmethod
    def run(
        fits: CrossFit, inquiry: Inquiry, searched: Sequence[float], name: str
    ) -> "PaperEngine":
        """Its models are fitted at 0, at the inquiry's radii, and at those `searched`."""
        # Where only the contexts move, the tails of the rewards have nothing to warn of.
        reported = [inquiry.reward_radius] if inquiry.shift == "contexts" else inquiry.radii
        schema, shrinks = fits.schema, inquiry.shrink_weights
        may_shrink = shrinks is not None and inquiry.has_models
        estimand = RobustValue(
            inquiry.policies,
            sorted({0.0, *reported, *searched}),
            inquiry.ball,
            inquiry.estimator,
            schema,
            fits.grid,
            fits.clip,
            inquiry.seed,
            self_normalize=inquiry.self_normalize,
            is_textbook=inquiry.has_own_predictions,
            pairs=inquiry.pairs,
            tunes_weights=may_shrink and (shrinks or len(schema.actions) >= MANY_ACTIONS),
        )
        search = None
        if weighted := {
            key: policy for key, policy in inquiry.policies.items() if not policy.is_logged
        }:
            log = (fits.probe, fits.split, fits.clip, schema.encoding, len(schema.actions))
            propensity = fits.fitted(fits.standard.propensity)
            search = fits.submit("score: gaps", find_gaps, *log, weighted, propensity)
        values, times = refined_values(fits, estimand, reported, inquiry.localizations, name)
        if shrinks:
            values = with_shrunk_weights(fits, estimand, values)
        fitting = Fitting(fits.standard.wanted, fits.clip, fits.steady_clip)
        gaps = {} if search is None else fits.backend.get(search)
        notices = list(of_values(values, inquiry, reported, schema, fitting, gaps))
        return PaperEngine(values, times, notices)

    @property
    def supported(self) -> dict[str, PolicyValue]:
        """The policies that the log can answer for."""
        policies = self.values.policies.items()
        return {name: policy for name, policy in policies if policy.overlap.is_supported}

    @property
    def coverage(self) -> Coverage:
        policies = self.values.policies.items()
        return Coverage(
            overlaps={name: policy.overlap for name, policy in policies},
            biases={name: policy.bias.size for name, policy in policies},
            shrinkage={
                name: (policy.shrinkage.scale, policy.at(0.0).pull)
                for name, policy in policies
                if isinstance(policy, ShrunkValue)
            },
            losses=self.values.losses,
            localizations=self.localizations,
        )

    def value(self, policy: str, radius: float) -> Estimate:
        if (policy, radius) not in self._values:
            self._values[policy, radius] = estimate_of(self.values.policies[policy].at(radius))
        return self._values[policy, radius]

    def difference(self, policy: str, rival: str, radius: float) -> Estimate:
        """Of the two values. With no shift, that is the gain."""
        if (policy, rival, radius) not in self._differences:
            self._differences[policy, rival, radius] = self._difference(policy, rival, radius)
        return self._differences[policy, rival, radius]

    def unshifted(self, subject: Subject) -> Estimate:
        if subject.baseline is None:
            return self.value(subject.policy, 0.0)
        return self.difference(subject.policy, subject.baseline, 0.0)

    def working(self, policy: str, radius: float) -> Working:
        solved = self.values.policies[policy].at(radius)
        solution = solved.solution
        working = Working(solved.estimator, solved.status, dict(solution.dual))
        if solved.rejected is not None and np.isfinite(solved.rejected):
            working.rejected_value = solved.rejected
        if solution.at_floor:
            working.floor_delta = solved.ball.floor_radius(solution.least_mass)
        if solution.is_interior:
            working.tilted_rows = tilted_rows(solved)
        if solution.is_interior and isinstance(solved.ball, KL):
            working.dual, working.covariance = kl_parameters(solved)
        return working

    def _difference(self, policy: str, rival: str, radius: float) -> Estimate:
        first, second = (self.values.policies[name].at(radius) for name in (policy, rival))
        apart = self.values.pairs[policy, rival]

        def thin(critical: float) -> Reach:
            least = least_reach(first, second, apart, critical)
            return Reach(least, least)

        # Shrunk weights move a value, and leave its interval where the whole weights put it.
        ours, theirs = (
            replace(solved, pull=0.0) if solved.pull else solved for solved in (first, second)
        )
        parts = estimate_to_compare(ours, theirs), estimate_to_compare(theirs, ours)
        gap = difference(*parts, expected_skew(first, second, apart), thin)
        return moved(gap, first.pull - second.pull) if first.pull != second.pull else gap
