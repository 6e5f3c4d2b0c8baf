import json

import numpy as np
import pytest

from dropel import robust_value
from dropel.jobs.simulation.scenarios import SCENARIOS
from dropel.settings.simulate import SimulateSettings


def test_every_scenario_can_be_named():
    assert set(SimulateSettings.model_fields["scenario"].annotation.__args__) == set(SCENARIOS)


def test_the_papers_true_values(shared):
    reference = json.loads((shared / "reference.json").read_text())["paper_simulation"]
    paper = SCENARIOS["paper"]
    assert paper.true_value(0) == pytest.approx(reference["mean"], abs=1e-5)
    for row in reference["kl"]:
        solution = paper.true_solution(row["delta"])
        assert solution.value == pytest.approx(row["value"], abs=1e-5)
        assert solution.dual["alpha"] == pytest.approx(row["alpha"], abs=1e-4)
        assert paper.best_value(row["delta"]) == pytest.approx(row["best_policy_value"], abs=3e-5)
    for row in reference["other"]:
        value = paper.true_value(row["delta"], row["divergence"])
        assert value == pytest.approx(row["value"], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_samples_agree_with_the_quadrature(name):
    scenario = SCENARIOS[name]
    rows = 200_000 if scenario.items is None else 20_000
    table = scenario.sample(rows, seed=1)
    logged = np.arange(rows), [scenario.actions.index(a) for a in table["action"].to_pylist()]
    reward, propensity = table["reward"].to_numpy(), table["propensity"].to_numpy()
    assert np.allclose(scenario.true_propensities(table)[logged], propensity)

    target = np.column_stack([table[f"pi_{action}"] for action in scenario.actions])
    weights, radius = target[logged] / propensity, scenario.radii[1]
    parts = [robust_value(reward[i::20], weights[i::20], radius) for i in range(20)]
    error = robust_value(reward, weights, radius) - scenario.true_value(radius)
    assert abs(error) < 4 * np.std(parts) / np.sqrt(20)
    assert not scenario.true_solution(scenario.radii[-1]).at_floor

    def kinked(rewards):
        return np.maximum(0.5 - rewards, 0)

    means = scenario.true_means(table, kinked)[logged]
    errors = (kinked(reward) - means) * (means > np.median(means))
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(rows)


def test_rare_losses_make_the_mean_optimal_policy_fragile():
    scenario = SCENARIOS["rare-losses"]

    def greedy(table):
        return np.eye(4)[scenario.true_means(table, lambda rewards: rewards).argmax(axis=1)]

    assert scenario.true_value(0, policy=greedy) == pytest.approx(scenario.best_value(0))
    rivals = scenario.true_value(0.05, policy=greedy), scenario.best_constant_value(0.05)
    assert scenario.best_value(0.05) > max(rivals) + 0.05
