"""The real logs, against figures and estimators from outside the project."""

import json

import numpy as np
import pandas as pd
import pytest
from estimators.bandits import ips, snips
from inputs.forms import FORMS
from inputs.reading import read

import dropel

pytestmark = pytest.mark.slow

EMAIL = {
    "action": "treatment",
    "reward": "spend",
    "features": "recency,history_segment,history,mens,womens,zip_code,newbie,channel",
}


def value(log, policy, estimator, **options):
    result = dropel.evaluate(
        log, policies={"new": policy}, delta=0, estimator=estimator, backend="serial", **options
    )
    return result.to_dict()["estimates"][0]["value"]


@pytest.fixture(scope="module")
def email(shared):
    """Its first rows, since writing all of them in forty forms takes a minute."""
    frame = pd.read_csv(shared / "data/email.csv", nrows=4000)
    return frame, *read(frame, **EMAIL)


@pytest.mark.parametrize("form", FORMS)
def test_the_email_log_reaches_the_estimators_alike_in_every_form(form, email, tmp_path):
    frame, clean, expected = email
    log, rows = read(FORMS[form](frame, tmp_path / "log"), **EMAIL)
    assert log.schema == clean.schema
    for part in ("unit", "features", "action", "reward"):
        np.testing.assert_array_equal(getattr(rows, part), getattr(expected, part))


def plain_events(path):
    """Probability, reward, number of actions and pdrop, read with no code of the project."""
    text = path.read_text(encoding="utf-8")
    if path.suffix.endswith("json"):
        for e in map(json.loads, text.splitlines()):
            yield e["_label_probability"], -e["_label_cost"], len(e["a"]), e.get("pdrop", 0)
        return
    for block in text.splitlines() if path.suffix == ".vw" else text.split("\n\n"):
        heads = [line.split("|")[0].strip() for line in block.strip().splitlines()]
        offered = 2 if path.suffix == ".vw" else sum(head != "shared" for head in heads)
        for _, cost, probability in (head.split(":") for head in heads if ":" in head):
            yield float(probability), -float(cost), offered, 0


@pytest.mark.parametrize(
    "names",
    [
        ["rcv1_raw_cb_small.vw"],
        ["cb_load.dat"],
        ["cb_test_medium.ldf"],
        ["dsjson_cb.json"],
        ["decisionservice.json"],
        ["cb_features_w_zero_vals.dsjson"],
        ["cb_simple_pdrop.json"],
        ["cb_simple_pdrop.json", "dsjson_cb.json"],
    ],
    ids="+".join,
)
@pytest.mark.parametrize("estimator", [ips, snips], ids=["ips", "snips"])
def test_vowpal_wabbit_files_agree_with_its_estimators(names, estimator, shared):
    paths, theirs = [shared / "data/vw" / name for name in names], estimator.Estimator()
    for probability, reward, offered, dropped in (e for p in paths for e in plain_events(p)):
        for _ in range(round(1 / (1 - dropped))):
            theirs.add_example(probability, reward, 1 / offered)
    ours = value(paths, "uniform", estimator.__name__.rpartition(".")[2])
    assert ours == pytest.approx(theirs.get(), rel=1e-9)


def test_the_file_whose_every_event_was_dropped_is_refused(shared):
    with pytest.raises(dropel.InputError, match="pdrop"):
        read(shared / "data/vw/cb_simple_pdrop1.json")


def test_open_bandit_as_a_file_and_as_feedback(shared):
    path = shared / "data/open_bandit/men_bts.csv"
    frame = pd.read_csv(path)
    columns = {"action": "item_id", "reward": "click", "propensity": "propensity_score"}
    feedback = {
        "n_actions": 34,
        "context": pd.get_dummies(frame.filter(like="user_feature")).to_numpy(),
        "action": frame["item_id"].to_numpy(),
        "position": frame["position"].to_numpy() - 1,
        "reward": frame["click"].to_numpy(),
        "pscore": frame["propensity_score"].to_numpy(),
    }
    from_file = value(path, "uniform", "snips", features="position,user_feature*", **columns)
    assert from_file == pytest.approx(0.003189, abs=5e-7)
    assert value(feedback, np.full((len(frame), 34, 3), 1 / 34), "snips") == pytest.approx(
        from_file
    )
