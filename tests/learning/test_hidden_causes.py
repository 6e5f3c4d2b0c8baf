"""`learn --confounding`, against the bound's closed form for normal noise."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import dropel

ODDS, RARE = 2.0, 0.15
JOB = {"action": "action", "reward": "reward", "features": "x", "policy_class": "tree"}
JOB |= {"depth": 1, "folds": 2, "backend": "serial"}
CONTEXTS = pd.DataFrame({"x": np.linspace(-1, 1, 401)})
# What a hidden cause can take from the mean of a standard normal, in the rows that it did not show.
FALL = (ODDS - 1 / ODDS) * norm.pdf(norm.ppf(1 / (1 + ODDS)))


@pytest.fixture(scope="module")
def log():
    """Action 1 is rare, and gains x over action 0."""
    rng = np.random.default_rng(0)
    x, action = rng.uniform(-1, 1, 12_000), 1 * (rng.random(12_000) < RARE)
    return pd.DataFrame({"x": x, "action": action, "reward": action * x + rng.normal(size=12_000)})


def cut(result):
    """The x above which the policy takes action 1."""
    return 1 - 2 * result.policy.predict(CONTEXTS).mean()


@pytest.mark.parametrize("candidate", ["plug-in", "cdr"])
def test_a_rare_action_must_gain_more_than_a_hidden_cause_could_explain(log, candidate):
    result = dropel.learn(log, delta=0, confounding=ODDS, candidates=candidate, **JOB)
    assert cut(result) == pytest.approx((1 - 2 * RARE) * FALL, abs=0.2)
    taken = result.policy.predict(CONTEXTS)
    bound = np.mean(np.where(taken, CONTEXTS.x - (1 - RARE) * FALL, -RARE * FALL))
    learned = result.to_dict()["estimates"][0]
    assert learned["ci_low"] < bound < learned["ci_high"] < learned["ci_low"] + 0.15
    assert result.to_dict()["shift"]["confounding"] == ODDS


def test_with_no_hidden_cause_any_gain_will_do(log):
    assert cut(dropel.learn(log, delta=0, candidates="plug-in", **JOB)) == pytest.approx(
        0, abs=0.15
    )


@pytest.mark.parametrize(
    "more", [{}, {"baseline": "always:0"}, {"shift": "contexts", "baseline": "logged"}]
)
def test_it_goes_with_a_shift_and_a_baseline(log, more):
    result = dropel.learn(log[:4000], delta=0.01, confounding=1.2, **JOB | more)
    assert cut(result) > -0.1 and "L = 1.2" in " ".join(repr(result).split())


@pytest.mark.parametrize(
    ("more", "verdict"),
    [
        ({"confounding": 1.1}, "switch"),  # no hidden cause moves the logging policy's value
        ({"confounding": 1.1, "action_costs": {1: 1}, "budget": 0.1}, "undecided"),
        ({"shift": "contexts", "reward_delta": 0.01}, "undecided"),
    ],
)
def test_the_difference_of_two_floors_is_not_taken_for_a_gain(log, more, verdict):
    result = dropel.learn(log[:4000], delta=0, candidates="plug-in", **JOB | more)
    assert result.to_dict()["recommendation"]["verdict"] == verdict
    assert "that gains +" not in " ".join(repr(result).split())


def test_what_has_no_known_bound_is_refused(log):
    with pytest.raises(dropel.InputError, match="no known bound"):
        dropel.learn(log, delta=0.01, confounding=2, baseline="logged", **JOB)
