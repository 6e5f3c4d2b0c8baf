"""Robust values of plain samples against independent truth."""

import json

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dropel import FDivergence, InputError, robust_value
from dropel_tasks.sets import parse_divergence

NAMES = ["kl", "chi2", "cressie-read:1.5", "cressie-read:3", "cvar"]
CONJUGATES = {
    "kl": lambda z: np.exp(z - 1),
    "chi2": lambda z: np.maximum(z / 2 + 1, 0) ** 2 - 1,
    "cressie-read:1.5": lambda z: (np.maximum(z / 2 + 1, 0) ** 3 - 1) / 1.5,
    "cressie-read:3": lambda z: (np.maximum(2 * z + 1, 0) ** 1.5 - 1) / 3,
    "hellinger": lambda z: np.where(z < 1, z / (1 - z), np.inf),
    "reverse-kl": lambda z: -np.log(1 - z),
    "total-variation": lambda z: np.where(z <= 0.5, np.maximum(z, -0.5), np.inf),
}


def primal(rewards, masses, radius, name):
    """The least mean over the set as it is defined, with no duality."""
    t = cp.Variable(len(rewards), nonneg=True)
    if name == "cvar":
        inside = t <= 1 / (1 - radius)
    elif name.startswith("cressie-read"):
        k = float(name.partition(":")[2])
        inside = masses @ (t**k - k * t + k - 1) / (k * (k - 1)) <= radius
    else:
        f = {
            "kl": -cp.entr(t),
            "chi2": (t - 1) ** 2,
            "hellinger": t + 1 - 2 * cp.sqrt(t),
            "reverse-kl": -cp.log(t),
            "total-variation": cp.abs(t - 1) / 2,
        }[name]
        inside = masses @ f <= radius
    return cp.Problem(cp.Minimize(masses * rewards @ t), [masses @ t == 1, inside]).solve(
        "CLARABEL"
    )


def problems(name, count=20):
    rng = np.random.default_rng(0)
    for _ in range(count):
        size = rng.integers(2, 12)
        radius = 10 ** rng.uniform(-3, -0.01 if name == "cvar" else 0.7)
        yield np.sort(rng.standard_t(2, size)), rng.dirichlet(np.full(size, 2.0)), radius
    yield np.array([-1.0, 0.0, 3.0]), np.array([0.8, 0.15, 0.05]), 0.5


def test_reference_values(shared):
    for case in json.loads((shared / "reference.json").read_text())["discrete"]:
        for row in case["values"]:
            value = robust_value(
                case["rewards"], case["probabilities"], row["delta"], row["divergence"]
            )
            assert value == pytest.approx(row["value"], abs=1e-6), (case["name"], row)


@pytest.mark.parametrize("name", [*NAMES, "hellinger", "reverse-kl", "total-variation"])
def test_agrees_with_a_convex_solver(name):
    ball = parse_divergence(name) if name in NAMES else FDivergence(CONJUGATES[name])
    floors = 0
    for rewards, masses, radius in problems(name):
        solution = ball.solve(rewards, masses, radius)
        expected = primal(rewards, masses, radius, name)
        assert solution.value == pytest.approx(expected, abs=1e-6 * np.ptp(rewards))
        assert solution.at_floor == (radius >= ball.floor_radius(masses[0]))
        floors += solution.at_floor
    assert floors or name == "reverse-kl"


@pytest.mark.parametrize("name", NAMES[:4])
def test_the_general_path_agrees_with_the_direct_one(name):
    general, direct = FDivergence(CONJUGATES[name]), parse_divergence(name)
    for rewards, masses, radius in problems(name):
        found, expected = (ball.solve(rewards, masses, radius) for ball in (general, direct))
        assert found.value == pytest.approx(expected.value, abs=1e-8 * np.ptp(rewards))
        apart = general.influence(rewards, found) - direct.influence(rewards, expected)
        assert np.ptp(apart) < 1e-4 * np.ptp(rewards)


samples = st.lists(
    st.tuples(st.integers(-10_000, 10_000), st.floats(1e-9, 1e3)), min_size=1, max_size=12
)


@pytest.mark.parametrize("name", [*NAMES, "cressie-read:1.001", "cressie-read:20"])
@given(samples, st.floats(0, 0.99), st.floats(0, 0.99), st.floats(1e-6, 1e6), st.floats(-1e3, 1e3))
@settings(derandomize=True, deadline=None, max_examples=60)
def test_falls_with_the_radius_within_bounds_in_any_unit(name, sample, one, other, scale, shift):
    rewards, weights = np.array(sample).T
    slack = 1e-7 * (1 + np.ptp(rewards))
    near, far = (robust_value(rewards, weights, radius, name) for radius in sorted([one, other]))
    assert rewards.min() <= far <= near + slack
    assert near <= np.average(rewards, weights=weights) + slack
    moved = robust_value(scale * (rewards + shift), weights, max(one, other), name)
    assert moved / scale - shift == pytest.approx(far, abs=slack)


def test_a_tiny_radius_gives_the_variance_penalty():
    rewards = np.random.default_rng(0).normal(size=500)
    for name in ("kl", "cressie-read:1.5", "cressie-read:3"):
        penalty = rewards.mean() - robust_value(rewards, delta=1e-14, divergence=name)
        assert penalty == pytest.approx(np.sqrt(2e-14) * rewards.std(), rel=1e-4)


def test_a_reward_with_no_weight_is_outside_the_support():
    assert robust_value([-100, 1, 2], [0, 1, 1], delta=5) == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"rewards": []}, "one or more"),
        ({"rewards": [1, np.nan]}, "position 1"),
        ({"rewards": ["a"]}, "numbers"),
        ({"weights": [1]}, "one for each"),
        ({"weights": [1, -1]}, "negative"),
        ({"weights": [0, 0]}, "all are 0"),
        ({"delta": -0.1}, "0 or more"),
        ({"delta": np.nan}, "0 or more"),
        ({"delta": [0.1]}, "one number"),
        ({"delta": 1, "divergence": "cvar"}, "below 1"),
        ({"divergence": "cressie-read:1"}, "above 1"),
        ({"divergence": "wasserstein"}, "not known"),
    ],
)
def test_bad_input_is_explained(arguments, words):
    with pytest.raises(InputError, match=words):
        robust_value(**{"rewards": [1, 2], **arguments})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([lambda z: z + z**2 / 4], "falls"),
        ([np.exp], r"f\(1\)"),
        ([np.arctan], "not convex"),
        ([lambda z: max(z, 0)], "NumPy array"),
        ([CONJUGATES["kl"], np.exp], "not its slope"),
    ],
)
def test_a_function_that_is_no_conjugate_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        FDivergence(*arguments)
