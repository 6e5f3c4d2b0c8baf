"""Randomised experiments, where the plain figures of each arm are the truth up to noise."""

import json

import pytest
from evaluation.logs import evaluate, warned

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference.json").read_text())["real_data"]


def assert_near(found, arms, keys):
    expected = [arm[key] for arm in arms for key in keys]
    for entry, figure in zip(found["estimates"], expected, strict=True):
        assert abs(entry["value"] - figure) < 2 * entry["std_error"]


def each_arm(arms):
    return {f"arm {at}": f"always:{arm['arm']}" for at, arm in enumerate(arms)}


def test_stroke(shared, reference):
    arms = reference["stroke"]
    found = evaluate(
        shared / "data/stroke.csv", action="arm", reward="outcome", policies=each_arm(arms),
        features="age,sex,systolic_bp,conscious,stroke_type,atrial_fibrillation",
        delta=[0, 0.05, 0.2],
    )  # fmt: skip
    assert_near(found, arms, ("mean", "kl_0_05", "kl_0_2"))
    assert found["warnings"] == []


def test_email(shared, reference):
    arms = reference["email_visit"]
    found = evaluate(
        shared / "data/email.csv", action="treatment", reward="visit", policies=each_arm(arms),
        features="recency,history,mens,womens,zip_code,newbie,channel", delta=[0, 0.01, 0.05],
    )  # fmt: skip
    assert_near(found, arms, ("mean", "kl_0_01", "kl_0_05"))


def test_open_bandit(shared, reference):
    log = shared / "data/open_bandit/men_bts.csv"
    options = {"action": "item_id", "reward": "click", "propensity": "propensity_score"}
    options |= {"features": "position,user_feature_*", "policies": ["uniform"]}
    found = evaluate(log, **options)
    plain, shifted = found["estimates"]
    rate = reference["open_bandit_men"]["uniform_policy_observed_click_rate"]
    assert plain["ci_low"] < rate < plain["ci_high"]
    assert shifted["status"] == "at_floor" and 0.001 < shifted["floor_delta"] < 0.01
    assert "Try δ below" in warned(found, "at_floor")
    curve = evaluate(log, delta=None, **options)["estimates"]
    assert sum(entry["status"] == "ok" for entry in curve) >= 6
