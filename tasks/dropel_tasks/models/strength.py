"""How much each observed feature changes the odds of the action. It gives L a scale."""

import numpy as np

from dropel_tasks.arrays import Floats, evenly
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import quantile
from dropel_tasks.models import tuned
from dropel_tasks.models.basis import Basis
from dropel_tasks.models.logit import fit_logit
from dropel_tasks.models.terms import fit_design
from dropel_tasks.perceptron import softmax

_MOST_FEATURES = 12
_ALIKE = 0.8  # a feature so correlated would stand in for the one left out, so it goes too
_SHARE = 0.95  # of the rows; the very largest change is mostly the models' noise


def feature_odds(probe: Rows, categorical: tuple[bool, ...], actions: int) -> dict[int, float]:
    """For the strongest features, the odds ratio between logits fitted with and without each."""
    rows = probe.take(np.flatnonzero(probe.row_weight > 0)[evenly(len(probe), tuned.DESIGN_ROWS)])
    sets = min(actions, tuned.ACTION_SETS)
    action, marks = rows.action % sets, np.eye(sets)[rows.action % sets]

    def log_odds(kept: list[int]) -> Floats:
        some = Rows(
            rows.index, rows.unit, rows.features[:, kept], action, rows.reward, None, rows.weight
        )
        design = fit_design(some.features, tuple(categorical[at] for at in kept), marks)
        chances = softmax(fit_logit(Basis(design), some, sets).predict(some.features))
        chances = np.clip(chances, 1e-6, 1 - 1e-6)
        return np.log(chances / (1 - chances))

    design = fit_design(rows.features, categorical, marks)
    every = list(dict.fromkeys(design.source.tolist()))
    whole, ratios = log_odds(every), {}
    terms = design.plain().matrix(rows.features)[:, 1:]
    terms = (terms - terms.mean(axis=0)) / np.maximum(terms.std(axis=0), 1e-12)
    for feature in every[:_MOST_FEATURES]:
        # The first of a feature's terms is its strongest.
        alike = np.abs(terms[:, np.argmax(design.source == feature)] @ terms) > _ALIKE * len(terms)
        left_out = {feature, *design.source[alike].tolist()}
        change = np.abs(whole - log_odds([at for at in every if at not in left_out])).max(axis=1)
        ratios[feature] = float(np.exp(quantile(change, _SHARE, rows.row_weight)))
    return ratios
