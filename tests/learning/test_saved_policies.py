import itertools
import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dropel
from dropel_tasks.policies.saved import parse_policy

TREE, NETWORK, TREE_2, NETWORK_2 = EVERY = [
    Path(__file__).parent / f"fixtures/policy_v{version}_{kind}.json"
    for version in (1, 2)
    for kind in ("tree", "network")
]
PEOPLE = pd.DataFrame(
    {"plan": ["plus", "basic", "plus", "never seen", None], "age": [30, 55, 70, None, 65]}
)
TERMS = {"old": 10, "c_10": 0.0, "c_20": 1.5}


def test_files_of_format_1_still_decide_as_they_did():
    tree, network = dropel.load_policy(TREE), dropel.load_policy(NETWORK)
    assert list(tree.predict(PEOPLE)) == ["mail", "wait", "call", "wait", "call"]
    assert tree.rules.startswith("if age <= 64 or missing:\n  if plan is 'plus': choose mail")
    assert network.actions == [10, 20, 30]
    first, second = [0.9, 0.1, 0], [0.1, 0.9, 0]
    expected = [second, first, second, second, second]
    assert network.predict_proba(PEOPLE) == pytest.approx(np.array(expected))


def test_files_of_format_2_still_decide_as_they_did():
    tree, network = dropel.load_policy(TREE_2), dropel.load_policy(NETWORK_2)
    tie, wait, call = [0.25, 0, 0.75], [0, 0, 1], [1, 0, 0]
    assert tree.predict_proba(PEOPLE) == pytest.approx(np.array([tie, wait, tie, wait, call]))
    assert list(network.predict(PEOPLE.assign(**TERMS))) == [10, 10, 20, 10, 20]
    assert list(network.predict(PEOPLE.assign(**TERMS | {"c_20": 3.5}))) == [10, 10, 20, 10, 10]


@pytest.mark.parametrize("path", EVERY)
def test_saving_writes_what_was_read(path, tmp_path):
    dropel.load_policy(path).save(tmp_path / "policy.json")
    assert json.loads((tmp_path / "policy.json").read_text()) == json.loads(path.read_text())


def test_an_unavailable_action_gives_way_to_the_next_best():
    available = np.tile([False, True, True], (5, 1))
    with pytest.warns(UserWarning, match="no second choices"):
        assert list(dropel.load_policy(TREE).predict(PEOPLE, available))[2] == "wait"


@pytest.mark.slow
@pytest.mark.parametrize(("path", "action"), [(NETWORK, "[20]"), (TREE_2, "['wait']")])
def test_predicting_loads_no_library_for_fitting(path, action):
    code = (
        f"import sys, dropel; policy = dropel.load_policy({str(path)!r});"
        "print(policy.predict({'age': [1], 'plan': ['plus']}));"
        "print({'ray', 'lightgbm', 'sklearn', 'scipy'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == [action, "set()"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 3'), "upgrade"),
        (lambda text: text.replace('"policy"', '"evaluate"'), "not a dropel policy"),
        (lambda text: text.replace("99.0", "NaN"), "finite"),
        (lambda text: text.replace("[1.0, 0.0], ", ""), "shape"),
        (lambda text: "[" * 100_000, "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(change, message):
    with pytest.raises(dropel.InputError, match=message):
        parse_policy(change(NETWORK.read_text()))


def places(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


ODD = [None, True, -1, 1.0, 0.5, 10**400, "", "7", [], [[]], [1.0], {}, {"kind": "leaf"}]


@pytest.mark.parametrize("path", EVERY)
def test_any_edit_gives_an_input_error_or_a_policy_that_works(path):
    stored, people = json.loads(path.read_text()), pa.Table.from_pandas(PEOPLE.assign(**TERMS))
    for (node, key), value in itertools.product(list(places(stored)), ODD):
        original, node[key] = node[key], value
        text, node[key] = json.dumps(stored), original
        with suppress(dropel.InputError):
            policy = parse_policy(text)
            assert policy.predict_proba(people).sum(axis=1) == pytest.approx(np.ones(5))
            assert all(isinstance(label, str | int | float) for label in policy.actions)
            assert policy.rules is None or "else" in policy.rules


READERS = {
    "csv": pd.read_csv,
    "parquet": pd.read_parquet,
    "jsonl": lambda path: pd.read_json(path, lines=True),
}


@pytest.mark.parametrize("ending", READERS)
def test_apply_writes_each_row_once_and_in_order_over_many_shards(ending, tmp_path):
    rng, rows = np.random.default_rng(0), 300_000 if ending != "jsonl" else 3000
    people = pd.DataFrame(
        {"age": rng.integers(20, 90, rows), "plan": rng.choice(["plus", "x"], rows)}
    )
    (tmp_path / "in").mkdir()
    for part, some in people.assign(id=range(rows)).groupby(np.arange(rows) * 3 // rows):
        some.to_parquet(tmp_path / f"in/{part}.parquet")
    out = tmp_path / f"out.{ending}"
    result = dropel.apply(TREE, tmp_path / "in", out=out, keep="id", backend="serial").to_dict()
    written = READERS[ending](out)
    expected = np.where(people.age > 64, "call", np.where(people.plan == "plus", "mail", "wait"))
    assert list(written) == ["id", "action", "prob_call", "prob_mail", "prob_wait"]
    assert written.id.tolist() == list(range(rows))
    assert written.action.tolist() == expected.tolist()
    assert (written.prob_mail == (expected == "mail")).all()
    assert result["action_shares"]["call"] == pytest.approx(np.mean(expected == "call"))


def test_an_exploring_policy_draws_its_actions_and_records_their_propensities(tmp_path):
    people = pa.table({"age": [20] * 20_000, "plan": ["basic"] * 20_000})

    def applied(seed):
        dropel.apply(NETWORK, people, out=tmp_path / "out.csv", seed=seed)
        return pd.read_csv(tmp_path / "out.csv")

    written = applied(0)
    assert set(written.action) == {10, 20}
    assert np.mean(written.action == 20) == pytest.approx(0.1, abs=0.01)
    assert written.propensity.to_numpy() == pytest.approx(np.where(written.action == 20, 0.1, 0.9))
    assert written.equals(applied(0))
    assert not written.equals(applied(1))


def test_text_that_starts_like_a_formula_stays_text_in_csv_only(tmp_path):
    policy = parse_policy(TREE.read_text().replace('"call"', '"=1+1"').replace('"mail"', '"-5"'))
    people = PEOPLE.assign(**{"@note": ["+SUM(A1)", "-2.5", 'a,"b"', "@x", "007"]})
    dropel.apply(policy, people, out=tmp_path / "out.csv", keep=["@note"])
    written = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert written.action.tolist()[:3] == ["-5", "wait", "'=1+1"]
    assert written["'@note"].tolist() == ["'+SUM(A1)", "-2.5", 'a,"b"', "'@x", "007"]
    dropel.apply(policy, people, out=tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet").action[2] == "=1+1"


def test_kept_identifiers_keep_their_spelling(tmp_path):
    ids = ["007", "12345678901234567891", "1e5", "1.50"]
    (tmp_path / "in.csv").write_text("id,age,plan\n" + "".join(f"{i},30,plus\n" for i in ids))
    dropel.apply(TREE, tmp_path / "in.csv", out=tmp_path / "out.csv", keep="id")
    assert pd.read_csv(tmp_path / "out.csv", dtype=str).id.tolist() == ids


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("age\n30\n", {}, "plan"),
        ("age,plan\n30,plus\nold,plus\n", {}, "old"),
        ("age,plan,action\n30,plus,a\n", {"keep": "action"}, "writes itself"),
        ("age,plan\n30,plus\n", {"out": "in.csv"}, "overwritten"),
        ("age,plan\n30,plus\n", {"out": "out.xlsx"}, "parquet"),
    ],
)
def test_a_refusal_leaves_every_file_as_it_was(text, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"in.csv": text, "out.csv": "yesterday's"}
    for name, content in files.items():
        Path(name).write_text(content)
    with pytest.raises(dropel.InputError, match=message):
        dropel.apply(TREE, "in.csv", **{"out": "out.csv", **options})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_apply_says_when_a_feature_is_respelled(tmp_path):
    def codes(plan):
        result = dropel.apply(TREE, {"age": [30], "plan": [plan]}, out=tmp_path / "out.csv")
        return [warning["code"] for warning in result.to_dict()["warnings"]]

    assert codes("PLUS plan") == ["unknown_features"]
    assert codes("plus") == []


def test_apply_reads_only_what_it_needs_and_knows_what_training_lacked(tmp_path):
    def codes(missing):
        plan = [None] * missing + ["plus"] * (1000 - missing)  # no income, which no rule asks about
        done = dropel.apply(TREE_2, {"age": [30] * 1000, "plan": plan}, out=tmp_path / "out.csv")
        return [warning["code"] for warning in done.to_dict()["warnings"]]

    assert (codes(0), codes(330), codes(450)) == ([], [], ["unknown_features"])


def test_apply_counts_the_spend_and_the_changes_in_a_long_table_too(tmp_path):
    people = PEOPLE.assign(**TERMS, visit=range(len(PEOPLE)))
    long = people.merge(pd.DataFrame({"item": [10, 20, 30]}), how="cross")
    long = long[(long["item"] != 10) | (long.visit > 0)]  # the baseline's action is not on offer
    given = {"decision": "visit", "action": "item", "backend": "serial"}
    result = dropel.apply(NETWORK_2, long, out=tmp_path / "out.csv", **given).to_dict()
    actions = pd.read_csv(tmp_path / "out.csv").action
    assert actions.tolist() == [20, 10, 20, 10, 20]
    assert result["spend"] == pytest.approx(TERMS["c_20"] * np.mean(actions == 20))
    assert result["changed_share"] == pytest.approx(np.mean(actions != TERMS["old"]))
