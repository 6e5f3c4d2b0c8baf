"""Vowpal Wabbit's other kinds of input: --eval, its own JSON, and what is refused."""

import json

import numpy as np
import pytest
from inputs.reading import read

import dropel
from dropel import InputError


def saved(tmp_path, text):
    (tmp_path / "log").write_text(text)
    return tmp_path / "log"


@pytest.mark.parametrize("repeat", [1, 20])
def test_eval_lines_start_with_a_policys_choice(repeat, tmp_path, small_shards):
    path = saved(tmp_path, "2 1:1:0.5 | a\n3 3:0:0.25 | b\n1 2:4:0.25 'tag| b\n" * repeat)
    log, rows = read(path, {"new": "action:policy"})
    assert rows.action.tolist() == [0, 2, 1] * repeat and rows.available is None
    assert log.policies["new"].choose(rows).probabilities.argmax(1).tolist() == [1, 2, 0] * repeat
    assert "--policy action:policy" in dropel.check(path, backend="serial").to_dict()["command"]


def test_eval_lines_may_list_the_actions_on_offer_too(tmp_path):
    log, rows = read(saved(tmp_path, "2 1:1:0.5 2 | a\n3 2 3:0:0.5 | b\n"), {"n": "action:policy"})
    assert rows.available.tolist() == [[True, True, False], [False, True, True]]
    assert log.policies["n"].choose(rows).probabilities.argmax(1).tolist() == [1, 2]


@pytest.mark.parametrize(
    "text", ["1 2:1:0.5 | a\n1:1:0.5 3 | a\n", "1 2:1:0.5 | a\n3 1:1:0.5 | a\n" * 20]
)
def test_a_list_of_actions_is_not_taken_for_a_policy(text, tmp_path):
    available = read(saved(tmp_path, text))[1].available
    assert available[:2].tolist() == [[True, True, False], [True, False, True]]


@pytest.mark.parametrize("format", [None, "vw", "vw-adf"])
@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("slates shared 0.8 |U a\nslates action 0 |A b\nslates slot 0:0.8 |S c\n", "slates"),
        ("# made today\n\nccb shared |U a\nccb action |A b\nccb slot 0:1:0.5 |\n", "conditional"),
        ("ca 185.1:0.6:6.2e-05 | a\n", "continuous actions"),
    ],
)
def test_other_kinds_of_text_are_refused_by_name(text, kind, format, tmp_path):
    with pytest.raises(InputError, match=f"Vowpal Wabbit's text for {kind}"):
        dropel.check(saved(tmp_path, text), format=format, backend="serial")


LABEL = {"Action": 2, "Cost": -3, "Probability": 0.25}


@pytest.mark.parametrize(
    "event",
    [
        {**{f"_label_{k}": v for k, v in LABEL.items()}, "_labelIndex": 1, "_multi": [{}, {}]},
        {"_label": LABEL, "_labelindex": 1, "_multi": [{}, {}]},
        {"_label": {k: str(v) for k, v in LABEL.items()}, "_labelIndex": "1", "_multi": [{}, {}]},
        {"_multi": [{}, {"_label": LABEL}]},
        {"_multi": [{}, {"_label": "0:-3:0.25"}]},
    ],
)
def test_vowpal_wabbits_own_json(event, tmp_path):
    log, rows = read(saved(tmp_path, json.dumps({"User": {"age": 30}, "c": 1, **event})))
    np.testing.assert_array_equal([rows.action, rows.reward, rows.propensity], [[1], [3], [0.25]])
    assert log.schema.encoding.names == ("User^age", "^c")


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"_label_cost": 1, "c": {"_multi": [{}], "_slots": [{}]}}, "slots or slates"),
        ({"_label_Cost": 1, "_labelIndex": 1, "_label_Probability": 0.5}, "no list of the"),
        ({"_multi": [{"_label": LABEL}] * 2}, "several labelled"),
    ],
)
def test_other_kinds_of_json_are_refused_by_name(event, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read(saved(tmp_path, json.dumps(event)))
