"""One question has one answer, whichever way it is asked; and allowing for more never helps."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from evaluation.logs import evaluate
from scipy.special import expit

import dropel
from dropel.inference.shifted.engine import ShiftedEngine

JOB = {"policies": {"new": "always:1", "old": "always:0"}, "baseline": "old", "features": "x"}
JOB |= {"delta": (0, 0.002, 0.02), "folds": 2}
CASES = {
    "money": {"reward": "money"},
    "clicks": {"reward": "click"},
    "costs in clusters": {"cost": "money", "weight": "weight", "cluster": "user"},
    "contexts": {"reward": "money", "shift": "contexts"},
    "a large log": {"reward": "money", "rows": 12_000, "propensity": "chance"},
}


@cache
def run(case, **more):
    options = JOB | CASES[case] | more
    rows, rng = options.pop("rows", 3000), np.random.default_rng(0)
    x = rng.normal(size=rows)
    action = 1 * (rng.random(rows) < expit(x / 2 - 1))
    log = pd.DataFrame({"x": x, "action": action, "all": "everyone"}).assign(
        chance=expit((2 * action - 1) * (x / 2 - 1)),
        money=rng.lognormal(x / 2 + action * (0.3 + x / 4), 1.1),
        click=1 * (rng.random(rows) < expit(x / 2 + action / 2 - 3)),
        weight=rng.uniform(0.5, 2, rows),
        user=rng.integers(rows // 6, size=rows),
    )
    return evaluate(log, **options)


def figures(entries, key, ends=""):
    """(entries, 3): the value and both ends, of the policy 'new'."""
    keys = (key, f"{ends}ci_low", f"{ends}ci_high")
    return np.array([[entry[key] for key in keys] for entry in entries if entry["policy"] == "new"])


def errors_apart(case, result):
    """The furthest that a value, a gain or an end lies from the plain run's."""
    plain, distances = run(case), []
    for table, key, ends in (("estimates", "value", ""), ("gains", "gain", "gain_")):
        asked = figures(result[table], key)
        if "segments" in result:
            asked = figures(result["segments"], key, ends)
        errors = np.array(
            [entry["std_error"] for entry in plain[table] if entry["policy"] == "new"]
        )
        distances.append(np.abs(asked - figures(plain[table], key)) / errors[:, None])
    return np.max(distances)


@pytest.mark.parametrize("way", [{"segments": "all"}, {"confounding": 1.000001}], ids=str)
@pytest.mark.parametrize("case", CASES)
def test_a_segment_of_every_row_and_a_cause_of_no_strength_change_nothing(case, way):
    assert errors_apart(case, run(case, **way)) < 0.1


@pytest.mark.parametrize("case", ["money", "clicks"])
def test_a_cause_of_no_strength_leaves_the_difference_of_two_floors_as_precise(case):
    plain, confounded = (
        figures(result["comparisons"], "difference")
        for result in (run(case), run(case, confounding=1.000001))
    )
    assert np.ptp(confounded, axis=1) == pytest.approx(np.ptp(plain, axis=1), rel=0.1)


def test_the_engines_would_differ_if_one_did_not_start_from_the_other(monkeypatch):
    run("money")
    monkeypatch.setattr(ShiftedEngine, "_anchored", lambda self, estimate, *_: estimate)
    assert errors_apart("money", run.__wrapped__("money", segments="all")) > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("case", ["money", "clicks", "contexts"])
def test_allowing_for_more_never_improves_a_bound(case):
    runs = [run(case), *(run(case, confounding=odds) for odds in (1.000001, 1.05, 1.5))]
    for table, key in (("estimates", "value"), ("gains", "gain")):
        bounds = [figures(result[table], key)[:, :2] for result in runs]
        slack = 1e-3 * np.ptp(bounds[0])
        assert all((stronger <= weaker + slack).all() for weaker, stronger in pairwise(bounds))
        assert all((np.diff(by_radius, axis=0) <= 0).all() for by_radius in bounds)


def test_with_no_shift_the_difference_of_two_values_is_the_gain():
    for case in ("money", "contexts"):
        difference, gain = (
            figures(run(case)["comparisons"], "difference"),
            figures(run(case)["gains"], "gain"),
        )
        assert difference[0] == pytest.approx(gain[0], rel=1e-9)


def test_a_targets_segments_are_those_of_its_own_population():
    def people(seed, lean, pro):
        rng = np.random.default_rng(seed)
        plan = np.where(rng.random(5000) < pro, "pro", "free")
        return pd.DataFrame({"x": rng.normal(lean, 1, 5000), "plan": plan, "all": 1})

    def gain(table):
        return table.x * (table.plan == "pro") + 0.2

    log, target, rng = people(0, 0.0, 0.3), people(1, 0.6, 0.7), np.random.default_rng(2)
    log["action"] = rng.integers(2, size=len(log))
    log["reward"] = log.action * gain(log) + rng.normal(size=len(log))
    job = JOB | {"features": "x,plan,all", "propensity": 0.5, "target": target}
    result = evaluate(log, segments="plan,x,all", **job)
    segments = pd.DataFrame(result["segments"]).query("policy == 'new'")
    for plan, own in target.groupby("plan"):
        (found,) = segments[(segments.level == plan) & (segments.delta == 0)].itertuples()
        assert found.share == pytest.approx(len(own) / len(target))
        assert found.gain_ci_low < gain(own).mean() < found.gain_ci_high < found.gain_ci_low + 0.5
    ranges = segments.query("column == 'x' and delta == 0")
    whole = figures(result["gains"], "gain")
    assert ranges.share.is_monotonic_increasing
    assert ranges.share @ ranges.gain == pytest.approx(whole[0, 0], abs=0.03)
    everyone = segments.query("column == 'all'")[["gain", "gain_ci_low", "gain_ci_high"]]
    assert everyone.to_numpy() == pytest.approx(whole, abs=0.1 * result["gains"][0]["std_error"])
    with pytest.raises(dropel.InputError, match=r"'plan'.*--features"):
        evaluate(log, segments="plan", **job | {"features": "x"})


@cache
def by_segment():
    """The new policy departs from the old only in the south. There are 3 regions and 30 shops."""
    rng = np.random.default_rng(0)
    region, action = rng.choice(["north", "south", "west"], 1500), rng.integers(2, size=1500)
    log = pd.DataFrame({"region": region, "action": action, "rule": 1 * (region == "south")})
    log["shop"] = [f"shop {number}" for number in rng.integers(30, size=len(log))]
    log["reward"] = rng.lognormal(action / 2)
    job = JOB | {"policies": {"new": "action:rule", "old": "always:0"}, "features": "region"}
    return pd.DataFrame(evaluate(log, segments="region,shop", **job)["segments"])


def test_columns_of_few_and_of_many_levels_go_together():
    levels = by_segment().dropna(subset="ci_low").groupby("column")["level"].nunique()
    assert levels.to_dict() == {"region": 3, "shop": 30}


def test_a_segment_in_which_two_policies_agree_gains_exactly_nothing():
    north = by_segment().query("policy == 'new' and level == 'north' and delta == 0")
    assert north[["gain", "gain_ci_low", "gain_ci_high"]].to_numpy().tolist() == [[0, 0, 0]]
