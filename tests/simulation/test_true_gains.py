"""The true gains, against draws of every action's reward and against a closed form."""

import dataclasses

import numpy as np
import pytest

import dropel
from dropel.jobs.simulation import contexts
from dropel.jobs.simulation.gains import TrueGains
from dropel.jobs.simulation.mixtures import Component
from dropel.jobs.simulation.scenarios import UNEVEN_GAIN
from dropel_tasks.sets import KL

ROWS = 200_000


def simulate(tmp_path, scenario="uneven-gain", **options):
    return dropel.simulate(scenario, rows=10, out=tmp_path / "log.csv", **options)


def test_the_target_wins_on_average_and_loses_in_one_group(tmp_path):
    result = simulate(tmp_path, delta=0)
    groups, gains = result.to_frame("true_segments"), result.to_frame("true_gains")["gain"]
    assert list(groups.query("gain < 0")["level"]) == ["loyal"]
    assert list(gains) == pytest.approx([groups["share"] @ groups["gain"]] * 2) and gains[0] > 0.2
    assert "customer: loyal" in repr(result) and "--baseline none" in repr(result)


@pytest.mark.parametrize("divergence", ["kl", "chi2"])
def test_they_are_the_worst_cases_of_a_sample_that_sees_every_action(tmp_path, divergence):
    rng = np.random.default_rng(0)
    columns = contexts.draw(UNEVEN_GAIN.context, ROWS, rng)
    (normal,) = UNEVEN_GAIN.rewards(columns)
    contrast = UNEVEN_GAIN.target(columns) - [1, 0, 0]
    rewards = normal.mean + normal.sd * rng.standard_normal(contrast.shape)
    samples = {"contexts": contrast * normal.mean, "joint": contrast * rewards}

    entries = simulate(tmp_path, delta=[0.05, 0.2], divergence=divergence).to_dict()["true_gains"]
    assert len(entries) == (4 if divergence == "kl" else 2)
    for entry in entries:
        sample = samples[entry["shift"]].sum(axis=1)
        found = dropel.robust_value(sample, delta=entry["delta"], divergence=divergence)
        assert entry["gain"] == pytest.approx(found, abs=5 * sample.std() / np.sqrt(ROWS))


def test_a_gain_that_is_the_same_for_all_falls_only_if_rewards_shift():
    gains = TrueGains(
        dataclasses.replace(
            UNEVEN_GAIN,
            target=lambda columns: np.tile([0.0, 1.0, 0.0], (len(columns["x1"]), 1)),
            rewards=lambda columns: [Component(1.0, np.array([0, 1, 5]), np.array([3, 4, 9]))],
        )
    )
    assert gains.of_contexts(0.08, KL()) == pytest.approx(1)
    assert gains.joint(0.08) == pytest.approx(1 - 5 * np.sqrt(2 * 0.08))


def test_a_scenario_with_no_baseline_has_no_gains(tmp_path):
    assert "true_gains" not in simulate(tmp_path, "paper", delta=0).to_dict()
