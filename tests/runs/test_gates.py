import json

import pytest

import dropel
from dropel.report import render
from dropel.runs.gates import Gate
from dropel.schema.evaluation import Comparison, Estimate, Evaluation
from dropel.schema.reading import Objective
from dropel_tasks.errors import InputError, Notice


def found(low, high, sense="reward", warnings=()):
    interval = {"policy": "new", "delta": 0.05, "ci_low": low, "ci_high": high}
    return Evaluation.model_construct(
        objective=Objective(column="outcome", sense=sense),
        estimates=[Estimate.model_construct(**interval, value=low)],
        comparisons=[Comparison.model_construct(**interval, baseline="old", difference=low)],
        warnings=list(warnings),
    )


@pytest.mark.parametrize(
    ("gate", "low", "high", "sense", "status"),
    [
        ("new > 2.0 at 0.05", 2.1, 2.5, "reward", "pass"),
        ("new > 2.0 at 0.05", 1.9, 2.5, "reward", "undecided"),
        ("new > 2.0 at δ = 5e-2", 1.5, 1.9, "reward", "fail"),
        ("new>2", 2.0, 2.0, "reward", "fail"),
        ("> 2", None, None, "reward", "undecided"),
        ("new > 2 at 0.1", 2.1, 2.5, "reward", "undecided"),
        ("new < -1", -3.0, -2.0, "cost", "pass"),
        ("new < -1", -0.5, 2.0, "cost", "fail"),
        ("new beats baseline", 0.1, 0.3, "reward", "pass"),
        ("new beats old by 0.2", 0.1, 0.3, "reward", "undecided"),
        ("beats baseline by -0.2", -0.1, 0.3, "reward", "pass"),
        ("new beats baseline", 0.1, 0.3, "cost", "fail"),
        ("new beats baseline by 0.1", -0.3, -0.2, "cost", "pass"),
    ],
)
def test_the_interval_decides(gate, low, high, sense, status):
    assert Gate.parse(gate).judge(found(low, high, sense)).status == status


@pytest.mark.parametrize(
    ("gates", "code"),
    [
        (["new beats baseline at 0.05", "new > 1.5"], 0),
        (["new > 2 at 0"], 4),
        (["new > 2 at 0", "old > 1.5"], 3),
    ],
)
def test_the_worst_gate_sets_the_exit_code_of_a_stored_run_too(gates, code, run, tmp_path):
    assert [run(gates=gates, out=tmp_path / "out").exit_code for _ in range(2)] == [code, code]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gates": "new is good"}, "cannot be read"),
        ({"gates": "nwe > 1"}, "the run has new, old"),
        ({"gates": "new > 1 at 0.3"}, "not in --delta"),
        ({"gates": "new > 1 at 0.3", "delta": None}, "not in --delta"),
        ({"gates": "new beats baseline", "baseline": None}, "needs a baseline"),
        ({"gates": "old beats new"}, "the baseline is 'old'"),
    ],
)
def test_a_gate_that_cannot_be_decided_is_refused_before_any_work(changes, message, run):
    steps = []
    with pytest.raises(InputError, match=message):
        run(steps.append, **changes)
    assert not steps


def test_the_baseline_of_a_learned_policy_is_the_logging_policy(log):
    job = {"action": "arm", "reward": "outcome", "features": "x", "delta": 0.05, "folds": 2}
    gates = ["beats baseline", "> 1.7"]
    learned = dropel.learn(log, candidates="constant", gates=gates, **job).to_dict()
    assert [gate["status"] for gate in learned["gates"]] == ["pass", "pass"]
    with pytest.raises(InputError, match="the baseline is 'logged'"):
        dropel.learn(log, gates="learned beats old", **job)


@pytest.mark.parametrize("unused", [{"gates": "> 1"}, {"runs": "runs"}])
def test_check_refuses_what_it_would_ignore(log, unused):
    with pytest.raises(InputError, match="check"):
        dropel.check(log, **unused)


@pytest.mark.parametrize(
    ("sense", "gate", "is_wrong"),
    [
        ("reward", "new < 5 at 0.05", True),
        ("reward", "< 5", True),
        ("reward", "new < 5 at 0", False),
        ("reward", "new > 0 at 0.05", False),
        ("cost", "new > 0 at 0.05", True),
        ("cost", "new < 5 at 0.05", False),
        ("cost", "new beats old by -5", False),
    ],
)
def test_a_worst_case_is_a_bound_in_one_direction_only(sense, gate, is_wrong, run):
    outcome = run(gates=gate, estimator="snips", **{"reward": None, sense: "outcome"})
    assert outcome.exit_code == 0
    assert ("gate_direction" in [w["code"] for w in outcome.document["warnings"]]) == is_wrong
    assert ("gate_direction" in outcome.document["gates"][0]["warnings"]) == is_wrong


@pytest.mark.parametrize(
    ("gate", "warning", "is_named"),
    [
        ("new > 1", {"code": "thin_tail", "policy": "new"}, True),
        ("> 1", {"code": "thin_tail", "policy": "new"}, True),
        ("new > 1", {"code": "small_sample"}, True),
        ("new > 1", {"code": "thin_tail", "policy": "other"}, False),
        ("new beats baseline", {"code": "thin_tail", "policy": "old"}, True),
        ("new > 1", {"code": "several_sheets"}, False),
    ],
)
def test_a_gate_names_the_warnings_about_soundness_that_bear_on_it(gate, warning, is_named):
    entry = Gate.parse(gate).judge(found(2, 3, warnings=[Notice(**warning, message="")]))
    assert (entry.status, entry.warnings) == ("pass", [warning["code"]] * is_named)
    assert (warning["code"] in entry.message) == is_named


def test_a_doubted_pass_says_so_wherever_the_verdict_is_shown(run, tmp_path):
    places = {name: tmp_path / name for name in ("runs", "events", "prometheus")}
    outcome = run(gates="new > 1 at 0", estimator="dm", **places)
    result = dropel.Result(outcome.document)
    assert outcome.exit_code == 0
    assert "Gate passed, with warnings" in repr(result)
    assert "Gate passed, with warnings" in (outcome.folder / "report.html").read_text()
    assert "pass, with warnings" in result._repr_html_()
    assert "passed, with warnings" in repr(dropel.history(places["runs"]))
    event = json.loads(places["events"].read_text().splitlines()[-2])
    assert (event["level"], event["warnings"]) == ("warning", ["direct_method"])
    assert 'dropel_gate_warnings{gate="new > 1 at 0",name="prometheus"} 1' in (
        places["prometheus"].read_text()
    )

    del outcome.document["gates"][0]["warnings"]  # as an earlier release stored it
    assert "Gate passed:" in repr(result)
    assert "Gate passed:" in render(outcome.document)
    assert "Gate (pass):" in result._repr_html_()


def test_a_gate_knows_of_input_that_changed_during_the_run(run, tmp_path, log):
    def meddle(step):
        if step.stage == "outcome":
            log.write_text(log.read_text().replace(",b,2.", ",b,3."))

    outcome = run(meddle, gates="new > 1", out=tmp_path / "out")
    assert "input_changed" in outcome.document["gates"][0]["warnings"]
