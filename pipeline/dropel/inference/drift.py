"""Makes an estimate for the folds' policies stand for the policy that `learn` saves.

Let D be the saved policy's score less that of each row's own fold's policy, over all the rows, and
s its standard error. The saved policy learned from those rows, so D is too hopeful.

- If regret falls as 1/n, then D holds the saved policy's true lead over policies that had
  (K - 1)/K of the rows, and 2K - 2 times as much of optimism. So an interval reaches further up, in
  proportion to D / (2K - 1). If D is negative, it reaches down by all of it.
- s measures how much of the policy is noise. Each fold's policy follows the other folds' noise,
  which makes their errors agree; that adds about s² to the variance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import hypot

import numpy as np

from dropel.inference.intervals import interval
from dropel_tasks.estimands.estimate import Estimate, Reach


@dataclass(frozen=True)
class Drift:
    """In rewards."""

    lead: float = 0.0  # D
    error: float = 0.0  # s
    folds: int = 1

    def added_to(self, estimate: Estimate, share: float = 1.0) -> Estimate:
        """For this `share` of the rows, which are taken to be like the rest."""
        error = self.error / share**0.5

        def with_drift(critical: float) -> Reach:
            own = interval(estimate, critical).reach
            return Reach(*(hypot(side, critical * error) for side in own))

        lead = Reach(max(-self.lead, 0.0), max(self.lead, 0.0) / (2 * self.folds - 1))
        return replace(
            estimate,
            influence=np.r_[estimate.influence, error],  # as one more group, of no weight
            shares=np.r_[estimate.shares, 0.0],
            noise={"with drift": with_drift},
            allowances={"the saved policy's lead": lead},
        )


@dataclass(frozen=True)
class Drifts:
    """Of one policy, by radius."""

    policy: str
    of_value: Mapping[float, Drift]
    of_gain: Mapping[float, Drift]  # empty with no baseline
