"""How far the saved policy may lie from the folds' policies, whose values were estimated.

Let D be the saved policy's score less that of each row's own fold's policy, over all the rows, and
s its standard error. The saved policy learned from those rows, so D is too hopeful.

- If regret falls as 1/n, then D holds the saved policy's true lead over policies that had
  (K - 1)/K of the rows, and 2K - 2 times as much of optimism. So an interval reaches further up, in
  proportion to D / (2K - 1). If D is negative, it reaches down by all of it.
- s measures how much of the policy is noise. Each fold's policy follows the other folds' noise,
  which makes their errors agree; that adds about s² to the variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import hypot, inf
from typing import Any

from dropel.jobs.learning.problem import Problem
from dropel.jobs.learning.training import Training
from dropel.jobs.values.estimation import estimate_policies
from dropel.schema.learning import CrossFitting
from dropel_tasks.estimands.estimate import length
from dropel_tasks.policies.policy import Decider
from dropel_tasks.training.judging import judge


@dataclass(frozen=True)
class Drift:
    """In rewards."""

    lead: float = 0.0  # D
    error: float = 0.0  # s
    folds: int = 1

    def within(self, share: float) -> "Drift":
        """For a segment of the rows, taken to be like the whole."""
        return Drift(self.lead, self.error / share**0.5, self.folds)

    def described(self) -> CrossFitting:
        return CrossFitting(folds=self.folds, lead=self.lead, std_error=self.error)

    def widen(
        self, entry: Any, key: str, sign: int, critical: float,
        limits: Sequence[float] = (-inf, inf), prefix: str = "",
    ) -> None:  # fmt: skip
        """Widens the interval of the figure `key`, a reward times `sign`, as far as `limits`."""
        ends = f"{prefix}ci_low", f"{prefix}ci_high"
        value, low, high = (getattr(entry, name) for name in (key, *ends))
        if None in (value, low, high) or not (self.lead or self.error):
            return
        worse, better = max(-self.lead, 0.0), max(self.lead, 0.0) / (2 * self.folds - 1)
        below, above = (worse, better)[::sign]
        below += hypot(value - low, critical * self.error)
        above += hypot(high - value, critical * self.error)
        setattr(entry, ends[0], min(low, max(value - below, limits[0])))
        setattr(entry, ends[1], max(high, min(value + above, limits[1])))
        if not prefix:
            entry.std_error = hypot(entry.std_error, self.error)


def _on_the_whole_log(
    problem: Problem, training: Training, own: list[Decider], saved: Decider
) -> list[Drift]:
    """By radius, of the value under the joint set. Under another set, that of the mean."""
    settings = problem.settings.evaluation
    radii = [radius * settings.is_papers_set for radius in problem.radii]
    policies = {
        name: training.policy(problem.members, deciders)
        for name, deciders in (("folds", own), ("saved", [saved]))
    }
    found = estimate_policies(problem.fits, settings, policies, sorted({*radii}), name="drift")
    if len(found.supported) < len(policies):
        return [Drift()] * len(radii)
    pairs = ([found.supported[name].at(radius) for name in policies] for radius in radii)
    return [Drift(b.value - a.value, length(b.influence - a.influence), len(own)) for a, b in pairs]


def measure_drift(
    problem: Problem, training: Training, own: list[Decider], saved: Decider
) -> tuple[dict[float, Drift], dict[float, Drift]]:
    """By radius: of the value, and of any gain. `own` are the folds' policies, as valued."""
    radii, goal = problem.radii, problem.goal
    kinds = [goal.for_the_value(), *[goal] * (problem.baseline_name is not None)]
    goals = [kind.at(radius) for kind in kinds for radius in radii]
    found = [Drift()] * len(goals)
    if problem.parts.is_crossed and training.is_thin:
        found = _on_the_whole_log(problem, training, own, saved) * len(kinds)
    elif problem.parts.is_crossed:
        pairs = [(one, saved) for one in own]
        means = training.held_out("saved policy", judge, problem.members, pairs, goals)
        leads = means.values[len(goals) :] - means.values[: len(goals)]
        errors = means.influence[:, len(goals) :] - means.influence[:, : len(goals)]
        found = [Drift(leads[at], length(one), len(pairs)) for at, one in enumerate(errors.T)]
    values, gains = (dict(zip(radii, found[at:], strict=False)) for at in (0, len(radii)))
    return values, gains
