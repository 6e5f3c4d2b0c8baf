import json

import numpy as np
import pandas as pd
import pytest

import dropel
from dropel.jobs.simulation.scenarios import PAPER
from dropel_tasks.data.rows import Rows
from dropel_tasks.training.parts import Part

COLUMNS = {"action": "action", "reward": "reward", "features": "x*", "backend": "serial"}
GRID = pd.DataFrame({"x1": np.linspace(-1, 1, 201), "x2": 0.0})


def learn(log, **options):
    return dropel.learn(log, **{**COLUMNS, "folds": 2, "restarts": 1, "delta": 0.1, **options})


def estimate(result, policy="learned"):
    return next(entry for entry in result.to_dict()["estimates"] if entry["policy"] == policy)


def codes(result):
    return {warning["code"] for warning in result.to_dict()["warnings"]}


def two_actions(rows, reward, seed=0):
    """`reward(x1, is_b, noise)`, logged by a policy that leans on x2."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.uniform(-1, 1, (2, rows))
    is_b = rng.random(rows) < 0.5 + 0.25 * x2
    found = reward(x1, is_b, rng.standard_normal(rows))
    return pd.DataFrame({"x1": x1, "x2": x2, "action": np.where(is_b, "b", "a"), "reward": found})


def b_when_positive(x1, is_b, noise):
    return np.where(is_b, x1, -x1) + 0.3 * noise


def accuracy(result):
    return np.mean(result.policy.predict(GRID) == np.where(GRID.x1 > 0, "b", "a"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "delta", "least"), [(5000, 0.2, 0.44739 - 0.0043), (20_000, 1, 0.11)]
)
def test_the_papers_scenario_is_learned_and_valued(rows, delta, least):
    result = dropel.learn(PAPER.sample(rows, 1), **COLUMNS, delta=delta)
    truth, found = PAPER.true_value(delta, policy=result.policy.predict_proba), estimate(result)
    assert truth > least
    assert abs(found["value"] - truth) < 3 * found["std_error"]
    assert (found["delta"], found["estimator"]) == (delta, "ldr")
    assert "no_clear_gain" not in codes(result)


@pytest.mark.parametrize("policy_class", ["mlp", "linear", "tree"])
@pytest.mark.parametrize("learner", ["plug-in", "cdr", "snips"])
def test_each_learner_finds_a_plain_rule_in_each_class(learner, policy_class):
    result = learn(
        two_actions(2000, b_when_positive), policy_class=policy_class, candidates=learner
    )
    assert result.to_dict()["learning"]["chosen"] == learner
    assert accuracy(result) > 0.92


@pytest.mark.slow
@pytest.mark.parametrize(
    ("divergence", "delta"),
    [
        ("kl", 0.5),
        ("chi2", 1),
        ("cressie-read:1.5", 0.5),
        ("cvar", 0.7),
        (dropel.FDivergence(lambda z: np.exp(z - 1)), 0.5),
    ],
    ids=str,
)
@pytest.mark.parametrize("learner", ["plug-in", "cdr"])
def test_robustness_gives_up_a_risky_action_with_a_higher_mean(divergence, delta, learner):
    log = two_actions(2000, lambda x1, is_b, noise: np.where(is_b, 0.4 + noise, 0.1 * noise))
    result = learn(log, divergence=divergence, delta=delta, candidates=learner, refit=False)
    assert np.mean(result.policy.predict(GRID) == "a") > 0.9
    document = result.to_dict()
    cost, gain = (
        entry
        for radius in (0, delta)
        for entry in document["comparisons"]
        if (entry["baseline"], entry["delta"]) == ("mean-optimal", radius)
    )
    assert cost["ci_high"] < 0 < gain["ci_low"]


def test_the_first_candidate_is_kept_unless_another_clearly_beats_it():
    log = two_actions(1500, b_when_positive)
    for candidates, chosen in (("constant,cdr", "cdr"), ("cdr,constant", "cdr")):
        assert learn(log, candidates=candidates).to_dict()["learning"]["chosen"] == chosen
    level = two_actions(1500, lambda x1, is_b, noise: is_b + 0.1 * noise)
    assert learn(level, candidates="constant,cdr").policy.rules == "choose b"


def test_costs_and_units_change_no_decision():
    log = two_actions(1500, b_when_positive)
    plain = learn(log, policy_class="tree")
    costly = learn(
        log.assign(reward=1e6 - 1000 * log.reward), reward=None, cost="reward", policy_class="tree"
    )
    assert costly.policy.rules == plain.policy.rules
    assert estimate(costly)["value"] == pytest.approx(
        1e6 - 1000 * estimate(plain)["value"], abs=0.1
    )
    assert "no_clear_gain" not in codes(costly)


def test_at_the_floor_the_policy_with_most_clicks_is_still_learned():
    log = two_actions(4000, lambda x1, is_b, noise: (noise > 1.5 - (is_b == (x1 > 0))) * 1.0)
    result = learn(log, delta=2)
    assert estimate(result)["status"] == "at_floor"
    assert accuracy(result) > 0.85


def test_held_out_rows_play_no_part_in_the_policy_that_is_valued():
    log = two_actions(1500, lambda *given: np.sign(b_when_positive(*given)))
    index = np.arange(len(log))
    places = Rows(index, index, np.zeros((len(log), 0)), index, log.reward.to_numpy())

    def spoiled(part):
        flipped = log.assign(reward=np.where(Part(part, 0)(places), -log.reward, log.reward))
        return learn(flipped, refit=False)

    plain, report, choose = learn(log, refit=False), spoiled("report"), spoiled("choose")
    assert np.array_equal(*(one.policy.predict_proba(log) for one in (plain, report)))
    tables = [one.to_dict()["learning"]["candidates"] for one in (plain, report, choose)]
    assert tables[0] == tables[1] != tables[2]
    assert estimate(report)["ci_high"] < estimate(plain)["ci_low"]
    assert "no_clear_gain" in codes(report)


@pytest.mark.slow
def test_pure_noise_seldom_shows_a_gain():
    noise = [two_actions(500, lambda x1, is_b, noise: noise, seed) for seed in range(60)]
    assert np.mean(["no_clear_gain" not in codes(learn(log, refit=False)) for log in noise]) <= 0.1


def test_options_restrict_features_actions_and_probabilities():
    log = PAPER.sample(1500, 2)
    result = learn(log, policy_features="X1", allowed_actions="0,2.0", min_probability=0.05)
    assert (result.policy.features, result.policy.actions) == (["x1"], [0, 1, 2, 3, 4])
    chances = result.policy.predict_proba({"x1": [0.9, -0.9]})
    assert chances == pytest.approx(np.array([[0.95, 0, 0.05, 0, 0], [0.05, 0, 0.95, 0, 0]]))
    truth = PAPER.true_value(0.1, policy=result.policy.predict_proba)
    assert abs(estimate(result)["value"] - truth) < 3 * estimate(result)["std_error"]


@pytest.mark.slow
@pytest.mark.parametrize("policy_class", ["mlp", "tree"])
def test_a_policy_takes_the_best_of_the_actions_that_each_row_offers(policy_class, tmp_path):
    rng, log = np.random.default_rng(0), tmp_path / "log.txt"
    xs, offers, lines = rng.choice([-1, 1], 900), rng.choice([2, 3, 4], 900, p=[0.3, 0.5, 0.2]), []
    for x, offered in zip(xs, offers, strict=True):
        taken = rng.integers(offered)
        label = f"0:{rng.normal(-taken * x, 0.1):.3f}:{1 / offered:.4f} "
        lines += [
            f"shared |u x:{x}",
            *(f"{label if a == taken else ''}|a id{a}" for a in range(offered)),
            "",
        ]
    log.write_text("\n".join(lines))
    result = learn(log, action=None, reward=None, features=None, policy_class=policy_class)
    assert not dropel.apply(result, log, out=tmp_path / "out.csv").to_dict()["warnings"]
    assert pd.read_csv(tmp_path / "out.csv").action.tolist() == list((offers - 1) * (xs > 0))


def test_sampling_weights_decide_between_two_groups():
    log = two_actions(1500, b_when_positive)
    for sign, action in ((1, "b"), (-1, "a")):
        weighted = log.assign(w=np.where(sign * log.x1 > 0, 10, 1))
        result = learn(weighted, weight="w", policy_features="", delta=0)
        assert result.policy.rules == f"choose {action}"


@pytest.mark.parametrize("policy_class", ["mlp", "tree"])
@pytest.mark.parametrize(
    "change",
    [
        lambda log: log.assign(reward=3.0),
        lambda log: log.assign(action="only"),
        lambda log: log.assign(action=["once", *log.action[1:]]),
        lambda log: log.assign(x1=np.nan, x2="same"),
        lambda log: log.assign(x2=[f"id{at}" for at in log.index]),
        lambda log: log.assign(reward=[-1e12, *log.reward[1:]]),
        lambda log: log.assign(reward=log.reward * 1e-30),
    ],
)
def test_small_odd_logs_give_a_usable_policy(change, policy_class):
    log = change(two_actions(60, b_when_positive))
    result = learn(log, policy_class=policy_class, restarts=2)
    assert result.policy.predict_proba(log).sum(axis=1) == pytest.approx(np.ones(60))
    assert log.reward.min() <= estimate(result, "logged")["value"] <= log.reward.max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": None}, "needs a radius"),
        ({"delta": "0.1,0.2"}, "one radius"),
        ({"delta": 1, "divergence": "cvar"}, "below 1"),
        ({"delta_from": "calibration"}, "Keep one"),
        ({"policy_features": "x3"}, "x3"),
        ({"allowed_actions": "c"}, "never took"),
        ({"min_probability": 0.6}, "at most 1/2"),
        ({"estimator": "snips", "candidates": "cdr"}, "Keep one"),
        ({"where": "x1 > 0.8"}, "at least 50"),
        ({"cluster": "action"}, "--cluster"),
    ],
)
def test_what_cannot_be_learned_is_refused(options, message):
    with pytest.raises(dropel.InputError, match=message):
        learn(two_actions(200, b_when_positive), **options)


def test_the_radius_can_come_from_a_calibration(tmp_path):
    log = two_actions(1200, b_when_positive).assign(site=np.repeat(["p", "q", "r"], 400))
    log["reward"] += 0.3 * (log.site == "p")
    suggested = dropel.calibrate(log, **COLUMNS, by="site", out=tmp_path).to_dict()[
        "suggested_delta"
    ]
    assert estimate(learn(log, delta=None, delta_from=tmp_path))["delta"] == suggested > 0


@pytest.mark.slow
def test_backends_and_files_change_nothing(tmp_path):
    log = two_actions(1500, b_when_positive)
    (tmp_path / "log").mkdir()
    for start in (0, 700):
        log[start : 2 * start + 700].to_parquet(tmp_path / f"log/{start}.parquet")
    learn(log, restarts=2, out=tmp_path / "one")
    learn(tmp_path / "log", restarts=2, backend="processes", workers=2, out=tmp_path / "two")
    one, two = (json.loads((tmp_path / f"{n}/result.json").read_text()) for n in ("one", "two"))
    assert (one["estimates"], one["learning"]) == (two["estimates"], two["learning"])
    assert (tmp_path / "one/policy.json").read_text() == (tmp_path / "two/policy.json").read_text()
