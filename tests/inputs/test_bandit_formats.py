"""Open Bandit's dict, Vowpal Wabbit's text and dsjson."""

import json

import numpy as np
import pandas as pd
import pytest
from inputs.reading import codes, read

import dropel
from dropel import InputError

ADF = """shared |User age:30 new
|Action a
7:-1:0.25 |Action b
|Action c

| a
| b

# a remark
0:2:0.5 tag| a
| b
"""


def saved(tmp_path, text):
    (tmp_path / "log").write_text(text)
    return tmp_path / "log"


def event(**changes):
    label = {"_label_cost": -1, "_label_probability": 0.5, "_label_Action": 1, "_labelIndex": 1}
    context = {"User": {"age": 30, "town": "Oslo", "_id": 7}, "_multi": [{}, {}, {}]}
    return (
        json.dumps({**label, "a": [1, 2, 3], "p": [0.5, 0.3, 0.2], "c": context, **changes}) + "\n"
    )


def features(log, rows):
    return dict(zip(log.schema.encoding.names, rows.features.T.tolist(), strict=True))


def test_cb_lines(tmp_path):
    text = "3:2:0.5 | a b:0.5 a |n:2 c:3\n1 2:-1:0.25 'tag | reward\n| unlabelled\n"
    log, rows = read(saved(tmp_path, text), "uniform")
    assert log.schema.actions == ("1", "2", "3") and log.schema.action_counts == (0, 1, 1)
    assert (rows.reward.tolist(), rows.propensity.tolist()) == ([-2, 1], [0.5, 0.25])
    assert features(log, rows) == {"^a": [2, 0], "^b": [0.5, 0], "^reward": [0, 1], "n^c": [6, 0]}
    uniform = log.policies["uniform"].choose(rows).probabilities
    np.testing.assert_allclose(uniform, [[1 / 3] * 3, [0.5, 0.5, 0]])
    assert log.description["events_skipped"] == 1 and "skipped_events" in codes(log)


def test_adf_takes_the_position_and_holds_policies_to_what_was_offered(tmp_path):
    log, rows = read(saved(tmp_path, ADF), ["uniform", "always:2"])
    assert (rows.action.tolist(), rows.reward.tolist()) == ([1, 0], [1, -2])
    assert features(log, rows) == {"User^age": [30, 0], "User^new": [1, 0]}
    assert log.policies["uniform"].choose(rows).probabilities[1].tolist() == [0.5, 0.5, 0]
    assert log.policies["always:2"].choose(rows).outside == {"2 (where it was not available)": 1}


def test_the_format_can_be_named(tmp_path):
    path = saved(tmp_path, "1:0:1 | a\n\n2:0:1 | a\n")
    assert read(path)[1].action.tolist() == [0, 1]
    assert read(path, format="vw-adf")[1].action.tolist() == [0, 0]


def test_a_feature_that_one_file_lacks_is_zero_there(tmp_path):
    (tmp_path / "1.vw").write_text("1:0:0.5 | a\n")
    (tmp_path / "2.vw").write_text("2:0:0.5 | A:2\n")
    assert features(*read(tmp_path)) == {"^A": [0, 2], "^a": [1, 0]}


def test_dsjson_trusts_the_index_skips_on_request_and_weighs_drops(tmp_path):
    text = event() + event(_skipLearn=True) + event(_labelIndex=2, pdrop=0.9)
    log, rows = read(saved(tmp_path, text))
    assert rows.action.tolist() == [1, 2] and rows.available is None
    np.testing.assert_allclose(rows.weight, [1, 10])
    assert log.description["features"] == {"User^age": "number", "User^town": "text"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (event(pdrop=1), "pdrop"),
        (event(_labelIndex=3), "_labelIndex"),
        (event(_label_cost=None), "_label_cost"),
        (event(_label_probability=0), "'probability' is 0"),
        (event(_outcomes=[]), "slots"),
        ("1:1:0.5 | a\n0:1:0.5 | a\n", "from 1.*line 2"),
        ("1:1:0.5 | a\n2:1 | a\n", "action:cost:probability.*line 2"),
        ("1:1:0.5 | a\n99999:1:0.5 | a\n", "limit is 5,000"),
        ("shared | s\n0:1:0.5 | a\n0:1:0.5 | b\n", "several labelled"),
        ("shared | s\n0:1:0.5 | a\nshared | s\n| b\n", "blank line lost"),
    ],
)
def test_faulty_events(text, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read(saved(tmp_path, text))


def test_a_saved_policy_keeps_to_what_is_offered_with_or_without_labels(tmp_path):
    def block(action, offered):
        label = f"0:{-action}:{1 / offered} "
        return "shared | s\n" + "".join(f"{label * (a == action)}| a\n" for a in range(offered))

    path = saved(tmp_path, "\n".join(block(a, n) for n in (2, 3) * 60 for a in range(n)))
    policy = dropel.learn(path, delta=0, policy_class="tree", backend="serial").policy
    log, rows = read(path, {"new": policy})
    best = log.policies["new"].choose(rows).probabilities.argmax(axis=1)
    assert best.tolist() == (rows.available.sum(axis=1) - 1).tolist()
    (tmp_path / "new").write_text(block(-1, 3) + "\n" + block(-1, 2))
    dropel.apply(policy, tmp_path / "new", out=tmp_path / "out.csv", backend="serial")
    assert pd.read_csv(tmp_path / "out.csv")["action"].tolist() == [2, 1]


def feedback(rows=50):
    rng = np.random.default_rng(0)
    return {
        "n_rounds": rows,
        "n_actions": 4,
        "context": rng.random((rows, 2)),
        "action_context": np.eye(4),
        "action": rng.integers(0, 3, rows),
        "position": rng.integers(0, 2, rows),
        "reward": rng.integers(0, 2, rows),
        "pscore": np.full(rows, 1 / 3),
    }


def test_each_row_of_feedback_uses_its_own_position():
    given = feedback()
    action_dist = np.random.default_rng(1).dirichlet(np.ones(4), (50, 2)).transpose(0, 2, 1)
    log, rows = read(given, {"new": action_dist})
    expected = [action_dist[row, :, at] for row, at in enumerate(given["position"])]
    np.testing.assert_allclose(log.policies["new"].choose(rows).probabilities, expected)
    assert log.schema.labels == (0, 1, 2, 3) and log.schema.action_counts[3] == 0
    assert log.schema.encoding.names == ("context0", "context1", "position")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"position": None}, "2 positions"),
        ({"position": np.full(50, 2)}, "count from 0"),
        ({"action": np.full(50, 4)}, "from 0 to 3"),
        ({"reward": np.zeros(49)}, "49 rows"),
        ({"n_actions": "four"}, "n_actions"),
    ],
)
def test_faulty_feedback(changes, words):
    with pytest.raises(InputError, match=words):
        read(feedback() | changes, {"new": np.full((50, 4, 2), 0.25)})
