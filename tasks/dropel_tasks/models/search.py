"""Finding the terms of a basis: plain ones first, then bends, products and rules in competition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.design import Design, bell
from dropel_tasks.models import tuned
from dropel_tasks.models.basis import Basis
from dropel_tasks.models.logit import fit_logit
from dropel_tasks.models.rules import Rule, rules_along
from dropel_tasks.models.sample import Fold
from dropel_tasks.models.selection import Selection, Target
from dropel_tasks.models.terms import bends_along, fit_design
from dropel_tasks.models.trees import RuleGrower
from dropel_tasks.models.tuned import ACTION_SETS
from dropel_tasks.perceptron import softmax


@dataclass(frozen=True)
class SearchResult:
    basis: Basis
    residuals: Floats  # of the response on the selected terms, in no particular order
    # Σ √(χ² for the action × χ² for the response), over the terms that were barely significant
    borderline: float = 0.0


def search_basis(
    rows: Rows,
    response: Floats | None,
    with_action: bool,
    fold: Fold,
    leads: Sequence[Rule] = (),
) -> SearchResult:
    """Terms for a regression of `response` on context and action, and perhaps for the action.

    `leads` are rules on the features' own values that all the log's rows have shown a need for.
    """
    sets = min(fold.actions, ACTION_SETS)
    order = np.argsort((rows.action % sets).astype(np.int8), kind="stable")
    rows = replace(rows.take(order), action=rows.action[order] % sets)
    marks, with_action = np.eye(sets)[rows.action], with_action and sets > 1
    by_action, ranking = [], [marks] * with_action
    if response is not None:
        response = response[order] - response.mean()
        response = response / (response.std() or 1.0)
        edges = np.searchsorted(rows.action, np.arange(sets + 1))
        runs = [slice(*edges[at : at + 2]) for at in range(sets) if edges[at + 1] > edges[at]]
        by_action = [Target(run, response[run, None]) for run in runs]
        ranking.append(marks * response[:, None])
    design = fit_design(rows.features, fold.categorical, np.hstack(ranking or [marks])).plain()
    if design.plain_width < 2 or not ranking:
        return SearchResult(Basis(design), np.zeros(1) if response is None else response)
    columns, units = design.matrix(rows.features).T, Units.of(rows)
    plain = columns.astype(np.float32)

    def start(residuals: Floats) -> Selection:
        """With two actions, the second's residual repeats the first's."""
        action = [Target(slice(None), residuals[:, : sets - (sets == 2)])] * with_action
        return Selection(by_action + action, rows.row_weight, units)

    selection = start(marks)
    significant = selection.choose(plain[1:], tuned.PLAIN_LOG_LEVEL)
    selected = [1 + at for at in significant[: tuned.MOST_SELECTED // 2]]
    if with_action:  # the curve of a plain logit is no sign of a nonlinear term
        logit = fit_logit(Basis(design, np.array(selected, int)), rows, sets)
        marks = marks - softmax((logit.coefficients.T @ columns).T)
    selection = start(marks)
    for at in selected:
        selection.add(plain[at])

    weight = rows.relative_weight
    search = _Search(design, columns, selection, by_action, weight, fold.seed("rules"))
    for lead in leads:
        search.take(lead.restated(design))
    for _ in range(tuned.SEARCH_ROUNDS):
        if not search.grow():
            break
    residuals = [part[0] for part in selection.residuals()[: len(by_action)]]
    tests = selection.borderline if with_action and by_action else []
    borderline = sum((max(test[-1], 0) * max(test[:-1].sum(), 0)) ** 0.5 for test in tests)
    basis = search.basis(selected, rows.features)
    return SearchResult(basis, np.concatenate(residuals or [np.zeros(1)]), float(borderline))


class _Search:
    def __init__(
        self,
        design: Design,
        columns: Floats,
        selection: Selection,
        by_action: list[Target],
        weight: Floats,
        seed: int,
    ) -> None:
        self.design, self.columns, self.selection = design, columns, selection
        self.by_action, self.weight = by_action, weight
        self.terms = columns[1:].astype(np.float32)
        self.grower = RuleGrower(columns.T, weight, seed)
        numbers = np.flatnonzero(np.isnan(design.level)).tolist()
        self.every_bend = [bend for term in numbers for bend in bends_along(self.terms, term)]
        self.bends: list[tuple[int, float]] = []
        self.pairs: list[tuple[int, int]] = []
        self.rules: list[Rule] = []

    def take(self, rule: Rule) -> None:
        if rule.conditions and self.selection.size < tuned.MOST_SELECTED:
            self.rules.append(self._best_form(rule, rule.values(self.columns)))
            self.selection.add(self.rules[-1].values(self.columns))

    def grow(self) -> bool:
        """One round: propose what the residuals point to, and select. Whether any was chosen."""
        scores = self._scores()
        bends, pairs = self._best_bends(scores), self._best_pairs(scores)
        rules = rules_along(self.grower.paths(scores), tuned.RULE_CANDIDATES)
        smooth = len(bends) + len(pairs)
        candidates = np.empty((smooth + len(rules), len(self.weight)), np.float32)
        for row, (term, place) in enumerate(bends):
            candidates[row] = bell(self.terms[term], place)
        for row, (first, second) in enumerate(pairs, len(bends)):
            candidates[row] = self.terms[first] * self.terms[second]
        for row, rule in enumerate(rules, smooth):
            candidates[row] = rule.holds(self.columns)

        def refine(at: int) -> tuple[Floats, float]:
            if at < smooth:
                return candidates[at], 0.0
            rule = rules[at - smooth] = self._best_form(rules[at - smooth], candidates[at])
            cuts = 0 if rule.softness else len(rule.conditions) - 1
            return rule.values(self.columns), tuned.GAIN_OF_A_CUT * cuts

        chosen = self.selection.choose(candidates, tuned.LOG_LEVEL, refine)
        self.bends += [bends[at] for at in chosen if at < len(bends)]
        self.pairs += [pairs[at - len(bends)] for at in chosen if len(bends) <= at < smooth]
        self.rules += [rules[at - smooth] for at in chosen if at >= smooth]
        return bool(chosen) and self.selection.size < tuned.MOST_SELECTED

    def basis(self, selected: list[int], features: Floats) -> Basis:
        """The chosen terms; and, to be shrunk, the other bends and products of what they read."""
        bent = [term for term, _ in self.bends] + [term for pair in self.pairs for term in pair]
        bent += [column - 1 for rule in self.rules for column, _, _ in rule.conditions]
        bent += [rule.slope - 1 for rule in self.rules if rule.slope is not None]
        bent = list(dict.fromkeys(bent))[: tuned.MOST_PAIRED]
        bends = [bend for bend in self.every_bend if bend[0] in bent and bend not in self.bends]
        pairs = [(term, other) for term in bent for other in bent if term <= other]
        pairs = [pair for pair in pairs if pair not in self.pairs and self._is_product(*pair)]
        design = self.design.with_smooth(self.bends + bends, self.pairs + pairs, features)
        first_pair = design.plain_width + len(design.bends)
        smooth = np.r_[design.plain_width + np.arange(len(self.bends)),
                       first_pair + np.arange(len(self.pairs))]  # fmt: skip
        return Basis(design, np.r_[selected, smooth].astype(int), tuple(self.rules))

    def _best_form(self, rule: Rule, values: Floats) -> Rule:
        """With its cuts in the best places, and soft unless a sharp form is clearly better."""
        sharp = rule.sharpened(self.columns, self.selection.gains_inside(values))
        forms = [sharp, *(replace(sharp, softness=softness) for softness in tuned.SOFTNESSES)]
        forms += sharp.sloped()
        gains = [
            self.selection.gain(form.values(self.columns))
            - tuned.GAIN_OF_A_CUT * len(sharp.conditions) * (not form.softness)
            for form in forms
        ]
        return forms[int(np.argmax(gains))]

    def _scores(self) -> Floats:
        """(J, rows): each response's residuals, 0 where it has none, with a mean square of 1."""
        parts, out = self.selection.residuals(), []
        for target, part in zip(self.by_action, parts, strict=False):
            out.append(np.zeros((1, len(self.weight)), np.float32))
            out[-1][:, target.rows] = part
        if len(out) > 1:
            out.append(np.sum(out, axis=0))
        scores = np.vstack(out + parts[len(self.by_action) :])
        return scores / np.sqrt((scores**2).mean(axis=1, keepdims=True) + 1e-12)

    def _best_bends(self, scores: Floats) -> list[tuple[int, float]]:
        if len(self.every_bend) <= tuned.BEND_CANDIDATES:
            return self.every_bend
        weighted = (scores * self.weight).astype(np.float32)
        sizes = [((weighted @ bell(self.terms[t], p)) ** 2).sum() for t, p in self.every_bend]
        return [self.every_bend[at] for at in _largest(np.array(sizes), tuned.BEND_CANDIDATES)]

    def _best_pairs(self, scores: Floats) -> list[tuple[int, int]]:
        """Every product of two terms is screened at once, as Xᵀ diag(residuals) X."""
        terms, sizes = self.terms, np.zeros((len(self.terms),) * 2)
        for score in (scores * self.weight).astype(np.float32):
            sizes += ((terms * score) @ terms.T) ** 2
        sizes /= (terms**2) @ (terms**2).T + 1e-6
        pairs = np.column_stack(np.triu_indices(len(terms)))
        best = pairs[_largest(sizes[pairs[:, 0], pairs[:, 1]], 2 * tuned.PAIR_CANDIDATES)].tolist()
        return [tuple(pair) for pair in best if self._is_product(*pair)][: tuned.PAIR_CANDIDATES]

    def _is_product(self, first: int, second: int) -> bool:
        """Two terms of one feature give nothing new, unless they are one number, squared."""
        source, level = self.design.source, self.design.level
        return source[first] != source[second] or (first == second and np.isnan(level[first]))


def _largest(sizes: Floats, count: int) -> Ints:
    return np.argsort(-sizes, kind="stable")[:count]
