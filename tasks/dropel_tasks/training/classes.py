"""The policy step of learning: one class of policies, fitted to a matrix of scores."""

from dataclasses import dataclass, replace

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.rows import Rows
from dropel_tasks.data.units import Units
from dropel_tasks.policies.menu import Menu, Price, usable_actions
from dropel_tasks.policies.network import Network
from dropel_tasks.policies.policy import BUDGET_SLACK, Decider, Model, scores_of
from dropel_tasks.policies.ranker import Ranker
from dropel_tasks.policies.tree import Leaf, Tree
from dropel_tasks.training.ascent import Schedule, ScoredRows, ascend
from dropel_tasks.training.evidence import Evidence
from dropel_tasks.training.inputs import choose_inputs
from dropel_tasks.training.item_space import ItemSpace
from dropel_tasks.training.ranking import ScoredItems, first_ranker, fit_ranker
from dropel_tasks.training.tree_search import best_leaf, best_tree, grafted, ranked_where_offered

BASELINE, COSTS = "baseline", "action_costs"  # keys in `Rows.arrays`, each of (rows, actions)
HIDDEN_UNITS = 32
# Scores are scaled so that a row's best is, on average, 1 above its mean.
_HOT, _COLD = 0.6, 0.05  # temperatures
_MODELLED_DECAY, _NOISY_DECAY = 1.5, 15.0  # over the effective units
_LEAST_DECAY_UNITS = 2000  # any stronger decay makes a network drop whole actions
_RANKER_DECAY = 0.02  # of the modelled decay: each row shows a ranker many items, with no noise
_MODELLED_BRANCH = 0.005  # what a branch must gain, for each row
_NOISY_BRANCH = 0.35  # the same, in standard errors of the total score
_LEAST_UNITS_IN_A_LEAF = 5
_PRICED_SEARCHES = 2
_SPEND_ERRORS = 3.0  # standard errors by which the spend stays below what is tolerated


@dataclass(frozen=True)
class Tuning:
    """The settings of one policy step."""

    penalty: float  # multiplies a network's weight decay, or the price of a tree's branch
    is_noisy: bool  # whether the scores hold weighted rewards, or only a model's predictions
    rng: np.random.Generator


@dataclass(frozen=True)
class PolicyClass:
    kind: str  # mlp, linear, tree or constant
    is_text: tuple[bool, ...]
    allowed: Mask  # (actions,)
    min_probability: float
    depth: int
    keeps: bool = False  # whether a row may keep the baseline
    budget: float | None = None
    items: ItemSpace | None = None  # with these, the members are rankers

    def menu(self, rows: Rows) -> Menu:
        allowed = self.items.allowed(rows) if self.items and rows.has_slots else self.allowed
        usable = usable_actions(allowed, rows.available)
        usable = np.broadcast_to(usable, (len(rows), allowed.shape[-1]))
        baseline = rows.arrays[BASELINE] if self.keeps else None
        return Menu(usable, self.min_probability, baseline, rows.arrays.get(COSTS), rows.offers)

    def keeping(self) -> Model:
        """The model that keeps the baseline everywhere."""
        actions = len(self.allowed)
        return Ranker.keeping() if self.items else Leaf((actions, *range(actions)))

    def decider(self, model: Model, rows: Rows) -> Decider:
        """At the price that keeps to the budget on contexts like these."""
        decider = Decider(model, self.allowed, self.min_probability)
        if self.budget is None:
            return decider
        return within_budget(decider, rows, self.menu(rows), self.budget)

    def fit(self, rows: Rows, scores: Floats, start: Model | None, tuning: Tuning) -> Model:
        """The member with the best mean score (rows, options). A network goes on from `start`."""
        menu, row_weight = self.menu(rows), rows.row_weight / rows.row_weight.mean()
        scores = standardized(scores, menu.options, row_weight)
        evidence = Evidence.of(rows, scores[:, self._options])
        if self.items is not None:
            return self._ranker(rows, scores, evidence, menu, start, tuning)
        assert not isinstance(start, Ranker)
        if self.kind in ("mlp", "linear") and self.is_text:
            is_priced = self.budget is not None
            return self._network(rows, scores, evidence, menu.options, start, tuning, is_priced)
        if self.budget is not None:
            return self._priced_tree(rows, scores, evidence, menu, start, tuning)
        scores *= row_weight[:, None]
        tree = self._tree(rows, scores, evidence, tuning)
        if rows.available is None:
            return tree
        return ranked_where_offered(tree, rows.features, scores, menu.options * row_weight[:, None])

    def fit_order(
        self, rows: Rows, scores: Floats, options: Mask, first: Decider, tuning: Tuning
    ) -> Model:
        """A member that puts each row's `options` in order. A tree grows from `first`'s leaves."""
        menu, row_weight = self.menu(rows), rows.row_weight / rows.row_weight.mean()
        scored = options if self.budget is None else menu.options
        scores = standardized(scores, scored, row_weight)
        evidence = Evidence.of(rows, scores[:, self._options])
        if self.kind in ("mlp", "linear"):
            return self._network(rows, scores, evidence, scored, None, tuning, True)
        net = scores if self.budget is None else scores - first.price.high * menu.option_costs
        net = standardized(net, options, row_weight) * row_weight[:, None]

        def grow(at: Ints) -> Tree:
            own = rows.take(at)
            return self._tree(own, net[at], Evidence.of(own, net[at]), tuning, whole_order=True)

        assert not isinstance(first.model, Network | Ranker)
        tree = grafted(first.model, rows.features, np.arange(len(rows)), grow)
        weighted = (scores * row_weight[:, None], scored * row_weight[:, None])
        return ranked_where_offered(tree, rows.features, *weighted, self.budget is not None)

    @property
    def _options(self) -> Mask:
        return np.append(self.allowed, True) if self.keeps else self.allowed

    def _tree(
        self, rows: Rows, scores: Floats, evidence: Evidence, tuning: Tuning,
        whole_order: bool = False,
    ) -> Tree:  # fmt: skip
        allowed = self._options
        noise = float(np.sqrt(evidence.design_effect @ np.mean(scores[:, allowed] ** 2, axis=1)))
        scores = np.where(
            allowed, scores, scores.min(axis=1, keepdims=True) - evidence.row_weight[:, None]
        )
        if self.kind != "tree":
            return best_leaf(scores)
        price = _NOISY_BRANCH * noise if tuning.is_noisy else _MODELLED_BRANCH * len(rows)
        price *= tuning.penalty**0.75
        least = max(_LEAST_UNITS_IN_A_LEAF, round(evidence.units()) // 200)
        return best_tree(
            rows.features, self.is_text, scores, self.depth, least, price, evidence, whole_order
        )

    def _priced_tree(
        self, rows: Rows, scores: Floats, evidence: Evidence, menu: Menu,
        start: Network | Tree | None, tuning: Tuning,
    ) -> Tree:  # fmt: skip
        """In turn: the price at which a tree meets the budget, and the best tree at that price."""
        assert self.budget is not None
        budget, weight = self.budget, evidence.row_weight[:, None]

        def priced(tree: Tree) -> tuple[float, Price, Tree]:
            given = (rows.features, scores * weight, menu.options * weight)
            tree = ranked_where_offered(tree, *given, with_scores=True)
            means = scores_of(tree, rows.features, menu)
            price = menu.price_for(means, evidence.row_weight, budget)
            return mean_score(means, scores, menu, evidence.row_weight, price), price, tree

        first = best_leaf(scores) if start is None or isinstance(start, Network) else start
        value, price, tree = priced(first)
        for _ in range(_PRICED_SEARCHES if self.kind == "tree" else 0):
            net = (scores - price.high * menu.option_costs) * menu.options
            net = standardized(net, menu.options, evidence.row_weight, scale=1.0)
            last_price = price
            new_value, price, new_tree = priced(self._tree(rows, net * weight, evidence, tuning))
            if new_value > value:
                value, tree = new_value, new_tree
            if np.isclose(price.high, last_price.high, rtol=0.05):
                break
        return tree

    def _ranker(
        self, rows: Rows, scores: Floats, evidence: Evidence, menu: Menu, start: Model | None,
        tuning: Tuning,
    ) -> Ranker:  # fmt: skip
        """A constant one reads no context, and so ranks the items alike for everybody."""
        decay = _decay(evidence.units(), tuning) * (1 if tuning.is_noisy else _RANKER_DECAY)
        weight = evidence.row_weight
        data = ScoredItems(rows.features, menu, scores, weight, self.budget, tuning.is_noisy, decay)
        if isinstance(start, Ranker):
            return fit_ranker(start, data, True, tuning.rng)
        is_text = () if self.kind == "constant" else self.is_text
        hidden = 2 * HIDDEN_UNITS * (self.kind != "linear")
        first = first_ranker(rows.features, is_text, menu, evidence, hidden, tuning.rng)
        return fit_ranker(first, data, self.kind == "constant", tuning.rng)

    def _network(
        self, rows: Rows, scores: Floats, evidence: Evidence, usable: Mask, start: Model | None,
        tuning: Tuning, is_regression: bool,
    ) -> Network:  # fmt: skip
        units = evidence.units()
        steps = int(np.clip(8 * units**0.5, 200, 3000))
        decay = _decay(units, tuning)
        schedule = Schedule(steps, (_COLD, _COLD), decay, rate=0.01)
        if not isinstance(start, Network):
            design = choose_inputs(rows.features, self.is_text, evidence)
            hidden = HIDDEN_UNITS * (self.kind == "mlp")
            start = Network.start(design, hidden, scores.shape[1], tuning.rng)
            schedule = Schedule(steps, (_HOT, _COLD), decay)
        inputs, allowed = start.inputs(rows.features, np.float32), None if usable.all() else usable
        data = ScoredRows(inputs, scores, evidence.row_weight, allowed, is_regression)
        return ascend(start, data, schedule, tuning.rng)


def _decay(units: float, tuning: Tuning) -> float:
    decay = tuning.penalty * (_NOISY_DECAY if tuning.is_noisy else _MODELLED_DECAY)
    return decay / max(units, _LEAST_DECAY_UNITS)


def standardized(scores: Floats, options: Mask, row_weight: Floats, scale: float = 0.0) -> Floats:
    """Only differences within a row matter. By default the best is on average 1 above the mean.

    An option that a row lacks counts as its average, since a tree would take another there.
    """
    scores = (scores - scores.mean(axis=1, where=options, keepdims=True)) * options
    return scores / (scale or float(np.average(scores.max(axis=1), weights=row_weight)) or 1.0)


def mean_score(own: Floats, scores: Floats, menu: Menu, row_weight: Floats, price: Price) -> float:
    """Of the options that a model takes by its `own` scores."""
    low, high = (
        np.average(scores[np.arange(len(own)), menu.best(own, at)], weights=row_weight)
        for at in (price.low, price.high)
    )
    return float(high + price.share * (low - high))


def within_budget(decider: Decider, rows: Rows, menu: Menu, budget: float) -> Decider:
    """These rows only estimate what fresh ones will use up, so a few of them are held to less."""
    scores = scores_of(decider.model, rows.features, menu)
    price = menu.price_for(scores, rows.row_weight, budget)
    spent, weight = menu.spent(menu.probabilities(scores, price)), rows.row_weight
    spend = float(np.average(spent, weights=weight))
    error = np.linalg.norm(Units.of(rows).totals(weight * (spent - spend))) / weight.sum()
    if (safe := BUDGET_SLACK * budget - _SPEND_ERRORS * float(error)) < spend:
        price = menu.price_for(scores, weight, safe)
    return replace(decider, price=price)
