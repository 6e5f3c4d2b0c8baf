"""What a policy does where its best action is not on offer."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from learning.logs import codes, learn

import dropel

LABELS = ["a", "b", "c", "d"]


def world(rows, seed, share_with_a=1.0):
    """The action a is best for everybody, and x and z order the rest."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, rows))
    means = np.column_stack([3 + 0 * x, 0.6 * x, -0.6 * x, 0.6 * z])
    offered = np.ones((rows, 4), bool)
    offered[:, 0] = rng.random(rows) < share_with_a
    arm = (rng.random((rows, 4)) * offered).argmax(axis=1)
    reward = means[np.arange(rows), arm] + 0.5 * rng.normal(size=rows)
    log = pd.DataFrame(offered * 1, columns=[f"on_{label}" for label in LABELS])
    return log.assign(x=x, z=z, arm=np.array(LABELS)[arm], p=1 / offered.sum(1), r=reward), means


FRESH, MEANS = world(4000, 1, share_with_a=0)
OFFERED = FRESH.filter(like="on_").to_numpy(bool)
JOB = {"features": "x,z", "propensity": "p"}


@cache
def learned(policy_class, **options):
    return learn(world(2000, 0)[0], **JOB, policy_class=policy_class, **options).policy


def kept_share(chances, offered=OFFERED):
    return (chances * MEANS).sum() / np.where(offered, MEANS, -9).max(axis=1).sum()


@pytest.mark.parametrize(
    ("policy_class", "options", "least"),
    [
        ("tree", {}, 0.7),
        ("linear", {}, 0.95),
        ("mlp", {"candidates": "cdr"}, 0.9),
        ("tree", {"baseline": "always:b", "shift": "contexts"}, 0.7),
        ("tree", {"action_costs": "a=1", "budget": 0.5}, 0.7),
    ],
)
def test_second_and_third_choices_are_good(policy_class, options, least, recwarn):
    policy = learned(policy_class, **options)
    for offered in (OFFERED, OFFERED & [True, False, True, True]):
        assert kept_share(policy.predict_proba(FRESH, offered), offered) > least
    everything = np.ones_like(OFFERED)
    assert (policy.predict_proba(FRESH, everything) == policy.predict_proba(FRESH)).all()
    assert not recwarn.list


def test_apply_takes_them_from_a_file_of_the_first_version(tmp_path):
    learned("tree").save(path := tmp_path / "policy.json")
    assert json.loads(path.read_text())["format_version"] == 1
    wanted = list(learned("tree").predict(FRESH, OFFERED))
    long = pd.concat(FRESH[["x", "z"]].assign(arm=label) for label in "bcd").reset_index()
    for contexts, options in (
        (FRESH, {"available": "on_"}),
        (long.sort_values("index"), {"decision": "index", "action": "arm"}),
    ):
        assert not codes(dropel.apply(path, contexts, **options, out=tmp_path / "out.csv"))
        assert list(pd.read_csv(tmp_path / "out.csv").action) == wanted


def test_a_tree_needs_their_columns_only_to_take_them(tmp_path):
    policy, out = learned("tree"), tmp_path / "out.csv"
    assert policy.rules == "choose a"
    bare = FRESH.drop(columns=["x", "z"])
    assert not codes(dropel.apply(policy, bare.assign(on_a=1), available="on_", out=out))
    bare.to_csv(file := tmp_path / "bare.csv", index=False)
    [warning] = dropel.apply(policy, file, available="on_", out=out).to_dict()["warnings"]
    assert "4,000 rows" in warning["message"] and "columns x, z" in warning["message"]


def without_second_choices(policy, path):
    policy.save(path)
    stored = json.loads(path.read_text())
    del stored["second_choice"]
    path.write_text(json.dumps(stored))
    return dropel.load_policy(path)


@pytest.mark.parametrize("policy_class", ["tree", "linear"])
def test_a_policy_that_has_none_says_so_where_it_had_a_choice(policy_class, tmp_path):
    policy = without_second_choices(learned(policy_class), tmp_path / "policy.json")
    job = {"available": "on_", "out": tmp_path / "out.csv"}
    assert codes(dropel.apply(policy, FRESH, **job)) == {"no_second_choice"}
    assert not codes(dropel.apply(policy, FRESH.assign(on_b=0, on_c=0), **job))
    with pytest.warns(UserWarning, match="no second choices"):
        policy.predict(FRESH, OFFERED)


def test_they_are_valued_where_the_logs_own_offers_vary():
    result = learn(world(3000, 0, 0.3)[0], **JOB, available="on_", policy_class="tree", delta=0)
    fresh, means = world(20_000, 2, 0.3)
    chances = result.policy.predict_proba(fresh, fresh.filter(like="on_"))
    estimate = result.to_dict()["estimates"][0]
    assert 1.2 < estimate["ci_low"] < (chances * means).sum(axis=1).mean() < estimate["ci_high"]


def test_evaluate_takes_them_too_or_warns(tmp_path, recwarn):
    policies = {"new": learned("tree")}
    policies["old"] = without_second_choices(policies["new"], tmp_path / "policy.json")
    log = world(3000, 3, share_with_a=0.05)[0]
    job = {"action": "arm", "reward": "r", "available": "on_", "delta": 0, "backend": "serial"}
    result = dropel.evaluate(log, **JOB | job | {"features": ""}, policies=policies).to_dict()
    new, old = (estimate["value"] for estimate in result["estimates"])
    assert new - old == pytest.approx(0.5, abs=0.12)
    assert [w["policy"] for w in result["warnings"] if w["code"] == "no_second_choice"] == ["old"]
    assert not [warning for warning in recwarn if "first choice" in str(warning.message)]
