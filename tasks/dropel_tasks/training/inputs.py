"""Chooses the inputs of a policy's network: standardised numbers, and indicators.

Unlike the models' terms, these follow the rows' weights and clusters, and none is left out for
being weak: a policy's scores change as it learns.
"""

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.units import quantile
from dropel_tasks.design import MISSING, Design
from dropel_tasks.policies.network import design_of
from dropel_tasks.training.evidence import Evidence, commonest

MOST_LEVELS = 64
_LEAST_UNITS_PER_LEVEL = 5
_TAIL = 0.005  # winsorised, since one wild value would flatten the rest of its column


def choose_inputs(features: Floats, is_text: tuple[bool, ...], evidence: Evidence) -> Design:
    terms = []
    for feature, text in enumerate(is_text):
        column = features[:, feature]
        known = np.isfinite(column)
        seen, row_weight = column[known], evidence.row_weight[known]
        if 0 < len(seen) < len(column):
            terms.append((feature, MISSING, 0.0, 1.0))
        if not (len(seen) and seen.min() < seen.max()):
            continue
        if not text:
            terms.append((feature, np.nan, *_center_and_scale(seen, row_weight)))
            continue
        for code in commonest(seen, row_weight, MOST_LEVELS):
            if evidence.units(column == code) > _LEAST_UNITS_PER_LEVEL - 0.5:
                terms.append((feature, code, 0.0, 1.0))
    return design_of(terms)


def _center_and_scale(seen: Floats, row_weight: Floats) -> tuple[float, float]:
    low, high = quantile(seen, np.array([_TAIL, 1 - _TAIL]), row_weight)
    core = seen.clip(low, high) if low < high else seen
    mean = float(np.average(core, weights=row_weight))
    return mean, float(np.sqrt(np.average((core - mean) ** 2, weights=row_weight))) or 1.0
