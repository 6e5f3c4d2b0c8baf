"""Learning within a budget."""

import numpy as np
import pandas as pd
import pytest
from learning.logs import ACTIONS, codes, contexts, learn, make_log, means

import dropel

FRESH = contexts(20_000)
COSTS = {"fixed": {"call": 3, "mail": 1}, "columns": "columns:c_"}


def costs_of(kind, frame=FRESH):
    call = frame.c_call if kind == "columns" else 3 + 0 * frame.x
    return np.column_stack([call, 1 + 0 * call, 0 * call])


def most_gain(costs, budget, frame=FRESH):
    """The linear program's value, by its dual."""
    prices = np.linspace(0, 1.5, 151)
    return min((means(frame) - p * costs).max(axis=1).mean() + p * budget for p in prices)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "policy_class", "least"),
    [("fixed", "mlp", 0.93), ("columns", "linear", 0.93), ("fixed", "tree", 0.8)],
)
def test_the_budget_is_kept_and_well_spent(kind, policy_class, least, tmp_path):
    job = {"action_costs": COSTS[kind], "budget": 0.5, "policy_class": policy_class}
    result = learn(make_log(4000), **job, out=tmp_path)
    chances, costs = result.policy.predict_proba(FRESH), costs_of(kind)
    assert 0.44 < (chances * costs).sum(axis=1).mean() <= 0.515
    assert (chances * means(FRESH)).sum(axis=1).mean() > least * most_gain(costs, 0.5)
    assert result.policy.predict_proba(FRESH[7:8])[0] == pytest.approx(chances[7])

    done = dropel.apply(tmp_path, FRESH, out=tmp_path / "out.csv")
    actions = pd.read_csv(tmp_path / "out.csv").action.to_numpy()
    assert done.to_dict()["spend"] == pytest.approx(costs[actions[:, None] == ACTIONS].mean())
    assert list(actions) == list(result.policy.predict(FRESH)) and not codes(done)

    curve = pd.DataFrame(result.to_dict()["budget"]["curve"]).query("delta == 0")
    for point in curve.query("policy == 'learned'").itertuples():
        best = most_gain(costs, point.budget)
        assert 0.7 * best - 3 * point.std_error <= point.gain <= best + 3 * point.std_error + 1e-9
    # At random, calls are the only thing worth buying: each gains 0.5.
    random = curve.query("policy == 'random' and budget == 0.5").iloc[0]
    assert kind == "columns" or abs(random.gain - 0.5 / 6) < 3 * random.std_error
    assert "What a budget buys" in (tmp_path / "report.html").read_text()


def test_ties_are_split_at_random_by_the_seed(tmp_path):
    job = {"action_costs": "call=1,mail=1", "budget": 0.25, "policy_features": ""}
    policy = learn(make_log(600), **job).policy
    assert policy.rules == "choose call for 25% at random, else choose wait"
    first, again, other = (policy.predict(FRESH, seed=seed) for seed in (0, 0, 1))
    assert np.mean(first == "call") == pytest.approx(0.25, abs=0.01)
    assert list(first) == list(again) != list(other)
    with pytest.warns(UserWarning, match="seed of its own"):
        policy.predict(FRESH[:1])
    dropel.apply(policy, FRESH[["old"]], out=tmp_path / "out.csv")
    assert set(pd.read_csv(tmp_path / "out.csv").propensity.round(6)) == {0.25, 0.75}


def test_a_budget_for_a_target_holds_there_and_apply_sees_other_contexts(tmp_path):
    target = contexts(8000, 3).query("x + z > 0")
    job = {"action_costs": "columns:c_", "budget": 0.5, "policy_class": "linear"}
    here, there = (learn(make_log(), **job, **more).policy for more in ({}, {"target": target}))
    done = [dropel.apply(one, target, out=tmp_path / "out.csv") for one in (here, there)]
    assert [codes(one) for one in done] == [{"over_budget"}, set()]
    assert 0.45 < done[1].to_dict()["spend"] <= 0.5


@pytest.mark.parametrize(
    ("where", "budget", "fits"), [("x > -0.2", 0.6, False), ("x < 0.2", 0.3, True)]
)
def test_a_baseline_must_be_affordable_in_the_target(where, budget, fits):
    target = contexts(3000, 3).query(where)
    job = {"action_costs": COSTS["fixed"], "baseline": "action:old", "target": target, "delta": 1}
    result = learn(make_log(600), **job, budget=budget, policy_class="tree")
    found = result.to_dict()["budget"]
    assert found["baseline_spend"] == pytest.approx((target.old == "mail").mean())
    assert found["baseline_fits"] == fits == ("baseline_not_kept" not in codes(result))
    assert (result.policy.predict_proba(target) @ [3, 1, 0]).mean() <= budget + 1e-6


def test_the_policy_that_is_valued_spends_what_the_saved_one_does_in_the_target():
    """A small log would hold the folds' policies to a fraction of what a large target allows."""
    target = contexts(20_000, 3).query("z > -0.5")
    job = {"action_costs": "call=1,mail=1", "budget": 0.05, "policy_class": "linear"}
    result = learn(make_log(600, noise=0.05), **job, target=target, delta=0)
    truth = (result.policy.predict_proba(target) * means(target)).sum(axis=1).mean()
    assert result.to_dict()["estimates"][0]["value"] == pytest.approx(truth, rel=0.3)
    assert abs(result.to_dict()["learning"]["cross_fit"]["lead"]) < 0.3 * truth


def test_a_cost_that_every_action_has_excuses_no_baseline():
    job = {"action_costs": "call=103,mail=101,wait=100", "baseline": "always:call", "delta": 1}
    policy = learn(make_log(600), **job, budget=100.5, policy_class="tree").policy
    assert (policy.predict_proba(FRESH) @ [103, 101, 100]).mean() < 100.7


def test_a_budget_for_a_target_allows_for_what_is_on_offer_there(tmp_path):
    def offered(frame):
        return frame.assign(on_call=1, on_mail=1, on_wait=1 * (frame.z > -0.5))

    log = offered(make_log(1000)).query("arm != 'wait' or on_wait == 1")
    job = {"action_costs": COSTS["fixed"], "budget": 0.6, "available": "on_", "propensity": None}
    job |= {"policy_class": "linear"}
    target = offered(contexts(3000, 3))
    result = learn(log, **job, target=target)
    done = dropel.apply(result.policy, target, available="on_", out=tmp_path / "out.csv")
    assert 0.55 < done.to_dict()["spend"] < 0.61
    with pytest.raises(dropel.InputError, match="rows of --target"):
        learn(log, **job, target=contexts(300))


def test_the_curve_starts_from_the_least_spend_whatever_each_fold_can_afford():
    log = make_log(600).assign(c_wait=lambda rows: 0.45 * (1 + rows.x))
    result = learn(log, action_costs="columns:c_", budget=1, policy_class="tree")
    budget = result.to_dict()["budget"]
    assert budget["curve"][0]["spend"] == pytest.approx(log.c_wait.mean())


def test_a_budget_and_a_baseline_together():
    job = {"action_costs": COSTS["fixed"], "baseline": "action:old", "shift": "contexts"}
    roomy = learn(make_log(), **job, budget=1.5, min_probability=0.02)
    chances = roomy.policy.predict_proba(FRESH)
    assert 1.3 < (chances * costs_of("fixed")).sum(axis=1).mean() <= 1.545
    assert chances.min() == pytest.approx(0.02) and roomy.to_dict()["gains"][-1]["ci_low"] > 0
    tight = learn(make_log(), **job, budget=0.2)
    assert (tight.policy.predict_proba(FRESH) * costs_of("fixed")).sum(axis=1).mean() <= 0.206
    assert "baseline_not_kept" in codes(tight)
    assert "over the budget" in tight.to_dict()["recommendation"]["message"]


@pytest.mark.parametrize(("budget", "spend"), [(0, 0), (50, 2)])
def test_a_budget_of_nothing_or_of_plenty(budget, spend):
    result = learn(make_log(600), action_costs=COSTS["fixed"], budget=budget, policy_class="linear")
    assert result.to_dict()["budget"]["spend"] == pytest.approx(spend, rel=0.15)
    assert "of a budget of" in repr(result)
    keen = FRESH.assign(x=FRESH.x + 1, z=FRESH.z + 1)  # they gain more than any row of the log
    assert budget or set(result.policy.predict(keen)) == {"wait"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"action_costs": "mail=-1"}, "0 or more"),
        ({"action_costs": {"mail": float("nan")}}, "must be a number"),
        ({"action_costs": "mial=1"}, "Did you mean 'mail'"),
        ({"action_costs": "mail"}, "mail=1,call=3"),
        ({"action_costs": "mail=1,mail=2"}, "twice"),
        ({"action_costs": "columns:p"}, "no column for the action"),
        ({"action_costs": "columns:minus_"}, "'minus_call' is -1 in row 1"),
        ({"action_costs": "mail=1,call=2,wait=1"}, "less than 1 "),
        ({"action_costs": "mail=9", "min_probability": 0.1}, "less than 0.9 "),
        ({"action_costs": "mail=1", "budget": None}, "go together"),
        ({"action_costs": "mail=1", "budget": -1}, "budget"),
        ({}, "go together"),
    ],
)
def test_bad_costs_and_budgets_are_refused(options, message):
    with pytest.raises(dropel.InputError, match=message):
        learn(
            make_log(200).assign(minus_call=-1, minus_mail=0, minus_wait=0),
            **{"budget": 0.5} | options,
        )


def point_at_the_budget(result, policy, delta):
    budget = result["budget"]
    wanted = (policy, budget["limit"], delta)
    return next(p for p in budget["curve"] if (p["policy"], p["budget"], p["delta"]) == wanted)


def says_random_is_as_good(result):
    return any("spending at random" in warning["message"] for warning in result["warnings"])


@pytest.mark.parametrize("options", [{"shift": "contexts", "refit": False}, {"delta": 0.001}])
def test_a_gain_that_is_all_the_budgets_doing_is_told_once_and_as_such(options):
    log = make_log(1500)
    log["r"] = (log.arm == "call") + np.random.default_rng(0).normal(0, 0.5, len(log))
    job = {"action_costs": "call=1", "budget": 0.5, "baseline": "always:wait"}
    result = learn(log, **job, **options, policy_class="tree").to_dict()
    assert result["recommendation"]["verdict"] == "switch" and says_random_is_as_good(result)
    assert "at random" in result["recommendation"]["message"]
    for gain in result["gains"]:
        point = point_at_the_budget(result, "learned", gain["delta"])
        assert all(point[key] == gain[key] for key in ("gain", "ci_low", "ci_high"))
        assert point["spend"] == result["budget"]["spend"]
    plain = result["gains"][0]
    [pair] = [c for c in result["comparisons"] if (c["baseline"], c["delta"]) == ("baseline", 0)]
    assert (pair["ci_low"], pair["ci_high"]) == (plain["ci_low"], plain["ci_high"])
    for point in result["budget"]["curve"]:  # each call gains 1
        assert point["delta"] or abs(point["gain"] - point["spend"]) <= 3 * point["std_error"]


@pytest.mark.parametrize("baseline", [None, "always:wait"])
def test_a_choice_of_rows_that_pays_is_not_doubted_and_the_curves_gap_is_its_lead(baseline):
    log = make_log(1500).assign(loss=lambda rows: -rows.r)
    job = {"action_costs": "call=1,mail=1", "budget": 0.3, "reward": None, "cost": "loss"}
    result = learn(log, **job, baseline=baseline, policy_class="tree", refit=False).to_dict()
    assert not says_random_is_as_good(result)
    learned, random = (point_at_the_budget(result, name, 0) for name in ("learned", "random"))
    difference = result["single_action"]["comparisons"][-1]["difference"]
    assert learned["gain"] - random["gain"] == pytest.approx(-difference)


def test_random_spending_is_a_rival_even_where_the_logger_keeps_to_the_budget():
    log = make_log(900)
    log["r"] = (log.arm == "call") + np.random.default_rng(0).normal(0, 0.5, len(log))
    job = {"action_costs": "call=1", "policy_class": "tree"}
    assert says_random_is_as_good(learn(log, **job, budget=0.7).to_dict())
    assert not says_random_is_as_good(learn(log, **job, budget=2).to_dict())
