"""Improving on the policy that is running."""

import json

import numpy as np
import pandas as pd
import pytest
from benchmarks.shifted_truth import by_context, joint_gain, kl_worst
from learning.logs import ACTIONS, JOB, codes, contexts, learn, make_log, means

import dropel

FRESH = contexts(20_000)
OLD = (FRESH.old.to_numpy()[:, None] == ACTIONS) * 1.0
Z = np.linspace(-4, 4, 17)
NORMAL = np.exp(-(Z**2) / 2) / np.exp(-(Z**2) / 2).sum()


def true_gain(d, shift, delta, reward_delta=0.0, weight=None):
    values = means(FRESH)[:, :, None] + 0.3 * Z
    chances = np.broadcast_to(NORMAL, values.shape)
    weight = np.ones(len(d)) if weight is None else weight
    if shift == "joint":
        return joint_gain(weight, values, chances, d, delta)
    if shift == "rewards":
        return by_context(values, chances, d, delta).mean()
    return kl_worst(by_context(values, chances, d, reward_delta), weight / weight.sum(), delta)


def gain(result):
    return result.to_dict()["gains"][-1]


@pytest.mark.parametrize(
    ("shift", "reward_delta", "policy_class"),
    [
        ("joint", None, "mlp"),
        ("contexts", None, "tree"),
        ("contexts", 0.05, "linear"),
        ("rewards", None, "mlp"),
    ],
)
def test_the_gain_is_large_and_is_that_of_the_saved_policy(shift, reward_delta, policy_class):
    options = {"shift": shift, "reward_delta": reward_delta, "policy_class": policy_class}
    result = learn(make_log(), baseline="action:old", delta=0.05, segments="plan", **options)
    chances, document = result.policy.predict_proba(FRESH), result.to_dict()
    truth = true_gain(chances - OLD, shift, 0.05, reward_delta or 0.0)
    greedy = np.eye(3)[means(FRESH).argmax(axis=1)]
    assert truth > 0.85 * true_gain(greedy - OLD, shift, 0.05, reward_delta or 0.0) > 0
    assert abs(gain(result)["gain"] - truth) < 3 * gain(result)["std_error"]
    changed = np.abs(chances - OLD).sum(axis=1).mean() / 2
    assert document["learning"]["changed_share"] == pytest.approx(changed, abs=0.04)
    assert {one["level"] for one in document["segments"] if "gain" in one} == {"basic", "plus"}
    assert document["recommendation"]["verdict"] == "switch"
    assert "old" in document["learning"]["columns"]


def test_a_risky_change_is_made_for_the_contexts_shift_but_not_for_the_rewards():
    log = make_log()
    log["r"] += (log.arm == "call") * np.random.default_rng(0).normal(0, 1.5, len(log))
    job = {"baseline": "action:old", "delta": 0.15, "policy_class": "linear"}
    calls = [
        learn(log, shift=shift, **job).to_dict()["learning"]["departure"]["changed_share"]
        for shift in ("contexts", "rewards")
    ]
    assert calls[0] > calls[1] + 0.15


def test_where_nothing_is_to_gain_the_penalty_keeps_the_baseline(monkeypatch):
    log = make_log(2000)
    flat = log.plan == "basic"
    log.loc[flat, "r"] = np.random.default_rng(0).normal(0, 0.3, flat.sum())

    def changed():
        policy = learn(log, baseline="action:old", delta=0).policy
        return (policy.predict(FRESH) != FRESH.old).groupby(FRESH.plan).mean()

    with_penalty = changed()
    monkeypatch.setattr("dropel_tasks.training.shifted_goal._DEPARTURE_ERRORS", 0.0)
    assert with_penalty.basic < 0.6 * changed().basic and with_penalty.plus > 0.5


def saved_tree(tmp_path):
    learn(make_log(300, 5), policy_class="tree", features="x,plan", out=tmp_path / "first")
    return f"file:{tmp_path}/first"


def by_sign(frame):
    return np.where(frame["x"] > 0, "mail", "wait")


BASELINES = {
    "always:wait": (1, lambda spec: np.tile([0, 0, 1.0], (len(FRESH), 1))),
    "uniform": (2, lambda spec: np.full(OLD.shape, 1 / 3)),
    "action:old": (2, lambda spec: OLD),
    "probs:p_": (2, lambda spec: 0.1 + 0.7 * OLD),
    by_sign: (2, lambda spec: OLD),
    saved_tree: (1, lambda spec: dropel.load_policy(spec[5:]).predict_proba(FRESH)),
}


@pytest.mark.parametrize("given", BASELINES, ids=lambda given: getattr(given, "__name__", given))
def test_on_pure_noise_the_baseline_itself_is_saved(given, tmp_path):
    spec, (version, expected) = given(tmp_path) if given is saved_tree else given, BASELINES[given]
    log = make_log(400).assign(r=np.random.default_rng(1).normal(size=400))
    result = learn(log, baseline=spec, delta=0, candidates="cdr", out=tmp_path / "out")
    chances = result.policy.predict_proba(FRESH.assign(baseline=FRESH.old))
    assert chances == pytest.approx(expected(spec))
    assert json.loads((tmp_path / "out/policy.json").read_text())["format_version"] == version
    document = result.to_dict()
    assert (gain(result)["gain"], gain(result)["status"]) == (0, "same")
    assert document["learning"]["changed_share"] == pytest.approx(0)
    assert not document["learning"]["departure"]["adopted"] and "no_clear_gain" in codes(result)
    values = {one["policy"]: one["value"] for one in document["estimates"]}
    assert values["learned"] == pytest.approx(values["baseline"])
    assert document["recommendation"]["verdict"] == "keep"


def test_a_saved_baseline_goes_inside_the_new_policy(tmp_path):
    spec = saved_tree(tmp_path)
    old = dropel.load_policy(spec[5:])
    log = make_log().replace({"basic": "new plan"})  # a level that the old policy never saw
    learn(
        log,
        baseline=spec,
        policy_features="z,plan",
        delta=0,
        policy_class="tree",
        out=tmp_path / "new",
    )
    (tmp_path / "first/policy.json").unlink()
    done = dropel.apply(tmp_path / "new", FRESH[["x", "z", "plan"]], out=tmp_path / "out.csv")
    actions = pd.read_csv(tmp_path / "out.csv").action
    assert done.to_dict()["changed_share"] == pytest.approx(np.mean(actions != old.predict(FRESH)))
    assert "keep the baseline" in dropel.load_policy(tmp_path / "new").rules
    assert 0 < done.to_dict()["changed_share"] < 0.6
    assert set(actions) >= {"call", "mail"}  # the new rules cannot read x, so the old ones mail


def test_apply_names_the_column_that_the_baseline_needs(tmp_path):
    policy = learn(make_log(600), baseline="action:old", policy_class="linear").policy
    for frame in (FRESH.drop(columns="old"), FRESH.assign(old="fax")):
        with pytest.raises(dropel.InputError, match="'old'"):
            dropel.apply(policy, frame, out=tmp_path / "out.csv")


def test_the_logging_policy_can_be_the_baseline():
    log = make_log(600)
    result = learn(log, baseline="logged", gates=["learned gains > 0", "learned beats baseline"])
    truth = true_gain(result.policy.predict_proba(FRESH) - 1 / 3, "joint", 0.01)
    assert abs(gain(result)["gain"] - truth) < 3 * gain(result)["std_error"]
    assert [gate["status"] for gate in result.to_dict()["gates"]] == ["pass", "pass"]

    noise = log.assign(r=np.random.default_rng(1).normal(size=600))
    kept = learn(noise, baseline="logged").policy
    assert list(kept.predict(log)) == list(log.arm)
    job = {key: JOB[key] for key in ("action", "reward", "features", "propensity", "backend")}
    again = dropel.evaluate(noise, **job, policies={"kept": kept}, delta=0)
    assert again.to_frame().value[0] == pytest.approx(noise.r.mean())


def test_a_policy_for_a_target_serves_the_target():
    target = contexts(3000, 7).query("z < 0.2 * x - 0.3")[["x", "z", "plan"]]
    job = {"baseline": "always:wait", "policy_features": "x", "policy_class": "tree", "depth": 1}
    result = learn(make_log(), **job, target=target, shift="contexts")
    assert list(learn(make_log(), **job).policy.predict({"x": [-0.5]})) == ["call"]
    assert list(result.policy.predict({"x": [-0.5, 0.7]})) == ["wait", "mail"]
    weight = (FRESH.z < 0.2 * FRESH.x - 0.3).to_numpy() + 1e-12
    truth = true_gain(result.policy.predict_proba(FRESH) - [0, 0, 1], "contexts", 0.01, 0, weight)
    assert abs(gain(result)["gain"] - truth) < 3 * gain(result)["std_error"]


def test_a_target_far_larger_than_the_log_holds_no_strangers():
    result = learn(make_log(800), baseline="action:old", target=FRESH)
    assert "target_outside_log" not in codes(result) and gain(result)["ci_low"] > 0.2


def test_a_near_twin_of_the_learned_policy_does_not_block_the_verdict():
    document = learn(make_log(800), baseline="action:old").to_dict()
    twin = [one for one in document["comparisons"] if one["baseline"] == "mean-optimal"]
    assert 0 < abs(twin[0]["difference"]) < 0.02
    assert document["recommendation"]["verdict"] == "switch"


def test_a_baseline_that_breaks_the_rules_is_not_fallen_back_on():
    result = learn(make_log(600), baseline="always:call", allowed_actions="mail,wait")
    assert "baseline_not_kept" in codes(result)
    assert set(result.policy.predict(FRESH)) == {"mail", "wait"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "always:fax"}, "does not offer"),
        ({"baseline": "action:arm"}, "--baseline logged"),
        ({"baseline": "alway:wait"}, "not a policy"),
        ({"baseline": "uniform", "divergence": "chi2"}, "--shift contexts"),
        ({"baseline": "uniform", "candidates": "snips"}, "model of the reward"),
        ({"reward_delta": 0.1}, "--shift contexts"),
        ({"segments": "arm"}, "action or its outcome"),
        ({"gates": ["learned gains > 0"]}, "--baseline"),
    ],
)
def test_what_has_no_method_is_refused(options, message):
    with pytest.raises(dropel.InputError, match=message):
        learn(make_log(200), **options)


def test_a_kept_baseline_is_given_a_least_probability_only_if_it_lacks_one():
    job = {"delta": 2, "min_probability": 0.1, "policy_class": "tree"}
    log, fresh = make_log(600), contexts(200)
    spread = learn(log, **job, baseline="probs:p_")
    given = fresh[["p_call", "p_mail", "p_wait"]].to_numpy()
    assert spread.policy.predict_proba(fresh) == pytest.approx(given)
    assert "--min-probability" not in spread.to_dict()["recommendation"]["message"]
    certain = learn(log, **job, baseline="action:old")
    assert certain.policy.predict_proba(fresh) == pytest.approx(given)
    assert "--min-probability" in certain.to_dict()["recommendation"]["message"]
