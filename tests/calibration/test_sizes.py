"""Measured shifts against those that are known."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from benchmarks.calibration import measured
from scipy.special import expit, rel_entr

import dropel

COLUMNS = {"action": "action", "reward": "reward", "features": "x,kind", "backend": "serial"}
NOMINAL, SHIFTED = np.array([0.5, 0.3, 0.2]), np.array([0.3, 0.3, 0.4])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "kl", "contexts"),
    [("context spread", 0.5, 0.5), ("reward mean", 0.1, 0.0), ("both", 0.3, 0.15)],
)
def test_a_known_shift_is_found_and_split(kind, kl, contexts):
    shift = measured(kind, kl, 20_000, seed=0)
    assert shift["delta"] == pytest.approx(kl, rel=0.2)
    assert shift["contexts"]["delta"] == pytest.approx(contexts, rel=0.2, abs=0.005)
    assert shift["contexts"]["delta"] + shift["rewards"]["delta"] == pytest.approx(shift["delta"])
    assert 0 < shift["ci_low"] < shift["delta"] < shift["ci_high"] < 1.5 * kl
    # The wider contexts put 3.8% of their rows clearly past the others' 99.9th percentile.
    assert shift["lower_bound"] == (kind == "context spread")


def test_a_shift_far_into_the_tails_is_marked_as_a_lower_bound():
    shift = measured("reward spread", 0.7, 4000, seed=0)
    assert shift["lower_bound"] and 0.3 < shift["delta"] < 0.7 * 1.2


@pytest.mark.slow
def test_another_logging_policy_is_no_shift():
    shift = measured("none", 0.0, 20_000, seed=0)
    assert shift["delta"] < 0.005
    assert shift["ci_low"] == 0 < shift["ci_high"] < 0.005


@pytest.mark.slow
def test_small_groups_are_not_biased_and_their_intervals_cover():
    shifts = [measured("both", 0.3, 500, seed) for seed in range(20)]
    assert np.mean([shift["delta"] for shift in shifts]) == pytest.approx(0.3, rel=0.2)
    assert sum(shift["ci_low"] <= 0.3 <= shift["ci_high"] for shift in shifts) >= 17


@pytest.mark.slow
def test_many_idle_features_make_no_shift_in_small_groups():
    rng = np.random.default_rng(0)
    log = pd.DataFrame(rng.standard_normal((1500, 100))).add_prefix("x")
    log = log.assign(site=np.arange(1500) % 6, action=0, reward=rng.random(1500))
    result = dropel.calibrate(log, **COLUMNS | {"features": "x*"}, by="site")
    assert result.to_frame().delta.mean() < 0.02


def clicks(site, rows, shares, lift, seed):
    rng = np.random.default_rng(seed)
    kind, action = rng.choice(3, rows, p=shares), rng.integers(2, size=rows)
    return pd.DataFrame(
        {
            "site": site,
            "x": rng.standard_normal(rows),
            "kind": np.array(["p", "q", "r"])[kind],
            "action": action,
            "reward": (rng.random(rows) < expit(kind - action + lift)).astype(int),
        }
    )


def joint(shares, lift):
    chance = expit(np.arange(3)[:, None] - np.arange(2) + lift)
    return (np.array([chance, 1 - chance]) * shares[:, None] / 2).ravel()


def last_shift(log, **options):
    result = dropel.calibrate(log, **COLUMNS, by="site", period="each", **options)
    return result.to_dict()["shifts"][-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("divergence", "truth"),
    [
        ("kl", lambda q, p: rel_entr(q, p).sum()),
        ("chi2", lambda q, p: (q**2 / p).sum() - 1),
        ("cressie-read:3", lambda q, p: ((q**3 / p**2).sum() - 1) / 6),
        ("cvar", lambda q, p: 1 - (p / q).min()),
        (dropel.FDivergence(lambda z: np.exp(z - 1)), lambda q, p: rel_entr(q, p).sum()),
    ],
    ids=["kl", "chi2", "cressie-read", "cvar", "own"],
)
def test_every_divergence(divergence, truth):
    log = pd.concat([clicks("a", 10_000, NOMINAL, 0, 1), clicks("b", 10_000, SHIFTED, -0.5, 2)])
    shift = last_shift(log, divergence=divergence)
    assert shift["delta"] == pytest.approx(truth(joint(SHIFTED, -0.5), joint(NOMINAL, 0)), rel=0.2)
    assert shift["contexts"]["delta"] == pytest.approx(truth(SHIFTED, NOMINAL), rel=0.2)
    assert shift["lower_bound"] == (divergence == "cvar")


def test_weights_that_undo_a_shift_leave_none():
    log = pd.concat([clicks("a", 8000, NOMINAL, 0, 1), clicks("b", 8000, SHIFTED, 0, 2)])
    undo = log.kind.map(dict(zip("pqr", NOMINAL / SHIFTED, strict=True)))
    log["w"] = np.where(log.site == "b", 7 * undo, 1.0)
    assert last_shift(log)["delta"] > 0.1
    assert last_shift(log, weight="w")["delta"] < 0.005


def test_copies_of_a_row_do_not_narrow_the_interval_when_they_are_clustered():
    log = pd.concat([clicks("a", 600, NOMINAL, 0, 1), clicks("b", 600, SHIFTED, 0, 2)])
    copies = pd.concat([log.assign(unit=np.arange(len(log)))] * 8)
    once, clustered = last_shift(log), last_shift(copies, cluster="unit")
    assert clustered["ci_high"] - clustered["ci_low"] > 0.8 * (once["ci_high"] - once["ci_low"])
    assert clustered["ci_low"] < rel_entr(SHIFTED, NOMINAL).sum() < clustered["ci_high"]


def test_the_rewards_unit_and_sense_change_nothing():
    log = pd.concat([clicks("a", 1500, NOMINAL, 0, 1), clicks("b", 1500, NOMINAL, -0.7, 2)])
    costs = log.assign(reward=1e203 - 1e200 * log.reward)
    options = {**COLUMNS, "reward": None, "cost": "reward", "by": "site", "period": "each"}
    delta = dropel.calibrate(costs, **options).to_dict()["suggested_delta"]
    assert delta == pytest.approx(last_shift(log)["delta"], rel=1e-3)
    assert delta > 0.02


def test_a_target_gives_the_contexts_shift_as_a_lower_bound():
    log, target = clicks("a", 10_000, NOMINAL, 0, 1), clicks("b", 10_000, SHIFTED, -2, 2)
    target["x"] += 0.5
    result = dropel.calibrate(log, **COLUMNS, target=target[["kind", "x"]]).to_dict()
    (shift,) = result["shifts"]
    assert shift["delta"] == pytest.approx(rel_entr(SHIFTED, NOMINAL).sum() + 0.125, rel=0.2)
    assert shift["lower_bound"] and shift["rewards"] is None
    assert [warning["code"] for warning in result["warnings"]] == ["lower_bound"]


@pytest.mark.slow
@pytest.mark.parametrize("divergence", ["kl", "chi2", "cressie-read:100", "cvar"])
def test_contexts_that_the_log_lacks_are_flagged(divergence):
    log, target = clicks("a", 1000, NOMINAL, 0, 1), clicks("b", 1000, NOMINAL, 0, 2)
    target.loc[:300, "kind"] = "new"
    result = dropel.calibrate(log, **COLUMNS, target=target, divergence=divergence).to_dict()
    assert "shift_outside_support" in [warning["code"] for warning in result["warnings"]]
    assert 0.5 < result["suggested_delta"] < math.inf


@pytest.mark.slow
def test_the_stroke_trial_shifts_no_less_than_its_outcomes_do(shared):
    reference = json.loads((shared / "reference.json").read_text())["real_data"]
    features = "age,sex,systolic_bp,conscious,stroke_type,atrial_fibrillation"
    result = dropel.calibrate(
        shared / "data/stroke.csv", action="arm", reward="outcome", features=features,
        by="country", min_rows=515, backend="serial",
    )  # fmt: skip
    shifts = {shift["environment"]: shift for shift in result.to_dict()["shifts"]}
    for known in reference["stroke_outcome_shift_by_country"]:
        assert shifts[known["country"]]["rows"] == known["rows"]
        assert shifts[known["country"]]["ci_high"] > known["kl_from_pooled"]
        assert shifts[known["country"]]["delta"] > 0.8 * known["kl_from_pooled"]
