"""Every way to give a policy leads to the same probabilities, or to a stated fault."""

import signal
import sys

import numpy as np
import pandas as pd
import pytest
from inputs.forms import FORMS
from inputs.reading import codes, read_table

from dropel import InputError
from dropel.settings.log import as_policies

RULE = "import numpy as np\ndef choose(rows):\n    return np.where(rows['age'] > 50, 'c', 'a')\n"


def choice(log, policy, **settings):
    opened, rows = read_table(log, {"new": policy}, **settings)
    return opened.policies["new"].choose(rows)


def test_every_kind_of_policy_gives_the_same_probabilities(frame, tmp_path, monkeypatch):
    from sklearn.tree import DecisionTreeClassifier

    labels = np.where(frame["age"] > 50, "c", "a")
    expected = (labels[:, None] == np.array(["a", "b", "c"])).astype(float)
    named = pd.DataFrame(expected, columns=["a", "b", "c"])[["c", "a", "b"]]
    path = FORMS["csv"](frame.join(named.add_prefix("pi_")).assign(pick=labels), tmp_path / "log")
    (tmp_path / "age_rule.py").write_text(RULE)
    monkeypatch.chdir(tmp_path)
    policies = [
        *("probs:pi_", "action:pick", "python:age_rule:choose", "python:age_rule.py:choose"),
        *(expected, expected.tolist(), named, labels, pd.Series(labels), dict(named.items())),
        lambda rows: np.where(rows["age"] > 50, "c", "a"),
        lambda rows: pd.DataFrame({"c": rows["age"] > 50, "a": rows["age"] <= 50}),
        DecisionTreeClassifier().fit(frame[["age"]], labels),
    ]
    for policy in policies:
        np.testing.assert_array_equal(choice(path, policy).probabilities, expected)
    unnamed = DecisionTreeClassifier().fit(frame[["age"]].to_numpy(), labels)
    np.testing.assert_array_equal(choice(path, unnamed, features="age").probabilities, expected)


@pytest.mark.parametrize(
    ("policy", "shares"),
    [("uniform", [1 / 3] * 3), ("always:b", [0, 1, 0]), ({"c": 0.75, "a": 0.25}, [0.25, 0, 0.75])],
)
def test_constant_policies(policy, shares, frame):
    np.testing.assert_allclose(choice(frame, policy).probabilities, np.tile(shares, (60, 1)))


def test_a_function_sees_a_file_as_it_would_see_the_frame(frame, tmp_path):
    frame["member"] = frame.index % 3 == 0

    def policy(rows):
        return np.where(rows["member"], "a", np.where(rows["p"] > 0.3, "b", "c"))

    path = FORMS["decimal commas"](frame, tmp_path / "log")
    found = choice(path, policy, policy_columns="member,p").probabilities.argmax(axis=1)
    assert np.array(["a", "b", "c"])[found].tolist() == policy(frame).tolist()


@pytest.mark.parametrize("kind", ["columns", "array", "function"])
def test_rounding_is_accepted_and_a_short_sum_is_not(kind, frame):
    def chances(total):
        array = np.full((60, 3), total / 3)
        log = frame.assign(pi_a=total / 3, pi_b=total / 3, pi_c=total / 3)
        policy = {"columns": "probs:pi_", "array": array, "function": lambda rows: array}[kind]
        return choice(log, policy).probabilities

    for total in (1 - 1e-4, 1 + 1e-4):
        np.testing.assert_allclose(chances(total), 1 / 3, rtol=1e-12)
    with pytest.raises(InputError, match=r"sum to 1.*0\.8"):
        chances(0.8)


@pytest.mark.parametrize(
    "policy",
    [
        "probs:pi_",
        "action:pick",
        {"a": 0.75, "d": 0.25},
        np.resize(["a", "a", "a", "d"], 60),
        lambda rows: {"a": 0.75, "d": 0.25},
    ],
)
def test_mass_on_an_action_that_the_log_lacks_is_named(policy, frame):
    found = choice(frame.assign(pi_a=0.75, pi_d=0.25, pick=["a", "a", "a", "d"] * 15), policy)
    assert found.outside == {"d": 15} and found.probabilities.sum() == 45


def test_a_misspelt_constant_gets_a_suggestion(frame):
    log, _ = read_table(frame.assign(arm="aspirin"), "always:asprin")
    assert "Did you mean 'aspirin'" in log.notices[0].message


def test_a_prefix_leaves_alone_the_columns_that_name_no_action(frame):
    log = frame.assign(PI_A=0.5, PI_B=0.25, PI_C=0.25, pi_old_a=1.0, pi_note="x")
    found = choice(log, "probs:pi_")
    assert not found.outside and (found.probabilities == [0.5, 0.25, 0.25]).all()


def test_an_array_over_actions_from_one_has_a_stated_mapping(frame):
    log, rows = read_table(frame.assign(arm=[3, 1, 2] * 20), {"new": np.tile([1, 0, 0], (60, 1))})
    assert "actions 1, 2, 3, in that order" in log.notices[0].message
    assert log.schema.actions[log.policies["new"].choose(rows).probabilities[0].argmax()] == "1"
    assert not codes(read_table(frame.assign(arm=[2, 0, 1] * 20), np.full((60, 3), 1 / 3))[0])


def test_booleans_choose_between_actions_zero_and_one(frame):
    found = choice(frame.assign(arm=[0, 1] * 30), lambda rows: rows["age"] > 50)
    assert found.probabilities[:, 1].tolist() == (frame["age"] > 50).tolist()
    with pytest.raises(InputError, match="own labels"):
        choice(frame.assign(arm=[0, 1] * 30), frame["p"])


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (np.full((59, 3), 1 / 3), r"shape \(59, 3\)"),
        (np.full((60, 2), 1 / 2), "2 columns, but the log has 3"),
        (np.tile([1.5, -0.5, 0], (60, 1)), "negative"),
        (np.full((60, 3), np.nan), "missing"),
        (np.arange(60) % 3, "not their positions"),
        (pd.Series(["a"] * 60, index=range(59, -1, -1)), "another order"),
        (lambda rows: rows["gain"], "KeyError.*age, town"),
        (lambda rows: None, "shape"),
        ("probs:q_", "no column that starts with 'q_'"),
        ("probs:to", "no column for the action a, b, c"),
        ("alwys:a", "Did you mean 'always'"),
        ("python:no_such_module:f", "cannot be loaded"),
        ("file:absent.json", "Cannot read the policy"),
        ({}, "empty or ragged"),
        ({"a": [1, 0], "b": [1]}, "empty or ragged"),
        (3, "Give a spec"),
    ],
)
def test_faulty_policies(policy, words, frame):
    with pytest.raises(InputError, match=words):
        choice(frame, policy)


def test_names_and_specs_are_told_apart():
    specs = ["new=always:x=1", "always:x=1", "uniform", {"old": "logged"}]
    assert as_policies(specs) == {
        "new": "always:x=1",
        "always:x=1": "always:x=1",
        "uniform": "uniform",
        "old": "logged",
    }
    with pytest.raises(InputError, match="Two policies are named 'a'"):
        as_policies(["a=uniform", "a=logged"])


def test_predictions_need_a_column_for_every_action(frame):
    log = frame.assign(q_c=3.0, q_a=1.0, q_b=2.0, q_other=9.0)
    assert (read_table(log, per_action={"q": "q_"})[1].arrays["q"] == [1, 2, 3]).all()
    for given in ("q_", pd.DataFrame({"a": log["q_a"], "c": log["q_c"]})):
        with pytest.raises(InputError, match="no column for the action b"):
            read_table(log.drop(columns="q_b"), per_action={"q": given})


@pytest.mark.parametrize(
    "moved",
    [
        lambda old: old.sort_values(),
        lambda old: old.groupby(old).apply(lambda group: group),
        lambda old: pd.concat([old[old], old[~old]]),
    ],
)
@pytest.mark.parametrize(
    "form",
    [
        lambda old: old.map({True: "c", False: "a"}),
        lambda old: pd.DataFrame({"c": old, "a": ~old}),
        lambda old: {"c": old, "a": ~old},
    ],
)
def test_a_function_may_return_its_rows_in_another_order(frame, moved, form):
    found = choice(frame, lambda rows: form(moved(rows["age"] > 50)))
    assert found.probabilities[:, 2].tolist() == (frame["age"] > 50).tolist()


def test_a_function_sees_the_frames_own_text_and_categories(frame):
    pick, seen = np.random.default_rng(0).choice, []
    extra = pd.DataFrame(
        {
            "zip": pick(["007", "10001"], len(frame)),
            "answer": pick(["True", "False"], len(frame)),
            "size": pd.Categorical(pick(["S", "L", None], len(frame)), ["S", "M", "L"], True),
            "code": pd.Categorical(pick(["01", "2"], len(frame))),
            "grade": pd.Categorical(pick([3, 1], len(frame)), [3, 2, 1]),
            "band": pd.cut(np.arange(len(frame)), 3),
        }
    )
    choice(frame.join(extra), lambda rows: seen.append(rows) or "a", policy_columns=list(extra))
    pd.testing.assert_frame_equal(seen[-1], extra)


def test_code_that_exits_does_not_end_the_run_as_a_success(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "script.py").write_text("raise SystemExit(0)")
    for policy in ("python:script.py:choose", lambda rows: sys.exit()):
        with pytest.raises(InputError, match="SystemExit"):
            choice(frame, policy)
    with pytest.raises(SystemExit):
        choice(frame, lambda rows: sys.exit(128 + signal.SIGTERM))
