from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dropel_tasks.data.rows import Rows
from dropel_tasks.sets import KL, parse_divergence
from dropel_tasks.training.classes import PolicyClass
from dropel_tasks.training.goals import OBJECTIVES, JointGoal, solve_off_floor
from dropel_tasks.training.learners import Learner, alternate, try_start
from dropel_tasks.training.sample import Sample, Sampling

KNOTS = np.array([0.0, 1.0, 2.5, 4.0])


def random_sample(rng, rows=300):
    index, reward = np.arange(rows), rng.choice(KNOTS, rows)
    found = Rows(
        index, index, np.zeros((rows, 0)), rng.integers(0, 3, rows), reward, weight=rng.random(rows)
    )
    modelled = rng.dirichlet(np.full(4, 5.0), (rows, 3)).astype(np.float32)
    return Sample(found, rng.uniform(0.25, 0.5, rows), modelled, KNOTS)


def test_the_doubly_robust_objective_is_that_of_algorithm_2():
    rng = np.random.default_rng(0)
    sample, alpha = random_sample(rng), 0.7
    rows, policy = sample.rows, rng.dirichlet(np.ones(3), 300)
    tilt, terms = np.exp(-KNOTS / alpha), []
    for i, action in enumerate(rows.action):
        model = sample.modelled[i] @ tilt
        missed = np.exp(-rows.reward[i] / alpha) - model[action]
        terms.append(policy[i, action] / sample.propensity[i] * missed + policy[i] @ model)
    masses = OBJECTIVES["cdr"].distribution(sample, policy)
    assert masses @ tilt == pytest.approx(np.average(terms, weights=rows.weight), rel=1e-5)


@pytest.mark.parametrize("divergence", ["kl", "chi2", "cressie-read:3", "cvar"])
@pytest.mark.parametrize("name", ["cdr", "plug-in", "snips"])
def test_scores_point_along_the_gradient_of_the_robust_value(name, divergence):
    rng = np.random.default_rng(1)
    sample, objective, ball = random_sample(rng), OBJECTIVES[name], parse_divergence(divergence)
    policy = rng.dirichlet(np.ones(3), 300)

    def value(probabilities):
        return ball.solve(KNOTS, objective.distribution(sample, probabilities), 0.1).value

    masses = objective.distribution(sample, policy)
    scores = objective.scores(sample, ball.influence(KNOTS, ball.solve(KNOTS, masses, 0.1)), masses)
    moves = 0.1 * (rng.dirichlet(np.ones(3), (8, 300)) - policy)
    measured = np.array([value(policy + move) - value(policy - move) for move in moves])
    predicted = (moves * scores).sum(axis=2) @ sample.rows.weight
    unit = [each / np.linalg.norm(each) for each in (measured, predicted)]
    assert unit[0] == pytest.approx(unit[1], abs=0.01)


@pytest.mark.parametrize(
    ("name", "wrong", "learns"),
    [
        ("cdr", {"model"}, True),
        ("cdr", {"propensity"}, True),
        ("cdr", {"model", "propensity"}, False),
        ("plug-in", {"model"}, False),
    ],
)
def test_one_right_model_is_enough_for_the_doubly_robust_learner(name, wrong, learns):
    rng, index = np.random.default_rng(2), np.arange(6000)
    x, action = rng.uniform(-1, 1, (6000, 1)), (rng.random(6000) < 0.1).astype(int)
    rates = np.column_stack([np.full(6000, 0.5), np.where(x[:, 0] > 0, 0.8, 0.2)])
    rows = Rows(index, index, x, action, (rng.random(6000) < rates[index, action]) * 1.0)
    believed = np.broadcast_to([0.5, 0.1], rates.shape) if "model" in wrong else rates
    modelled = np.stack([1 - believed, believed], axis=2).astype(np.float32)
    propensity = np.full(6000, 0.5) if "propensity" in wrong else np.where(action, 0.1, 0.9)
    sample = Sample(rows, propensity, modelled, np.array([0.0, 1.0]))
    learner = Learner(
        name, PolicyClass("tree", (False,), np.ones(2, bool), 0.0, 1), JointGoal(KL(), 0.1), 0
    )
    fit = alternate(sample, learner, [try_start(sample, learner, 0)])
    accuracy = np.mean(fit.decider.model.preferences(x).argmax(axis=1) == (x[:, 0] > 0))
    assert accuracy > 0.9 if learns else accuracy < 0.6


def test_alternation_never_leaves_a_network_worse_than_it_began():
    rng = np.random.default_rng(3)
    sample = random_sample(rng)
    sample = replace(sample, rows=replace(sample.rows, features=rng.normal(size=(300, 4))))
    members = PolicyClass("mlp", (False,) * 4, np.ones(3, bool), 0.0, 2)
    learner = Learner("cdr", members, JointGoal(KL(), 0.1), 0)
    good = alternate(sample, learner, [try_start(sample, learner, 2)])
    assert (
        alternate(sample, learner, [replace(good, penalty=1000.0)]).point.value >= good.point.value
    )


def test_at_the_floor_the_dual_still_prefers_higher_rewards():
    masses = np.array([0.9, 0.05, 0.03, 0.02])
    assert KL().solve(KNOTS, masses, 1.0).at_floor
    assert (np.diff(KL().influence(KNOTS, solve_off_floor(KL(), KNOTS, masses, 1.0))) > 0).all()


@pytest.mark.parametrize(("actions", "features"), [(2, 1), (5, 2), (500, 10), (1000, 2000)])
def test_the_sample_grows_with_the_log_but_stays_bounded(actions, features):
    taken, inputs = [], SimpleNamespace(items=None)
    for rows in (1e3, 1e5, 1e7, 1e9):
        rate, knots = Sampling(0, None, rows, inputs, (0,) * features).size(actions, 32)
        taken.append(round(rate * rows))
        assert rate * rows * (actions * knots + features) * 4 < 300e6
    assert taken == sorted(taken)
    assert taken[0] == 1000 < taken[1]
