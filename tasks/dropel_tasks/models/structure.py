"""What a fold's default models share: the reward's scale, and a basis of the contexts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.design import blocks
from dropel_tasks.models import tuned
from dropel_tasks.models.basis import Basis
from dropel_tasks.models.logit import fit_logit
from dropel_tasks.models.network import Network, TrainingSet, learn_terms
from dropel_tasks.models.ridge import fit_ridge
from dropel_tasks.models.rules import Rule
from dropel_tasks.models.sample import Draw, Fold
from dropel_tasks.models.scale import RewardScale, has_long_tails
from dropel_tasks.models.search import search_basis
from dropel_tasks.perceptron import softmax


@dataclass(frozen=True)
class Wanted:
    """Which default models the structure is for, and what a check of their residuals found."""

    propensity: bool
    outcome: bool
    leads: tuple[Rule, ...] | None = None  # None until a check has asked for further fitting


@dataclass(frozen=True)
class Structure:
    scale: RewardScale
    basis: Basis
    is_pooled: bool  # whether the models train on the pool, and not the probe alone
    # Terms that barely passed the search suggest as many that barely failed. Those would bias an
    # estimate from N rows by about this many standard errors, times √N.
    unseen_bias: float


def fit_structure(
    fold: Fold, probe: Rows, draws: Sequence[Draw], grid: RewardGrid, wanted: Wanted
) -> Structure:
    rows, is_further = fold.training(probe), wanted.leads is not None
    if tuned.are_actions_too_thin(len(rows), fold.actions) and wanted.outcome:
        wanted = replace(wanted, propensity=False)
    searched = fold.thin((is_further and fold.pool(rows, draws)) or rows, tuned.SEARCH_ROWS)
    for scale_of in (RewardScale.standard, RewardScale.normal_scores):
        scale = scale_of(grid)
        response = scale.of(searched.reward) if wanted.outcome else None
        search = search_basis(searched, response, wanted.propensity, fold, wanted.leads or ())
        if not has_long_tails(search.residuals, grid):
            break
    basis = search.basis
    levels = np.nan_to_num(rows.features[:, np.array(fold.categorical, bool)]).max(initial=0)
    is_pooled = bool(basis.is_nonlinear or is_further or levels >= tuned.MOST_LEVELS)
    rows = (is_pooled and fold.pool(rows, draws)) or rows
    if basis.is_smooth and len(rows) >= tuned.LEAST_NETWORK_ROWS:
        some = fold.thin(rows, tuned.FIT_CELLS // fold.actions)
        basis = replace(basis, network=_learn_terms(basis, some, scale, wanted, fold))
    return Structure(scale, basis, is_pooled, search.borderline / len(rows))


def _learn_terms(
    basis: Basis, rows: Rows, scale: RewardScale, wanted: Wanted, fold: Fold
) -> Network:
    """The network starts from linear models, and has the sharp rules beside it."""
    design, actions, units = basis.design.plain(), fold.actions, Units.of(rows)
    plain = Basis(design, basis.selected[basis.selected < design.plain_width])
    pilot, indices, inflation = fold.thin(rows, tuned.PILOT_ROWS), [], 1.0
    residuals = logits = None
    if wanted.outcome:
        target = scale.of(pilot.reward)
        linear, rival = (fit_ridge(terms, pilot, target, actions) for terms in (plain, basis))
        noise = target - rival.predict_logged(pilot.features, pilot.action)
        residuals = scale.of(rows.reward) - linear.predict_logged(rows.features, rows.action)
        residuals = (residuals / max(noise.std(), 0.2 * residuals.std(), 1e-6)).astype("f4")
        inflation = units.design_effect(residuals[:, None], rows.row_weight)
        indices.append(linear.coefficients.mean(axis=1))
    if wanted.propensity:
        logits = fit_logit(plain, pilot, actions).predict(rows.features).astype(np.float32)
        errors = -softmax(logits)
        errors[np.arange(len(rows)), rows.action] += 1
        inflation = max(inflation, units.design_effect(errors, rows.row_weight))

    inputs = _input_map(basis, indices, len(rows) // tuned.ROWS_FOR_AN_INPUT)
    sharp = [rule for rule in basis.rules if not rule.softness]
    seen = np.empty((len(rows), inputs.shape[1]), np.float32)
    direct = np.ones((len(rows), 1 + len(sharp)), np.float32)
    for at in blocks(len(rows)):
        terms = design.matrix(rows.features[at])
        seen[at] = terms @ inputs
        for column, rule in enumerate(sharp, 1):
            direct[at, column] = rule.values(terms.T)
    direct[:, 1:] -= direct[:, 1:].mean(axis=0)
    data = TrainingSet(seen, direct, rows.action, actions, rows.row_weight, residuals, logits)
    return learn_terms(data, inputs, len(rows) / inflation, fold.seed("network"))


def _input_map(basis: Basis, indices: list[Floats], spare: int) -> Floats:
    """(plain terms, inputs): the terms that the search found a use for, and linear indices.

    A large sample shows effects too faint for the search, so the `spare` strongest terms go in too.
    """
    design = basis.design
    used = [basis.selected[basis.selected < design.plain_width]]
    used += [np.arange(1, min(1 + spare, design.plain_width, tuned.MOST_SELECTED))]
    used += [1 + design.bends[:, 0].astype(int), 1 + design.pairs.ravel()]
    used += [np.array([cut[0] for rule in basis.rules for cut in rule.conditions], int)]
    columns = [np.eye(design.plain_width)[:, np.unique(np.concatenate(used))]]
    for index in indices:
        columns.append(np.r_[0.0, index[1:]] / (np.linalg.norm(index[1:]) + 1e-9))
    return np.column_stack(columns)
