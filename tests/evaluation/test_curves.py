"""Breakdown radii and changes of place, on normal rewards: the value is mean - sd sqrt(2 delta)."""

import numpy as np
import pandas as pd
import pytest
from evaluation.logs import column, evaluate, simulated
from scipy.stats import norm


@pytest.fixture(scope="module")
def log():
    scores = norm.ppf((np.arange(3000) + 0.5) / 3000)
    rewards = np.column_stack([1 + 2 * scores, 0.5 + scores[::-1]]).ravel()
    return pd.DataFrame({"action": ["bold", "safe"] * 3000, "reward": rewards})


def run(log, **options):
    policies = {"bold": "always:bold", "safe": "always:safe"}
    return evaluate(log, features="", propensity=0.5, policies=policies, **options)


def test_the_breakdown_radius_inverts_the_curve_and_its_band(log):
    bold, safe = run(log, threshold=0.0, delta=0.01)["breakdowns"]
    assert [bold["delta"], safe["delta"]] == pytest.approx([0.125, 0.125], rel=0.02)
    band = run(log, delta=[bold["ci_low"], bold["ci_high"]])["estimates"]
    assert [band[0]["ci_low"], band[1]["ci_high"]] == pytest.approx([0, 0], abs=0.005)


def test_levels_out_of_reach_are_said_to_be(log):
    assert list(column(run(log, threshold=-50), "status", "breakdowns")) == ["never"] * 2
    assert list(column(run(log, threshold=0.8), "status", "breakdowns")) == ["ok", "already_below"]


def test_the_baselines_own_error_widens_the_interval(log):
    found = run(log, baseline="safe", threshold=0.5, delta=0.1)["breakdowns"]
    fixed, estimated = (entry for entry in found if entry["policy"] == "bold")
    assert estimated["delta"] == pytest.approx(1 / 32, rel=0.02)
    assert estimated["ci_low"] < fixed["ci_low"] < fixed["ci_high"] < estimated["ci_high"]


def test_a_cost_breaks_down_upwards(log):
    found = run(log.assign(loss=3 - log.reward), cost="loss", threshold=3.0)
    assert list(column(found, "delta", "breakdowns")) == pytest.approx([0.125] * 2, rel=0.02)


def test_policies_change_places_where_their_curves_cross(log):
    (crossing,) = run(log, delta=None)["crossings"]
    assert crossing["better_before"] == "bold"
    assert crossing["delta"] == pytest.approx(0.125, rel=0.03)
    assert 0.05 < crossing["ci_low"] < 0.11 and 0.14 < crossing["ci_high"] < 0.25
    assert run(log, delta=0.05)["crossings"] == []


@pytest.mark.parametrize("scenario", ["paper", "rare-clicks"])
def test_the_default_grid_gives_a_falling_curve(scenario):
    found = evaluate(simulated(4000, scenario=scenario), delta=None, propensity="propensity")
    assert found["curve"] and (np.diff(column(found))[:6] < 0).all()
