"""From scores to decisions, against the linear program."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dropel_tasks.data.rows import Rows
from dropel_tasks.policies.menu import Menu
from dropel_tasks.policies.policy import Decider
from dropel_tasks.policies.tree import Branch, Leaf, Question
from dropel_tasks.training import classes


@pytest.mark.parametrize("seed", range(40))
def test_the_price_solves_the_linear_program(seed):
    rng, rows = np.random.default_rng(seed), 40
    kinds = rng.integers(rng.choice([2, 5, 1000]), size=rows)  # a few kinds of row make ties
    scores = rng.normal(size=(1000, 3))[kinds]
    costs = rng.integers(0, 4, (1000, 3))[kinds * (seed % 2)] * 10.0 ** rng.integers(-3, 4)
    usable = rng.random((rows, 3)) < 0.8
    usable[np.arange(rows), rng.integers(3, size=rows)] = True
    baseline = rng.dirichlet(np.ones(3), rows) if seed % 3 == 0 else None
    least, weight = 0.05 * (seed % 4 == 1), rng.dirichlet(np.ones(rows))
    menu = Menu(usable, least, baseline, costs)
    budget = weight @ menu.spent(menu.cheapest()) + rng.choice([0, 0.1, 0.3, 2]) * costs.mean()

    options = menu.by_option(scores)
    chances = menu.probabilities(options, menu.price_for(options, weight, budget))
    best = linprog(
        -(weight[:, None] * scores).ravel(),
        [(weight[:, None] * costs).ravel()],
        [budget * (1 + 1e-12)],
        np.kron(np.eye(rows), np.ones(3)),
        np.ones(rows),
        [(least, 1) if one else (0, 0) for one in usable.ravel()],
    )
    assert chances.sum(axis=1) == pytest.approx(np.ones(rows))
    assert not chances[~usable].any()
    assert weight @ menu.spent(chances) <= budget * (1 + 1e-9)
    assert weight @ (chances * scores).sum(axis=1) == pytest.approx(-best.fun, abs=3e-3)


@pytest.mark.parametrize(("errors", "is_safe"), [(classes._SPEND_ERRORS, True), (0.0, False)])
def test_a_margin_keeps_a_small_sample_from_overspending(errors, is_safe, monkeypatch):
    monkeypatch.setattr(classes, "_SPEND_ERRORS", errors)
    rng, index, over = np.random.default_rng(0), np.arange(500), []
    tree = Branch(Question(0, 0.28), Leaf((1, 0), (0.0, 2.0)), Leaf((1, 0), (0.0, 1.0)))

    def menu(rows):
        return Menu(np.ones((rows, 2), bool), costs=np.tile([0.0, 1.0], (rows, 1)))

    fresh = np.linspace(0, 1, 2000)[:, None]
    for _ in range(200):
        rows = Rows(index, index, rng.random((500, 1)), index, index)
        decider = classes.within_budget(Decider(tree, np.ones(2, bool)), rows, menu(500), 0.3)
        over.append(decider.probabilities(fresh, menu(2000))[:, 1].mean() > 1.03 * 0.3)
    assert (np.mean(over) <= 0.02) == is_safe
