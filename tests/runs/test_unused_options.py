"""An option that leaves the result as it was draws a warning."""

import pandas as pd
import pytest

import dropel

RIDGE = "python:sklearn.linear_model:Ridge"
LOGIT = "python:sklearn.linear_model:LogisticRegression"
COLUMNS = {"action": "arm", "reward": "outcome", "features": "x", "backend": "serial"}
TABLES = ("estimates", "comparisons", "breakdowns", "shifts")
KEYS = ("delta", "value", "difference", "ci_low", "ci_high")
EVALUATE = {"policies": {"new": "always:b"}, "delta": 0.1}
TARGET = {"target": {"x": [at / 150 - 1 for at in range(300)]}}
LEARN = {"delta": 0.1, "candidates": "cdr", "restarts": 1, "folds": 2, "refit": False}


def unused(result):
    warnings = result.to_dict()["warnings"]
    return [w["message"].split()[0] for w in warnings if w["code"] == "unused_option"]


def values(result):
    document = result.to_dict()
    entries = [entry for table in TABLES for entry in document.get(table, [])]
    found = [document.get("suggested_delta"), *(e.get(key) for e in entries for key in KEYS)]
    return [value for value in found if value is not None]


def is_named(job, log, base, name, value):
    """Whether the option draws the warning, which it may only if it changes no value."""
    changed = job(log, **COLUMNS | base | {name: value})
    if f"--{name.replace('_', '-')}" not in unused(changed):
        return False
    assert values(changed) == pytest.approx(values(job(log, **COLUMNS | base)), rel=1e-6)
    return True


@pytest.mark.parametrize(
    ("name", "value", "ignoring"),
    [
        ("outcome_model", RIDGE, "snips ips"),
        ("continuum", "neighbors", "ldr snips ips"),
        ("localizations", 1, "cdr snips ips dm"),
        ("self_normalize", False, "snips ips dm"),
        ("clip", 0.49, "dm"),
        ("folds", 3, "snips ips"),
        ("repeats", 2, "snips ips"),
    ],
)
def test_each_estimator_names_the_options_that_it_ignores(name, value, ignoring, log):
    frame = pd.read_csv(log)
    frame["p"] = 0.5 + 0.1 * frame.x.clip(-1, 1) * frame.arm.map({"a": -1, "b": 1})
    base = EVALUATE | {"propensity": "p", "folds": 2}
    named = [
        estimator
        for estimator in ("ldr", "cdr", "snips", "ips", "dm")
        if is_named(dropel.evaluate, frame, base | {"estimator": estimator}, name, value)
    ]
    assert named == ignoring.split()


@pytest.mark.parametrize(
    ("job", "base", "name", "value"),
    [
        ("evaluate", {"estimator": "dm"}, "propensity_model", LOGIT),
        ("evaluate", {"policies": "logged"}, "outcome_model", RIDGE),
        ("evaluate", {"policies": "logged"}, "estimator", "snips"),
        ("evaluate", {"policies": "logged"}, "repeats", 2),
        ("evaluate", {"delta": 0}, "divergence", "chi2"),
        ("evaluate", {"delta": 0}, "localizations", 1),
        ("evaluate", {}, "simultaneous", True),
        ("evaluate", {}, "baseline", "new"),
        ("evaluate", {}, "continuum", "forest"),
        ("evaluate", {}, "time_column", "x"),
        ("evaluate", {}, "as_of", "2024-01-01"),
        ("evaluate", {}, "policy_columns", "x"),
        ("evaluate", {}, "sheet", "first"),
        ("evaluate", {}, "fresh", True),
        ("evaluate", {}, "workers", 2),
        ("learn", {}, "depth", 2),
        ("learn", {"candidates": "constant"}, "policy_class", "tree"),
        ("learn", {"policy_features": ""}, "policy_class", "tree"),
        ("learn", {"candidates": "snips"}, "continuum", "neighbors"),
        ("learn", {"allowed_actions": "b"}, "min_probability", 0.1),
        ("learn", {"delta": 0}, "divergence", "chi2"),
        ("calibrate", TARGET, "estimator", "snips"),
        ("calibrate", TARGET, "propensity", 0.5),
        ("calibrate", TARGET, "cover", 0.5),
        ("check", {}, "time_column", "x"),
    ],
)
def test_an_option_that_changes_nothing_is_named(job, base, name, value, log):
    base = {"evaluate": EVALUATE | {"folds": 2}, "learn": LEARN}.get(job, {}) | base
    assert is_named(getattr(dropel, job), log, base, name, value)


@pytest.mark.parametrize(
    ("base", "name", "value"),
    [
        ({"policies": "logged", "shift": "contexts"}, "folds", 3),
        ({"policies": "logged", **TARGET}, "outcome_model", RIDGE),
        ({"delta": 0, "shift": "contexts", "reward_delta": 0.1}, "divergence", "chi2"),
    ],
)
def test_an_option_that_a_shift_puts_to_use_is_not_named(base, name, value, log):
    base = COLUMNS | EVALUATE | {"folds": 2} | base
    changed = dropel.evaluate(log, **base | {name: value})
    assert not unused(changed) and values(changed) != values(dropel.evaluate(log, **base))


def test_the_settings_of_an_earlier_release_are_still_known_for_defaults(log):
    stored = dropel.evaluate(log, **COLUMNS, **EVALUATE, estimator="snips").to_dict()["settings"]
    for name in ("shift", "reward_delta", "target", "segments", "confounding"):
        del stored[name]
    assert not unused(dropel.evaluate(**stored))


def test_options_for_other_formats_are_named(log):
    spelling = {"format": "csv", "delimiter": ",", "encoding": "utf-8", "header_line": 1}
    assert not unused(dropel.check(log, **spelling))
    assert len(unused(dropel.check(pd.read_csv(log), **spelling))) == len(spelling)


def test_apply_and_simulate_name_theirs(log, tmp_path):
    for least, named in ((0, ["--seed"]), (0.1, [])):
        policy = dropel.learn(log, **COLUMNS, **LEARN, min_probability=least)
        assert unused(dropel.apply(policy, log, out=tmp_path / "out.csv", seed=1)) == named
    dated = {"rows": 10, "start": "2024-01-01", "delta": 0}
    assert unused(dropel.simulate("paper", out=tmp_path / "a", **dated)) == ["--start"]
    assert not unused(dropel.simulate("paper", out=tmp_path / "b", days=2, **dated))


def test_options_that_go_together_draw_no_warning(log, tmp_path):
    assert not unused(dropel.learn(log, **COLUMNS, **LEARN, policy_class="tree", depth=1))
    given = {"policies": lambda rows: ["b"] * len(rows), "policy_columns": "x", "delta": [0, 0.1]}
    given |= {"simultaneous": True, "as_of": "2024-01-01", "runs": tmp_path / "r", "fresh": True}
    assert not unused(dropel.evaluate(log, **COLUMNS, **given))


def test_a_stored_run_neither_hides_the_warning_nor_repeats_it(log, tmp_path):
    job = {**COLUMNS, **EVALUATE, "out": tmp_path / "out"}
    changes = ({}, {"continuum": "forest"}, {"workers": 2}, {})
    found = [dropel.evaluate(log, **job, **change) for change in changes]
    assert list(map(unused, found)) == [[], ["--continuum"], ["--workers"], []]
    assert not unused(dropel.evaluate(**found[0].to_dict()["settings"]))
