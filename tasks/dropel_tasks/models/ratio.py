"""r(s), the density of a target's contexts over that of the log's, from a classifier of the two."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.split import Split
from dropel_tasks.models import tuned
from dropel_tasks.models.outcome import OutcomeModel
from dropel_tasks.models.propensity import BoostedLogit, fit_propensity
from dropel_tasks.models.sample import Draw, Fold
from dropel_tasks.models.structure import Wanted, fit_structure


@dataclass(frozen=True)
class Ratio:
    classifier: BoostedLogit
    most: float  # no row may outweigh the usual one by more than the root of their number

    def unclipped(self, features: Floats) -> Floats:
        logits = self.classifier.logits(features)
        return np.exp(np.clip(logits[:, 1] - logits[:, 0], -30, 30))

    def predict(self, features: Floats) -> Floats:
        return np.minimum(self.unclipped(features), self.most)

    def terms(self, rows: Rows, outcome: OutcomeModel) -> Floats:
        """(rows, terms) of the features alone, in which a score can be carried to the target."""
        terms = self.classifier.smooth.basis.matrix(rows.features)
        actions = outcome.baseline.actions
        # A user's model may read columns that the target lacks.
        if outcome.basis is None or actions > tuned.ACTIONS_AS_COLUMNS:
            return terms
        location = outcome.mean.predict(rows, np.ones((len(rows), actions), bool))
        return np.column_stack([terms, location, location**2])


def fit_ratio(
    fold: Fold, probe: Rows, draws: Sequence[Draw], target: Rows, grid: RewardGrid
) -> Ratio:
    """Both sides get the same weight in all, so the classifier's odds are the ratio."""
    training = fold.training(probe)
    most = min(tuned.RATIO_ROWS, tuned.RATIO_IMBALANCE * len(training))
    sides = [fold.thin(side, most) for side in (training, target)]
    labelled = [
        Rows(
            side.index, side.unit, side.features, np.full(len(side), label), np.zeros(len(side)),
            weight=side.row_weight / side.row_weight.sum() * min(map(len, sides)),
        )
        for label, side in enumerate(sides)
    ]  # fmt: skip
    # One group in very many is held out, since the log's fold is already left out of these rows.
    whole = Fold(Split(fold.seed("ratio"), 8192, 1, 8192, False), 0, 2, fold.categorical)
    rows = Rows.concat(labelled)
    structure = fit_structure(whole, rows, [], grid, Wanted(propensity=True, outcome=False))
    classifier = fit_propensity(whole, rows, [], replace(structure, is_pooled=False), None)
    assert isinstance(classifier, BoostedLogit)
    return Ratio(classifier, max(len(training) ** 0.5, tuned.LEAST_RATIO_CAP))
