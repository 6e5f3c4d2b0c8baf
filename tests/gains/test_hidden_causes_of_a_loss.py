"""A hidden cause can make a loss as well as a gain, and the verdict says so."""

import numpy as np
import pandas as pd
import pytest
from evaluation.logs import evaluate

import dropel

ARMS = {"policies": {"new": "always:1", "old": "always:0"}, "baseline": "old", "delta": 0}
CONDITION = "only if the log misses no strong cause"


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    action, x = rng.integers(2, size=4000), rng.normal(size=4000)
    reward = x - 0.3 * action + rng.normal(size=4000)
    return pd.DataFrame({"action": action, "x1": x, "reward": reward})


def test_a_loss_is_undone_where_the_opposite_switch_stops_gaining(log):
    job = {"action": "action", "reward": "reward", "features": "x1", "backend": "serial"}
    result = dropel.evaluate(log, confounding=3, **job, **ARMS)
    found = result.to_dict()
    back = evaluate(log, features="x1", confounding=3, **ARMS | {"baseline": "new"})
    (end,), (opposite,) = found["confounding_breakdowns"], back["confounding_breakdowns"]
    assert end["loss_odds"] == pytest.approx(opposite["odds"], rel=0.01)
    assert end["loss_ci_low"] < end["loss_odds"] < end["loss_ci_high"] < 3
    assert found["recommendation"]["verdict"] == "keep"
    assert CONDITION in found["recommendation"]["message"]
    assert f"L = {end['loss_odds']:.2f}" in " ".join(result._repr_html_().split())


@pytest.mark.parametrize("odds", [None, 1.05])
def test_a_loss_that_survives_the_hidden_cause_has_no_condition(log, odds):
    message = evaluate(log, features="x1", confounding=odds, **ARMS)["recommendation"]["message"]
    assert message.endswith("'new' loses.")


def test_the_harm_of_catheters_is_undone_at_the_published_odds(shared):
    job = {"action": "rhc", "cost": "died", "features": "*", "confounding": 1.5}
    found = evaluate(shared / "data/catheters.parquet", **job, **ARMS)
    assert found["confounding_breakdowns"][0]["loss_odds"] == pytest.approx(1.24, abs=0.06)
