"""What the worst case looks like, against the tilt worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import rel_entr

import dropel
from dropel.jobs.worst_case.words import likeliest, plain_words, reward_ranges
from dropel_tasks.sets import parse_divergence

COLUMNS = {"action": "action", "features": "kind,noise", "backend": "serial"}


@pytest.fixture(scope="module")
def log():
    """Under 'b' alone, the frail fare worse by 1. The logging policy favours 'b' for them."""
    rng = np.random.default_rng(0)
    frail = rng.random(6000) < 0.3
    treated = rng.random(6000) < np.where(frail, 0.8, 0.4)
    return pd.DataFrame(
        {
            "kind": np.where(frail, "frail", "hale"),
            "noise": rng.random(6000),
            "action": np.where(treated, "b", "a"),
            "reward": rng.standard_normal(6000) - frail * treated,
        }
    )


def test_plain_words():
    kl = parse_divergence("kl")
    chance = likeliest(kl, 0.1, 0.1)
    assert rel_entr([chance, 1 - chance], [0.1, 0.9]).sum() == pytest.approx(0.1)
    assert plain_words(kl, 0.1).endswith("a 10% event could become a 26% event")
    assert plain_words(kl, 1e-4).endswith("a 10.4% event")
    assert plain_words(kl, 2.31).endswith("a certainty")
    assert plain_words(parse_divergence("cvar"), 0.5).endswith("a 20% event")


def test_a_common_value_has_a_range_of_its_own():
    masses = np.r_[0.9, np.full(100, 0.001)]
    ranges = reward_ranges(np.arange(101.0), masses, np.ones(101), is_cost=False)
    assert (ranges[0].low, ranges[0].high, ranges[-1].high) == (0, 0, 100)
    assert len(ranges) > 3 and sum(part.share for part in ranges) == pytest.approx(1)


@pytest.mark.parametrize("is_cost", [False, True])
def test_the_ranges_account_for_a_fall_that_a_few_large_values_cause(is_cost):
    rewards = np.r_[-500.0, np.linspace(0, 1, 200), 300.0, 900.0]
    masses = np.r_[0.001, np.full(200, 0.995 / 200), 0.003, 0.001]
    kl = parse_divergence("kl")
    solution = kl.solve(rewards, masses, 0.002)
    ranges = reward_ranges(rewards, masses, kl.tilt(rewards, solution), is_cost)
    fall = (solution.value - masses @ rewards) * (-1 if is_cost else 1)
    assert sum(part.change for part in ranges) == pytest.approx(fall)
    by_eye = sum((part.worst_share - part.share) * (part.low + part.high) / 2 for part in ranges)
    assert by_eye == pytest.approx(fall, rel=0.2)


@pytest.mark.parametrize("sense", ["reward", "cost"])
def test_the_segments_that_fare_badly_gain_weight(log, sense):
    signed = log.assign(reward=log.reward * (1 if sense == "reward" else -1))
    policies = {"b": "always:b", "a": "always:a"}
    result = dropel.evaluate(signed, **COLUMNS, **{sense: "reward"}, policies=policies, delta=0.2)
    (treated, untreated), found = result.to_dict()["worst_cases"], result.to_dict()["estimates"]
    odds = 0.3 / 0.7 * np.exp(1 / found[0]["dual"]["alpha"])
    gained, lost = treated["segments"]
    assert (gained["feature"], gained["segment"], lost["segment"]) == ("kind", "frail", "hale")
    assert gained["share"] == pytest.approx((log.kind == "frail").mean())
    assert gained["worst_share"] == pytest.approx(odds / (1 + odds), abs=0.03)
    assert untreated["segments"] == []
    growth = [part["worst_share"] / part["share"] for part in treated["rewards"]]
    assert growth == sorted(growth, reverse=sense == "reward")
    assert sum(part["worst_share"] for part in treated["rewards"]) == pytest.approx(1)


@pytest.mark.parametrize(("divergence", "ending"), [("kl", "csv"), ("cvar", "parquet")])
def test_the_exported_weights_give_back_the_values(log, tmp_path, divergence, ending):
    result = dropel.evaluate(
        log, **COLUMNS, reward="reward", policies={"=b": "always:b", "old": "logged"},
        delta=[0, 0.2], divergence=divergence, out=tmp_path, worst_case_weights=ending,
    )  # fmt: skip
    weights = getattr(pd, f"read_{ending}")(tmp_path / f"worst_case_weights.{ending}")
    assert weights.row.tolist() == list(range(len(log)))
    assert not weights["weight:=b:0.2"][log.action == "a"].any()
    for entry in result.to_dict()["estimates"]:
        column = weights[f"weight:{entry['policy']}:{entry['delta']:g}"]
        value = np.average(log.reward, weights=column)
        assert value == pytest.approx(entry["value"], abs=entry["std_error"])
