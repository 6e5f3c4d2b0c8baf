"""A model of how a log's actions were chosen, as a policy that can be valued anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.data.rows import Rows
from dropel_tasks.models.propensity import Propensity
from dropel_tasks.policies.targets import Choice, TargetPolicy, make_choice


@dataclass(frozen=True)
class ModelledLoggingPolicy(TargetPolicy):
    """The mean of the folds' models, which read the `features` at these places."""

    actions: tuple[str, ...]
    models: Sequence[Propensity]
    features: Sequence[int]

    def choose(self, rows: Rows) -> Choice:
        seen = replace(rows, features=rows.features[:, list(self.features)])
        total = np.zeros((len(rows), rows.slots(len(self.actions))))
        for model in self.models:
            total += model.probabilities(seen)
        return make_choice(total / len(self.models), self.actions, (), rows)
