"""Where to localize: a rough dual point for each policy and radius, from cross-fitted SNIPS."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.grid import RewardGrid, locate
from dropel_tasks.data.rows import Rows
from dropel_tasks.hashing import uniform
from dropel_tasks.models import tuned
from dropel_tasks.models.basis import Basis
from dropel_tasks.models.logit import fit_logit
from dropel_tasks.models.sample import Fold
from dropel_tasks.models.terms import fit_design
from dropel_tasks.models.weights import at_logged
from dropel_tasks.perceptron import softmax
from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.sets import Divergence


@dataclass(frozen=True)
class Anchor:
    """A rounded dual point. With none, the regression wanted is that of the reward itself.

    The moment functions are held constant below knot `lowest`. Rewards that the policy never
    gets can make them huge, and would swamp the regression.
    """

    point: tuple[float, ...] = ()
    lowest: int = 0


def initial_anchors(
    fold: Fold,
    probe: Rows,
    grid: RewardGrid,
    policies: Sequence[TargetPolicy],
    divergence: Divergence,
    radii: Sequence[float],
    clip: float,
) -> list[list[Anchor]]:
    """By policy and radius."""
    if len(grid.knots) <= 2 or not any(radii):
        return [[Anchor()] * len(radii) for _ in policies]
    most = min(tuned.ANCHOR_ROWS, tuned.ANCHOR_CELLS // fold.actions)
    rows = fold.thin(fold.training(probe), most)
    inverse = rows.row_weight / np.maximum(_rough_propensity(rows, fold), clip)
    position, anchors = locate(grid.knots, rows.reward), []
    for policy in policies:
        share = 0.0 if policy.is_logged else at_logged(policy.choose(rows).probabilities, rows)
        masses = position.spread(inverse * share, len(grid.knots))[0]
        anchors.append([anchor_for(grid, masses, divergence, radius) for radius in radii])
    return anchors


def anchor_for(grid: RewardGrid, masses: Floats, divergence: Divergence, radius: float) -> Anchor:
    held = np.flatnonzero(masses > 0)
    if len(grid.knots) <= 2 or len(held) < 2 or radius == 0:
        return Anchor()
    masses, knots = masses / masses.sum(), grid.standard_knots
    # The floor has no dual point, and the whole log may yet be off it.
    radius = min(radius, 0.9 * divergence.floor_radius(float(masses[held[0]])))
    solution = divergence.solve(knots, masses, radius)
    influence = divergence.influence(knots, solution)
    shortfall = masses @ influence - influence
    lowest = int(np.argmax(shortfall <= 2 * shortfall[held[0]]))
    return Anchor(
        divergence.anchor(solution), lowest if shortfall[0] > 8 * shortfall[held[0]] else 0
    )


def _rough_propensity(rows: Rows, fold: Fold) -> Floats:
    if rows.propensity is not None:
        return rows.propensity
    out = np.full(len(rows), 1 / fold.actions)
    if rows.offers is not None:
        return out if rows.available is None else 1 / rows.available.sum(axis=1)
    first = uniform(rows.unit, fold.seed("halves"), "") < 0.5
    if first.any() and not first.all():
        marks = np.eye(8)[rows.action % 8]
        basis = Basis(fit_design(rows.features, fold.categorical, marks).plain())
        for half in (first, ~first):
            scored = rows.take(half)
            logits = fit_logit(basis, rows.take(~half), fold.actions).predict(scored.features)
            out[half] = at_logged(softmax(logits), scored)
    return out
