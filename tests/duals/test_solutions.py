"""What estimators need beside the value: derivatives, tilts, moments and degenerate cases."""

import numpy as np
import pytest

from dropel_tasks.sets import FDivergence, parse_divergence

BALLS = [
    *map(parse_divergence, ["kl", "chi2", "cressie-read:1.01", "cressie-read:3", "cvar"]),
    FDivergence(lambda z: np.where(z < 1, z / (1 - z), np.inf), label="hellinger"),
    FDivergence(np.expm1, np.exp, label="general-kl"),
]
REWARDS = np.array([-2.0, -0.7, 0.0, 0.4, 1.1, 1.9])
MASSES = np.array([0.07, 0.13, 0.3, 0.26, 0.15, 0.09])
every_ball = pytest.mark.parametrize("ball", BALLS, ids=str)


@every_ball
@pytest.mark.parametrize("total", [1.0, 1.1])
def test_influence_is_the_derivative_in_each_mass(ball, total):
    masses = total * MASSES
    differences = [
        ball.solve(REWARDS, masses + step, 0.2).value
        - ball.solve(REWARDS, masses - step, 0.2).value
        for step in 1e-5 * np.eye(len(masses))
    ]
    influence = ball.influence(REWARDS, ball.solve(REWARDS, masses, 0.2))
    assert influence == pytest.approx(np.array(differences) / 2e-5, abs=1e-5)


@every_ball
@pytest.mark.parametrize("share", [0.0, 0.01, 0.4, 1.001])
def test_the_tilt_attains_the_value_and_spends_the_radius(ball, share):
    floor = ball.floor_radius(MASSES[0])
    solution = ball.solve(REWARDS, MASSES, share * floor)
    worst = MASSES * ball.tilt(REWARDS, solution)
    assert solution.at_floor == (share > 1)
    assert worst.sum() == pytest.approx(1)
    assert worst @ REWARDS == pytest.approx(solution.value, abs=1e-6)
    assert ball.between(worst, MASSES) == pytest.approx(min(share, 1) * floor, abs=1e-6)


@every_ball
def test_everything_is_finite_far_from_the_support(ball):
    solution, far = ball.solve(REWARDS, MASSES, 0.2), np.array([-1e9, -50.0, 1e9])
    moments = ball.moments(far, ball.anchor(solution))
    assert moments.shape == (3, 3 if isinstance(ball, FDivergence) else 2)
    for values in (ball.influence(far, solution), ball.tilt(far, solution), moments):
        assert np.isfinite(values).all()


@every_ball
def test_the_first_moment_tracks_the_influence(ball):
    solution = ball.solve(REWARDS, MASSES, 0.1)
    moment = ball.moments(REWARDS, ball.anchor(solution))[:, 0]
    assert np.corrcoef(moment, ball.influence(REWARDS, solution))[0, 1] < -0.98


@pytest.mark.parametrize("total", [0.5, 0.9, 1.0, 1.3, 20.0])
@pytest.mark.parametrize("radius", [0.01, 0.3, 1.0, 3.0, 4.0])
def test_the_degenerate_cases_of_weighted_estimators(total, radius):
    masses = total * MASSES
    solution = parse_divergence("kl").solve(REWARDS, masses, radius)
    assert solution.unbounded == (radius < -np.log(total))
    assert solution.at_floor == (radius > -np.log(masses[0]))
    alphas = np.geomspace(1e-7, 1e7, 200_001)
    tilted = np.exp(-np.outer(1 / alphas, REWARDS - REWARDS[0])) @ masses
    searched = REWARDS[0] + np.max(-alphas * (np.log(tilted) + radius))
    assert searched > 1e4 if solution.unbounded else abs(solution.value - searched) < 1e-5


@every_ball
def test_too_little_mass_is_unbounded_for_every_divergence(ball):
    solution = ball.solve(REWARDS, MASSES / 2, 0.01)
    assert solution.unbounded
    assert not ball.influence(REWARDS, solution).any()
