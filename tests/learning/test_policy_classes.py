import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import entr, softmax

from dropel_tasks.policies.network import Network
from dropel_tasks.policies.tree import Branch, Leaf, Question, rules, tree_from_json
from dropel_tasks.training.ascent import Schedule, ScoredRows, ascend, gradient
from dropel_tasks.training.evidence import Evidence
from dropel_tasks.training.inputs import choose_inputs
from dropel_tasks.training.tree_search import best_tree


def plain_objective(parameters, data, temperature):
    outputs = data.inputs
    if len(parameters) == 4:
        outputs = np.maximum(outputs @ parameters[0] + parameters[1], 0)
    logits = outputs @ parameters[-2] + parameters[-1]
    chances = softmax(np.where(data.allowed, logits, -np.inf), axis=1)
    return np.mean(data.row_weight @ (chances * data.scores + temperature * entr(chances)).sum(1))


@pytest.mark.parametrize("shapes", [[(3, 4), (4,)], [(3, 5), (5,), (5, 4), (4,)]])
def test_the_gradient_matches_finite_differences(shapes):
    rng = np.random.default_rng(0)
    allowed = rng.random((30, 4)) < 0.7
    allowed[:, 0] = True
    data = ScoredRows(rng.normal(size=(30, 3)), rng.normal(size=(30, 4)), rng.random(30), allowed)
    parameters = [rng.normal(size=shape) for shape in shapes]
    for part, slope in zip(parameters, gradient(parameters, data, 0.3), strict=True):
        for at in np.ndindex(part.shape):
            part[at] += 1e-6
            above = plain_objective(parameters, data, 0.3)
            part[at] -= 2e-6
            below = plain_objective(parameters, data, 0.3)
            part[at] += 1e-6
            assert slope[at] == pytest.approx((above - below) / 2e-6 / 30, abs=1e-7)


def accuracy(hidden, features, is_text, best):
    rng = np.random.default_rng(0)
    design = choose_inputs(features, is_text, Evidence.of_rows(len(best)))
    start = Network.start(design, hidden, 2, rng)
    data = ScoredRows(start.inputs(features), np.eye(2)[best.astype(int)], np.ones(len(best)))
    network = ascend(start, data, Schedule(500, (0.3, 0.1)), rng)
    return np.mean(network.preferences(features).argmax(axis=1) == best)


def test_only_the_hidden_layer_learns_an_interaction():
    features = np.random.default_rng(1).normal(size=(2000, 2))
    best = features[:, 0] * features[:, 1] > 0
    assert accuracy(32, features, (False, False), best) > 0.97
    assert accuracy(0, features, (False, False), best) < 0.75


def test_a_network_copes_with_units_outliers_gaps_and_text():
    rng = np.random.default_rng(2)
    income, level = rng.normal(5e6, 1e3, 2000), rng.integers(0, 4, 2000)
    income[0], income[1:200] = 1e15, np.nan
    best = (income > 5e6) | np.isnan(income) | (level == 2)
    assert accuracy(0, np.column_stack([income, level]), (False, True), best) > 0.97


def total(tree, features, scores):
    return scores[np.arange(len(scores)), tree.preferences(features).argmax(axis=1)].sum()


def brute_force(splits, scores, rows, depth, least):
    best = scores[rows].sum(axis=0).max()
    for split in splits if depth else []:
        sides = rows & split, rows & ~split
        if min(side.sum() for side in sides) >= least:
            best = max(best, sum(brute_force(splits, scores, s, depth - 1, least) for s in sides))
    return best


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 2), st.sampled_from([1, 6]))
def test_the_tree_is_as_good_as_brute_force(seed, depth, least):
    rng = np.random.default_rng(seed)
    features = rng.integers(0, 4, (50, 3)).astype(float)
    features[rng.random(50) < 0.2, 1] = np.nan
    scores = rng.normal(size=(50, 3))
    whole, gappy, text = features.T
    splits = [whole <= t for t in range(4)] + [gappy <= t for t in range(4)]
    splits += [~(gappy > t) for t in range(4)]
    splits += [(subset >> text.astype(int)) % 2 == 1 for subset in range(16)]
    tree = best_tree(features, (False, False, True), scores, depth, least)
    expected = brute_force(splits, scores, np.ones(50, bool), depth, least)
    assert total(tree, features, scores) == pytest.approx(expected)


def test_deeper_trees_score_more_and_a_penalty_prunes_noise():
    rng = np.random.default_rng(3)
    features, scores = rng.normal(size=(400, 3)), rng.normal(size=(400, 3))
    trees = [best_tree(features, (False,) * 3, scores, depth) for depth in range(5)]
    assert (np.diff([total(tree, features, scores) for tree in trees]) > 0).all()
    assert isinstance(best_tree(features, (False,) * 3, scores, 2, penalty=100), Leaf)


def test_rules_use_the_columns_own_names_and_units():
    rng = np.random.default_rng(4)
    age, plan = rng.integers(40, 70, 900), rng.integers(0, 3, 900)
    scores = np.eye(3)[np.where(age > 64, 2, plan == 1)]
    tree = best_tree(np.column_stack([age, plan]).astype(float), (False, True), scores, 2)
    words = ["choose wait", "choose mail", "choose call"]
    found = rules(tree, ["age", "plan"], [None, ["a", "b", "c"]], lambda one: words[one.ranking[0]])
    assert found == [
        "if age <= 64:",
        "  if plan is 'b': choose mail",
        "  else: choose wait",
        "else: choose call",
    ]


def test_rules_say_not_of_a_column_of_0_and_1_and_join_two_bounds():
    rng = np.random.default_rng(4)
    male, year = rng.integers(0, 2, 900), rng.integers(1950, 1980, 900)
    features, levels = np.column_stack([male, year]).astype(float), [None, None]

    def printed(tree):
        stored = tree_from_json(tree.to_json(), levels, 2)
        return rules(stored, ["male", "year"], levels, lambda leaf: "ab"[leaf.ranking[0]])

    by_sex = best_tree(features, (False, False), np.eye(2)[male], 1)
    assert printed(by_sex) == ["if not male: a", "else: b"]
    a, b = Leaf((0, 1)), Leaf((1, 0))
    by_year = Branch(Question(1, 1956), a, Branch(Question(1, 1977), b, a))
    assert printed(by_year)[2] == "  if 1956 < year <= 1977: b"
