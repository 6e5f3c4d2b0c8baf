"""With true models, the mean of each set's score is the optimum of its primal program."""

import cvxpy as cp
import numpy as np
import pytest
from gains.population import ACTIONS, CONTEXTS, OUTCOMES, World

from dropel_tasks.estimands.shifted.conditional import tangents
from dropel_tasks.estimands.shifted.joint import JointGain, JointValue
from dropel_tasks.estimands.shifted.sets import Contexts, Rewards
from dropel_tasks.sets import parse_divergence

DIVERGENCES = ["kl", "chi2", "cressie-read:3", "cvar"]
RADIUS, ODDS = 0.15, 1.8
PLACES = list(np.ndindex(CONTEXTS, ACTIONS))
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
pytestmark = [
    pytest.mark.parametrize("seed", range(2)),
    pytest.mark.filterwarnings("ignore:Solution may"),
]


def least(rewards, chances, divergence, radius):
    q = cp.Variable(len(chances), nonneg=True)
    within = {
        "kl": cp.sum(cp.rel_entr(q, chances)) <= radius,
        "chi2": cp.sum(cp.square(q - chances) / chances) <= radius,
        "cressie-read:3": (chances @ cp.power(q / chances, 3) - 1) / 6 <= radius,
        "cvar": q <= chances / (1 - radius),
    }
    return cp.Problem(cp.Minimize(rewards @ q), [cp.sum(q) == 1, within[divergence]]).solve(**TIGHT)


def confounded(world, d):
    """The worst chances of each outcome, from a linear program over the unseen rows' ratios."""
    chances = world.chances.copy()
    for s, a in PLACES:
        ratio, own = cp.Variable(OUTCOMES), world.chances[s, a]
        goal = cp.Minimize(d[s, a] * (own * world.rewards[s, a]) @ ratio)
        cp.Problem(goal, [ratio >= 1 / ODDS, ratio <= ODDS, own @ ratio == 1]).solve(**TIGHT)
        chances[s, a] *= world.logging[s, a] + (1 - world.logging[s, a]) * ratio.value
    return chances


def by_context(world, d, divergence, radius):
    means = np.zeros(CONTEXTS)
    for s, a in PLACES:
        means[s] += least(d[s, a] * world.rewards[s, a], world.chances[s, a], divergence, radius)
    return means


def joint_gain(world, d, chances):
    """Over the contexts' shares q, and the joint masses x of (context, outcome) for each action."""
    q, x = (
        cp.Variable(CONTEXTS, nonneg=True),
        {at: cp.Variable(OUTCOMES, nonneg=True) for at in PLACES},
    )
    spent = cp.sum(cp.rel_entr(q, world.shares))
    spent += sum(cp.sum(cp.rel_entr(x[s, a], q[s] * chances[s, a])) for s, a in PLACES)
    gain = sum(d[at] * world.rewards[at] @ x[at] for at in PLACES)
    margins = [cp.sum(x[s, a]) == q[s] for s, a in PLACES]
    return cp.Problem(cp.Minimize(gain), [cp.sum(q) == 1, spent <= RADIUS, *margins]).solve(**TIGHT)


@pytest.mark.parametrize("is_gain", [False, True])
@pytest.mark.parametrize("divergence", DIVERGENCES)
def test_contexts_and_rewards_apart_and_together(seed, divergence, is_gain):
    world, ball = World.drawn(seed), parse_divergence(divergence)
    d = world.new - is_gain * world.old
    plain = (d * (world.rewards * world.chances).sum(axis=2)).sum(axis=1)
    shifted = by_context(world, d, divergence, 0.05)

    def rewards(cells):
        return Rewards([tangents(ball, cells, 0.05, (1, -1))])

    expected = {
        rewards: world.shares @ shifted,
        lambda _: Contexts(ball, [RADIUS], Rewards([None])): least(
            plain, world.shares, divergence, RADIUS
        ),
        lambda cells: Contexts(ball, [RADIUS], rewards(cells)): least(
            shifted, world.shares, divergence, RADIUS
        ),
    }
    for chosen, value in expected.items():
        assert world.mean_score(chosen, d) == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("odds", [1.0, ODDS])
def test_the_joint_gain(seed, odds):
    world = World.drawn(seed)
    d = world.new - world.old
    expected = joint_gain(world, d, world.chances if odds == 1 else confounded(world, d))
    assert world.mean_score(lambda _: JointGain([RADIUS], odds), d) == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize("odds", [1.0, ODDS])
@pytest.mark.parametrize("divergence", DIVERGENCES)
def test_the_joint_value(seed, divergence, odds):
    world, ball = World.drawn(seed), parse_divergence(divergence)
    chances = world.chances if odds == 1 else confounded(world, world.new)
    masses = (world.shares[:, None, None] * world.new[:, :, None] * chances).ravel()
    expected = least(world.rewards.ravel()[masses > 0], masses[masses > 0], divergence, RADIUS)
    found = world.mean_score(lambda _: JointValue(ball, [RADIUS], odds), world.new)
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("radius", [0.0, RADIUS])
def test_hidden_causes_alone_and_with_a_shift_of_contexts(seed, radius):
    world = World.drawn(seed)
    d = world.new - world.old
    means = (d * (world.rewards * confounded(world, d)).sum(axis=2)).sum(axis=1)
    expected = least(means, world.shares, "kl", radius) if radius else world.shares @ means
    chosen = Contexts(parse_divergence("kl"), [radius], Rewards([None], ODDS))
    assert world.mean_score(lambda _: chosen, d) == pytest.approx(expected, abs=1e-6)


SETS = {
    "contexts": lambda _: Contexts(parse_divergence("kl"), [RADIUS], Rewards([None])),
    "rewards": lambda cells: Rewards([tangents(parse_divergence("kl"), cells, 0.05, (1, -1))]),
    "joint": lambda _: JointGain([RADIUS]),
    "joint, confounded": lambda _: JointGain([RADIUS], ODDS),
    "confounded": lambda _: Rewards([None], ODDS),
}


@pytest.mark.parametrize("name", SETS)
def test_errors_in_the_models_cost_only_to_second_order(seed, name):
    world, other = World.drawn(seed), World.drawn(seed + 100)

    def figure(step):
        chances = world.chances + step * (other.chances - world.chances)
        logging = world.logging + step * (other.logging - world.logging)
        return world.mean_score(SETS[name], world.new - world.old, chances, logging)

    assert abs(figure(1e-3) - figure(-1e-3)) / 2e-3 < 2e-3
